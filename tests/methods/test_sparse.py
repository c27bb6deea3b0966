"""Problems that take the sparse factor, against closed forms, SciPy and the dense steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import psd_part, symmetric

import nsdp_jax as nsdp
from benchmarks import sparse_problems
from nsdp_jax._linear.sparse import functions
from nsdp_jax._linear.sparse.factor import LdlFactor, SparseMatrix, SymbolicFactor, Workspace
from nsdp_jax._linear.sparse.patterns import NotSparse, Pattern, Products
from nsdp_jax._methods.outer import rules
from nsdp_jax._numerics.backend import stepping
from nsdp_jax._numerics.linalg import eigh

N = 500
DENSE = nsdp.AugmentedLagrangian(inner=nsdp.TrustRegion(matrix_free=False))


@pytest.fixture
def factors(monkeypatch):
    """Grows with each sparse Hessian."""
    seen, assemble = [], functions.SparseFunctions.assemble
    counting = lambda *arguments: seen.append(1) or assemble(*arguments)
    monkeypatch.setattr(functions.SparseFunctions, "assemble", counting)
    return seen


def products_of(matrix):
    return Products(lambda h: (matrix @ h.T).T, lambda c: c @ matrix)


@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_from_its_products(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-1, 2, (300, 700)) * (rng.random((300, 700)) < 0.01) * 1.0
    matrix[rng.integers(300)], matrix[:, rng.integers(700)] = 1, -1
    pattern = Pattern.of(products_of(matrix), matrix.shape, None, 0)
    found, fits = pattern.filled(products_of(matrix), np.ones(700))
    assert fits and np.array_equal(found.toarray(), matrix)
    matrix[tuple(np.argwhere(matrix == 0)[seed])] = 1e-3
    assert not pattern.filled(products_of(matrix), np.ones(700))[1]


def test_no_difference_is_lost_among_many():
    n = 200_000
    matrix = (scipy.sparse.eye_array(n) - scipy.sparse.eye_array(n, k=1)).tocsr()
    found, fits = Pattern.of(products_of(matrix), (n, n), None, 0).filled(
        products_of(matrix), np.ones(n)
    )
    assert fits and (found != matrix).nnz == 0


def test_a_dense_matrix_and_much_fill_are_refused():
    with pytest.raises(NotSparse):
        Pattern.of(products_of(np.ones((600, 600))), (600, 600), None, 0)
    rows, columns = np.sort(np.random.default_rng(0).integers(600, size=(2, 20_000)), 0)
    with pytest.raises(NotSparse):
        SymbolicFactor(rows, columns, 600, 0, (rows[:0], rows[:0]))


@pytest.mark.parametrize("weight", [0.0, 1e-3, 10.0, -1e-4])
def test_the_inertia_and_the_solve_with_a_dense_row(weight):
    every, diagonal = np.arange(N), np.append(-0.5, np.ones(N - 1))
    row = np.append(30, np.full(N - 1, 0.01))
    symbolic = SymbolicFactor(every, np.full(N, N), N, 1, (every, np.full(N, N)))
    data = np.bincount(symbolic.places(every, every), diagonal, symbolic.count)
    with stepping():
        factor = LdlFactor(
            SparseMatrix(
                Workspace(symbolic), data, scipy.sparse.csr_array(row[None]), np.array([weight])
            )
        )
    whole = np.diag(diagonal) + weight * np.outer(row, row)
    assert factor.is_positive_definite == (np.linalg.eigvalsh(whole)[0] > 0)
    np.testing.assert_allclose(whole @ factor.solve(np.ones(N)), 1, atol=1e-10)


def test_a_long_stack_of_order_two():
    stack = symmetric(np.random.default_rng(0), 200, 2)
    stack[:4] = [np.zeros((2, 2)), np.eye(2), [[0, 1e-200], [1e-200, 0]], [[1e8, 1], [1, 1e-7]]]
    with stepping():
        values, vectors = eigh(stack)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(stack), rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, stack, 1e-12, 1e-14)
    np.testing.assert_allclose(vectors @ vectors.mT - np.eye(2), 0, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "size"),
    [
        (sparse_problems.power_network, 100),
        (sparse_problems.long_horizon, 80),
        (sparse_problems.mesh, 20),
    ],
)
def test_the_dense_steps_agree(make, size, factors):
    case = make(size)
    value, violation = case.judge(np.asarray(nsdp.solve(*case.instance).x))
    assert factors and violation < 1e-6
    factors.clear()
    dense = nsdp.solve(*case.instance, solver=DENSE)
    assert not factors and value == pytest.approx(case.judge(np.asarray(dense.x))[0], rel=1e-6)


@pytest.mark.slow
def test_a_hanging_chain_reaches_the_catenary(factors):
    n = 4000
    lengths = lambda x: jnp.sqrt(1 + x["slope"] ** 2) / n
    energy = lambda x, _: (x["y"][1:] + x["y"][:-1]) @ lengths(x) / 2
    ends = lambda x: [x["y"][0], x["y"][-1], lengths(x).sum() - 2]
    problem = nsdp.Problem(energy, eq=lambda x, _: [jnp.diff(x["y"]) - x["slope"] / n, ends(x)])
    t = np.linspace(-0.5, 0.5, n + 1)
    sol = nsdp.solve(problem, {"y": 3 * t**2 - 0.75, "slope": 6 * t[1:]}, max_steps=60)
    a = scipy.optimize.brentq(lambda a: a * np.sinh(0.5 / a) - 1, 0.1, 1)
    assert factors
    np.testing.assert_allclose(sol.x["y"], a * (np.cosh(t / a) - np.cosh(0.5 / a)), atol=1e-4)


@pytest.mark.slow
def test_a_few_matrices_far_outside_among_many(factors):
    A = symmetric(np.random.default_rng(0), 1000, 3)
    problem = nsdp.Problem(lambda X, A: jnp.sum((X - A) ** 2), lambda X, _: X + 0 * X**3)
    sol = nsdp.solve(problem, nsdp.Symmetric(A), A, max_steps=80)
    assert factors
    np.testing.assert_allclose(sol.x, np.array(list(map(psd_part, A))), atol=2e-3)


def simplex_point(target, weights):
    """The nearest in the weighted norm."""
    at = lambda level: np.maximum(target - level / weights, 0)
    return at(scipy.optimize.brentq(lambda level: at(level).sum() - 10, -9, 9, xtol=1e-14))


WEIGHTS = np.random.default_rng(1).uniform(1, 3, N)
TARGET = np.random.default_rng(2).normal(size=N)
SIMPLEX = nsdp.Problem(
    lambda x, a: WEIGHTS @ (x - a) ** 2, eq=lambda x, _: x.sum() - 10, ineq=lambda x, _: x
)


@pytest.mark.slow
def test_a_budget_under_jit_vmap_and_grad(factors):
    solved = lambda target: nsdp.solve(SIMPLEX, np.ones(N), target).x
    expected = simplex_point(TARGET, WEIGHTS)
    both = jax.jit(jax.vmap(solved))(np.stack([TARGET, -TARGET]))
    np.testing.assert_allclose(both, [expected, simplex_point(-TARGET, WEIGHTS)], atol=1e-4)
    free, k = (expected > 0) / WEIGHTS, np.argmax(expected)
    slope = np.eye(N)[k] - free[k] * (expected > 0) / free.sum()
    for wrap in (lambda f: f), jax.jit:
        factors.clear()
        np.testing.assert_allclose(wrap(jax.grad(lambda a: solved(a)[k]))(TARGET), slope, atol=1e-5)
        assert factors


def test_float32_and_a_warm_start(factors):
    with jax.enable_x64(False):
        narrow = nsdp.Problem(lambda x, a: a[0] @ (x - a[1]) ** 2, eq=SIMPLEX.eq, ineq=SIMPLEX.ineq)
        sol = nsdp.solve(narrow, np.ones(N), np.float32([WEIGHTS, TARGET]))
    np.testing.assert_allclose(sol.x, simplex_point(TARGET, WEIGHTS), atol=2e-2)
    cold, moved = nsdp.solve(SIMPLEX, np.ones(N), TARGET), 1.001 * TARGET
    warm = nsdp.solve(SIMPLEX, cold, moved)
    np.testing.assert_allclose(warm.x, simplex_point(moved, WEIGHTS), atol=1e-4)
    assert factors and warm.stats.inner_steps <= cold.stats.inner_steps / 2


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_new_data_never_meets_an_old_pattern(wrap, factors):
    problem = nsdp.Problem(
        lambda x, B: jnp.sum((B @ x - TARGET) ** 2) + x @ x, ineq=lambda x, _: x + 9
    )
    by_index = nsdp.Problem(lambda x, i: jnp.sum((x + x[i] - TARGET) ** 2) + x @ x)
    solved = wrap(lambda B: nsdp.solve(problem, np.zeros(N), B).x)
    indexed = wrap(lambda i: nsdp.solve(by_index, np.zeros(N), i).x)
    exact = lambda B: np.linalg.solve(B.T @ B + np.eye(N), B.T @ TARGET)
    for shift in (1, 7):
        B = np.eye(N) + np.roll(np.eye(N), shift, 1)
        np.testing.assert_allclose(solved(B), exact(B), atol=1e-5)
        np.testing.assert_allclose(indexed(np.roll(np.arange(N), -shift)), exact(B), atol=1e-5)
    assert factors
    B = np.random.default_rng(0).normal(size=(N, N)) / N**0.5
    np.testing.assert_allclose(solved(B), exact(B), atol=1e-5)


@pytest.mark.slow
def test_a_saddle_is_left_and_a_conflict_is_shown(factors):
    hill = nsdp.Problem(lambda x, _: x[1:] @ x[1:] - x[0] ** 2, ineq=lambda x, _: 1 - x**2)
    assert nsdp.solve(hill, np.zeros(N)).objective == pytest.approx(-1, abs=1e-5)
    rising = lambda x, _: {"steps": jnp.diff(x) - 1, "span": 100 + x[0] - x[-1]}
    sol = nsdp.solve(nsdp.Problem(lambda x, _: x @ x, ineq=rising), np.zeros(N), throw=False)
    assert factors and sol.status == "locally_infeasible"
    np.testing.assert_allclose(sol.multipliers.ineq["steps"], sol.multipliers.ineq["span"], 1e-4)


@pytest.mark.slow
def test_the_derivative_of_covariance_steering(factors):
    problem, start, noise = sparse_problems.covariance_steering(60)
    gains = lambda noise: nsdp.solve(problem, start, noise).x["K"]
    differences = (gains(noise + 1e-4) - gains(noise - 1e-4)) / 2e-4
    slope = jax.jacfwd(gains)(noise)
    assert factors and np.linalg.norm(slope - differences) < 1e-2 * np.linalg.norm(differences)


@pytest.mark.slow
def test_an_exported_program_needs_no_host(factors):
    middle = lambda target: nsdp.solve(SIMPLEX, np.ones(N), target, throw=False).x @ TARGET
    both = jax.jit(jax.value_and_grad(middle))
    exported = jax.export.export(both)(TARGET)
    value, slope = exported.call(TARGET)
    assert not factors and value == pytest.approx(simplex_point(TARGET, WEIGHTS) @ TARGET, rel=1e-5)
    np.testing.assert_allclose(slope, both(TARGET)[1], atol=1e-4)
    assert factors
    assert "callback" not in both.trace(TARGET).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_a_budget_that_pulls_many_matrices_outside(factors):
    case = sparse_problems.convoy(3300)
    sol = nsdp.solve(*case.instance, max_steps=75)
    value, violation = case.judge(np.asarray(sol.x))
    assert len(factors) >= sol.stats.inner_steps and violation < 1e-6
    assert value == pytest.approx(625.478, rel=1e-6)  # as IPOPT finds


@pytest.mark.slow
def test_an_answer_has_the_same_bits_whatever_ran_before(factors):
    """With u = y / 1e9, each pair has min (x - 3)^2 + (u - 1)^2 = 4.5 on x + u = 1."""
    build = lambda: nsdp.Problem(
        lambda v, _: jnp.sum((v["x"] - 3) ** 2 + (v["y"] / 1e9 - 1) ** 2),
        eq=lambda v, B: v["x"] + B @ v["y"] / 1e9 - 1,
    )
    start, identity, problem = {"x": np.zeros(200), "y": np.full(200, 1e9)}, np.eye(200), build()
    alone = nsdp.solve(build(), start, identity)
    assert alone.objective == pytest.approx(900)
    for earlier in np.ones((200, 200)), 0 * identity, identity + np.roll(identity, 1, 0):
        nsdp.solve(problem, start, earlier)
        factors.clear()
        assert np.array_equal(nsdp.solve(problem, start, identity).x["x"], alone.x["x"]) and factors


@pytest.mark.parametrize("full_reach", [False, True])
def test_a_small_violation_is_no_stall_while_mu_is_falling(full_reach, monkeypatch):
    """With the kernel's full reach, the violation grows over ten outer steps in a row."""
    if full_reach:
        monkeypatch.setattr(rules, "reach_of_curved_matrices", lambda *_: 1.0)
    case = sparse_problems.convoy(3000)
    sol = nsdp.solve(*case.instance)
    assert sol.status == "successful" and case.judge(np.asarray(sol.x))[1] < 1e-6
    assert "restoration" not in sol.method and sol.stats.inner_steps < 100
