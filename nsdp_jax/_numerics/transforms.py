"""Small transformations of traced code, made of JAX's public ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def zeros_like_result(function: Callable[..., T], *args: Any) -> T:
    """Zeros with the types of a function's result, for a loop's first state."""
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


def _holds_tracers(function: Callable[..., Any], *args: Any) -> bool:
    """Whether its gradient reads a traced value that is not among its arguments."""
    total = lambda *args: sum(jnp.sum(jnp.real(a)) for a in jax.tree.leaves(function(*args)))
    try:
        constants = jax.make_jaxpr(jax.grad(lambda *args: total(*args) + 0.0))(*args).consts
    except jax.errors.UnexpectedTracerError:
        return True
    except (TypeError, ValueError, NotImplementedError):  # it has no reverse mode
        return False
    return any(isinstance(constant, jax.core.Tracer) for constant in constants)


def with_data(
    function: Callable[[Array, T], Any], x: Array, given: T
) -> tuple[Callable[[Array, Any], Any], list[Array]]:
    """`function(x, given)` as one of (x, data), and the data: every array that it reads.

    It is traced once. But JAX traces a custom rule only when it differentiates, and a rule that
    closes over a part of `given` would then read a value of the finished trace. Such a function is
    called again at each use.
    """
    closed, shapes = jax.make_jaxpr(lambda x: function(x, given), return_shape=True)(x)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
    once = lambda x, data: jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, data, x))
    has_rules = any(equation.primitive.name.startswith("custom_") for equation in jaxpr.eqns)
    if has_rules and _holds_tracers(once, x, list(closed.consts)):
        arrays, rest = eqx.partition(given, eqx.is_array)
        leaves, tree = jax.tree.flatten(arrays)
        again = lambda x, data: function(x, eqx.combine(jax.tree.unflatten(tree, data), rest))
        # The function can be called again with new data only if it closes over no traced value.
        if not _holds_tracers(again, x, leaves):
            return again, leaves
    # The `jit` lets JAX reuse each derivative that it traces.
    return jax.jit(once), list(closed.consts)
