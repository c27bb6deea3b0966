"""Running a computation from Python, for one problem or a batch: stepped at first, and later
compiled."""

import functools
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._model.program import Program, Traced
from .._numerics.backend import stepping, tracing, working_dtype
from .._numerics.compilation import spare_cpu
from .._numerics.packing import ArrayType, Packing
from .computation import Computation
from .schedule import Code, Count, Schedule
from .stepped import run_stepped

Vectors = Sequence[Any]  # arrays that `Packing` has joined into one vector for each dtype

# One call of the compiled code takes at most this many members of a batch, and this many numbers.
_CHUNK, _CHUNK_NUMBERS = 32, 2**18
# With up to this many variables and constraint entries, most time is spent calling kernels. A chunk
# is then solved under `vmap`, which runs about three times as fast and compiles twice as long.
_TINY, _COMPILING_UNDER_VMAP = 32, 2
_THREAD_NAME = "nsdp_jax batch"


@functools.cache
def _threads() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(cores, _THREAD_NAME)


def _is_batch_thread() -> bool:
    """Whether this thread is solving a member of a batch. A nested batch must then not wait for the
    thread pool, which its parent occupies."""
    return threading.current_thread().name.startswith(_THREAD_NAME)


def _joined(pieces: list[Vectors]) -> Vectors:
    return pieces[0] if len(pieces) == 1 else list(map(np.concatenate, zip(*pieces, strict=True)))


class Runner:
    """Runs one computation on one problem, for operands of fixed types. A batch may have any size.

    Its inputs are the leaves of (data, operands). Those that are `mapped` differ between members.
    """

    def __init__(
        self,
        traced: Traced,
        computation: Computation,
        tree: Any,
        types: tuple[ArrayType, ...],
        mapped: tuple[bool, ...],
        vectorised: bool,
    ) -> None:
        self._traced = traced
        self._computation = computation
        self._tree = tree
        self._mapped = mapped
        self._wide, structure = working_dtype().itemsize == 8, traced.structure
        self.shared, self.own = (Packing(tuple(self.among(types, side))) for side in (False, True))
        with stepping():
            blanks = [np.broadcast_to(np.zeros((), kind.dtype), kind.shape) for kind in types]
            like = computation.like(structure, *jax.tree.unflatten(tree, blanks)[1])
        self.result_tree: Any
        leaves, self.result_tree = jax.tree.flatten(like)
        self.result = Packing(tuple(map(ArrayType.of, leaves)))
        indices = jax.tree.unflatten(self.result_tree, range(len(leaves)))
        self._parts_leaf = computation.parts_of(indices)
        numbers = sum(v.size for v in self.own.vectors() + self.result.vectors())
        self._chunk = int(np.clip(_CHUNK_NUMBERS // numbers, 1, _CHUNK)) if any(mapped) else 1
        self._vectorised = vectorised and bool(self.own.vectors())
        factor = _COMPILING_UNDER_VMAP if vectorised else 1
        compiling = lambda parts: factor * computation.compiling_effort(structure, parts)
        self._schedule = Schedule(traced.remembered("count", Count), compiling, self._lower)

    @classmethod
    def of(
        cls,
        traced: Traced,
        computation: Computation,
        tree: Any,
        leaves: Sequence[Any],
        mapped: tuple[bool, ...],
    ) -> "Runner":
        """The runner for these types, which is cached with the traced problem. Mapped leaves have a
        leading axis."""
        types = tuple(map(ArrayType.of, leaves, mapped))
        size = len(leaves[mapped.index(True)]) if any(mapped) else 1
        structure = traced.structure
        tiny = 2 * size >= _CHUNK and structure.size + structure.entries <= _TINY
        key = computation, tree, types, mapped, tiny and computation.is_regular(structure)
        # The cache key includes whether the problem is sparse, since new data can change that for
        # one traced problem.
        return traced.remembered((*key, structure.sparse), lambda: cls(traced, *key))

    def among(self, leaves: Sequence[Any], mapped: bool) -> list[Any]:
        return [leaf for leaf, flag in zip(leaves, self._mapped, strict=True) if flag == mapped]

    def _inputs(self, shared: list[Any], own: list[Any]) -> tuple[Program, Any]:
        sources = iter(shared), iter(own)
        data, operands = jax.tree.unflatten(self._tree, [next(sources[m]) for m in self._mapped])
        return Program(self._traced, data), operands

    def traced_member(self, shared: list[Any], own: list[Any], parts: int = -1) -> list[Any]:
        """The computation as JAX code, on unpacked leaves. It uses no sparse factor, since XLA has
        none."""
        with tracing():
            program, operands = self._inputs(shared, own)
            program = program.knowing(sparse=False) if program.structure.sparse else program
            result = self._computation.limited_to(parts)(program, *operands)
            leaves = self.result_tree.flatten_up_to(result)
            return [jnp.asarray(a, t.dtype) for a, t in zip(leaves, self.result.types, strict=True)]

    def _lower(self, parts: int) -> Any:
        def chunk(count: Any, shared: Vectors, own: Vectors) -> Vectors:
            common = self.shared.unpack(jnp, shared)

            def member(rows: Vectors) -> Vectors:
                leaves = self.traced_member(common, self.own.unpack(jnp, rows), parts)
                return self.result.pack(jnp, leaves)

            def fill(index: Any, found: Vectors) -> Vectors:
                rows = member([v[index] for v in own])
                return [v.at[index].set(row) for v, row in zip(found, rows, strict=True)]

            if self._vectorised:
                return jax.vmap(member)(own)
            found = [jnp.zeros(v.shape, v.dtype) for v in self.result.vectors(self._chunk)]
            return fill(0, found) if self._chunk == 1 else lax.fori_loop(0, count, fill, found)

        inputs = self.shared.vectors(), self.own.vectors(self._chunk)
        with jax.enable_x64(self._wide), jax.default_device(spare_cpu()), jax.debug_nans(False):
            return jax.jit(chunk).lower(jax.ShapeDtypeStruct((), np.int32), *inputs)

    def _stepped(self, shared: Vectors, own: Vectors, counted: bool) -> Vectors:
        with jax.core.eval_context(), jax.default_device(spare_cpu()):
            inputs = self._inputs(self.shared.unpack(np, shared), self.own.unpack(np, own))
        result = run_stepped(self._computation, *inputs)
        if counted:
            self._schedule.require(int(self._computation.parts_of(result) or 0))
            self._schedule.record(self._computation.effort(self._traced.structure, result))
        with np.errstate(all="ignore"):
            return self.result.pack(np, self.result_tree.flatten_up_to(result), 1)

    def _compiled(self, code: Any, shared: Vectors, own: Vectors, size: int, start: int) -> Vectors:
        count = min(self._chunk, size - start)
        padded = [np.resize(v[start : start + count], (self._chunk, v.shape[1])) for v in own]
        with jax.enable_x64(self._wide), jax.debug_nans(False):
            return [np.asarray(v)[:count] for v in code(np.int32(count), list(shared), padded)]

    def _compiled_batch(
        self, code: Code, shared: Vectors, own: Vectors, size: int
    ) -> tuple[Vectors, np.ndarray]:
        """The packed results, and the indices of the members that need a part which `code`
        lacks."""
        chunk = functools.partial(self._compiled, code.executable.result(), shared, own, size)
        starts = range(0, size, self._chunk)
        # Chunks of one member are not run in parallel, since a large problem's kernels use several
        # threads themselves.
        parallel = len(starts) > 1 and self._chunk > 1 and not _is_batch_thread()
        found = _joined(list(_threads().map(chunk, starts) if parallel else map(chunk, starts)))
        if self._parts_leaf is None:
            return found, np.arange(0)
        needed = self.result.array(np, found, self._parts_leaf, size)
        self._schedule.require(int(np.bitwise_or.reduce(needed)))
        return found, np.flatnonzero(needed & ~code.parts)

    def _stepped_batch(self, shared: Vectors, own: Vectors, size: int, switches: bool) -> Vectors:
        """Step through the members, until new compiled code takes over."""
        pieces: list[Vectors] = []
        for index in range(size):
            if switches and self._schedule.switches(size - index, index > 0):
                pieces.append(self.run(shared, [v[index:] for v in own], size - index, switches))
                break
            pieces.append(self._stepped(shared, [v[index] for v in own], switches))
        return _joined(pieces)

    def run(self, shared: Vectors, own: Vectors, size: int, switches: bool) -> Vectors:
        """The packed results, with a row for each member."""
        switches = switches and not self._traced.structure.sparse and spare_cpu() is not None
        if not switches or (code := self._schedule.code) is None:
            return self._stepped_batch(shared, own, size, switches)
        found, left = self._compiled_batch(code, shared, own, size)
        if left.size:
            found = list(map(np.array, found))
            rows = self._stepped_batch(shared, [v[left] for v in own], left.size, switches)
            for vector, new in zip(found, rows, strict=True):
                vector[left] = new
        return found


def run_now(computation: Computation, program: Program, operands: Any, switches: bool) -> Any:
    """Run a computation for a plain call on a CPU. The result is in NumPy's arrays, in JAX's
    precision."""
    leaves, tree = jax.tree.flatten((program.data, operands))
    runner = Runner.of(program.traced, computation, tree, leaves, (False,) * len(leaves))
    with jax.core.eval_context():
        found = runner.run(runner.shared.pack(np, leaves), [], 1, switches)
    return jax.tree.unflatten(runner.result_tree, runner.result.unpack(np, [v[0] for v in found]))
