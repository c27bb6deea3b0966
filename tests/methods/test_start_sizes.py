"""Starts whose entries are far smaller than the solution's. They must not decide the result."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import nsdp_jax as nsdp

# Each scalar is an array of its own, so none has a neighbour to be compared with.
SHARES = nsdp.Problem(
    lambda x, cost: cost @ jnp.stack(x), eq=lambda x, _: sum(x) - 1, ineq=lambda x, _: x
)


@pytest.mark.parametrize("small", [1e-6, 1e-10, 1e-15, 1e-100])
def test_a_variable_that_starts_almost_at_zero(small):
    assert nsdp.solve(SHARES, [small, 1.0], np.array([1.0, 2.0])).x == pytest.approx(
        [1, 0], abs=1e-6
    )
    quartic = nsdp.Problem(lambda x, _: x[1] + (x[1] - 1) ** 4, eq=SHARES.eq, ineq=SHARES.ineq)
    assert nsdp.solve(quartic, [small, 1.0]).x[0] == pytest.approx(4 ** (-1 / 3), abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_leaves_its_vertex(seed):
    rng = np.random.default_rng(seed)
    A = rng.uniform(size=(2, 6))
    problem = nsdp.Problem(
        SHARES.objective, eq=lambda x, _: A @ jnp.stack(x) - A.mean(1), ineq=SHARES.ineq
    )
    start = [1.0] * 6
    for cost in rng.uniform(1, 2, (5, 6)):
        start = nsdp.solve(problem, start, cost)
        best = scipy.optimize.linprog(cost, A_eq=A, b_eq=A.mean(1)).fun
        assert start.objective == pytest.approx(best, rel=1e-6)


def test_small_units_are_still_told_by_the_start():
    farads = nsdp.Problem(
        lambda x, _: jnp.cosh(1e9 * x["C"] - 3) + (x["R"] / 1e3 - 2) ** 2, ineq=lambda x, _: x
    )
    assert nsdp.solve(farads, {"C": 1e-9, "R": 1e3}).x == pytest.approx(
        {"C": 3e-9, "R": 2e3}, rel=1e-6, abs=0
    )


DEMANDS = {
    "budget": {"eq": lambda x, b: x.sum() - 2 * b, "ineq": lambda x, _: x},
    "least sum": {"ineq": lambda x, b: [x, x.sum() - 2 * b]},
    "least product": {"ineq": lambda x, b: [x, x[0] * x[1] - b**2]},
    "matrix": {"psd": lambda x, b: jnp.diag(x) + b * (1 - jnp.eye(2))},
}


@pytest.mark.parametrize("name", DEMANDS)
def test_a_distant_feasible_set_is_no_conflict(name):
    problem = nsdp.Problem(lambda x, _: x @ x, **DEMANDS[name])
    for size, start in (1e5, 1.0), (1e9, 1.0), (1e12, 1.0), (1.0, 1e-6):
        np.testing.assert_allclose(nsdp.solve(problem, np.full(2, start), size).x, size, rtol=1e-5)


def test_a_distant_conflict_is_still_shown():
    problem = nsdp.Problem(
        lambda x, _: x @ x, eq=lambda x, _: x.sum() - 1e9, ineq=lambda x, _: [x, 1 - x]
    )
    assert nsdp.solve(problem, np.full(2, 0.5), throw=False).status == "locally_infeasible"
