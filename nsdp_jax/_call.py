"""Calling a solve as `eqx.filter_jit` would, but sooner when it is a plain call on a CPU."""

import contextlib
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax import Array
from jax.extend import core

from ._compile import Workload, is_plain_cpu_call, quick_options
from ._jaxprs import all_equations
from ._stages import in_stages

Traceable = Callable[..., tuple[Any, Workload]]


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Tracing makes many objects that last, and the collector would keep searching through them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _calls_back(jaxpr: Any) -> bool:
    return bool(jaxpr.effects) or any("callback" in e.primitive.name for e in all_equations(jaxpr))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    """A traced call."""

    traced: Any
    workload: Workload
    structure: Any
    constants: tuple[Any, ...]

    @functools.cached_property
    def run(self) -> Callable[..., list[Array]]:
        whole, options = core.jaxpr_as_fun(self.traced), quick_options(self.workload)
        if _calls_back(self.traced.jaxpr):
            # Equinox turns a failed `error_if` into an exception of its own.
            return eqx.filter_jit(whole, compiler_options=options)  # type: ignore[call-overload]
        jit = functools.partial(jax.jit, compiler_options=options)
        # Stages compile sooner, but each call pays for passing values between them.
        return in_stages(self.traced, jit) if self.workload is Workload.TINY else jit(whole)


def _apart(tree: Any) -> tuple[list[Array], Any, tuple[Any, ...]]:
    """The arrays, the structure, and the leaves with None for each array."""
    leaves, structure = jax.tree.flatten(tree)
    constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return [a for a, c in zip(leaves, constants, strict=True) if c is None], structure, constants


def _together(arrays: Iterable[Array], structure: Any, constants: Iterable[Any]) -> Any:
    arrays = iter(arrays)
    return jax.tree.unflatten(structure, [next(arrays) if c is None else c for c in constants])


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _plan(function: Traceable, arrays: list[Array], structure: Any, constants: Any) -> _Plan:
    """An empty program. Through it, JAX's own cache decides when a call must be traced again."""
    found: list[Any] = []

    def flat(*arrays: Array) -> list[Array]:
        result, workload = function(*_together(arrays, structure, constants))
        outputs, *rest = _apart(result)
        found[:] = workload, *rest
        return outputs

    return _Plan(jax.make_jaxpr(flat)(*arrays), *found)


def call(function: Traceable, *args: Any) -> Any:
    """`eqx.filter_jit(function)(*args)[0]`, compiled in the way that suits this call."""
    if not is_plain_cpu_call():
        return eqx.filter_jit(function)(*args)[0]
    arrays, *rest = _apart(args)
    with _no_collection():
        plan = _plan(function, arrays, *rest)
        run = plan.run
    outputs = run(*arrays)
    result = _together(outputs, plan.structure, plan.constants)
    outputs[0].block_until_ready()
    return result
