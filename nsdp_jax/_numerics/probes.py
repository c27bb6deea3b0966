"""Fixed pseudo-random arrays, for estimates and for starting vectors."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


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
    """A fixed array with entries of size about 1, and no pattern that a problem could share."""
    sign, uniform = _hash(shape, dtype, 0)
    return sign * (3 + uniform) / 3


def probes(count: int, shape: tuple[int, ...], dtype: Any, seed: Array | int = 0) -> Array:
    """An even `count` of arrays u for which the sum of <a, u>^2 estimates |a|^2.

    Each pair holds the cosines and sines of random angles. That is exact for an `a` with one
    nonzero entry, and unlike random signs it seldom lets two equal entries cancel.
    """
    sign, u = _hash((count // 2, *shape), dtype, seed)
    size = (2 / count) ** 0.5 / (1 + u * u)
    return jnp.concatenate([size * sign * (1 - u * u), size * 2 * u])
