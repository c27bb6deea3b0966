"""Whether a problem takes the sparse factor."""

from typing import Any

import jax
import numpy as np

from ..._model.program import Program
from ..._model.structure import Structure
from ..._numerics.backend import stepping, widened
from ..._numerics.compilation import on_spare_cpu, spare_cpu
from ..._numerics.probes import generic
from .functions import SparseFunctions
from .patterns import NotSparse

# A sparse factor needs at least `_LEAST_SIZE` variables, since with fewer a dense one is as quick.
# It also needs matrices of order at most `_MOST_ORDER`, since a larger one makes a dense block in
# the Hessian.
_LEAST_SIZE, _MOST_ORDER = 400, 24


def _may_be_sparse(structure: Structure) -> bool:
    small = all(cone.order <= _MOST_ORDER for cone in structure.kinds)
    usable = structure.forward and not structure.projection
    return structure.size >= _LEAST_SIZE and small and usable and spare_cpu() is not None


def _stand_in(leaf: Any) -> Any:
    """Pseudo-random values in place of a traced array, whose own values are not known yet."""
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
    with jax.core.eval_context(), jax.default_device(spare_cpu()), stepping():
        try:
            stand_in = Program(
                marked, jax.tree.map(lambda a: on_spare_cpu(_stand_in(a)), program.data)
            )
            SparseFunctions(stand_in).analyse(widened(_stand_in(x)))
        # A RuntimeError is a user's own check refusing the generic data.
        except (NotSparse, RuntimeError):
            return Program(program.traced, data)
    return Program(marked, data)
