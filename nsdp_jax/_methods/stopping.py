"""When a solve ends, with what result, and at which point. Each result has its predicate."""

from typing import NamedTuple

from jax import Array

from .._model.assessment import Assessment
from .._model.cones import Cones
from .._model.results import CODE, RUNNING
from .._model.scaling import Scales
from .._numerics.arrays import tiny
from .._numerics.backend import xp
from .._numerics.control import first_true, when
from .trend import Trend


class Best(NamedTuple):
    """The point to return."""

    x: Array
    objective: Array
    multipliers: Cones
    scales: Scales
    violation: Array  # 0 if feasible
    dual_error: Array  # see `Assessment`
    certified: Array  # it passed the tests of first and of second order

    @property
    def ceiling(self) -> Array:
        """What a solve from this point must not end above."""
        return xp.where(self.violation == 0, self.objective, xp.inf)

    def improved(self, found: Assessment, certified: Array) -> "Best":
        """A certified point wins, then the less infeasible, then the lower."""
        violation = xp.where(found.absolute.feasible, 0, found.absolute_violation + tiny(found.x))
        lower = (violation == self.violation) & (found.objective < self.objective)
        better = certified | (~self.certified & ((violation < self.violation) | lower))
        point = found.x, found.objective, found.multipliers, found.scales
        new = Best(*point, violation, found.dual_error, certified)
        return when(better & xp.isfinite(found.objective), lambda _: new, self)


def is_above(found: Assessment, ceiling: Array, tol: float) -> Array:
    """Whether the point has lost ground to a feasible start."""
    return found.objective > ceiling + 2 * tol * found.scales.value


def passes_first_order(found: Assessment, ceiling: Array, tol: float) -> Array:
    return found.symmetric & found.relative.all & ~is_above(found, ceiling, tol)


class Signs(NamedTuple):
    """What the loop knows, beyond the trend."""

    succeeded: Array
    exhausted: Array  # the weights can go no further
    broken: Array  # the model gave a step that is not finite
    diverged: Array  # see `has_diverged`
    falling: Array  # f is below its start, and steeper than there
    out_of_steps: Array


def _cannot_go_on(
    trend: Trend, ceiling: Array, found: Assessment, signs: Signs, tol: float
) -> Array:
    worse_minimum = found.relative.all & is_above(found, ceiling, tol)
    stagnant = trend.has_stalled(found) | trend.violation_has_stalled
    return signs.exhausted | signs.broken | signs.diverged | stagnant | worse_minimum


def _is_unbounded(found: Assessment, signs: Signs) -> Array:
    return signs.diverged & signs.falling & found.relative.feasible


def _is_acceptable(
    best: Best, trend: Trend, found: Assessment, signs: Signs, ended: Array
) -> Array:
    """The best point is feasible, f has settled there, and more steps would gain little."""
    converging_slowly = signs.out_of_steps & (trend.is_growing | (trend.idle_steps > 0))
    settled = (best.violation == 0) & trend.has_settled_at(best.objective, found)
    return settled & (ended | converging_slowly)


def _is_locally_infeasible(
    best: Best, trend: Trend, found: Assessment, signs: Signs, ended: Array
) -> Array:
    """No point was feasible, and the violation has stopped falling or x has diverged."""
    gave_up = ended & ~found.relative.feasible & (signs.diverged | trend.violation_is_stalling)
    return (best.violation > 0) & (trend.violation_has_stalled | gave_up)


def result(
    best: Best, trend: Trend, ceiling: Array, found: Assessment, signs: Signs, tol: float
) -> Array:
    """The first result that applies, or `RUNNING`."""
    ended = _cannot_go_on(trend, ceiling, found, signs, tol)
    conditions = {
        "not_symmetric": ~found.symmetric,
        # Whatever ends the polishing, a certified point stays certified.
        "successful": signs.succeeded | (best.certified & (ended | signs.out_of_steps)),
        "unbounded": _is_unbounded(found, signs),
        "acceptable": _is_acceptable(best, trend, found, signs, ended),
        "nonfinite": signs.broken,
        "locally_infeasible": _is_locally_infeasible(best, trend, found, signs, ended),
        "stalled": ended,
        "max_steps_reached": signs.out_of_steps,
    }
    return first_true({CODE[name]: holds for name, holds in conditions.items()}, RUNNING)
