"""Proving, while a problem is traced, that it is a projection whatever its data."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.host import HostFunctions
from ..._model.oracle import Oracle
from ..._model.program import Program
from ..._numerics.backend import stepping, working_dtype, xp
from ..._numerics.compilation import platform_of
from ..._numerics.transforms import dependence
from .geometry import Geometry, Projection, may_be_projection


def is_always_projection(program: Program) -> bool:
    """Whether f's Hessian and the Jacobian depend on no traced data, and have the geometry.

    The result only decides which stages are compiled. The answer is still tested by the judge.
    """
    structure = program.structure
    if not (may_be_projection(structure) and structure.quadratic_objective):
        return False
    if not jax.sharding.get_abstract_mesh().empty:
        return False
    leaves, tree = jax.tree.flatten(program)
    traced: dict[int, Array] = {
        i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)
    }
    given = lambda data: jax.tree.unflatten(tree, [data.get(i, a) for i, a in enumerate(leaves)])

    def derivatives(data: dict[int, Array]) -> object:
        x = jnp.ones(structure.size, working_dtype())
        return given(data).hessian_product(x, None)(x), given(data).linearise(x)[0](x)

    if not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in traced.values()):
        return False
    if traced and any(jax.tree.leaves(dependence(derivatives, traced))):
        return False
    ones = given({i: np.ones(leaf.shape, leaf.dtype) for i, leaf in traced.items()})
    with jax.core.eval_context(), stepping():
        oracle, x = Oracle(HostFunctions(ones, platform_of(()))), xp.zeros(structure.size)
        try:
            return bool(Projection(oracle, Geometry.of(oracle, x)).is_worth_trying(x))
        except RuntimeError:  # a user's own check has refused the generic data
            return False
