"""Fixed pseudo-random arrays, for estimates and for starting vectors."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from .backend import is_stepped, stepping, xp

# Arrays of probes up to this size are computed once, and a compiled program holds them as
# constants.
_SMALL = 4096


def _hash(shape: tuple[int, ...], dtype: Any, seed: Array | int) -> tuple[Array, Array]:
    """Fixed pseudo-random signs, and numbers in [-1, 1].

    An integer hash fuses into the code that uses it, and compiles far faster than `jax.random`.
    """
    word = np.uint32
    bits = xp.arange(math.prod(shape), dtype=word) + xp.asarray(seed + 1).astype(word) * word(
        0x3C6EF372
    )
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * word(multiplier)
        bits = bits ^ (bits >> word(15))
    bits = bits.reshape(shape)
    uniform = (bits & word(0xFFFF)).astype(np.int32).astype(dtype) / 0x8000 - 1
    return xp.where(bits >> word(31) == 0, 1, -1).astype(dtype), uniform


def _generic(shape: tuple[int, ...], dtype: Any, seed: Array | int) -> Array:
    sign, uniform = _hash(shape, dtype, seed)
    return sign * (3 + uniform) / 3


def _probes(shape: tuple[int, ...], dtype: Any, seed: Array | int) -> Array:
    sign, u = _hash((shape[0] // 2, *shape[1:]), dtype, seed)
    size = (2 / shape[0]) ** 0.5 / (1 + u * u)
    return xp.concatenate([size * sign * (1 - u * u), size * 2 * u])


def _on_host(make: Callable[..., Array], *arguments: Any) -> Any:
    with stepping():
        return make(*arguments)


_constant, _recent = functools.lru_cache(512)(_on_host), functools.lru_cache(4)(_on_host)


def _made(make: Callable[..., Array], shape: tuple[int, ...], dtype: Any, seed: Any) -> Array:
    small = math.prod(shape) <= _SMALL
    if not (is_stepped() or (small and isinstance(seed, int))):
        return make(shape, dtype, seed)
    return xp.asarray((_constant if small else _recent)(make, shape, np.dtype(dtype), int(seed)))


def generic(shape: tuple[int, ...], dtype: Any) -> Array:
    """A fixed array with entries of size about 1, and no pattern that a problem could share."""
    return _made(_generic, shape, dtype, 0)


def probes(count: int, shape: tuple[int, ...], dtype: Any, seed: Array | int = 0) -> Array:
    """An even `count` of arrays u for which the sum of <a, u>^2 estimates |a|^2.

    Each pair holds the cosines and sines of random angles. That is exact for an `a` with one
    nonzero entry, and unlike random signs it seldom lets two equal entries cancel.
    """
    return _made(_probes, (count, *shape), dtype, seed)
