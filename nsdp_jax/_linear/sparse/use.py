"""Whether a problem takes the sparse factor, and how a solve reaches it: directly or from `jit`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ..._model.host import HostFunctions
from ..._model.program import Program
from ..._model.structure import Structure
from ..._numerics.backend import stepping, widened
from ..._numerics.callback import host_call
from ..._numerics.compilation import by_target, spare_cpu
from ..._numerics.probes import generic
from ..._numerics.threads import blas_threads
from .functions import SparseFunctions, on_spare_cpu
from .patterns import NotSparse

T = TypeVar("T")

# With fewer variables a dense factor is as quick. A matrix of a greater order is a dense block of
# the Hessian, which the Schur complement's own methods form more cheaply.
_LEAST_SIZE, _MOST_ORDER = 400, 24


def _may_be_sparse(structure: Structure) -> bool:
    small = all(cone.order <= _MOST_ORDER for cone in structure.kinds)
    usable = structure.forward and not structure.projection
    return structure.size >= _LEAST_SIZE and small and usable and spare_cpu() is not None


def _stand_in(leaf: Any) -> Any:
    """For data that is being traced, and so has no values yet."""
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.split(jax.random.key(0), leaf.shape)
    return (np.abs(generic(leaf.shape, float)) * (leaf.dtype.kind in "fcb")).astype(leaf.dtype)


def recognised(program: Program, x: Any, data: Any) -> Program:
    """The program, marked `sparse` if a sparse factor looks cheapest.

    It gets `data`, which may carry derivatives. Under `jit` the mark is decided on stand-in data,
    and each solve checks it against its own.
    """
    if not _may_be_sparse(program.structure):
        return Program(program.traced, data)
    marked = program.traced.remembered("sparse", lambda: program.knowing(sparse=True).traced)
    with jax.core.eval_context(), stepping():
        try:
            stand_in = Program(marked, jax.tree.map(_stand_in, program.data))
            SparseFunctions(stand_in).analyse(widened(_stand_in(x)))
        except (NotSparse, RuntimeError):  # or a user's own check has refused a stand-in
            return Program(program.traced, data)
    return Program(marked, data)


def on_host(program: Program, platform: str, work: Callable[[HostFunctions], T]) -> T:
    """`work` with the program's functions: sparse ones, as long as they are sparse."""
    if program.structure.sparse:
        with contextlib.suppress(NotSparse):
            return work(SparseFunctions(program))
        program = program.knowing(sparse=False)
    return work(HostFunctions(program, platform))


def called_back(program: Program, work: Callable[..., T], like: T, *operands: Any) -> T:
    """`work(functions, *operands)` on NumPy, from inside a compiled program.

    A program that cannot call the host does the work itself, with no sparse factor.
    """

    def run(data: Any, operands: Any) -> Any:
        with jax.default_device(spare_cpu()), stepping(), blas_threads(0):
            own = jax.tree.map(widened, operands)
            moved = Program(program.traced, jax.tree.map(on_spare_cpu, data))
            return on_host(moved, "cpu", lambda functions: work(functions, *own))

    def portable(data: Any, operands: Any) -> Any:
        return work(Program(program.traced, data).knowing(sparse=False), *operands)

    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    local = functools.partial(host_call, run, shapes)
    return by_target(local, portable, shapes, program.data, operands)
