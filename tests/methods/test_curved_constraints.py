"""Families on which steps are apt to crawl. Each must be solved well within the default limit."""

import itertools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import assert_kkt, symmetric

import nsdp_jax as nsdp
from benchmarks import judge
from nsdp_jax import problems

STEPS = 500


def hs77_objective(x, _):
    a, b, c, d, e = x
    return (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6


def hs77_equations(x, _):
    a, b, c, d, e = x
    return [a * a * d + jnp.sin(d - e) - 8**0.5, b + c**4 * d * d - 8 - 2**0.5]


# Hock and Schittkowski's problems 71, 77 and 80, with their starts and optima.
PUBLISHED = {
    71: (
        nsdp.Problem(
            lambda x, _: x[0] * x[3] * x[:3].sum() + x[2],
            eq=lambda x, _: x @ x - 40,
            ineq=lambda x, _: [x.prod() - 25, x - 1, 5 - x],
        ),
        [1.0, 5, 5, 1],
        17.0140173,
    ),
    77: (nsdp.Problem(hs77_objective, eq=hs77_equations), [2.0] * 5, 0.24150513),
    80: (
        nsdp.Problem(
            lambda x, _: jnp.exp(x.prod()),
            eq=lambda x, _: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1],
            ineq=lambda x, _: jnp.array([2.3, 2.3, 3.2, 3.2, 3.2]) ** 2 - x * x,
        ),
        [-2.0, 2, 2, -1, -1],
        0.0539498478,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("number", PUBLISHED)
def test_nonlinear_equations_from_many_starts(number):
    problem, start, optimum = PUBLISHED[number]
    sol = nsdp.solve(problem, np.array(start), max_steps=STEPS)
    assert sol.objective == pytest.approx(optimum, rel=1e-6)
    for x0 in start + 0.2 * np.random.default_rng(0).normal(size=(8, len(start))):
        assert_kkt(problem, x0, nsdp.solve(problem, x0, max_steps=STEPS), tol=1e-5)


@pytest.mark.slow
def test_orthonormal_columns_find_the_least_eigenvalues():
    problem = nsdp.Problem(
        lambda X, A: jnp.trace(X.T @ A @ X),
        eq=lambda X, _: (X.T @ X - jnp.eye(2))[np.triu_indices(2)],
    )
    rng = np.random.default_rng(0)
    for A in symmetric(rng, 10, 6):
        sol = nsdp.solve(problem, rng.normal(size=(6, 2)), A, max_steps=STEPS)
        assert sol.objective == pytest.approx(np.linalg.eigvalsh(A)[:2].sum(), abs=1e-6)


@pytest.mark.slow
def test_a_long_solve_is_not_drawn_away_from_a_distant_minimum():
    def valley(x, centre):
        a, b = (x["used"] - centre)[:-1], (x["used"] - centre)[1:]
        return jnp.sum(100 * (b - a * a) ** 2 + (1 - a) ** 2)

    problem = nsdp.Problem(valley, ineq=lambda x, centre: 100 - jnp.sum((x["used"] - centre) ** 2))
    for centre in (0.0, 50.0):
        start = {"used": np.full(40, centre), "idle": 3.0}
        sol = nsdp.solve(problem, start, centre)
        assert sol.stats.inner_steps > 60 and sol.x["idle"] == 3
        np.testing.assert_allclose(sol.x["used"], centre + 1, rtol=0, atol=1e-6)


def ground_structure(seed):
    """A 3 x 3 grid with bars between neighbours, held on the left and pushed from the right."""
    rng, grid = np.random.default_rng(seed), np.array(list(itertools.product(range(3), repeat=2)))
    pairs = itertools.combinations(range(9), 2)
    bars = [(i, j) for i, j in pairs if j > 2 and np.abs(grid[i] - grid[j]).max() == 1]
    load, angle = np.zeros((6, 2)), rng.uniform(-0.7, 0.7) * (seed % 3)
    load[3 + rng.integers(3)] = -np.cos(angle), np.sin(angle)
    return {
        "nodes": grid * [rng.uniform(0.7, 1.5), 1],
        "bars": bars,
        "free_dofs": range(6, 18),
        "f": load.ravel(),
        "compliance": 10 ** rng.uniform(-0.7, 0.8),
    }


@pytest.mark.slow
def test_trusses_in_which_many_bars_vanish():
    for truss in map(ground_structure, range(12)):
        x = np.asarray(nsdp.solve(*problems.truss_buckling(**truss), max_steps=150).x)
        assert judge.truss_violation(truss, x) < 1e-6 < judge.truss_violation(truss, 0.999 * x)


@pytest.mark.parametrize("count", [5, 100, 3000])
def test_one_curved_constraint_among_many_with_a_pole_at_the_origin(count):
    """The lightest stiff cantilever. Its sections are all as slender as they may be."""
    load = np.linspace(1, 0.01, count) ** 2 / 20

    def limits(x, _):
        b, h = x
        return [b - 1e-3, h - 1e-3, 5 * b - h, 10 - jnp.mean(load / (b * h**3))]

    problem = nsdp.Problem(lambda x, _: jnp.mean(x[0] * x[1]), ineq=limits)
    sol = nsdp.solve(problem, (np.full(count, 0.2), np.full(count, 0.4)), max_steps=100)
    width = load ** (1 / 6) * (np.mean(load ** (1 / 3)) / 1250) ** (1 / 4)
    np.testing.assert_allclose(sol.x, [width, 5 * width], rtol=1e-3)


@pytest.mark.slow
def test_equations_that_pull_the_bounds_outside():
    """The stiffest truss of unit volume. Its least compliance is (sum |force| x length)^2."""
    B = 0.3 * np.array(
        [[1, 0.5, 0, 0, 0], [0, 0.5, -1, 0, 0], [0, 0, 0, 1, 0.5], [0, 0, 1, 0, -0.5]]
    )
    load = np.eye(4)[1]
    problem = nsdp.Problem(
        lambda x, _: load @ x[5:],
        eq=lambda x, _: B @ (x[:5] * (B.T @ x[5:])) - load,
        ineq=lambda x, _: [1 - x[:5].sum(), x[:5]],
    )
    best = scipy.optimize.linprog(np.ones(10), A_eq=np.hstack([B, -B]), b_eq=load).fun ** 2
    for volumes in np.random.default_rng(0).normal(0.2, 0.06, (6, 5)):
        sol = nsdp.solve(problem, np.append(volumes, np.zeros(4)), compiled=False)
        assert sol.objective == pytest.approx(best, rel=1e-5)


def _with_a_tiny_row(coupling):
    """The minimum is at (1, coupling^2), where the last row's terms are far below tol = 1e-3."""

    def matrix(x, _):
        entry = coupling * x[0] ** 2
        return jnp.array([[1 - x[0] ** 2, 0, 0], [0, 1, entry], [0, entry, x[1]]])

    return nsdp.Problem(lambda x, _: (x[0] - 2) ** 2 + x[1] / 10, psd=matrix), jnp.array([0.1, 1])


@pytest.mark.parametrize("coupling", [1e-3, 3e-4])
def test_the_penalty_method_resolves_a_tiny_row(coupling):
    sol = nsdp.solve(*_with_a_tiny_row(coupling), solver=nsdp.PenaltyMethod(tol=1e-3))
    assert sol.status == "successful"
    np.testing.assert_allclose(sol.x, [1, coupling**2], rtol=0.2)


def test_optax_is_acceptable_if_it_violates_only_a_tiny_row():
    solver = nsdp.AugmentedLagrangian(1e-3, optax.adam(1e-2))
    sol = nsdp.solve(*_with_a_tiny_row(3e-4), solver=solver, max_steps=4000)
    np.testing.assert_allclose(sol.x, [1, 0], atol=1e-3)
    assert sol.status == ("successful" if sol.x[1] > 8e-8 else "acceptable")
