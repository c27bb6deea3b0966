"""Packing a pytree of variables into one real vector, with the same Euclidean norm."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._numerics.arrays import complex_of, hermitian_part, materialised, piece
from .._numerics.backend import stepping, working_dtype, xp
from .problem import Symmetric

# From this order of matrix, unpacking a `Symmetric` variable once is quicker than fusing the
# unpacking into each use.
_APART = 48


def promote(value: Any) -> Array:
    """An array of the working precision, complex only if `value` is."""
    if isinstance(value, jax.Array) and value.dtype == working_dtype() and not value.weak_type:
        return value
    dtype = np.complex128 if jnp.iscomplexobj(value) else np.float64
    # NumPy converts the value unless it is already a JAX array, since a conversion in JAX would be
    # compiled.
    library = jnp if isinstance(value, jax.Array) else np
    return library.asarray(value, dtype=jax.dtypes.canonicalize_dtype(dtype))


def is_symmetric(leaf: Any) -> bool:
    return isinstance(leaf, Symmetric)


def is_number(leaf: Any) -> bool:
    """Whether a leaf is a variable. Booleans, keys and other objects are carried unchanged."""
    if eqx.is_array(leaf):
        return bool(jnp.issubdtype(leaf.dtype, jnp.number))
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def as_arrays(x: PyTree) -> PyTree:
    """`x` with every number, and every `Symmetric` value, as an array of working precision."""

    def convert(path: Any, leaf: Any) -> Any:
        if not is_symmetric(leaf):
            return promote(leaf) if is_number(leaf) else leaf
        value = promote(leaf.value if eqx.is_array(leaf.value) else jnp.asarray(leaf.value))
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            raise ValueError(
                f"x0{jax.tree_util.keystr(path)} is Symmetric, so it needs shape (..., d, d), "
                f"but has shape {value.shape}."
            )
        return Symmetric(value)

    return jax.tree.map_with_path(convert, x, is_leaf=is_symmetric)


def unwrap(x: PyTree, symmetrise: bool = True) -> PyTree:
    """`x` as the problem's functions see it. `Variables.pack` does its own symmetrising."""
    part = (lambda a: hermitian_part(jnp.asarray(a))) if symmetrise else lambda a: a
    plain = lambda leaf: part(leaf.value) if is_symmetric(leaf) else leaf
    found = jax.tree.map(plain, as_arrays(x), is_leaf=is_symmetric)
    return (
        jax.tree.map(lambda a: jnp.asarray(a) if is_number(a) else a, found)
        if symmetrise
        else found
    )


def _unpack_symmetric(packed: Array, order: int) -> Array:
    # The vector's tail, followed by its reversal, fills a square whose lower triangle has each
    # entry once. XLA fuses slices and reversals and their transposes, while a gather's transpose is
    # a slow scatter.
    square = xp.concatenate([packed[..., order:], packed[..., ::-1]], axis=-1)
    square = square.reshape(*packed.shape[:-1], order, order)
    # For a small matrix the packing weights are a constant, which is quicker to trace. For a large
    # one they are computed, to keep the program small.
    library = np if order < _APART else xp
    rows, columns = library.arange(order)[:, None], library.arange(order)
    weights = library.where(rows == columns, 0.5, math.sqrt(0.5) * (rows > columns))
    lower = square * weights.astype(packed.dtype)
    if order < _APART:
        return lower + lower.mT
    lower = materialised(lower)
    return materialised(lower + lower.mT)


@dataclasses.dataclass(frozen=True)
class Leaf:
    shape: tuple[int, ...]
    complex: bool
    symmetric: bool

    @property
    def size(self) -> int:
        entries = math.prod(self.shape)
        if self.symmetric and not self.complex:
            return math.prod(self.shape[:-1]) * (self.shape[-1] + 1) // 2
        return 2 * entries if self.complex and not self.symmetric else entries

    def unpack(self, flat: Array) -> Array:
        if self.symmetric and self.complex:
            # A Hermitian matrix is stored as one real matrix: its symmetric real part plus its skew
            # imaginary part.
            both = flat.reshape(self.shape)
            return complex_of(both + both.mT, both - both.mT) / 2
        if self.symmetric:
            order = self.shape[-1]
            packed = flat.reshape(*self.shape[:-2], order * (order + 1) // 2)
            return _unpack_symmetric(packed, order)
        if self.complex:
            return complex_of(*flat.reshape(2, *self.shape))
        return flat.reshape(self.shape)

    def pack_real(self, values: Array) -> Array:
        """`pack` for real symmetric matrices, with one more leading axis. It runs on NumPy too."""
        if self.complex:
            return values.reshape(len(values), -1)
        with stepping():
            weights = np.ravel(self.unpack(xp.ones(self.size)))
            sources = np.rint(np.ravel(self.unpack(xp.arange(self.size) * 1.0)) / weights)
        places = np.unique(sources, return_index=True)[1]
        return values.reshape(len(values), -1)[:, places] / weights[places]

    def pack(self, value: Array) -> Array:
        if self.symmetric and self.complex:
            value = hermitian_part(value)
            return (value.real + value.imag).ravel()
        if self.symmetric:
            # Unpacking is an isometry, so its transpose is its inverse on the symmetric part.
            flat = jax.ShapeDtypeStruct((self.size,), value.dtype)
            return jax.linear_transpose(self.unpack, flat)(value)[0]
        return (jnp.stack([value.real, value.imag]) if self.complex else value).ravel()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Variables:
    """Where each leaf of the user's `x` lies in the flat vector. `None` marks a constant."""

    leaves: tuple[Leaf | None, ...]

    @classmethod
    def of(cls, x0: PyTree) -> "Variables":
        def describe(leaf: Any) -> Leaf | None:
            value = leaf.value if is_symmetric(leaf) else leaf
            if not is_number(value):
                return None
            return Leaf(value.shape, jnp.iscomplexobj(value), is_symmetric(leaf))

        leaves = jax.tree.leaves(as_arrays(x0), is_leaf=is_symmetric)
        variables = cls(tuple(describe(leaf) for leaf in leaves))
        if not any(leaf and leaf.size for leaf in variables.leaves):
            raise ValueError("x0 holds no numbers, so there is nothing to optimise.")
        return variables

    def pack(self, x: PyTree) -> Array:
        """The flat vector for an `x` that has no `Symmetric` wrappers."""
        parts = []
        for leaf, value in zip(self.leaves, jax.tree.leaves(x), strict=True):
            if leaf is not None:
                if jnp.shape(value) != leaf.shape:
                    raise ValueError(f"Expected a leaf of shape {leaf.shape}: {jnp.shape(value)}.")
                parts.append(leaf.pack(jnp.asarray(promote(value))))
        return jnp.concatenate(parts)

    def unpack(self, flat: Array, like: PyTree) -> PyTree:
        """The inverse of `pack`, with the structure and the constants of `like`."""
        values, structure = jax.tree.flatten(like)
        start = 0
        for index, leaf in enumerate(self.leaves):
            if leaf is not None:
                values[index] = leaf.unpack(piece(flat, start, leaf.size))
                start += leaf.size
        return jax.tree.unflatten(structure, values)
