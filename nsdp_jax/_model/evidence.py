"""What shows that a problem has no solution, or that a function is not finite.

Each is a test of one point and its multipliers, which a user can repeat.
"""

from typing import NamedTuple

from jax import Array

from .._numerics.arrays import all_finite, eps, total
from .._numerics.backend import xp
from .._numerics.probes import generic
from .assessment import Assessment, is_feasible
from .cones import Cones
from .oracle import Evaluation, Oracle
from .scaling import Units, sizes_along

# However loose `tol` is, a certificate must hold to this.
_LOOSEST = 1e-3


def shows_conflict(found: Assessment, units: Units, tol: float) -> Array:
    """Farkas's test, with c the constraints and m their multipliers:

        -<c, m> > tol <rows, |m|>   and   sum_j |(J' m)_j| sizes_j <= tol (-<c, m>).

    Then x is a stationary point of the weighted violation -<c, m>. If c is affine, no feasible
    point lies within sizes / tol of x.
    """
    tol, conflict = min(tol, _LOOSEST), found.conflict
    sizes = xp.maximum(xp.abs(found.x), units.natural)
    balanced = xp.sum(xp.abs(conflict.slope) * sizes) <= tol * conflict.violation
    return balanced & (conflict.violation > tol * conflict.terms)


def shows_conflict_in_the_limit(found: Assessment, units: Units, tol: float) -> Array:
    """The same test about the origin, for affine constraints that hold only at infinity."""
    slope = found.conflict.slope
    at_origin = found.conflict.violation + slope @ found.x
    return xp.sum(xp.abs(slope) * units.natural) < min(tol, _LOOSEST) * at_origin


def direction_of(x: Array, origin: Array, units: Units, tol: float) -> Array:
    """That of x - origin, of unit largest entry, without the entries that have stayed behind."""
    moved = xp.abs(x - origin) / units.typical
    direction = xp.where(moved > min(tol, _LOOSEST) * xp.max(moved), x - origin, 0)
    return direction / xp.max(xp.abs(direction))


def is_ray(oracle: Oracle, at: Evaluation, direction: Array, tol: float) -> Array:
    """For a linear problem: whether c'd < 0, J d = 0 on the equations, and J d is PSD.

    With s = -c'd / sum_j |c_j d_j|, each must hold to tol s times the size of its own terms. So
    scaled multipliers below 1 / tol would contradict it, and a flat ray, with s near 0, fails.
    """
    tol, terms = min(tol, _LOOSEST), at.gradient * direction
    slope = -xp.sum(terms) / xp.sum(xp.abs(terms))
    change, rows = oracle.linearise(at)[0](direction), sizes_along(oracle, at, xp.abs(direction))
    return (slope > 10 * tol) & is_feasible(change, rows, tol * slope, False)


def keeps_falling(oracle: Oracle, at: Evaluation, origin: Evaluation, units: Units) -> Array:
    """Whether f has fallen out of the precision's reach, and nothing shows that it will turn.

    For a linear f, no variable that has gone as far may have a cost against it. For any other, f
    must be lower still much further along the same line.
    """
    moved, reach = at.x - origin.x, eps(at.x) ** -0.5
    fall = origin.objective - at.objective
    least_fall = units.objective + 10 * _LOOSEST * xp.abs(at.gradient) @ xp.abs(moved)
    steep = (fall > 0) & (-at.gradient @ moved > least_fall)
    if oracle.structure.affine_objective:
        opposed = (xp.abs(moved) > reach * units.typical) & (at.gradient * moved > 0)
        return steep & (~xp.any(opposed) | (fall > units.objective / eps(fall)))
    return steep & ~(oracle.evaluate(at.x + reach * moved).objective >= at.objective)


class Nonfinite(NamedTuple):
    """What is NaN or infinite at a point. The last two have an entry for each constraint array."""

    x: Array
    objective: Array
    gradient: Array
    hessian: Array  # of the Lagrangian
    values: Array
    jacobian: Array

    @classmethod
    def of(cls, oracle: Oracle, at: Evaluation) -> "Nonfinite":
        noise, structure = generic(at.x.shape, at.x.dtype), oracle.structure
        bad = lambda array: ~all_finite(array)

        def by_array(cones: Cones) -> Array:
            parts = (part for _, part in structure.layout.split(cones))
            return xp.asarray([part is not None and bad(part) for part in parts], bool)

        bend = oracle.hessian_product(at, structure.zeros())(noise)
        arrays = by_array(at.values), by_array(oracle.linearise(at)[0](noise))
        return cls(bad(at.x), bad(at.objective), bad(at.gradient), bad(bend), *arrays)

    @classmethod
    def nothing(cls, oracle: Oracle) -> "Nonfinite":
        no, none = xp.asarray(False), xp.zeros(len(oracle.structure.layout.slots), bool)
        return cls(no, no, no, no, none, none)

    @property
    def any(self) -> Array:
        return total(self) > 0
