"""Detecting, over the outer steps, that a solve has stagnated or that a variable is diverging.

These tests decide when a run stops, and withhold the claim of a minimum while a variable grows.
They give no status.
"""

from typing import NamedTuple

from jax import Array

from .._judge.first_order import Assessment
from .._model.scaling import Units
from .._numerics.arrays import eps
from .._numerics.backend import xp
from .outer.base import SETTLED, Exit

# A quantity has risen or fallen only if it did so by this fraction.
_CHANGE = 0.01
# A variable counts as growing only beyond this multiple of its typical size.
_FAR = 10.0
# A quantity shows a trend after `_STREAK` outer steps in a row. It has stagnated after
# `_STAGNATION` of them, by when the weight on the violation has grown a millionfold.
_STREAK, _STAGNATION = 3, 10


class Trend(NamedTuple):
    """The state at the last outer step. Each count is of consecutive outer steps, but the two
    counts of stagnation skip the steps at which the slacks make up most of the duality gap."""

    largest_size: Array  # each variable's largest size so far
    growth_steps: Array  # steps at which the variable exceeded its largest size so far
    size_before: Array  # the variable's size before its `growth_steps`
    objective: Array
    least_relative_violation: Array  # the least relative violation since the last feasible point
    least_absolute_violation: Array  # the same, in the user's units
    absolute_violation: Array
    duality_gap: Array
    least_dual_error: Array
    relative_stagnation: Array  # infeasible steps at which the relative violation did not fall
    absolute_stagnation: Array  # infeasible steps at which the absolute violation did not fall
    idle_steps: Array  # f was unchanged, and the subproblem was unsolved or the gap did not fall

    @classmethod
    def start(cls, x: Array) -> "Trend":
        size, inf, none = xp.abs(x), xp.full((), xp.inf, x.dtype), xp.array(0)
        growth = size, xp.zeros(x.shape, int), size
        return cls(*growth, inf, inf, inf, inf, inf, inf, none, none, none)

    @property
    def is_growing(self) -> Array:
        """Whether some variable has reached a new maximum at three steps in a row, or has just
        doubled."""
        doubled = (self.growth_steps > 0) & (self.largest_size > 2 * self.size_before)
        return xp.any((self.growth_steps >= _STREAK) | doubled)

    def has_stalled(self, acceptable: Array, restoring: Array) -> Array:
        """Whether f, or the violation relative to the constraints' terms, has stopped falling.

        The run ends sooner if it has an `acceptable` point. Restoration ends later, since its
        multipliers still improve while the violation is unchanged.
        """
        idle = self.idle_steps >= xp.where(acceptable, _STREAK, 2 * _STAGNATION)
        both = (self.relative_stagnation >= _STAGNATION) & (self.absolute_stagnation >= _STAGNATION)
        return idle | (both & ~restoring) | (self.relative_stagnation >= 2 * _STAGNATION)

    def updated(self, found: Assessment, exit: Array, units: Units, first_order: float) -> "Trend":
        """The state after one more outer step. `first_order` is `tol` for an optax optimiser, and
        else 0.

        Such an optimiser solves no subproblem, and its f always varies by about `tol`. Its steps
        count as idle only if they also fail to halve the dual error.
        """
        size, feasible = xp.abs(found.x), found.relative.feasible
        record = (1 + _CHANGE) * self.largest_size
        grew = (size > record) & (size > _FAR * units.typical)
        fell = lambda new, old: new < (1 - _CHANGE) * old
        relative_fell = fell(found.relative_violation, self.least_relative_violation)
        # A row's size includes its own value, so the relative violation stays near 1 for as long as
        # that value exceeds the row's other terms. Halving the violation also counts as progress.
        relative_fell = relative_fell | (
            found.absolute_violation < self.least_absolute_violation / 2
        )
        absolute_fell = fell(found.absolute_violation, self.absolute_violation)
        least = lambda new, old: xp.where(feasible, xp.inf, xp.minimum(new, old))
        # While the slacks make up most of the duality gap, the barrier method lowers mu and does
        # not raise the weight on the violation, so such a step is not counted.
        opposed = 2 * found.infeasibility_cost >= found.duality_gap

        still = (
            xp.abs(found.objective - self.objective)
            <= max(SETTLED, first_order) * found.scales.value
        )
        gap_stuck = feasible & (found.duality_gap > 0) & ~fell(found.duality_gap, self.duality_gap)
        idle = still & ((exit != Exit.SOLVED) | gap_stuck)
        if first_order:
            idle = idle & (found.dual_error > self.least_dual_error / 2)
        return Trend(
            largest_size=xp.maximum(self.largest_size, size),
            growth_steps=xp.where(grew, self.growth_steps + 1, 0),
            size_before=xp.where(grew, self.size_before, size),
            objective=found.objective,
            least_relative_violation=least(found.relative_violation, self.least_relative_violation),
            least_absolute_violation=least(found.absolute_violation, self.least_absolute_violation),
            absolute_violation=found.absolute_violation,
            duality_gap=found.duality_gap,
            least_dual_error=xp.minimum(self.least_dual_error, found.dual_error),
            relative_stagnation=xp.where(
                feasible | relative_fell, 0, self.relative_stagnation + opposed
            ),
            absolute_stagnation=xp.where(
                feasible | absolute_fell, 0, self.absolute_stagnation + opposed
            ),
            idle_steps=xp.where(idle, self.idle_steps + 1, 0),
        )


def has_diverged(x: Array, objective: Array, start_objective: Array, units: Units) -> Array:
    """Whether x or f has gone so far that the start is lost in its rounding."""
    fallen = eps(x) * (start_objective - objective) > units.objective
    return fallen | xp.any(eps(x) * xp.abs(x) > units.typical)


def has_grown(before: Array, after: Array, units: Units) -> Array:
    """Whether some variable is far beyond its typical size and has doubled, as happens where the
    infimum is not attained."""
    least = xp.maximum(2 * xp.abs(before), _FAR * units.typical)
    return xp.any(xp.abs(after) > least)
