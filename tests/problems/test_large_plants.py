"""Plants with many states, whose start is tuned on the norm itself."""

import control
import numpy as np
import pytest
import scipy.optimize
from helpers import violation

import nsdp_jax as nsdp
from benchmarks.synthesis import loop_norm, random_plant
from nsdp_jax import problems
from nsdp_jax.tuning._search import riccati
from nsdp_jax.tuning._search.bfgs import bfgs
from nsdp_jax.tuning._systems.plant import split

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:control", "ignore::FutureWarning:control"
)


def chain(stiffness=1.0, d22=0.0, dt=0):
    """Eight masses on springs. A force acts on the last, and the control on the first."""
    one, zero = np.eye(8), np.zeros((8, 8))
    springs = stiffness * (2 * one - np.eye(8, k=1) - np.eye(8, k=-1))
    A, states = np.block([[zero, one], [-springs, -0.1 * one]]), np.eye(16)
    C = np.vstack([states[3], 0 * states[0], states[0], states[8]])
    plant = control.ss(A, states[:, [15, 8]], C, [[0, 0], [0, 0.3], [0, 0], [0, d22]])
    return control.c2d(plant, dt) if dt else plant


@pytest.mark.slow
@pytest.mark.parametrize(
    "plants",
    [[chain()], [chain(d22=0.1, dt=0.3)], [chain(0.8), chain(1.3)]],
    ids=["continuous", "sampled", "two plants"],
)
def test_the_start_is_strictly_feasible_and_near_a_local_minimum(plants):
    problem, x0, args = problems.hinf_output_feedback(plants, 2, 1)
    assert violation(problem, x0 | {"P": x0["P"].value}, args) == 0
    cost = lambda k: min(1e6, max(loop_norm(p, ([], [], [], [k]), "hinf") for p in plants))
    start = np.asarray(x0["K"][0])
    found = scipy.optimize.minimize(cost, start, method="Nelder-Mead", options={"maxfev": 60})
    assert cost(start) <= 1.002 * found.fun
    # A bounded gain is left as the quadratic cost gave it.
    untuned = problems.hinf_output_feedback(plants, 2, 1, max_gain=1e3).x0["K"][0]
    assert cost(start) < cost(np.asarray(untuned)) / 1.002


def test_bfgs_follows_a_kink_and_keeps_to_the_domain():
    def function(x):
        kink = x[1] - x[0] ** 2
        slope = np.sign(kink) * np.array([-2 * x[0], 1]) + [2 * (x[0] - 1), 0]
        return abs(kink) + (1 - x[0]) ** 2 if x[0] < 1.1 else np.inf, slope

    *_, last = bfgs(function, np.array([-1.0, 2.0]))
    np.testing.assert_allclose(last.x, 1, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("norm", ["hinf", "h2"])
def test_a_start_of_the_users_is_not_made_worse(norm):
    build = getattr(problems, f"{norm}_output_feedback")
    plant, K = random_plant(0, 2), np.diag([-1.0, -1, 0])
    first = build(plant, 1, 1, order=2)
    own = problems.controller(first, first.x0["K"])
    instance = build(plant, 1, 1, order=2, start=own, max_gain=1e4)
    np.testing.assert_array_equal(instance.x0["K"], first.x0["K"])
    sol = nsdp.solve(*instance)
    assert loop_norm(plant, problems.controller(instance, sol.x["K"]), norm) <= loop_norm(
        plant, own, norm
    ) * (1 + 1e-5)
    unstable = build(plant, 1, 1, order=2, start=K)
    assert problems.closed_loop(unstable, unstable.x0["K"]).stable
    with pytest.raises(ValueError, match="`start` must be a K of shape"):
        build(plant, 1, 1, start=K)
    with pytest.raises(ValueError, match="`pattern` needs"):
        build(plant, 1, 1, order=2, pattern=1 - np.eye(3), start=K)


@pytest.mark.slow
def test_at_full_order_the_start_is_riccatis_even_beside_a_nearly_integrating_weight():
    """SLICOT's SB10FD gives 4.0112."""
    s = control.tf("s")
    G = control.c2d(control.ss(9 / ((s + 0.2) * (s + 1e-5))), 0.01)
    W = control.c2d(control.ss((s / 1.6 + 15) / (s + 15e-8)), 0.01, "tustin")
    plant = control.augw(G, W, control.ss([], [], [], 1))
    controller = riccati.central_hinf(split(control.ssdata(plant), 1, 1, True))
    assert 4.01 < loop_norm(plant, controller) < 1.01 * 4.0112
    instance = problems.hinf_output_feedback(plant, nmeas=1, ncon=1, order=3)
    assert loop_norm(plant, problems.controller(instance, instance.x0["K"])) < 1.01 * 4.0112


def test_a_plant_too_large_for_a_lyapunov_matrix_points_to_tune():
    A, ones = -np.diag(np.arange(1.0, 57)), np.ones((56, 1))
    with pytest.warns(UserWarning, match="tuning.tune"):
        problems.h2_output_feedback(A, ones, ones, ones.T, ones.T, [[0]], [[1]], [[0]], max_gain=9)
