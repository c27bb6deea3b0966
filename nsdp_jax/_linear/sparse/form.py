"""The form of the Newton system that QDLDL factorises."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..._model.cones import Cones
from ..._model.curvature import QuadraticForm
from ..._model.oracle import Evaluation, Oracle
from ..._numerics.backend import xp
from ..._numerics.linalg import rounding_of_entries
from ..kkt import Condensed, Factorisation, Factors
from .factor import LdlFactor, SparseMatrix, SparsePencil

# The sparse factor does not pivot, so equations are treated as a penalty. Their weights are
# multiplied by this, which is 1 / sqrt(eps) in float64, and the caller's refinement removes the
# remaining error.
_STIFFNESS = 1e8


@dataclasses.dataclass(frozen=True)
class SparseSystem(Condensed):
    assemble: Callable[[QuadraticForm], tuple[SparseMatrix, SparseMatrix]]  # `Assembler.assemble`

    def pencil(self, weight: Any) -> SparsePencil:
        whole, cones = self.assemble(self.form)
        return SparsePencil(whole, cones.times(weight))

    def factorise(self, shift: Any, rounding: Any) -> Factorisation:
        weights = self.form.weights
        stiff = self.form._replace(weights=weights._replace(eq=_STIFFNESS * weights.eq))
        matrix, extra = self.assemble(stiff)[0], stiff.weights.eq
        factor = LdlFactor(matrix.padded(shift + rounding * matrix.rounding()))

        def solve(r: Any, e: Any) -> tuple[Any, Any]:
            dx = factor.solve(r + self.equations @ (extra * e))
            return dx, extra * (e - transpose @ dx)

        transpose = self.equations.T
        return Factorisation(xp.asarray(factor.is_positive_definite), solve)


@dataclasses.dataclass(frozen=True)
class SparseForm:
    oracle: Oracle

    def hessian(self, at: Evaluation, multipliers: Cones) -> Any:
        functions: Any = self.oracle.functions
        return functions.sparse_hessian(at.x, multipliers, self.oracle.objective_weight)

    def is_semidefinite(self, at: Evaluation, hessian: Any) -> Any:
        functions: Any = self.oracle.functions
        alone = functions.assemble(at.x, hessian, None)[0]
        return LdlFactor(alone.padded(rounding_of_entries(alone.diagonal()))).is_positive_definite

    def build(
        self, at: Evaluation, hessian: Any, form: QuadraticForm, factors: Factors
    ) -> SparseSystem:
        functions: Any = self.oracle.functions
        push, pull = self.oracle.linearise(at)
        rotated = lambda d: form.rotate(push(d)), lambda c: pull(form.restore(c))
        equations = functions.sparse_jacobian(at.x)[: at.values.eq.size].T
        assemble = lambda form: functions.assemble(at.x, hessian, form)
        return SparseSystem(form, hessian, equations, *rotated, assemble)
