import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_kkt, symmetric
from small_problems import CASES

import nsdp_jax as nsdp
from benchmarks.data import almost_correlation
from benchmarks.judge import correlation_error
from nsdp_jax import problems
from nsdp_jax._cones import Cones
from nsdp_jax._curvature import response
from nsdp_jax._inner.exact import solve_diagonal
from nsdp_jax._spectral import cube_differences

MATRIX_FREE = nsdp.AugmentedLagrangian(inner=nsdp.TrustRegion(matrix_free=True))


def test_exact_steps_meet_the_conditions_for_a_global_minimum():
    rng, solve = np.random.default_rng(0), jax.jit(solve_diagonal)
    for case in range(200):
        e, g = np.sort(rng.normal(size=5) + case % 3), rng.normal(size=5)
        g[0] *= case % 2  # every other one can be the hard case
        h = np.asarray(solve(e, g, radius := 10 ** rng.uniform(-2, 2)))
        damping = -h @ (g + e * h) / (h @ h)
        np.testing.assert_allclose((e + damping) * h, -g, atol=1e-8)
        assert damping >= max(0, -e[0]) - 1e-9 and np.linalg.norm(h) <= 1.011 * radius
        assert damping < 1e-9 or np.linalg.norm(h) >= 0.999 * radius


@pytest.mark.parametrize("solver", [nsdp.AugmentedLagrangian(), MATRIX_FREE])
def test_leaves_an_exact_saddle_with_one_way_down(solver):
    d = np.append(np.linspace(1, 50, 99), -0.01)
    problem = nsdp.Problem(lambda x, _: x @ (d * x) / 2 + x[-1] ** 4 / 4)
    sol = nsdp.solve(problem, np.zeros(100), solver=solver)
    np.testing.assert_allclose(np.abs(sol.x), np.append(np.zeros(99), 0.1), atol=1e-5)
    assert sol.residuals.curvature == pytest.approx(0.02, rel=1e-3)


@pytest.mark.parametrize("name", ["Noll", "Rosen-Suzuki", "LQ stable"])
def test_matrix_free_steps_solve_nonconvex_problems(name):
    case = CASES[name]
    sol = nsdp.solve(case.problem, case.x0, solver=MATRIX_FREE)
    assert abs(sol.objective - case.values[0]) < 1e-6
    assert_kkt(case.problem, case.x0, sol, tol=1e-5)


@pytest.mark.parametrize("active", [0, 1, 2, 3, 9, 33, 64])
def test_low_rank_products_equal_full_ones(active):
    rng = np.random.default_rng(active)
    values = np.arange(64.0) - 63.5 + active
    T, change, C = rng.normal(size=(64, 64)), symmetric(rng, 64), cube_differences(values, values)
    respond = response((jnp.asarray(T[None]),), Cones(jnp.zeros(0), (C[None],)))
    found = respond(Cones(jnp.zeros(0), (jnp.asarray(change[None]),))).psd[0][0]
    np.testing.assert_allclose(
        (found + found.T) / 2, T @ (C * (T.T @ change @ T)) @ T.T, 1e-7, 1e-6
    )


def test_a_large_problem_and_its_gradient_form_nothing_large():
    order = 80
    problem, x0, args = problems.nearest_correlation(almost_correlation(order))

    def distance(A):
        X = nsdp.solve(problem, x0, {"A": A}).x["X"]
        return jnp.sum((X - jax.lax.stop_gradient(A)) ** 2) / 2, X

    program = jax.jit(jax.grad(distance, has_aux=True)).lower(args["A"]).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200 * 8 * order**2
    gradient, X = program(args["A"])
    assert correlation_error(np.asarray(args["A"]), np.asarray(X)) < 1e-6
    # X moves along the feasible set's boundary, to which X - A is normal.
    assert np.abs(gradient).max() < 1e-5


def test_the_program_does_not_grow_with_equal_blocks():
    problem = nsdp.Problem(lambda t, _: t, lambda t, A: t * jnp.eye(6) - A)
    solve = jax.jit(lambda A: nsdp.solve(problem, 0.0, A, throw=False).x)
    few, many = (solve.lower(np.zeros((k, 6, 6))).as_text().count("\n") for k in (100, 1000))
    assert many <= 1.01 * few
