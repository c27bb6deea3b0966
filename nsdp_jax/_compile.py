"""Compiler settings for solves that are called outside any JAX transformation.

Such a call is often the only one, so the wait is nearly all compilation. Under the caller's own
`jit`, `vmap` or `grad`, and on accelerators, the compiler's defaults apply.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend import core

# On a CPU these take about two fifths off compilation, and leave the running time alone.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
# These take off as much again, but only tiny arrays run nearly as fast without optimisation.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}


def is_plain_cpu_call() -> bool:
    with jax.core.eval_context():
        untransformed = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() == untransformed and jax.default_backend() == "cpu"


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    """The options that this XLA knows, less any that the user has set."""
    options = {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError as error:
        rest = {name: value for name, value in options.items() if name not in str(error)}
        return _accepted(rest) if len(rest) < len(options) else {}
    return options


@functools.cache
def _jitted(function: Callable[..., Any], plain: bool, optimise: bool) -> Callable[..., Any]:
    options = _accepted(_QUICK if optimise else _QUICK | _UNOPTIMISED) if plain else None
    return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]


def jitted(function: Callable[..., Any], optimise: bool = True) -> Callable[..., Any]:
    """`eqx.filter_jit(function)`, with the settings that suit the call about to be made."""
    return _jitted(function, is_plain_cpu_call(), optimise)


def entries_computed(jaxpr: Any) -> float:
    """How many numbers a traced function computes, or infinity if it has a loop."""
    if any(equation.primitive.name in ("while", "scan") for equation in jaxpr.eqns):
        return math.inf
    variables = [*jaxpr.invars, *(v for equation in jaxpr.eqns for v in equation.outvars)]
    own = sum(math.prod(getattr(v.aval, "shape", ())) for v in variables)
    return own + sum(map(entries_computed, core.subjaxprs(jaxpr)))
