"""Measuring traced programs, and making functions of their parts."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from jax import Array
from jax.extend import core


def variables(atoms: Iterable[Any]) -> list[Any]:
    """Each variable once, and no literal."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Those inside calls, loops and branches too."""
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from all_equations(inner)


def as_function(
    traced: Any, inputs: Sequence[Any], equations: Sequence[Any], outputs: Sequence[Any]
) -> Callable[..., list[Array]]:
    """Part of a program that has no effects. It may use the program's constants."""
    names = traced.jaxpr.debug_info.with_unknown_names()
    part = core.Jaxpr(traced.jaxpr.constvars, inputs, outputs, equations, debug_info=names)
    return core.jaxpr_as_fun(core.ClosedJaxpr(part, traced.consts))


def entries_computed(jaxpr: Any) -> float:
    """How many numbers a traced function computes, or infinity if it has a loop."""
    if any(equation.primitive.name in ("while", "scan") for equation in jaxpr.eqns):
        return math.inf
    atoms = [*jaxpr.invars, *(v for equation in jaxpr.eqns for v in equation.outvars)]
    own = sum(math.prod(getattr(v.aval, "shape", ())) for v in atoms)
    return own + sum(map(entries_computed, core.subjaxprs(jaxpr)))
