"""Branches and loops: JAX's when compiled, and Python's when stepped."""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import is_stepped, xp

T = TypeVar("T")

_deadline = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """Raised when a stepped loop is about to run past the deadline."""


@contextlib.contextmanager
def deadline(moment: float) -> Iterator[None]:
    """Make every stepped loop raise `OutOfTime` once `time.monotonic()` has passed `moment`."""
    token = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(token)


def _is_known(condition: Any) -> bool:
    return is_stepped() or isinstance(condition, bool | np.bool_)


def typed_as(new: T, old: T) -> T:
    """`new` with the dtypes of `old`, as a loop's carry or a branch's result must have."""
    convert = lambda a, b: lax.convert_element_type(a, jnp.result_type(b))
    return jax.tree.map(convert, new, old)


def select(condition: Array | bool, if_true: T, if_false: T) -> T:
    """`where` over two pytrees of the same structure, for one condition."""
    if _is_known(condition):
        return if_true if condition else if_false

    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        a, b = jnp.asarray(a), jnp.asarray(b)
        # `lax.select` traces and lowers several times faster than `where`, but needs equal types.
        plain = jax.typeof(a) == jax.typeof(b)
        return lax.select(condition, a, b) if plain else jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def when(condition: Array | bool, function: Callable[[T], T], state: T) -> T:
    """`function(state)` if `condition`, else `state`. Under `vmap` the function always runs."""
    if _is_known(condition):
        return function(state) if condition else state
    state = typed_as(state, state)
    return lax.cond(condition, lambda: typed_as(function(state), state), lambda: state)


def when_any(condition: Array | bool, function: Callable[[T], T], state: T) -> T:
    """As `when`, but under `vmap` the function runs only if some member needs it."""
    if _is_known(condition):
        return when(condition, function, state)
    once = lambda pair: (jnp.array(False), function(pair[1]))
    return repeat(lambda pair: pair[0], once, (condition, state))[1]


def either(condition: Array | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if _is_known(condition):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def first_true(conditions: dict[int, Array], otherwise: int) -> Array:
    """The first key whose condition holds."""
    if is_stepped():
        return xp.int64(next((key for key, holds in conditions.items() if holds), otherwise))
    found = jnp.array(otherwise)
    for key, holds in reversed(conditions.items()):
        found = jnp.where(holds, key, found)
    return found


def switch(index: Array, functions: Sequence[Callable[[Array], T]], operand: Array) -> T:
    return functions[int(index)](operand) if is_stepped() else lax.switch(index, functions, operand)


def repeat(condition: Callable[[T], Array | bool], function: Callable[[T], T], state: T) -> T:
    """Apply `function` while `condition` holds. Compiled, the first state fixes the dtypes."""
    if not is_stepped():
        return lax.while_loop(condition, lambda s: typed_as(function(s), s), typed_as(state, state))
    moment = _deadline.get()
    while condition(state):
        if time.monotonic() > moment:
            raise OutOfTime
        state = function(state)
    return state


def repeat_times(count: int, function: Callable[[T], T], state: T) -> T:
    if not is_stepped():
        return lax.fori_loop(0, count, lambda _, s: typed_as(function(s), s), state)
    for _ in range(count):
        state = function(state)
    return state


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """`jax.vmap(function)(rows)`. When stepped it is a loop, so keep the rows few."""
    if not is_stepped():
        return jax.vmap(function)(rows)
    leaves, structure = jax.tree.flatten(rows)
    found = [function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *found)


def map_in_chunks(function: Callable[[Array], T], items: Array, size: int) -> T:
    """`function(items)` for a function that keeps the leading axis, `size` items at a time."""
    count = len(items)
    if size >= count:
        return function(items)
    if is_stepped():
        chunks = [function(items[start : start + size]) for start in range(0, count, size)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
    # The last chunk is padded, where `lax.map` would compile the function again for it.
    padded = jnp.concatenate([items, items[: -count % size]]) if count % size else items
    found = lax.map(function, padded.reshape(-1, size, *items.shape[1:]))
    return jax.tree.map(lambda a: a.reshape(len(padded), *a.shape[2:])[:count], found)


def one_at_a_time(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which `vmap` turns into a loop. Every array it uses must be in `args`."""
    if is_stepped():
        return function(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    call = lambda arrays: function(*eqx.combine(arrays, rest))
    return jax.custom_batching.sequential_vmap(call)(arrays)
