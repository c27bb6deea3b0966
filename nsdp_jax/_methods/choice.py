"""Which inner and outer methods a flat problem gets."""

import dataclasses

from .._model.costs import dense_is_affordable, factor_is_affordable
from .._model.program import Program
from .._model.scaling import Units
from .inner.base import Inner
from .inner.dense import Dense
from .inner.first_order import FirstOrder
from .inner.matrix_free import MatrixFree
from .loop import Loop
from .outer.barrier import Barrier
from .outer.base import Outer
from .outer.multipliers import Multipliers
from .outer.penalty_method import Algorithm1
from .projection.geometry import may_be_projection
from .settings import AugmentedLagrangian, PenaltyMethod, Solver, TrustRegion

# A dense solve takes about this many steps, and a product for each variable makes one's Hessian.
_DENSE_STEPS = 30


def is_default(solver: Solver) -> bool:
    """Whoever names an inner method gets that method, and no shortcut."""
    return isinstance(solver, AugmentedLagrangian) and bool(solver.inner == TrustRegion())


def tries_projection(solver: Solver, program: Program) -> bool:
    return is_default(solver) and may_be_projection(program)


def uses_whole_jacobian(solver: Solver, program: Program) -> bool:
    """Whether the curvature's report, derivatives and warm starts may."""
    if not isinstance(solver.inner, TrustRegion):
        return False
    matrix_free = solver.inner.matrix_free
    return dense_is_affordable(program) if matrix_free is None else not matrix_free


def _is_harmless(program: Program) -> bool:
    """Whether the problem provably has no pole or false minimum outside its cones."""
    quadratic = program.structure.quadratic_objective and program.affine_constraints
    return quadratic and not any(program.structure.interior)


def takes_dense_steps(solver: Solver, program: Program) -> bool:
    # With matrices, iterative steps converge well only on the curvature of a quadratic objective.
    weak = bool(program.shapes.psd) and (program.linear or not _is_harmless(program))
    weak &= is_default(solver) and factor_is_affordable(program)
    return weak or uses_whole_jacobian(solver, program)


def methods(solver: Solver, program: Program, units: Units, tol: float) -> tuple[Inner, Outer]:
    newton, dense = isinstance(solver.inner, TrustRegion), takes_dense_steps(solver, program)
    # Iterative steps prefer the method of multipliers, but its iterates leave the cones.
    harmless = _is_harmless(program)
    outer: Outer
    if isinstance(solver, PenaltyMethod):
        outer = Algorithm1(program, units, tol, solver)
    elif not dense and (harmless or not (newton or any(program.structure.interior))):
        outer = Multipliers(program, units)
    else:
        outer = Barrier(program, units, tol, newton, program.linear)
    if not isinstance(solver.inner, TrustRegion):
        return FirstOrder(solver.inner), outer
    return Dense(program, isinstance(outer, Barrier)) if dense else MatrixFree(program), outer


def with_fallback(solver: Solver, loop: Loop) -> tuple[Loop, Loop | None]:
    """The loop to run, and a dense one for when matrix-free steps prove the wrong choice.

    Their cost depends on the conditioning, which only running them shows. So they may spend what
    a dense solve would.
    """
    program = loop.program
    by_choice = is_default(solver) and isinstance(loop.inner, MatrixFree)
    if not (by_choice and factor_is_affordable(program)):
        return loop, None
    barrier = Barrier(program, loop.units, loop.tol, True, program.linear)
    dense = dataclasses.replace(loop, inner=Dense(program, True), outer=barrier)
    return dataclasses.replace(loop, max_products=_DENSE_STEPS * program.size), dense
