"""Running a computation on NumPy. Only the problem's own functions are compiled."""

import contextlib
from typing import Any

import jax

from .._linear.sparse.functions import SparseFunctions
from .._linear.sparse.patterns import NotSparse
from .._model.costs import factor_is_affordable
from .._model.host import HostFunctions
from .._model.program import Program
from .._model.structure import Structure
from .._numerics.allocator import reuse_large_blocks
from .._numerics.backend import stepping, to_host
from .._numerics.background import in_foreground
from .._numerics.compilation import on_spare_cpu, spare_cpu
from .._numerics.threads import blas_threads
from .computation import Computation

# With fewer unknowns and eigenvalues than this, BLAS uses no threads.
_THREADED = 32


def _blas_threads(structure: Structure) -> contextlib.AbstractContextManager[Any]:
    if structure.size + structure.order < _THREADED:
        return contextlib.nullcontext()
    orders = [cone.order for cone in structure.kinds]
    return blas_threads(max([structure.size * factor_is_affordable(structure), *orders]))


def run_stepped(
    computation: Computation, program: Program, operands: Any, platform: str = "cpu"
) -> Any:
    """Run a computation on NumPy. A problem that is marked sparse gets sparse functions, unless its
    present data make it dense."""
    reuse_large_blocks()
    device = spare_cpu() if platform == "cpu" else None
    # The caller may be inside `jax.grad`, which must not trace these calls.
    with jax.core.eval_context(), jax.default_device(device or jax.default_device.value):
        operands = to_host(operands)
        program = program if device is None else jax.tree.map(on_spare_cpu, program)
        with stepping(), in_foreground(), _blas_threads(program.structure):
            if program.structure.sparse:
                with contextlib.suppress(NotSparse):
                    return computation(SparseFunctions(program), *operands)
                program = program.knowing(sparse=False)
            return computation(HostFunctions(program, platform), *operands)
