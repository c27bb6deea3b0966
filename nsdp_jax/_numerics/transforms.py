"""Small transformations of traced code, made of JAX's public ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def zeros_like_result(function: Callable[..., T], *args: Any) -> T:
    """Filler for a loop's first carry."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, *args))


def can_trace(function: Callable[[Array], Any], like: Array) -> bool:
    """Whether `function` traces under `vmap`, which is where a missing derivative rule shows."""
    try:
        jax.eval_shape(jax.vmap(function), like[None])
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def dependence(function: Callable[[T], Any], like: T) -> Any:
    """For each output, False if the traced program proves that it ignores the argument.

    Under `vmap` such an output stays unbatched, which a custom batching rule is told.
    """
    found: list[Any] = []

    @jax.custom_batching.custom_vmap
    def look(x: Array, outputs: Any) -> Array:
        return x

    @look.def_vmap
    def _(size: int, batched: list[Any], x: Array, outputs: Any) -> tuple[Array, bool]:
        found.append(batched[1])
        return x, True

    rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape), a.dtype), like)
    jax.eval_shape(jax.vmap(lambda x: look(jax.tree.leaves(x)[0], function(x))), rows)
    return found[0]
