"""How and for what a program is compiled: quicker settings for a CPU, and a choice by target.

Only this module and `callback.py` rely on more than JAX's stable interface. Any setting that XLA
does not recognise is left at its default.
"""

import functools
import importlib
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import numpy as np
from jax.interpreters import mlir

from .backend import frozen, tracing, working_dtype

# XLA's older emitters compile in half the time, and the passes named here take longer than they
# save.
_QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "reshape-mover,simplification_after_layout_assignment,"
    "simplify-while-loops,while-loop-constant-sinking,while-loop-invariant-code-motion",
}
# With at most this many numbers in its inputs, a program's time is spent calling kernels, so XLA
# need not optimise the kernels themselves.
TINY = 100
# A single function of the problem, which a stepped solve calls from Python, is first compiled
# without optimisation if it works on at most this many numbers.
_SMALL_FUNCTION = 20_000
# This many calls of a function of size `_SMALL_FUNCTION` take about as long as compiling it.
_CALLS_TO_REPAY = 200
_TINY_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}


def is_untransformed() -> bool:
    """Whether no `jit`, `vmap` or `grad` is being traced. Only then may options be given."""
    try:
        with jax.core.eval_context():
            top = jax.extend.core.get_opaque_trace_state()
        return jax.extend.core.get_opaque_trace_state() == top
    except (AttributeError, TypeError):
        return False


def has_values(tree: Any) -> bool:
    """Whether Python can read the arrays now. It can under `grad`, but not `jit` or `vmap`."""
    if is_untransformed():
        return True
    # A new constant is among the leaves, since under `jit` even a constant is traced.
    leaves = map(frozen, [jax.device_put(0), *jax.tree.leaves(tree)])
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def is_sharded(tree: Any) -> bool:
    """Whether a mesh is in force, or some array lies on several devices."""
    placed = lambda leaf: isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    arrays = filter(placed, map(frozen, jax.tree.leaves(tree)))
    spread = any(len(array.sharding.device_set) > 1 for array in arrays)
    return spread or not jax.sharding.get_abstract_mesh().empty


def platform_of(tree: Any) -> str:
    """Where a computation on these arrays runs: where they were put, else the default device."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    device = jax.default_device.value or jax.devices()[0]
    return device if isinstance(device, str) else device.platform


def _is_known(name: str, value: Any) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def quick_options(tiny: bool) -> dict[str, Any]:
    """The options that this XLA knows, less any that the user has set."""
    options = _QUICK_OPTIONS | (_TINY_OPTIONS if tiny else {})
    unset = {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}
    return {name: value for name, value in unset.items() if _is_known(name, value)}


def options_for_function(numbers: int) -> dict[str, Any]:
    """The compiler options for a function that a stepped solve calls, and that works on about this
    many numbers."""
    return quick_options(numbers <= _SMALL_FUNCTION)


@functools.cache
def _identity() -> Callable[..., Any]:
    return jax.jit(lambda arrays: arrays, compiler_options=quick_options(True))


def to_device(tree: Any, like: jax.Array) -> Any:
    """The pytree with each NumPy array converted to JAX's precision, and placed on the device of
    `like`."""
    leaves, structure = jax.tree.flatten(tree)
    own = {i: np.asarray(a) for i, a in enumerate(leaves) if isinstance(a, np.ndarray | np.generic)}
    like = frozen(like)
    with jax.core.eval_context(), np.errstate(all="ignore"), jax.debug_nans(False):
        if like.committed or platform_of(()) != "cpu":
            moved = jax.device_put(own, like.sharding if like.committed else None)
        else:  # for forty small arrays this takes a seventh of the time of `device_put`
            moved = _identity()(own)
    return jax.tree.unflatten(structure, [moved.get(i, a) for i, a in enumerate(leaves)])


def repays_optimising(numbers: int, calls: int) -> bool:
    """Whether a function of this size has had enough calls to repay compiling it again with XLA's
    defaults."""
    return calls * min(numbers, _SMALL_FUNCTION) > _CALLS_TO_REPAY * _SMALL_FUNCTION


def compiler_options() -> dict[str, Any]:
    """Options for `jax.jit(f, compiler_options=...)` that trade run time for a quicker compile.

    They leave the kernels unoptimised, which suits small problems. An accelerator gets none.

    ```python
    problem = nsdp.Problem(lambda x, a: x, psd=lambda x, a: jnp.array([[x, a], [a, x]]))
    gradient = jax.grad(lambda a: nsdp.solve(problem, 0.0, a).x)
    slope = jax.jit(gradient, compiler_options=nsdp.compiler_options())(2.0)
    ```
    """
    return dict(quick_options(True)) if platform_of(()) == "cpu" else {}


@functools.cache
def spare_cpu() -> Any:
    """A CPU device with threads of its own, or None if this jaxlib offers none.

    A host callback may occupy the thread that a computation started from it would wait for.
    """
    try:
        return (
            importlib.import_module("jaxlib.xla_client").make_cpu_client(False).local_devices()[0]
        )
    except (ImportError, AttributeError, TypeError, RuntimeError):
        return None


def on_spare_cpu(leaf: Any) -> Any:
    if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.device_put(np.asarray(leaf), spare_cpu())
    data = on_spare_cpu(jax.random.key_data(leaf))
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))


_by_target = jax.extend.core.Primitive("by_target")
_by_target.multiple_results = True
_by_target.def_impl(lambda *arrays, local, portable, results: local(*arrays))
_by_target.def_abstract_eval(lambda *arrays, local, portable, results: results)


def _lower_by_target(context: Any, *arrays: Any, local: Any, portable: Any, results: Any) -> Any:
    module = context.module_context
    exported = getattr(getattr(module, "lowering_parameters", None), "for_export", False)
    one_cpu = (
        tuple(module.platforms) == ("cpu",) and getattr(module.axis_context, "num_devices", 0) == 1
    )
    chosen = local if one_cpu and not exported else portable
    return mlir.lower_fun(chosen, multiple_results=True)(context, *arrays)


mlir.register_lowering(_by_target, _lower_by_target)


def by_target(
    local: Callable[..., Any], portable: Callable[..., Any], like: Any, *operands: Any
) -> Any:
    """`local(*operands)` in a program for one CPU device; `portable` in any other, or an export.

    That is known only when the program is lowered, so only then is one of them traced. Their result
    has the types of `like`.
    """
    (arrays, given), (leaves, wanted) = jax.tree.flatten(operands), jax.tree.flatten(like)
    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)

    wide = working_dtype().itemsize == 8

    def flat(function: Callable[..., Any]) -> Callable[..., list[Any]]:
        def call(*arrays: Any) -> list[Any]:
            with jax.enable_x64(wide), tracing():
                found = jax.tree.leaves(function(*jax.tree.unflatten(given, arrays)))
                return [a.astype(r.dtype) for a, r in zip(found, results, strict=True)]

        return call

    bind = functools.partial(
        _by_target.bind, local=flat(local), portable=flat(portable), results=results
    )
    return jax.tree.unflatten(wanted, jax.custom_batching.sequential_vmap(bind)(*arrays))
