"""A computation inside a traced program: one call to Python for the whole batch, or else
inlined."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.program import Program, Traced
from .._numerics.callback import cpu_call
from .._numerics.compilation import by_target
from .._numerics.control import deadline
from .computation import Computation, RunMode
from .runner import Runner, Vectors


def refuse_to_step(mode: RunMode) -> None:
    what = "`compiled=False`" if mode.time_limit == math.inf else "`time_limit`"
    raise ValueError(
        f"{what} needs Python to take the steps. Under `jit` or `vmap` that is possible only on "
        "one CPU device, and not in `jax.export`. Leave it out there; `max_steps` bounds the work."
    )


def _call(runner: Runner, mode: RunMode, leaves: tuple[Array, ...], size: int) -> list[Array]:
    """Run the computation from Python for a batch of this size. The results have a leading axis."""

    def on_host(shared: Vectors, own: Vectors) -> list[Any]:
        with deadline(time.monotonic() + mode.time_limit):
            return list(runner.run(shared, own, size, mode.switches))

    def local(shared: list[Array], own: list[Array]) -> list[Array]:
        inputs = runner.shared.pack(jnp, shared), runner.own.pack(jnp, own, size)
        found = cpu_call(on_host, runner.result.vectors(size), *inputs)
        return runner.result.unpack(jnp, found, size)

    def portable(shared: list[Array], own: list[Array]) -> list[Array]:
        if not mode.switches:
            refuse_to_step(mode)
        if not own:
            return [a[None] for a in runner.traced_member(shared, own)]
        return jax.vmap(runner.traced_member, (None, 0))(shared, own)

    like = [jax.ShapeDtypeStruct((size, *kind.shape), kind.dtype) for kind in runner.result.types]
    if not size:
        return [jnp.zeros(a.shape, a.dtype) for a in like]
    return by_target(local, portable, like, runner.among(leaves, False), runner.among(leaves, True))


def _batched(
    traced: Traced,
    computation: Computation,
    mode: RunMode,
    tree: Any,
    mapped: tuple[bool, ...],
    size: int,
) -> Callable[..., list[Array]]:
    """`_call` as a function of the leaves. Each `vmap` around it multiplies the batch's size."""

    @jax.custom_batching.custom_vmap
    def call(*leaves: Array) -> list[Array]:
        return _call(Runner.of(traced, computation, tree, leaves, mapped), mode, leaves, size)

    @call.def_vmap
    def _(outer: int, batched: list[bool], *leaves: Array) -> tuple[list[Array], list[bool]]:
        def merged(leaf: Array, new: bool, old: bool) -> Array:
            if not (new or old):
                return leaf
            leaf = leaf if new else lax.broadcast(leaf, (outer,))
            leaf = leaf if old else lax.broadcast(leaf, (size,)).swapaxes(0, 1)
            return leaf.reshape(outer * size, *leaf.shape[2:])

        either = tuple(new or old for new, old in zip(batched, mapped, strict=True))
        whole = _batched(traced, computation, mode, tree, either, outer * size)
        found = whole(*map(merged, leaves, batched, mapped))
        return [a.reshape(outer, size, *a.shape[1:]) for a in found], [True] * len(found)

    return call


def perform(computation: Computation, mode: RunMode, program: Program, *operands: Any) -> Any:
    """`computation(program, *operands)`, as JAX code. No derivative may flow to its inputs."""
    if mode.inlined and not program.structure.sparse:
        return computation(program, *operands)
    leaves, tree = jax.tree.flatten((program.data, operands))
    alone = (False,) * len(leaves)
    found = _batched(program.traced, computation, mode, tree, alone, 1)(*map(jnp.asarray, leaves))
    result_tree = Runner.of(program.traced, computation, tree, leaves, alone).result_tree
    return jax.tree.unflatten(result_tree, [a[0] for a in found])
