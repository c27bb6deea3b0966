"""Computing once the part of a function that ignores its arguments.

XLA does not move such work out of a loop when it lies within a branch, as all of the solver's does.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from ._jaxprs import as_function, variables


def _inline(traced: Any, inputs: Sequence[Any], equations: list[Any], known: dict[Any, Any]) -> Any:
    """Add to `equations`, with `jit` calls opened, and to the `known` values. Give the outputs."""
    jaxpr, fresh = traced.jaxpr, lambda like: [core.Var(variable.aval) for variable in like]
    constants = fresh(jaxpr.constvars)
    known.update(zip(constants, traced.consts, strict=True))
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    renamed = lambda atoms: [a if isinstance(a, core.Literal) else names[a] for a in atoms]
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            outputs = _inline(equation.params["jaxpr"], renamed(equation.invars), equations, known)
        else:
            outputs = fresh(equation.outvars)
            equations.append(equation.replace(invars=renamed(equation.invars), outvars=outputs))
        names.update(zip(equation.outvars, outputs, strict=True))
    return renamed(jaxpr.outvars)


def hoisted(function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
    """`function`, for arguments shaped as `like`, with all that ignores them computed now."""
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*like)
    if traced.effects:
        return function
    equations: list[Any] = []
    known: dict[Any, Any] = {}
    inputs = traced.jaxpr.invars
    outputs = _inline(traced, inputs, equations, known)

    early, late, varying = [], [], set(inputs)
    for equation in equations:
        if varying.isdisjoint(variables(equation.invars)):
            early.append(equation)
        else:
            late.append(equation)
            varying.update(equation.outvars)
    used = variables([*(atom for equation in late for atom in equation.invars), *outputs])
    kept = [variable for variable in used if variable not in varying]
    values = as_function(traced, list(known), early, kept)(*known.values())
    rest = jax.jit(as_function(traced, [*kept, *inputs], late, outputs))

    def call(values: list[Any], *args: Any) -> Any:
        flat = rest(*values, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), flat)

    return jax.tree_util.Partial(call, values)
