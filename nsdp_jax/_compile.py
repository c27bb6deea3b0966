"""Compiler settings for solves that are called outside any JAX transformation.

Such a call is often the only one, so the wait is nearly all compilation. Under the caller's own
`jit`, `vmap` or `grad`, and on accelerators, the compiler's defaults apply.
"""

import enum
import functools
import math
import os
from typing import Any

import jax
from jax.extend import core


class Workload(enum.Enum):
    """How much arithmetic a step does, as the most numbers that one Jacobian takes to compute."""

    TINY = 2e3  # time goes on calling kernels, so they need not be optimised
    SMALL = 2e6  # no kernel is worth sharing among threads
    LARGE = math.inf

    @classmethod
    def of(cls, numbers: float) -> "Workload":
        return next(workload for workload in cls if numbers <= workload.value)


# These take longer than they save. The barrier expander would undo `_linalg.once`.
_SLOW_PASSES = (
    "cse_barrier_expander",
    "reshape-mover",
    "simplification_after_layout_assignment",
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
)
_SPLITTING_PASSES = ("cpu-parallel-task-assigner", "tree_reduction_rewriter")
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}


def is_plain_cpu_call() -> bool:
    with jax.core.eval_context():
        untransformed = core.get_opaque_trace_state()
    on_cpu = jax.default_backend() == "cpu" and not jax.config.values["jax_disable_jit"]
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
def quick_options(workload: Workload) -> dict[str, Any]:
    """Settings for a CPU that take about half off compilation, and more if the work is tiny."""
    skipped = _SLOW_PASSES + (() if workload is Workload.LARGE else _SPLITTING_PASSES)
    options = {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": ",".join(skipped)}
    return _accepted(options | (_UNOPTIMISED if workload is Workload.TINY else {}))
