"""Small transformations, made of JAX's public ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def typed_as(new: T, old: T) -> T:
    """`new` with the dtypes of `old`, as a loop's carry or a branch's result must have."""
    convert = lambda a, b: lax.convert_element_type(a, jnp.result_type(b))
    return jax.tree.map(convert, new, old)


def when(condition: Array | bool, function: Callable[[T], T], state: T) -> T:
    """`function(state)` if `condition`, else `state`."""
    if isinstance(condition, bool):
        return function(state) if condition else state
    state = typed_as(state, state)
    return lax.cond(condition, lambda: typed_as(function(state), state), lambda: state)


def repeat(condition: Callable[[T], Array], function: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, with the dtypes of the first state."""
    return lax.while_loop(condition, lambda s: typed_as(function(s), s), typed_as(state, state))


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


def dependence(function: Callable[[Array], Any], like: Array) -> Any:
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

    jax.eval_shape(jax.vmap(lambda x: look(x, function(x))), like[None])
    return found[0]


def one_at_a_time(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which `vmap` turns into a loop. Every array it uses must be in `args`."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    call = lambda arrays: function(*eqx.combine(arrays, rest))
    return jax.custom_batching.sequential_vmap(call)(arrays)


def map_in_chunks(function: Callable[[Array], T], items: Array, size: int) -> T:
    """`function(items)` for a function that keeps the leading axis, `size` items at a time.

    The last chunk is padded, where `lax.map` would compile the function again for it.
    """
    count = len(items)
    if size >= count:
        return function(items)
    padded = jnp.concatenate([items, items[: -count % size]]) if count % size else items
    found = lax.map(function, padded.reshape(-1, size, *items.shape[1:]))
    return jax.tree.map(lambda a: a.reshape(len(padded), *a.shape[2:])[:count], found)
