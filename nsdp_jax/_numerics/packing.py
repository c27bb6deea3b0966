"""A pytree of arrays as one vector for each dtype.

Passing an array between Python and a compiled program costs 10 to 30 microseconds whatever its
size, and a solve has about fifty.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    # The implementation of a random key. `shape` and `dtype` then describe the key's data.
    key: Any = None

    @classmethod
    def of(cls, leaf: Any, leading: int = 0) -> "ArrayType":
        """The type of an array in JAX's precision, without the given number of leading axes."""
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            data = jax.eval_shape(jax.random.key_data, leaf)
            return cls(data.shape[leading:], data.dtype, jax.random.key_impl(leaf))
        leaf = leaf if hasattr(leaf, "shape") else np.asarray(leaf)
        return cls(leaf.shape[leading:], jax.dtypes.canonicalize_dtype(leaf.dtype))


@dataclasses.dataclass(frozen=True)
class Packing:
    """Packs arrays of these types into one vector for each dtype. `library` is NumPy or
    `jax.numpy`. The arrays and the vectors may share leading axes."""

    types: tuple[ArrayType, ...]

    @functools.cached_property
    def _members(self) -> dict[np.dtype, list[int]]:
        """For each vector, the indices of its arrays. An empty array is in none."""
        found: dict[np.dtype, list[int]] = {}
        for index, (shape, dtype, _) in enumerate(self.types):
            if 0 not in shape:
                found.setdefault(dtype, []).append(index)
        return found

    @functools.cached_property
    def _places(self) -> dict[int, tuple[int, slice]]:
        """For each array, its vector and its part of that."""
        places = {}
        for vector, members in enumerate(self._members.values()):
            ends = itertools.accumulate(
                (math.prod(self.types[i].shape) for i in members), initial=0
            )
            for index, (start, end) in zip(members, itertools.pairwise(ends), strict=True):
                places[index] = vector, slice(start, end)
        return places

    def vectors(self, *leading: int) -> list[jax.ShapeDtypeStruct]:
        """The types of what `pack` gives."""
        return [
            jax.ShapeDtypeStruct((*leading, self._places[members[-1]][1].stop), dtype)
            for dtype, members in self._members.items()
        ]

    def pack(self, library: Any, arrays: Sequence[Any], *leading: int) -> list[Any]:
        def flat(index: int, dtype: np.dtype) -> Any:
            array = arrays[index]
            array = array if self.types[index].key is None else jax.random.key_data(array)
            return library.asarray(array, dtype).reshape(*leading, -1)

        return [
            library.concatenate([flat(index, dtype) for index in members], -1)
            for dtype, members in self._members.items()
        ]

    def array(self, library: Any, vectors: Sequence[Any], index: int, *leading: int) -> Any:
        """One of the arrays that `unpack` gives."""
        shape, dtype, key = self.types[index]
        if index in self._places:
            vector, part = self._places[index]
            found = vectors[vector][..., part].reshape(leading + shape)
        else:
            found = library.zeros(leading + shape, dtype)
        return found if key is None else jax.random.wrap_key_data(found, impl=key)

    def unpack(self, library: Any, vectors: Sequence[Any], *leading: int) -> list[Any]:
        return [self.array(library, vectors, index, *leading) for index in range(len(self.types))]
