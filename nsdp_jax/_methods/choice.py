"""Which methods a problem gets, from its structure alone."""

from jax import Array

from .._model.costs import dense_is_affordable, factor_is_affordable, sparsity_may_pay
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Units
from .._model.structure import Structure
from .inner.base import Inner
from .inner.dense import Dense
from .inner.first_order import FirstOrder
from .inner.matrix_free import MatrixFree
from .inner.sparse import Sparse
from .outer.barrier import Barrier
from .outer.base import Outer
from .outer.multipliers import Multipliers
from .outer.penalty_method import Algorithm1
from .projection.geometry import may_be_projection
from .settings import AugmentedLagrangian, PenaltyMethod, Solver, TrustRegion


def is_default(solver: Solver) -> bool:
    """Whoever names an inner method gets that method, and no shortcut."""
    inner = solver.inner
    automatic = isinstance(inner, TrustRegion) and inner.matrix_free is None
    return automatic and isinstance(solver, AugmentedLagrangian)


def _is_harmless(structure: Structure) -> bool:
    """Whether the problem provably has no pole or false minimum outside its cones."""
    quadratic = structure.quadratic_objective and structure.affine_constraints
    return quadratic and not any(structure.interior)


def tries_projection(solver: Solver, structure: Structure) -> bool:
    return is_default(solver) and may_be_projection(structure)


def may_use_whole_jacobian(solver: Solver, structure: Structure) -> bool:
    """Whether the curvature's report, derivatives and warm starts may."""
    if not isinstance(solver.inner, TrustRegion):
        return False
    matrix_free = solver.inner.matrix_free
    return dense_is_affordable(structure) if matrix_free is None else not matrix_free


def takes_dense_steps(solver: Solver, structure: Structure) -> bool:
    # With matrices, iterative steps converge well only on the curvature of a quadratic objective.
    weak = bool(structure.shapes.psd) and (structure.linear or not _is_harmless(structure))
    by_default = weak and is_default(solver) and factor_is_affordable(structure)
    return by_default or may_use_whole_jacobian(solver, structure)


def uses_barrier(solver: Solver, structure: Structure) -> bool:
    """Iterative steps prefer the method of multipliers, but its iterates leave the cones."""
    if isinstance(solver, PenaltyMethod):
        return False
    newton = isinstance(solver.inner, TrustRegion)
    may_leave = _is_harmless(structure) or not (newton or any(structure.interior))
    return takes_dense_steps(solver, structure) or structure.sparse or not may_leave


def keeps_jacobian(solver: Solver, structure: Structure) -> bool:
    """Whether the steps are assembled from the whole Jacobian."""
    sparse = uses_barrier(solver, structure) and sparsity_may_pay(structure)
    return takes_dense_steps(solver, structure) and not sparse


def tries_warm_newton(solver: Solver, structure: Structure) -> bool:
    dense = uses_barrier(solver, structure) and may_use_whole_jacobian(solver, structure)
    return dense or structure.sparse


def tries_cholesky_steps(solver: Solver, structure: Structure) -> bool:
    """On a small problem they would save less than they take to compile."""
    plain = structure.linear and not structure.shapes.eq.size and not any(structure.interior)
    large = takes_dense_steps(solver, structure) and sparsity_may_pay(structure)
    return plain and large and is_default(solver)


def tries_splitting(solver: Solver, structure: Structure) -> bool:
    quadratic = structure.has_matrices and not (structure.linear or structure.projection)
    return quadratic and is_default(solver) and not uses_barrier(solver, structure)


def has_dense_fallback(solver: Solver, structure: Structure) -> bool:
    """What matrix-free steps cost depends on the conditioning, which only running them shows."""
    by_choice = is_default(solver) and not takes_dense_steps(solver, structure)
    return by_choice and factor_is_affordable(structure) and not structure.projection


def barrier_methods(
    oracle: Oracle,
    units: Units,
    tol: float,
    start: Evaluation,
    ceiling: Array,
    *,
    dense: bool = True,
    newton: bool = True,
    linear: bool = True,
) -> tuple[Inner, Outer]:
    """Without `linear`, even a linear problem stays near its start."""
    structure = oracle.structure
    kind = newton, linear and structure.linear
    outer = Barrier(structure, units, tol, *kind, start, ceiling, oracle.is_restoring)
    if structure.sparse:
        return Sparse(oracle), outer
    return Dense(oracle, True) if dense else MatrixFree(oracle), outer


def methods(
    solver: Solver, oracle: Oracle, units: Units, tol: float, start: Evaluation, ceiling: Array
) -> tuple[Inner, Outer]:
    structure, newton = oracle.structure, isinstance(solver.inner, TrustRegion)
    dense = takes_dense_steps(solver, structure)
    inner: Inner = Dense(oracle, False) if dense else MatrixFree(oracle)
    outer: Outer = Multipliers(oracle, units, tol, start, newton)
    if isinstance(solver, PenaltyMethod):
        outer = Algorithm1(structure, units, tol, solver, start)
    elif uses_barrier(solver, structure):
        inner, outer = barrier_methods(
            oracle, units, tol, start, ceiling, dense=dense, newton=newton
        )
    if not isinstance(solver.inner, TrustRegion):
        inner = FirstOrder(oracle, solver.inner)
    return inner, outer
