"""Small helpers for arrays, stacks of matrices and pytrees of them."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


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


def roundoff(like: Any) -> float:
    """The relative error to expect after a short calculation: about 100 eps in float64."""
    return eps(like) ** 0.875


def tiny(like: Any) -> float:
    """A positive number whose square is still a normal float."""
    return math.sqrt(float(jnp.finfo(like.dtype).tiny))


def select(condition: Array | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""

    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        a, b = jnp.asarray(a), jnp.asarray(b)
        # This traces and lowers several times faster, but neither broadcasts nor promotes.
        plain = jax.typeof(a) == jax.typeof(b) and jnp.ndim(condition) == 0
        return lax.select(condition, a, b) if plain else jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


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


def sum_of_squares(a: Array) -> Array:
    """Over the leading axis. On a CPU, a reduction along it is twenty times slower."""
    return jnp.tensordot(jnp.ones(len(a), a.dtype), a * a, 1)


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
