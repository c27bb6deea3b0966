"""Dense linear algebra on stacks of matrices, and small array helpers."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# jaxlib 0.10 hands a batched LAPACK call to its thread pool and blocks on the result, so two
# such calls at once can deadlock. It stays on one thread below 200,000 flops, which a stack
# whose (count * order**3) is under this limit does not reach.
_SINGLE_THREAD_WORK = 8_000
# OpenBLAS wakes its threads for a triangular solve with this many entries on the right. Up to
# about ten times as many, that takes longer than the solve.
_UNTHREADED_SOLVE = 1024


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Trace with exact float32 products (GPUs default to TF32) and standard promotion."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def eps(like: Any) -> float:
    """Machine precision of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    """A positive number whose square is still a normal float."""
    return math.sqrt(float(jnp.finfo(like.dtype).tiny))


def select(condition: Array | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""

    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        # This traces and lowers several times faster, but neither broadcasts nor promotes.
        plain = jax.typeof(a) == jax.typeof(b) and jnp.ndim(condition) == 0
        return lax.select(condition, a, b) if plain else jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def once(tree: T) -> T:
    """The same values, each computed in one kernel.

    XLA otherwise copies the logic behind a value into every kernel that reads it, and compiles
    each copy.
    """
    traced, rest = eqx.partition(
        tree, lambda leaf: isinstance(leaf, jax.core.Tracer) and leaf.size > 0
    )
    return eqx.combine(lax.optimization_barrier(traced), rest)


def piece(array: Array, start: int, count: int) -> Array:
    """`array[start : start + count]`.

    In jaxlib 0.10 an empty slice of a concatenation derails the lowering of every LAPACK call.
    """
    return array[start : start + count] if count else jnp.zeros((0, *array.shape[1:]), array.dtype)


def ravel(tree: T) -> tuple[Array, Callable[[Array], T]]:
    """`jax.flatten_util.ravel_pytree` for leaves of one dtype, safe with empty ones."""
    leaves, structure = jax.tree.flatten(tree)
    starts = itertools.accumulate((leaf.size for leaf in leaves), initial=0)
    places = [(start, leaf.shape) for start, leaf in zip(starts, leaves, strict=False)]

    def unravel(flat: Array) -> T:
        parts = [piece(flat, start, math.prod(shape)).reshape(shape) for start, shape in places]
        return jax.tree.unflatten(structure, parts)

    return jnp.concatenate([leaf.ravel() for leaf in leaves if leaf.size]), unravel


def largest(arrays: Iterable[Array], initial: float = 0.0) -> Array:
    """The greatest entry of any of the arrays, or `initial` if that is greater."""
    maxima = (jnp.max(array) for array in arrays if array.size)
    return functools.reduce(jnp.maximum, maxima, jnp.asarray(initial))


def total(arrays: Iterable[Array]) -> Array:
    """The sum of every entry of the arrays."""
    sums = [jnp.sum(array) for array in arrays if array.size]
    return functools.reduce(jnp.add, sums) if sums else jnp.asarray(0.0)


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    return jnp.isfinite(total(0 * leaf for leaf in jax.tree.leaves(tree) if leaf.size))


def norm(vector: Array) -> Array:
    """The Euclidean norm."""
    return jnp.sqrt(jnp.sum(vector * vector))


def adjoint(a: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return jnp.conj(a.mT) if jnp.iscomplexobj(a) else a.mT


def hermitian_part(a: Array) -> Array:
    """(A + A*) / 2."""
    return (a + adjoint(a)) / 2


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, elementwise for the 1 x 1 matrices that hold scalar inequalities."""
    if a.shape[-1] == 1:
        return a * b
    # For a stack of one, `@` would trace four more operations.
    return lax.batch_matmul(a, b) if a.shape[:-2] == b.shape[:-2] and a.dtype == b.dtype else a @ b


def into_basis(basis: Array, a: Array) -> Array:
    """T* A T."""
    return matmul(matmul(adjoint(basis), a), basis)


def from_basis(basis: Array, a: Array) -> Array:
    """T A T*."""
    return matmul(matmul(basis, a), adjoint(basis))


def from_spectrum(basis: Array, values: Array) -> Array:
    """T diag(values) T*."""
    return matmul(basis * values[..., None, :], adjoint(basis))


def outer(v: Array) -> Array:
    """v v' for each vector of a stack."""
    return v[..., :, None] * v[..., None, :]


def diagonal(a: Array) -> Array:
    """The diagonal of each matrix. Its transpose is a pad, where `jnp.diagonal` scatters."""
    order = a.shape[-1]
    flat = a.reshape(*a.shape[:-2], order * order)
    return lax.slice_in_dim(flat, 0, None, order + 1, axis=-1)


def diagonal_matrix(v: Array) -> Array:
    """diag(v) for each vector of a stack."""
    return jnp.where(jnp.eye(v.shape[-1], dtype=bool), v[..., None], 0)


def _hash(shape: tuple[int, ...], dtype: Any, seed: Array | int) -> tuple[Array, Array]:
    """Fixed pseudo-random signs, and numbers in [-1, 1].

    An integer hash fuses into the code that uses it, and compiles far faster than `jax.random`.
    """
    word = jnp.uint32
    bits = lax.iota(word, math.prod(shape)) + jnp.asarray(seed + 1).astype(word) * word(0x3C6EF372)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * word(multiplier)
        bits = bits ^ (bits >> word(15))
    bits = bits.reshape(shape)
    uniform = (bits & word(0xFFFF)).astype(jnp.int32).astype(dtype) / 0x8000 - 1
    return jnp.where(bits >> word(31) == 0, 1, -1).astype(dtype), uniform


def generic(shape: tuple[int, ...], dtype: Any) -> Array:
    """A fixed array with entries near +1 or -1, and no pattern that a problem could share."""
    sign, uniform = _hash(shape, dtype, 0)
    return sign * (1 + uniform / 10)


def probes(count: int, shape: tuple[int, ...], dtype: Any, seed: Array | int = 0) -> Array:
    """An even `count` of arrays u for which the sum of <a, u>^2 estimates |a|^2.

    Each pair holds the cosines and sines of random angles. That is exact for an `a` with one
    nonzero entry, and unlike random signs it seldom lets two equal entries cancel.
    """
    sign, u = _hash((count // 2, *shape), dtype, seed)
    size = (2 / count) ** 0.5 / (1 + u * u)
    return jnp.concatenate([size * sign * (1 - u * u), size * 2 * u])


def _deadlock_free(routine: Callable[[Array], T]) -> Callable[[Array], T]:
    """Make a LAPACK routine take stacks, and `vmap`, without using the CPU thread pool."""

    def on_stack(a: Array) -> T:
        count, order = a.shape[0], a.shape[-1]
        chunk = max(1, _SINGLE_THREAD_WORK // order**3)
        if count <= chunk:
            return routine(a)
        in_chunks = lambda a: lax.map(routine, a, batch_size=chunk if chunk > 1 else None)
        return lax.platform_dependent(a, cpu=in_chunks, default=routine)

    @jax.custom_batching.custom_vmap
    def call(a: Array) -> T:
        out = on_stack(a.reshape(math.prod(a.shape[:-2]), *a.shape[-2:]))
        return jax.tree.map(lambda leaf: leaf.reshape(a.shape[:-2] + leaf.shape[1:]), out)

    @call.def_vmap
    def _(axis_size: int, in_batched: list[bool], a: Array) -> tuple[T, Any]:
        out = call(a)
        return out, jax.tree.map(lambda _: in_batched[0], out)

    return call


@_deadlock_free
def _eigh(a: Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(a, symmetrize_input=True)
    return values, vectors


@_deadlock_free
def cholesky(a: Array) -> Array:
    """The lower factor, or NaN."""
    return lax.linalg.cholesky(a, symmetrize_input=False)


@_deadlock_free
def _invert_lower(a: Array) -> Array:
    order = a.shape[-1]
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
    identity = jnp.broadcast_to(jnp.eye(order, dtype=a.dtype), a.shape)
    if not _UNTHREADED_SOLVE <= order**2 < 10 * _UNTHREADED_SOLVE:
        return solve(a, identity)

    def in_strips(a: Array, identity: Array) -> Array:
        width = (_UNTHREADED_SOLVE - 1) // order
        strips = [solve(a, identity[..., i : i + width]) for i in range(0, order, width)]
        return jnp.concatenate(strips, axis=-1)

    return lax.platform_dependent(a, identity, cpu=in_strips, default=solve)


@_deadlock_free
def orthonormalise(a: Array) -> Array:
    """Orthonormal columns, of which the first k span what the first k of A do, for every k."""
    return lax.linalg.qr(a, full_matrices=False)[0]


def solve_lower(factor: Array, right: Array, transpose: bool = False) -> Array:
    """L^-1 B, or L'^-1 B, for a few columns B."""
    order = factor.shape[-1]
    options = {"left_side": True, "lower": True, "transpose_a": transpose}
    solve = lambda a: lax.linalg.triangular_solve(a[..., :order], a[..., order:], **options)
    return _deadlock_free(solve)(jnp.concatenate([factor, right], axis=-1))


def eigh(a: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors of the Hermitian part of each matrix."""
    if a.shape[-1] <= 1:
        return jnp.real(diagonal(a)), jnp.ones_like(a)
    return _eigh(a)


def is_positive_definite(a: Array) -> Array:
    """A boolean for each matrix, at the cost of a Cholesky factorisation."""
    factor = a if a.shape[-1] == 1 else cholesky(a)
    return jnp.all(diagonal(factor) > 0, axis=-1)


def generalised_eigh(a: Array, metric: Array) -> tuple[Array, Array]:
    """Values e and vectors V with V' A V = diag(e) and V' M V = I, for M positive definite."""
    whiten = _invert_lower(cholesky(metric)).mT
    values, vectors = eigh(into_basis(whiten, a))
    return values, matmul(whiten, vectors)
