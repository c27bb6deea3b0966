import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_kkt, symmetric
from small_problems import CASES

import nsdp_jax as nsdp
from benchmarks.data import almost_correlation
from benchmarks.judge import correlation_error
from nsdp_jax import problems
from nsdp_jax._cones import Cones
from nsdp_jax._curvature import response
from nsdp_jax._inner.exact import solve_diagonal
from nsdp_jax._inner.subspace import reduce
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


def random_model(seed, least_curvature, size=24):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * 10 ** rng.uniform(-2, 2, size)
    curvatures = np.append(least_curvature, rng.uniform(1, 100, size - 1))
    return root.T * curvatures @ root, root.T @ root, root.T @ rng.normal(size=size)


@pytest.mark.parametrize("least_curvature", [0.5, -3.0])
def test_the_subspace_model_is_the_whole_model_restricted(least_curvature):
    for seed in range(10):
        H, M, g = random_model(seed, least_curvature)
        few = jax.jit(reduce)(H, M, g, np.zeros(len(g)), 0.25, 0.01)
        V, e = np.asarray(few.directions[:, :3]), np.asarray(few.curvatures[:3])
        assert few.found and not few.directions[:, 3:].any() and (np.diff(e) > 0).all()
        np.testing.assert_allclose(V.T @ M @ V, np.eye(3), atol=1e-6)
        np.testing.assert_allclose(V.T @ H @ V, np.diag(e), atol=1e-6)
        # The shift grows fourfold until it passes the least curvature.
        shift = 0.25 if least_curvature > 0 else 4.0
        newton = np.linalg.solve(H + shift * M, g)
        np.testing.assert_allclose(V @ (V.T @ g / (e + shift)), newton, 1e-6, 1e-9)


def test_the_subspace_finds_the_least_curvature_though_the_gradient_hides_it():
    H, M, g = random_model(0, -3.0)
    values, vectors = scipy.linalg.eigh(H, M)
    g, softest = g - M @ vectors[:, 0] * (vectors[:, 0] @ g), np.zeros(len(g))
    for _ in range(3):
        few = reduce(H, M, g, softest, 4.0, 0.01)
        softest = few.directions[:, 0]
    assert few.curvatures[0] == pytest.approx(values[0], rel=1e-4)


def test_no_subspace_is_found_if_no_shift_in_reach_will_do():
    H, M, g = random_model(0, -1e12)
    assert not reduce(H, M, g, np.zeros(len(g)), 0.0, 0.01).found


@pytest.mark.parametrize("x64", [True, False])
def test_a_batch_of_constrained_saddles_with_many_variables(x64):
    # Over the unit ball, the least of x'Ax is A's least eigenvalue. The start is stationary.
    problem = nsdp.Problem(lambda x, A: x @ A @ x, ineq=lambda x, _: 1 - x @ x)
    matrices = symmetric(np.random.default_rng(0), 4, 25)
    with jax.enable_x64(x64):
        sols = jax.vmap(lambda A: nsdp.solve(problem, np.zeros(25), A, throw=False))(matrices)
        assert sols.success.all()
    least = np.linalg.eigvalsh(matrices)[:, 0]
    np.testing.assert_allclose(sols.objective, least, rtol=1e-6 if x64 else 1e-3)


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
