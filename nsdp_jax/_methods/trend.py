"""Noticing, over the outer steps, that a solve is going nowhere or to infinity."""

from typing import NamedTuple

from jax import Array

from .._model.assessment import Assessment
from .._model.oracle import Evaluation
from .._model.scaling import Units
from .._numerics.arrays import eps
from .._numerics.backend import xp
from .outer.base import SETTLED, Exit, Progress

# f has not settled if the trust region's radius is below this, as it becomes at a kink.
_LEAST_RADIUS = 1e-3
# A quantity has risen or fallen only if it did so by this fraction.
_CHANGE = 0.01
# A variable counts as growing only beyond this multiple of its typical size.
_FAR = 10.0
# Outer steps in a row that make a trend; and that show a lack of progress, since the weight on
# the violation has then grown a millionfold.
_STREAK, _PATIENCE = 3, 10


class Trend(NamedTuple):
    """As of the last outer step. Each count is of outer steps in a row."""

    largest_size: Array  # of each variable so far
    growth_steps: Array  # at which it passed that
    size_before: Array  # its size before those steps
    objective: Array
    least_relative_violation: Array  # since the last feasible point
    absolute_violation: Array
    duality_gap: Array
    relative_stagnation: Array  # infeasible steps at which the relative violation did not fall
    absolute_stagnation: Array  # and the absolute one
    idle_steps: Array  # f stood still, and the subproblem was unsolved or the gap did not fall
    settled_objective: Array  # f when it last settled; NaN if it has not

    @classmethod
    def start(cls, x: Array) -> "Trend":
        size, inf, none = xp.abs(x), xp.full((), xp.inf, x.dtype), xp.array(0)
        return cls(
            size, xp.zeros(x.shape, int), size, inf, inf, inf, inf, none, none, none, xp.nan * inf
        )

    @property
    def is_growing(self) -> Array:
        """Whether some variable has set a record three times running, or has just doubled."""
        doubled = (self.growth_steps > 0) & (self.largest_size > 2 * self.size_before)
        return xp.any((self.growth_steps >= _STREAK) | doubled)

    @property
    def violation_is_stalling(self) -> Array:
        return self.relative_stagnation >= _STREAK

    @property
    def violation_has_stalled(self) -> Array:
        """It is at a local minimum, or falls only as the constraints' terms shrink."""
        both = (self.relative_stagnation >= _PATIENCE) & (self.absolute_stagnation >= _PATIENCE)
        return both | (self.relative_stagnation >= 2 * _PATIENCE)

    def has_settled_at(self, objective: Array, found: Assessment) -> Array:
        allowed = _PATIENCE * SETTLED * found.scales.value
        return xp.abs(objective - self.settled_objective) <= allowed

    def has_stalled(self, found: Assessment) -> Array:
        settled = self.has_settled_at(found.objective, found)
        return self.idle_steps >= xp.where(settled, _STREAK, 2 * _PATIENCE)

    def updated(self, found: Assessment, progress: Progress, exit: Array, units: Units) -> "Trend":
        size, feasible, small = (
            xp.abs(found.x),
            found.relative.feasible,
            SETTLED * found.scales.value,
        )
        grew = (size > (1 + _CHANGE) * self.largest_size) & (size > _FAR * units.typical)
        fell = lambda new, old: new < (1 - _CHANGE) * old
        relative_fell = fell(found.relative_violation, self.least_relative_violation)
        absolute_fell = fell(found.absolute_violation, self.absolute_violation)
        least = xp.minimum(found.relative_violation, self.least_relative_violation)

        still = xp.abs(found.objective - self.objective) <= small
        gap_stuck = feasible & (found.duality_gap > 0) & ~fell(found.duality_gap, self.duality_gap)
        idle = still & ((exit != Exit.SOLVED) | gap_stuck)
        smooth = (exit != Exit.STUCK) & (progress.radius > _LEAST_RADIUS)
        settled = still & smooth & found.absolute.feasible & (found.duality_gap <= small)
        return Trend(
            largest_size=xp.maximum(self.largest_size, size),
            growth_steps=xp.where(grew, self.growth_steps + 1, 0),
            size_before=xp.where(grew, self.size_before, size),
            objective=found.objective,
            least_relative_violation=xp.where(feasible, xp.inf, least),
            absolute_violation=found.absolute_violation,
            duality_gap=found.duality_gap,
            relative_stagnation=xp.where(feasible | relative_fell, 0, self.relative_stagnation + 1),
            absolute_stagnation=xp.where(feasible | absolute_fell, 0, self.absolute_stagnation + 1),
            idle_steps=xp.where(idle, self.idle_steps + 1, 0),
            settled_objective=xp.where(settled, found.objective, self.settled_objective),
        )


def has_diverged(at: Evaluation, start_objective: Array, units: Units) -> Array:
    """Whether x or f has gone so far that the start is lost in its rounding."""
    fallen = eps(at.x) * (start_objective - at.objective) > units.objective
    return fallen | xp.any(eps(at.x) * xp.abs(at.x) > units.typical)
