"""Compiler settings for solves that are called outside any JAX transformation.

Such a call is often the only one, so the wait is nearly all compilation. Under the caller's own
`jit`, `vmap` or `grad`, and on accelerators, the compiler's defaults apply.
"""

import functools
import math
import os
from typing import Any

import jax
from jax.extend import core

# On a CPU these take about half off compilation, and leave the running time alone. The barrier
# expander would undo `_linalg.once`.
_SKIPPED_PASSES = (
    "cse_barrier_expander",
    "reshape-mover",
    "simplification_after_layout_assignment",
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
)
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES)}
# These take off as much again, but only tiny arrays run nearly as fast without optimisation.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}


def is_plain_cpu_call() -> bool:
    with jax.core.eval_context():
        untransformed = core.get_opaque_trace_state()
    on_cpu = jax.default_backend() == "cpu" and not jax.config.jax_disable_jit
    return core.get_opaque_trace_state() == untransformed and on_cpu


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
def quick_options(tiny: bool) -> dict[str, Any]:
    return _accepted(_QUICK | _UNOPTIMISED if tiny else _QUICK)


def entries_computed(jaxpr: Any) -> float:
    """How many numbers a traced function computes, or infinity if it has a loop."""
    if any(equation.primitive.name in ("while", "scan") for equation in jaxpr.eqns):
        return math.inf
    variables = [*jaxpr.invars, *(v for equation in jaxpr.eqns for v in equation.outvars)]
    own = sum(math.prod(getattr(v.aval, "shape", ())) for v in variables)
    return own + sum(map(entries_computed, core.subjaxprs(jaxpr)))
