"""The absolute tests, for which a method goes on once the relative ones hold."""

from jax import Array

from .._judge.first_order import Assessment, Tests
from .._model.optimality import complementarity
from .._model.oracle import Evaluation
from .._model.structure import Structure
from .._numerics.arrays import norm
from .._numerics.backend import xp
from .._numerics.control import when

# An absolute test is skipped once the relative one holds at this fraction of `tol`.
_WAIVER = 1e-4


def absolute_tolerances(value: Array, tol: float) -> tuple[Array, Array]:
    """The tolerances for the duality gap and for the Jordan product, given the size of f."""
    return tol * xp.clip(1, _WAIVER * value, value), tol * xp.maximum(1, _WAIVER * value)


def gap_tolerance(structure: Structure, value: Array, tol: float) -> Array:
    """The tolerance for the duality gap. A large problem has only the relative test, since its sums
    run over thousands of entries."""
    return tol * value if structure.is_large else absolute_tolerances(value, tol)[0]


def absolute_tests(structure: Structure, at: Evaluation, found: Assessment, tol: float) -> Tests:
    closed = found.duality_gap <= gap_tolerance(structure, found.scales.value, tol)
    if structure.is_large:
        return Tests(found.feasible, closed, found.relative.stationary)
    exact = (norm(at.gradient - found.conflict.slope) <= tol) | (
        found.stationarity <= _WAIVER * tol
    )
    # (GZ + ZG) / 2 is of first order in the error of x, so it is tested along with stationarity.
    allowed = absolute_tolerances(found.scales.value, tol)[1]
    small = lambda _: complementarity(at.values, found.multipliers) <= allowed
    return Tests(found.feasible, closed, when(exact, small, exact))
