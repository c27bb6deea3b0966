"""Which methods a problem gets, from its structure alone."""

from jax import Array

from .._linear.forms import name_of_form
from .._model.costs import dense_is_affordable, factor_is_affordable, sparsity_may_pay
from .._model.oracle import Evaluation, Functions, Oracle
from .._model.scaling import Units
from .._model.structure import Structure
from .inner.base import Inner
from .inner.factored import Factored
from .inner.first_order import FirstOrder
from .inner.matrix_free import MatrixFree
from .outer.barrier import Barrier
from .outer.base import Outer
from .outer.multipliers import MethodOfMultipliers
from .outer.penalty_method import Algorithm1
from .phase_one.metric import shifted_arrays
from .projection.geometry import may_be_projection
from .settings import AugmentedLagrangian, PenaltyMethod, Solver, TrustRegion


def is_default(solver: Solver) -> bool:
    """Whether the solver is the default one. A named inner method is used as given, with no
    shortcut."""
    inner = solver.inner
    automatic = isinstance(inner, TrustRegion) and inner.matrix_free is None
    return automatic and isinstance(solver, AugmentedLagrangian)


def _is_defined_outside_cones(structure: Structure) -> bool:
    """Whether f is quadratic and the constraints affine, so that iterates may safely leave the
    cones."""
    quadratic = structure.quadratic_objective and structure.affine_constraints
    return quadratic and not any(structure.interior)


def tries_projection(solver: Solver, structure: Structure) -> bool:
    return is_default(solver) and may_be_projection(structure) and not structure.eliminated


def may_use_whole_jacobian(solver: Solver, structure: Structure) -> bool:
    """Whether the curvature residual, the derivatives and warm starts may form the whole
    Jacobian."""
    if not isinstance(solver.inner, TrustRegion):
        return False
    matrix_free = solver.inner.matrix_free
    return dense_is_affordable(structure) if matrix_free is None else not matrix_free


def _prefers_products(structure: Structure) -> bool:
    """Whether f may be curved in all entries of large matrices. ADMM and matrix-free steps are then
    quicker than a factor."""
    large = not (dense_is_affordable(structure) or structure.sparse or structure.eliminated)
    return large and _is_defined_outside_cones(structure) and may_be_projection(structure)


def takes_dense_steps(solver: Solver, structure: Structure) -> bool:
    quicker = (
        bool(structure.kinds)
        and factor_is_affordable(structure)
        and not _prefers_products(structure)
    )
    return (quicker and is_default(solver)) or may_use_whole_jacobian(solver, structure)


def tries_conic(solver: Solver, structure: Structure) -> bool:
    """Whether the conic method runs if f is convex: at once, or after matrix-free steps."""
    if not (structure.is_conic and isinstance(solver, AugmentedLagrangian)):
        return False
    cheap = is_default(solver) and (structure.sparse or bool(structure.eliminated))
    return cheap or takes_dense_steps(solver, structure) or has_dense_fallback(solver, structure)


def is_conic_alone(solver: Solver, structure: Structure) -> bool:
    """Whether the problem is proved convex, so that the barrier method need not be compiled."""
    return tries_conic(solver, structure) and structure.convex_objective


def uses_barrier(solver: Solver, structure: Structure) -> bool:
    """Whether the outer method is the barrier method. With matrix-free or optax steps the method of
    multipliers is better conditioned, but it is used only where its iterates may leave the cones.
    """
    if isinstance(solver, PenaltyMethod):
        return False
    newton = isinstance(solver.inner, TrustRegion)
    may_leave = _is_defined_outside_cones(structure) or not (newton or any(structure.interior))
    return takes_dense_steps(solver, structure) or structure.sparse or not may_leave


def may_need_phase_one(solver: Solver, structure: Structure) -> bool:
    """Whether phase one can run. Large problems skip it, since one shift for thousands of matrices
    adds many steps."""
    newton = isinstance(solver, AugmentedLagrangian) and isinstance(solver.inner, TrustRegion)
    return (
        newton and any(shifted_arrays(structure)) and not (structure.is_large or structure.sparse)
    )


def keeps_jacobian(solver: Solver, structure: Structure) -> bool:
    """Whether the steps are assembled from the whole Jacobian."""
    sparse = uses_barrier(solver, structure) and sparsity_may_pay(structure)
    return takes_dense_steps(solver, structure) and not (sparse or structure.eliminated)


def first_oracle(solver: Solver, functions: Functions, x: Array) -> Oracle:
    """The oracle that a solve begins with. A projection needs no Jacobian, so if one is tried,
    later stages form the Jacobian themselves."""
    oracle, structure = Oracle(functions).within(x), functions.structure
    keeps = keeps_jacobian(solver, structure) and not tries_projection(solver, structure)
    return oracle.keeping_jacobian(x) if keeps else oracle


def for_dense_steps(oracle: Oracle, x: Array) -> Oracle:
    """The oracle, keeping the whole Jacobian unless a Schur complement from sparse entries is
    cheaper."""
    return oracle if sparsity_may_pay(oracle.structure) else oracle.keeping_jacobian(x)


def tries_warm_newton(solver: Solver, structure: Structure) -> bool:
    dense = uses_barrier(solver, structure) and may_use_whole_jacobian(solver, structure)
    return dense or structure.sparse


def tries_splitting(solver: Solver, structure: Structure) -> bool:
    quadratic = structure.has_matrices and not (structure.linear or structure.projection)
    iterative = not (uses_barrier(solver, structure) or structure.eliminated)
    return quadratic and is_default(solver) and iterative


def has_dense_fallback(solver: Solver, structure: Structure) -> bool:
    """Whether matrix-free steps are tried first, and dense ones if they fail. The cost of
    matrix-free steps depends on the conditioning, which is not known in advance."""
    by_choice = is_default(solver) and not (
        takes_dense_steps(solver, structure) or structure.eliminated
    )
    return by_choice and factor_is_affordable(structure) and not structure.projection


def barrier_methods(
    oracle: Oracle,
    units: Units,
    tol: float,
    start: Evaluation,
    ceiling: Array,
    *,
    dense: bool = True,
) -> tuple[Inner, Outer]:
    structure = oracle.structure
    inner = Factored.at(oracle, start, True) if dense or structure.sparse else MatrixFree(oracle)
    return inner, Barrier(structure, units, tol, True, start, ceiling, oracle.is_restoring)


def methods(
    solver: Solver, oracle: Oracle, units: Units, tol: float, start: Evaluation, ceiling: Array
) -> tuple[Inner, Outer]:
    structure, newton = oracle.structure, isinstance(solver.inner, TrustRegion)
    barrier = uses_barrier(solver, structure)
    outer: Outer = MethodOfMultipliers(oracle, units, tol, start, newton)
    if isinstance(solver, PenaltyMethod):
        outer = Algorithm1(structure, units, tol, solver, start)
    elif barrier:
        outer = Barrier(structure, units, tol, newton, start, ceiling, oracle.is_restoring)
    if not isinstance(solver.inner, TrustRegion):
        return FirstOrder(oracle, solver.inner), outer
    factored = takes_dense_steps(solver, structure) or structure.sparse
    return Factored.at(oracle, start, barrier) if factored else MatrixFree(oracle), outer


def names_of_methods(solver: Solver, oracle: Oracle) -> tuple[str, str]:
    """The keys of the stage and of its linear algebra, for `Log.noting`."""
    structure = oracle.structure
    stage = "barrier" if uses_barrier(solver, structure) else "multipliers"
    stage = "penalty" if isinstance(solver, PenaltyMethod) else stage
    if not isinstance(solver.inner, TrustRegion):
        return stage, "optax"
    factored = takes_dense_steps(solver, structure) or structure.sparse
    return stage, name_of_form(oracle) if factored else "products"
