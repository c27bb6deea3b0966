"""The residuals of a solve's point, as a `Computation`.

They are computed apart from the solve, so that `jit` leaves them out of a program that does not use
them. For a small problem they can take as long as the solve.
"""

import dataclasses
from typing import Any

import jax
from jax import Array

from .._host.computation import Computation, Effort
from .._judge.results import CODE
from .._methods import choice
from .._methods.driver import Outcome
from .._methods.settings import Solver, TrustRegion
from .._model.cones import Cones
from .._model.costs import FLOPS_IN_A_STEP, sparsity_may_pay, step_cost
from .._model.optimality import dense_curvature, first_order, lanczos_curvature, sparse_curvature
from .._model.oracle import Functions, Oracle
from .._model.scaling import Scales
from .._model.structure import Structure
from .._numerics.backend import xp
from .._numerics.control import when
from .solution import Residuals

# Up to this many variables, the exact curvature residual takes negligible time.
_SMALL = 50
# The measured time to compute the residuals once, and to compile that code. The unit is one step of
# a small stepped solve.
_STEPS, _COMPILING = 1, 200


def operands_of(outcome: Outcome, interrupted: bool = False) -> tuple[Array, Cones, Scales, Array]:
    """The operands of `Measuring`. A solve that was stopped does not wait for the curvature."""
    with_curvature = (outcome.result != CODE["max_time_reached"]) & (not interrupted)
    return outcome.x, outcome.multipliers, outcome.scales, with_curvature


@dataclasses.dataclass(frozen=True)
class Measuring(Computation):
    solver: Solver = dataclasses.field(compare=False)
    key: Any  # the leaves of `solver`, which compare more quickly than the module does

    @classmethod
    def of(cls, solver: Solver) -> "Measuring":
        leaves, tree = jax.tree.flatten(solver)
        return cls(solver, (tree, *leaves))

    def _is_exact(self, structure: Structure) -> bool:
        """The exact curvature needs the whole Jacobian, so it is estimated if the solve did without
        that."""
        spared = choice.tries_projection(self.solver, structure) and structure.size > _SMALL
        spared = spared or (structure.is_conic and sparsity_may_pay(structure))
        return choice.may_use_whole_jacobian(self.solver, structure) and not spared

    def _curvature(self, oracle: Oracle, *point: Any) -> Array:
        if oracle.structure.sparse and not oracle.structure.linear:
            return sparse_curvature(oracle, *point)
        if self._is_exact(oracle.structure):
            return dense_curvature(oracle, *point)
        return lanczos_curvature(oracle, *point)[0]

    def __call__(
        self,
        functions: Functions,
        x: Array,
        multipliers: Cones,
        scales: Scales,
        with_curvature: Array,
    ) -> Residuals:
        oracle = choice.first_oracle(self.solver, functions, x)
        at = oracle.at(x)
        wanted = isinstance(self.solver.inner, TrustRegion) and with_curvature
        curvature = lambda _: self._curvature(oracle, at, multipliers, scales)
        least = when(wanted, curvature, xp.full((), xp.nan, x.dtype))
        return Residuals(*first_order(oracle, at, multipliers), least)

    def like(self, structure: Structure, *operands: Any) -> Residuals:
        return Residuals(*[xp.zeros(())] * 4)

    def effort(self, structure: Structure, result: Residuals) -> Effort:
        return Effort(_STEPS, step_cost(structure, self._is_exact(structure)) / FLOPS_IN_A_STEP)

    def compiling_effort(self, structure: Structure, parts: int) -> float:
        return _COMPILING

    def is_regular(self, structure: Structure) -> bool:
        return self._is_exact(structure)
