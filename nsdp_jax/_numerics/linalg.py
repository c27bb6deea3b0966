"""LAPACK on stacks of matrices, through JAX or through NumPy. A failure gives NaN."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import scipy.linalg.blas
from jax import Array, lax
from scipy.linalg import lapack

from .arrays import diagonal, eps, hermitian_part, is_long_stack, roundoff, tiny
from .backend import is_stepped, xp
from .threads import is_limited

T = TypeVar("T")

# jaxlib 0.10 hands a batched LAPACK call to its thread pool and blocks on the result, so two
# such calls at once can deadlock. It stays on one thread below 200,000 flops, which a stack
# whose (count * order**3) is under this limit does not reach.
_SINGLE_THREAD_WORK = 8_000
# A triangular matrix up to this order is inverted directly, and a larger one by blocks.
_BLOCK = 48
# Up to this order LAPACK uses no threads.
_DIRECT = 32


def _suits_scipy(a: Array) -> bool:
    """Whether this is one matrix, for which SciPy's LAPACK uses no threads. It copies less than
    NumPy's, but has a thread pool of its own, which would compete with NumPy's."""
    order = a.shape[-1]
    return a.size == order * order > 0 and a.dtype == float and (order <= _DIRECT or is_limited())


def _deadlock_free(routine: Callable[..., T]) -> Callable[..., T]:
    """Make a LAPACK routine take stacks, and `vmap`, without using the CPU thread pool."""

    def on_stacks(*stacks: Array) -> T:
        count, order = stacks[0].shape[0], stacks[0].shape[-1]
        chunk = max(1, _SINGLE_THREAD_WORK // order**3)
        if count <= chunk:
            return routine(*stacks)
        size = chunk if chunk > 1 else None
        in_chunks = lambda *stacks: lax.map(lambda one: routine(*one), stacks, batch_size=size)
        return lax.platform_dependent(*stacks, cpu=in_chunks, default=routine)

    @jax.custom_batching.custom_vmap
    def call(*arrays: Array) -> T:
        leading = arrays[0].shape[:-2]
        if not leading:
            return routine(*arrays)
        out = on_stacks(*(a.reshape(math.prod(leading), *a.shape[-2:]) for a in arrays))
        return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), out)

    @call.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[T, Any]:
        pairs = zip(arrays, batched, strict=True)
        out = call(*(a if has_axis else lax.broadcast(a, (size,)) for a, has_axis in pairs))
        return out, jax.tree.map(lambda _: True, out)

    return jax.jit(call)


@_deadlock_free
def _eigh(a: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(a, symmetrize_input=True)
    return values, vectors


def _eigh_of_order_2(matrix: Array) -> tuple[Array, Array]:
    """The eigendecomposition of each real [[a, b], [b, c]], by one Jacobi rotation (Golub and Van
    Loan, 2013, section 8.5.2)."""
    a, b, c = matrix[..., 0, 0], (matrix[..., 0, 1] + matrix[..., 1, 0]) / 2, matrix[..., 1, 1]
    half = (c - a) / 2
    tangent = xp.where(b == 0, 0, b / (half + xp.copysign(xp.hypot(half, b), half)))
    cosine = (1 + tangent * tangent) ** -0.5
    first, second, sine = a - tangent * b, c + tangent * b, tangent * cosine
    # The eigenvectors are (cos, -sin) and (sin, cos). Exchanging them is a further quarter turn.
    ascending = first <= second
    cosine, sine = xp.where(ascending, cosine, sine), xp.where(ascending, sine, -cosine)
    values = xp.stack([xp.minimum(first, second), xp.maximum(first, second)], -1)
    return values, xp.stack([cosine, sine, -sine, cosine], -1).reshape(matrix.shape)


_compiled_eigh_of_order_2 = jax.jit(_eigh_of_order_2)


def eigh(a: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors of the Hermitian part of each matrix."""
    if a.shape[-1] <= 1:
        return xp.real(diagonal(a)), xp.ones_like(a)
    closed_form = a.shape[-1] == 2 and a.dtype.kind == "f"
    if not is_stepped():
        return _compiled_eigh_of_order_2(a) if closed_form else _eigh(a)
    if closed_form and is_long_stack(a):
        return _eigh_of_order_2(a)
    if _suits_scipy(a):
        values, vectors, failed = lapack.dsyevd(hermitian_part(a).reshape(a.shape[-2:]), lower=1)
        if not failed:
            return values.reshape(a.shape[:-1]), vectors.reshape(a.shape)
    try:
        return xp.linalg.eigh((a + a.mT) / 2)
    except scipy.linalg.LinAlgError:
        return xp.nan * a[..., 0], xp.nan * a


def eigvalsh(a: Array) -> Array:
    """The eigenvalues of `eigh`. NumPy finds them alone in half the time."""
    if not is_stepped() or a.shape[-1] <= 2:
        return eigh(a)[0]
    try:
        return xp.linalg.eigvalsh(a)
    except scipy.linalg.LinAlgError:
        return xp.nan * a[..., 0]


@_deadlock_free
def _cholesky(a: Array) -> Array:
    return lax.linalg.cholesky(a.mT, symmetrize_input=False).mT


def cholesky(a: Array) -> Array:
    """The upper Cholesky factor, from the upper triangle. When stepped, one failure makes the whole
    stack NaN.

    LAPACK stores by columns, so in this form neither matrix has to be transposed in memory.
    """
    if not is_stepped():
        return _cholesky(a)
    if _suits_scipy(a):
        lower, failed = lapack.dpotrf(a.reshape(a.shape[-2:]).T, lower=1)
        return xp.nan * a if failed else lower.T.reshape(a.shape)
    try:
        return xp.linalg.cholesky(a.mT).mT
    except scipy.linalg.LinAlgError:
        return xp.broadcast_to(xp.nan, a.shape)


@_deadlock_free
def _inverse_of_factor(upper: Array) -> Array:
    identity = xp.broadcast_to(xp.eye(upper.shape[-1], dtype=upper.dtype), upper.shape)
    return lax.linalg.triangular_solve(upper, identity, left_side=True)


def inverse_of_factor(upper: Array) -> Array:
    """The inverse of each upper triangular matrix of a stack."""
    order, half = upper.shape[-1], upper.shape[-1] // 2
    if order == 1:
        return 1 / upper
    if not is_stepped():
        return _inverse_of_factor(upper)
    if _suits_scipy(upper):
        lower, failed = lapack.dtrtri(upper.reshape(upper.shape[-2:]).T, lower=1)
        return xp.nan * upper if failed else lower.T.reshape(upper.shape)
    if order <= _BLOCK:
        return xp.linalg.inv(upper)
    # NumPy has only the general inverse, which takes six times the operations.
    a, c = inverse_of_factor(upper[..., :half, :half]), inverse_of_factor(upper[..., half:, half:])
    corner = -a @ upper[..., :half, half:] @ c
    return xp.block([[a, corner], [xp.zeros_like(corner.mT), c]])


def rounding_on_diagonal(entries: Array, terms: float | None = None) -> Array:
    """What to add to a PSD matrix with this diagonal, so that rounding cannot fail its factor.

    A pivot is a sum of `terms` products: for a dense matrix, as many as its order.
    """
    return (terms or entries.size) ** 0.5 * 2 * eps(entries) * xp.abs(entries)


def rounding_of_entries(entries: Array) -> Array:
    """What to add to a computed PSD matrix with this diagonal, to make it definite."""
    return entries.size**0.5 * roundoff(entries) * xp.abs(entries) + tiny(entries)


def is_positive_definite(a: Array) -> Array:
    """Whether every matrix of the stack is positive definite, by a Cholesky factorisation."""
    if is_stepped() and is_long_stack(a) and a.shape[-1] == 2:
        return xp.all((a[:, 0, 0] > 0) & (a[:, 1, 1] > a[:, 0, 1] ** 2 / a[:, 0, 0]))
    return xp.all(diagonal(a if a.shape[-1] == 1 else cholesky(a)) > 0)


@_deadlock_free
def _cholesky_solve(factor: Array, right: Array) -> Array:
    solve = functools.partial(lax.linalg.triangular_solve, factor.mT, left_side=True, lower=True)
    return solve(solve(right), transpose_a=True)


def cholesky_solve(factor: Array, right: Array) -> Array:
    """(U'U)^-1 B, for one factor."""
    if not is_stepped():
        return _cholesky_solve(factor, right)
    if 0 < len(factor) <= _DIRECT:
        return lapack.dpotrs(factor.T, right, lower=1)[0]
    # NumPy and SciPy each load their own BLAS, whose threads would compete for the cores. On one
    # vector SciPy's uses no threads.
    solve = functools.partial(scipy.linalg.blas.dtrsv, xp.asarray(factor.T, float, order="C").T)
    return xp.array([solve(solve(column, trans=1)) for column in right.T]).T


@_deadlock_free
def _solve_with_transpose(upper: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(upper.mT, right, left_side=True, lower=True)


def solve_with_transpose(upper: Array, right: Array) -> Array:
    """U^-T B, for one factor."""
    if not is_stepped():
        return _solve_with_transpose(upper, right)
    return scipy.linalg.solve_triangular(upper, right, "T", check_finite=False)


@_deadlock_free
def _lu(a: Array) -> tuple[Array, Array]:
    factors, _, permutation = lax.linalg.lu(a)
    return factors, permutation


@_deadlock_free
def _lu_solve(factors: Array, right: Array) -> Array:
    solve = functools.partial(lax.linalg.triangular_solve, factors, left_side=True)
    return solve(solve(right, lower=True, unit_diagonal=True))


def lu_solver(a: Array) -> Callable[[Array], Array]:
    """b -> A^-1 b, by Gaussian elimination with partial pivoting."""
    if is_stepped():
        stored, pivots, _ = lapack.dgetrf(a)
        return lambda b: lapack.dgetrs(stored, pivots, b)[0]
    factors, permutation = _lu(a)
    return lambda b: _lu_solve(factors, b[permutation, None])[:, 0]


@_deadlock_free
def _orthonormalise(a: Array) -> Array:
    return lax.linalg.qr(a, full_matrices=False)[0]


@_deadlock_free
def _triangular_factor(a: Array) -> Array:
    return xp.linalg.qr(a, mode="r")


def triangular_factor(a: Array) -> Array:
    """The Cholesky factor of A' A, by QR, which does not square A's condition number."""
    upper = xp.linalg.qr(a, mode="r") if is_stepped() else _triangular_factor(a)
    return upper * xp.sign(diagonal(upper))[:, None]


def orthonormalise(a: Array) -> Array:
    """Orthonormal columns, of which the first k span what the first k of A do, for every k."""
    return xp.linalg.qr(a)[0] if is_stepped() else _orthonormalise(a)
