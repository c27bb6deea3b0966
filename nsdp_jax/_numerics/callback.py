"""Calling Python from a compiled program, in the precision in which that program was traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .backend import working_dtype

buffer_callback: Any
try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # JAX may move an experimental module
    buffer_callback = None

T = TypeVar("T")


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _words(like: Any) -> Any:
    """The type of an array whose 64-bit numbers are written as 32-bit words, on a last axis."""
    if not _is_wide(like.dtype):
        return jax.ShapeDtypeStruct(like.shape, like.dtype)
    return jax.ShapeDtypeStruct((*like.shape, like.dtype.itemsize // 4), np.uint32)


def _to_words(a: jax.Array) -> jax.Array:
    if a.dtype == np.complex128:
        return jnp.concatenate([_to_words(a.real), _to_words(a.imag)], -1)
    return lax.bitcast_convert_type(a, np.uint32) if _is_wide(a.dtype) else a


def _from_words(words: jax.Array, like: Any) -> jax.Array:
    if like.dtype == np.complex128:
        parts = (lax.bitcast_convert_type(w, np.float64) for w in jnp.split(words, 2, -1))
        return lax.complex(*parts)
    return lax.bitcast_convert_type(words, like.dtype) if _is_wide(like.dtype) else words


def host_call(function: Callable[..., T], like: T, *operands: Any) -> T:
    """`jax.pure_callback`, one member at a time under `vmap`. The result has the types of `like`.

    `jax.enable_x64` as a context holds for one thread. A callback may run on another, where JAX
    would round its operands and its result to 32 bits. So they cross as words, and the context is
    set again.
    """
    operands = jax.tree.map(jnp.asarray, operands)
    dtypes, wide = jax.tree.map(lambda a: a.dtype, operands), working_dtype().itemsize == 8

    def read(words: Any, dtype: Any) -> Any:
        array = np.array(words, order="C")  # JAX's own array would be bound to the caller's device
        return array.view(dtype)[..., 0] if _is_wide(dtype) else array

    def write(a: Any, like: Any) -> Any:
        a = np.array(a, like.dtype, order="C")
        return a[..., None].view(np.uint32) if _is_wide(a.dtype) else a

    def run(words: Any) -> Any:
        with jax.enable_x64(wide):
            return jax.tree.map(write, function(*jax.tree.map(read, words, dtypes)), like)

    shapes, words = jax.tree.map(_words, like), jax.tree.map(_to_words, operands)
    found = jax.pure_callback(run, shapes, words, vmap_method="sequential")
    return jax.tree.map(_from_words, found, like)


def cpu_call(function: Callable[..., T], like: T, *operands: Any) -> T:
    """`host_call` for a program on a CPU, where Python can read and write XLA's own buffers. That
    takes 15 microseconds, against 170 for `jax.pure_callback`, which copies each array twice."""
    if buffer_callback is None:
        return host_call(function, like, *operands)
    wide = working_dtype().itemsize == 8

    def run(_: Any, results: Any, buffers: Any) -> None:
        with jax.enable_x64(wide):
            found = function(*jax.tree.map(lambda buffer: np.asarray(buffer).copy(), buffers))
        for buffer, array in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            np.asarray(buffer)[...] = array

    return buffer_callback(run, like, vmap_method="sequential")(operands)
