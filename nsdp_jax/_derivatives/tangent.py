"""The solution of the linearised optimality conditions, as a `Computation`."""

import dataclasses
from typing import Any

import jax
from jax import Array

from .._host.computation import Computation, Effort
from .._methods.projection.geometry import Projected, may_be_projection
from .._model.cones import Cones
from .._model.costs import FLOPS_IN_A_STEP, dense_is_affordable, step_cost
from .._model.oracle import Functions, Oracle
from .._model.scaling import Units, measure
from .._model.sensitivity import Pair
from .._model.structure import Structure
from .._numerics.backend import xp
from .._numerics.control import when_any
from . import projection
from .active_set import settled_tangent

# The time to compute one derivative of a solution, and to compile that code. The unit is one step
# of a small stepped solve.
_STEPS, _COMPILING = 3, 400


@dataclasses.dataclass(frozen=True)
class Tangent(Computation):
    dense: bool  # whether the whole Jacobian may be formed
    sparse: bool  # whether the problem is marked sparse. New data may still make it dense

    def _general(
        self, functions: Functions, x: Array, multipliers: Cones, units: Units, given: Pair
    ) -> Pair:
        whole = self.dense or (self.sparse and dense_is_affordable(functions.structure))
        oracle = Oracle(functions).keeping_jacobian(x) if whole else Oracle(functions)
        at = oracle.at(x)
        # These sizes only condition a linear system, so the floor of a variable is not capped at 1.
        scales = measure(oracle, at, units.natural, units.least_objective)[0]
        return settled_tangent(oracle, at, multipliers, scales, whole, given)

    def __call__(
        self,
        functions: Functions,
        x: Array,
        multipliers: Cones,
        units: Units,
        projected: Projected | None,
        given: Pair,
    ) -> Pair:
        """The change in x and the multipliers, for the `given` ones in grad L and in c."""
        general = lambda given: self._general(functions, x, multipliers, units, given)
        if projected is None:
            return general(given)
        found, valid = projection.tangent(Oracle(functions), projected, *given)
        # Under `vmap` the general linear solve may also run for a member that was a projection.
        # Such a member gets a zero right side, for which the iteration ends at once.
        needed = jax.tree.map(lambda a: xp.where(valid, 0, a), given)
        return when_any(~valid, lambda _: general(needed), found)

    def like(self, structure: Structure, *operands: Any) -> Pair:
        return operands[-1]

    def effort(self, structure: Structure, result: Pair) -> Effort:
        dense = self.dense and not may_be_projection(structure)
        return Effort(_STEPS, _STEPS * step_cost(structure, dense) / FLOPS_IN_A_STEP)

    def compiling_effort(self, structure: Structure, parts: int) -> float:
        return _COMPILING

    def is_regular(self, structure: Structure) -> bool:
        return self.dense
