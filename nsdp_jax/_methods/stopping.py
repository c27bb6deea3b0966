"""When a solve ends, with what result, and at which point.

A trend may end a solve, but only evidence names the result. With none it is `stalled`.
"""

from typing import NamedTuple

from jax import Array

from .._model.assessment import Assessment
from .._model.cones import Cones
from .._model.results import CODE, RUNNING
from .._model.scaling import Scales
from .._numerics.arrays import tiny
from .._numerics.backend import xp
from .._numerics.control import first_true, when

# An `acceptable` point's relative stationarity and duality gap are below this, or 100 `tol`.
_ACCEPTABLE = 1e-3


def acceptable_error(tol: float) -> float:
    return max(_ACCEPTABLE, min(100 * tol, tol**0.5))


class Best(NamedTuple):
    """The point to return."""

    x: Array
    objective: Array
    multipliers: Cones
    scales: Scales
    violation: Array  # 0 if feasible
    dual_error: Array  # see `Assessment`
    loose_error: Array
    certified: Array  # it passed the tests of first and of second order

    @classmethod
    def of(cls, found: Assessment, certified: Array) -> "Best":
        violation = xp.where(found.absolute.feasible, 0, found.absolute_violation + tiny(found.x))
        point = found.x, found.objective, found.multipliers, found.scales
        return cls(*point, violation, found.dual_error, found.loose_error, certified)

    @property
    def ceiling(self) -> Array:
        """What a solve from this point must not end above."""
        return xp.where(self.violation == 0, self.objective, xp.inf)

    def is_acceptable(self, tol: float) -> Array:
        """Feasible, and nearly stationary and complementary."""
        return (self.violation == 0) & (self.loose_error <= acceptable_error(tol))

    def _rank(self, tol: float) -> Array:
        """f, less what an acceptable point may be in error: a lower point must refute it to win."""
        allowed = acceptable_error(tol) * self.scales.value
        return self.objective - xp.where(self.is_acceptable(tol), allowed, 0)

    def improved(self, found: Assessment, certified: Array, tol: float) -> "Best":
        """A certified point wins, then the less infeasible, then the lower in rank."""
        new = Best.of(found, certified)
        alike = new.is_acceptable(tol) == self.is_acceptable(tol)
        lower = xp.where(alike, new.objective < self.objective, new._rank(tol) < self._rank(tol))
        closer = (new.violation < self.violation) | ((new.violation == self.violation) & lower)
        better = certified | (~self.certified & closer)
        return when(better & xp.isfinite(found.objective), lambda _: new, self)


def is_above(found: Assessment, ceiling: Array, tol: float) -> Array:
    """Whether the point has lost ground to a feasible start."""
    return found.objective > ceiling + 2 * tol * found.scales.value


def passes_first_order(found: Assessment, ceiling: Array, tol: float) -> Array:
    return found.symmetric & found.relative.all & ~is_above(found, ceiling, tol)


class Signs(NamedTuple):
    """What the loop has found at a review."""

    succeeded: Array
    conflict: Array  # see `shows_conflict`; with curved constraints, checked to second order
    ray: Array  # see `is_ray`
    ended: Array  # the iteration can go no further
    creeping: Array  # it could, but a variable is growing or f stands still
    out_of_steps: Array


def result(best: Best, found: Assessment, signs: Signs, tol: float) -> Array:
    """The first result that applies, or `RUNNING`. `outcome_of` looks further into a stall."""
    over = signs.ended | signs.out_of_steps
    conditions = {
        "not_symmetric": ~found.symmetric,
        # Whatever ends the polishing, a certified point stays certified.
        "successful": signs.succeeded | (best.certified & over),
        "unbounded": signs.ray & (best.violation == 0),
        "locally_infeasible": signs.conflict & (best.violation > 0),
        "acceptable": best.is_acceptable(tol) & (signs.ended | (over & signs.creeping)),
        "stalled": signs.ended | signs.ray,
        "max_steps_reached": signs.out_of_steps,
    }
    return first_true({CODE[name]: holds for name, holds in conditions.items()}, RUNNING)
