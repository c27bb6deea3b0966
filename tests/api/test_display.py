import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import nsdp_jax as nsdp
from nsdp_jax import plot

plt.switch_backend("agg")

PROBLEM = nsdp.Problem(
    lambda x, _: x[0] + x[1],
    lambda x, _: {
        "<b>disc</b>": jnp.array([[1 + x[0], x[1]], [x[1], 1 - x[0]]]),
        "far": 9 * jnp.eye(3),
    },
    ineq=lambda x, low: {"floor": x - low},
)


def solve(low):
    return nsdp.solve(PROBLEM, np.array([1.0, 2.0]), low, throw=False, history=True, progress=True)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_summary_names_active_and_violated_constraints():
    lines = {line.split()[0]: line for line in repr(solve(-5.0)).splitlines()}
    assert "successful" in lines["Solution:"] and "-1.41421" in lines["objective"]
    assert " active" in lines["psd['<b>disc</b>']"] and "inactive" in lines["psd['far']"]
    failed = repr(solve(5.0))
    assert "locally_infeasible" in failed and "violated" in failed and "another start" in failed


def test_html_escapes_names():
    page = solve(-5.0)._repr_html_()
    assert page.startswith("<table>") and "&lt;b&gt;disc" in page and "<b>" not in page


def test_printing_needs_no_values():
    assert "no values" in repr(jax.tree.map(np.shape, solve(-5.0)))


def test_progress_goes_to_standard_error(capsys):
    for low in (-5.0, 5.0):
        steps = solve(low).stats.inner_steps
        jax.effects_barrier()
        printed = capsys.readouterr()
        assert f"{steps} steps" in printed.err and "violation" in printed.err and not printed.out


def test_convergence_plot():
    sol = solve(-5.0)
    lines = {line.get_label(): line for line in plot.convergence(sol).lines}
    assert len(lines["stationarity"].get_xdata()) == sol.stats.outer_steps
    assert lines["complementarity"].get_ydata()[-1] < 1e-6


def test_spectra_plot():
    axes = plot.spectra(solve(-5.0))
    assert [ax.get_title() for ax in axes] == ["psd['<b>disc</b>']", "psd['far']"]
    g, z = (line.get_ydata() for line in axes[0].lines[:2])
    np.testing.assert_allclose([g, z], [[0, 2], [np.sqrt(2), 0]], atol=1e-6)


def test_spectra_stay_apart_when_the_multiplier_is_far_larger():
    steep = nsdp.Problem(lambda x, _: 1e9 * x, psd=lambda x, _: jnp.array([[x, 1], [1, x]]))
    (ax,) = plot.spectra(nsdp.solve(steep, 2.0))
    to_height = lambda y: (ax.transScale + ax.transLimits).transform((0, y))[1]
    assert to_height(2) - to_height(0) > 0.1 and to_height(1e9) < 1


def test_feasible_set_plot():
    ax = plot.feasible_set(PROBLEM, solve(-5.0), -5.0, limits=((-2, 2), (-2, 2)))
    boundary = next(c for c in ax.collections if c.get_gid() == "boundary").get_paths()[0].vertices
    np.testing.assert_allclose(np.linalg.norm(boundary, axis=1), 1, atol=1e-3)
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[-(0.5**0.5)] * 2], atol=1e-6)


def test_plots_say_what_they_need():
    sol = solve(-5.0)
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(eqx.tree_at(lambda s: s.history, sol, None))
    with pytest.raises(ValueError, match="two"):
        plot.feasible_set(PROBLEM, eqx.tree_at(lambda s: s.x, sol, np.zeros(3)))
