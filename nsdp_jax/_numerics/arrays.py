"""Small helpers for arrays, stacks of matrices and pytrees of them."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse
from jax import Array, lax

from .backend import is_stepped, xp

T = TypeVar("T")

# Up to this order, XLA computes a matrix product faster as a fused sum than by a call to BLAS.
_FUSED_ORDER = 6
# From this many tiny matrices in a stack, most of NumPy's time is spent calling BLAS or LAPACK for
# each.
_LONG_STACK = 100
# With this fraction of nonzeros, a sparse product takes about half the time of a dense one.
_SPARSE = 0.02


def eps(like: Any) -> float:
    """Machine precision of an array's dtype."""
    return float(xp.finfo(like.dtype).eps)


def roundoff(like: Any) -> float:
    """The relative error to expect after a short calculation: about 100 eps in float64."""
    return eps(like) ** 0.875


def tiny(like: Any) -> float:
    """A positive number whose square is still a normal float."""
    return math.sqrt(float(xp.finfo(like.dtype).tiny))


def piece(array: Array, start: int, count: int, axis: int = 0) -> Array:
    """`count` entries from `start`, along the first axis or the last.

    In jaxlib 0.10 an empty slice of a concatenation breaks the lowering of every LAPACK call.
    """
    if not count:
        return xp.zeros((*array.shape[:-1], 0) if axis else (0, *array.shape[1:]), array.dtype)
    return array[..., start : start + count] if axis else array[start : start + count]


def with_row(array: Array, index: Any, row: Array) -> Array:
    """A copy of `array` with `row` at `index`."""
    if not is_stepped():
        return array.at[index].set(row)
    copy: Any = np.array(array)
    copy[index] = row
    return copy


def materialised(array: Array) -> Array:
    """The same array, which the compiler may not recompute inside each use of it."""
    return array if is_stepped() else lax.optimization_barrier(array)


def ravel(tree: T) -> tuple[Array, Callable[[Array], T]]:
    """`jax.flatten_util.ravel_pytree` for leaves of one dtype, safe with empty ones."""
    leaves, structure = jax.tree.flatten(tree)
    starts = itertools.accumulate((leaf.size for leaf in leaves), initial=0)
    places = [(start, leaf.shape) for start, leaf in zip(starts, leaves, strict=False)]

    def unravel(flat: Array) -> T:
        parts = [piece(flat, start, math.prod(shape)).reshape(shape) for start, shape in places]
        return jax.tree.unflatten(structure, parts)

    return xp.concatenate([leaf.ravel() for leaf in leaves if leaf.size]), unravel


def largest(arrays: Iterable[Array], initial: float = 0.0) -> Array:
    """The greatest entry of any of the arrays, or `initial` if that is greater."""
    found = xp.array(initial)
    for array in arrays:
        if array.size:
            found = xp.maximum(found, xp.max(array) if array.ndim else array)
    return found


def total(arrays: Iterable[Array]) -> Array:
    """The sum of every entry of the arrays."""
    found = None
    for array in arrays:
        if array.size:
            part = xp.sum(array) if array.ndim or array.dtype == bool else array
            found = part if found is None else found + part
    return xp.array(0.0) if found is None else found


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    return total([0 * leaf for leaf in jax.tree_util.tree_leaves(tree) if leaf.size]) == 0


def norm(vector: Array) -> Array:
    """The Euclidean norm."""
    return xp.sqrt(np.vdot(vector, vector) if is_stepped() else xp.sum(vector * vector))


def sum_of_squares(a: Array) -> Array:
    """The sum of squares over the leading axis. Compiled it is a product, since on a CPU XLA's
    reduction along that axis is twenty times slower."""
    return np.add.reduce(a * a) if is_stepped() else combine(xp.ones(len(a), a.dtype), a * a)


def combine(weights: Array, rows: Array) -> Array:
    """sum_i weights[..., i] rows[i]."""
    if not is_stepped():
        return xp.tensordot(weights, rows, 1)
    flat = weights @ rows.reshape(len(rows), rows.size // len(rows))
    return flat.reshape(weights.shape[:-1] + rows.shape[1:])


def complex_of(real: Array, imaginary: Array) -> Array:
    return real + 1j * imaginary if is_stepped() else lax.complex(real, imaginary)


def adjoint(a: Any) -> Any:
    """The conjugate transpose of each matrix."""
    return a.mT.conj() if a.dtype.kind == "c" else a.mT


def hermitian_part(a: Any) -> Any:
    """(A + A*) / 2."""
    return (a + (a.mT.conj() if a.dtype.kind == "c" else a.mT)) * 0.5


def is_long_stack(a: Array) -> bool:
    """Whether the array is a stack of many matrices of order 2 or 3."""
    return a.ndim == 3 and len(a) >= _LONG_STACK and a.shape[1] == a.shape[2] <= 3


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`, elementwise for the 1 x 1 matrices that hold scalar inequalities."""
    if a.shape[-1] == 1:
        return a * b
    if is_stepped():
        if len(b) < _LONG_STACK:
            return a @ b
        # NumPy's loops are quick only along a long axis, so the stack's axis is made the innermost.
        small = a.shape[-2:] == b.shape[-2:] and is_long_stack(b)
        return xp.einsum("...ik,...kj->...ij", a, b, order="F") if small else a @ b  # type: ignore[call-overload]
    if max(*a.shape[-2:], b.shape[-1]) <= _FUSED_ORDER:
        return xp.sum(a[..., None] * b[..., None, :, :], -2)
    # For a stack of one, `@` would trace four more operations.
    return lax.batch_matmul(a, b) if a.shape[:-2] == b.shape[:-2] and a.dtype == b.dtype else a @ b


def sparse_matmul(a: Array, b: Array, c: Array) -> Array:
    """A B C for stacks, where B often has few nonzeros. Only a stepped solve makes use of that."""
    if not is_stepped() or np.count_nonzero(b) > _SPARSE * b.size:
        return matmul(matmul(a, b), c)
    right: Any = np.stack([compressed_rows(each) @ other for each, other in zip(b, c, strict=True)])
    return a @ right


def compressed_rows(dense: Any) -> Any:
    """`scipy.sparse.csr_array(dense)`, in a third of the time."""
    rows, columns = np.divmod(places := np.flatnonzero(dense != 0), dense.shape[1])
    starts = np.searchsorted(rows, np.arange(len(dense) + 1))
    return scipy.sparse.csr_array((dense.take(places), columns, starts), dense.shape)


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
    """The diagonal of each matrix. Its derivative's transpose compiles to a pad, where that of
    `xp.diagonal` compiles to a slow scatter."""
    if is_stepped():
        return a.diagonal(0, -2, -1)
    order = a.shape[-1]
    flat = a.reshape(*a.shape[:-2], order * order)
    return lax.slice_in_dim(flat, 0, None, order + 1, axis=-1)


def with_diagonal_added(a: Array, v: Array) -> Array:
    """A + diag(v), for one matrix."""
    if not is_stepped():
        return a + xp.diag(v)
    copy: Any = np.array(a, order="C")
    np.fill_diagonal(copy, a.diagonal() + v)
    return copy


def diagonal_matrix(v: Array) -> Array:
    """diag(v) for each vector of a stack."""
    if v.shape[-1] == 1:
        return v[..., None]
    if not is_stepped():
        return xp.where(xp.eye(v.shape[-1], dtype=bool), v[..., None], 0)
    found: Any = np.zeros((*v.shape[:-1], v.shape[-1] ** 2), v.dtype)
    found[..., :: v.shape[-1] + 1] = v
    return found.reshape(*v.shape, v.shape[-1])
