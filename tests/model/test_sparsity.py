"""The Hessian from sparse derivatives, against the plain sum in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_kkt, symmetric

import nsdp_jax as nsdp
from benchmarks import sparse_problems
from nsdp_jax._linear import pairs, tiled
from nsdp_jax._linear.compressed import Compressed
from nsdp_jax._model import costs
from nsdp_jax._model.cones import Cones
from nsdp_jax._model.curvature import QuadraticForm
from nsdp_jax._model.host import HostFunctions
from nsdp_jax._model.program import Program
from nsdp_jax._model.variables import Variables
from nsdp_jax._numerics.backend import stepping

LINEAR = nsdp.Problem(lambda x, _: x.sum(), lambda x, F: [jnp.tensordot(x, f, 1) for f in F])


def program_of(problem, x, args):
    x = jnp.asarray(x)
    return Program.of(problem, Variables.of(x), x, args)


def with_pattern(functions, x, pattern, U, u, V, v):
    kinds = functions.structure.kinds
    weights = Cones(
        x[:0], tuple(a[..., None] * b[:, None] for a, b in zip(u, v, strict=True)), kinds
    )
    factors = [
        [(B * s[:, None]) @ B.mT for B, s in zip(*pair, strict=True)] for pair in ((U, u), (V, v))
    ]
    rows = pairs.heavy_rows(
        *functions.linearise(x),
        QuadraticForm(weights, tuple(c.pairing(*uv) for c, *uv in zip(kinds, U, V, strict=True))),
    )
    by_products = pairs.by_products(functions.structure, rows, x)
    return pattern.heavy, [pattern.schur_complement(rows, *factors), by_products]


@jax.jit
def compiled(F, *form):
    program = program_of(LINEAR, x := jnp.zeros(len(F[0])), F)
    pattern = tiled.find_pattern(program.structure, lambda h: program.linearise(x)[0](h).stacks, x)
    return with_pattern(program, x, pattern, *form)


def stepped(F, *form):
    functions = HostFunctions(program_of(LINEAR, x := np.zeros(len(F[0])), F), "cpu")
    with stepping():
        stacks = [scipy.sparse.csr_array(f.reshape(len(f), -1)) for f in F]
        pattern = Compressed(functions.structure, stacks, [f.shape[1:] for f in F])
        return with_pattern(functions, x, pattern, *form)


both_ways = pytest.mark.parametrize("formed", [compiled, stepped], ids=["compiled", "stepped"])


def expected(F, U, u, V, v):
    rotated = [a.swapaxes(1, 2) @ f @ b for f, a, b in zip(F, U, V, strict=True)]
    parts = zip(rotated, u, v, strict=True)
    return sum(np.einsum("ikab,jkab,ka,kb->ij", r, r, a, b, optimize=True) for r, a, b in parts)


@both_ways
def test_variables_that_are_single_entries(formed):
    """As in Lovasz's theta problem, with one variable on the whole diagonal and one unused."""
    rng, n, order = np.random.default_rng(0), 300, 30
    places = rng.permutation(np.transpose(np.tril_indices(order)))[: n - 2]
    F = np.zeros((n, 1, order, order))
    F[np.arange(2, n), 0, *places.T] = rng.normal(size=n - 2)
    F[1], F[2] = np.eye(order), 3 * F[3]
    basis = lambda: (np.linalg.qr(rng.normal(size=(1, order, order)))[0],)
    spectrum = lambda: (rng.uniform(0.1, 10, (1, order)),)
    data = [F + F.mT], basis(), spectrum(), basis(), spectrum()
    for matrix in formed(*data)[1]:
        np.testing.assert_allclose(matrix, expected(*data), rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@both_ways
def test_any_mixture_of_blocks_and_densities(seed, formed):
    rng, shapes, n = np.random.default_rng(seed), [(70, 1), (9, 3), (2, 24)], 90
    density = 10 ** rng.uniform(-3.5, -1.5, n) * rng.choice([0, 1, 500], n, p=[0.1, 0.8, 0.1])
    F = []
    for count, order in shapes:
        kept = np.tril(rng.random((n, count, order, order)) < density[:, None, None, None])
        F.append(symmetric(rng, n, count, order) * (kept | kept.swapaxes(2, 3)))
    bases = lambda: tuple(np.linalg.qr(rng.normal(size=(c, d, d)))[0] for c, d in shapes)
    spectra = lambda: tuple(rng.uniform(0.1, 10, shape) for shape in shapes)
    data = F, bases(), spectra(), bases(), spectra()
    heavy, found = formed(*data)
    assert 0 < heavy.sum() < n / 2
    for matrix in found:
        np.testing.assert_allclose(matrix, expected(*data), rtol=1e-10, atol=1e-9)


@both_ways
def test_a_row_whose_pairs_cancel_is_found_again(formed):
    rng, order = np.random.default_rng(0), 24
    b = np.eye(order) - np.roll(np.eye(order), 1, 0)
    F = [b[:, None, :, None] * b[:, None, None]]
    # The first F_i is all but orthogonal to the large eigenvalues.
    U = (np.linalg.qr(np.column_stack([b[0], rng.normal(size=(order, order - 1))]))[0][None],)
    u = (np.append(1e-10, np.ones(order - 1))[None],)
    heavy, found = formed(F, U, u, U, u)
    assert not heavy.any()
    np.testing.assert_allclose(np.diag(found[0]), np.diag(expected(F, U, u, U, u)), rtol=1e-8)


def test_a_max_cut_bound_on_an_odd_cycle_has_its_closed_form():
    n = 61
    laplacian = 2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    problem = nsdp.Problem(lambda x, _: x.sum(), lambda x, L: jnp.diag(x) - L / 4)
    assert costs.sparsity_may_pay(program_of(problem, np.zeros(n), laplacian).structure)
    bound = lambda scale: nsdp.solve(problem, np.zeros(n), scale * laplacian).objective
    np.testing.assert_allclose(
        jax.value_and_grad(bound)(1.0), n / 2 * (1 + np.cos(np.pi / n)), 1e-6
    )


@pytest.mark.slow
def test_a_batch_of_sparse_problems_lowers_for_cuda_in_float32():
    problem = nsdp.Problem(lambda x, _: x.sum(), lambda x, L: jnp.diag(x) - L)
    with jax.enable_x64(False):
        solve = jax.vmap(lambda L: nsdp.solve(problem, jnp.zeros(61), L, throw=False).x)
        text = (
            jax.jit(solve)
            .trace(jnp.ones((2, 61, 61)))
            .lower(lowering_platforms=("cuda",))
            .as_text()
        )
    assert "optimization_barrier" in text and "lapack" not in text and "xf64" not in text


@pytest.mark.slow
def test_a_long_horizon_with_many_small_blocks_is_feasible_and_stationary():
    case = sparse_problems.long_horizon(50)
    assert costs.sparsity_may_pay(program_of(*case.instance).structure)
    sol = nsdp.solve(*case.instance)
    assert case.judge(np.asarray(sol.x))[1] < 1e-7
    assert_kkt(*case.instance[:2], sol, tol=1e-5)


@pytest.mark.slow
def test_a_truss_of_hundreds_of_bars_does_not_jam_at_the_boundary():
    case = sparse_problems.truss(11)
    sol = nsdp.solve(*case.instance, max_steps=45)
    # By duality the least volume is at least -<G(0), Z>.
    at_zero = case.instance[0].psd(np.zeros(len(sol.x)), None)
    volume, violation = case.judge(np.asarray(sol.x))
    assert violation < 1e-7 and volume == pytest.approx(-np.vdot(at_zero, sol.multipliers.psd))
