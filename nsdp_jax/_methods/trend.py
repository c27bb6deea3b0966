"""Noticing, over the outer steps, that a solve is going nowhere or to infinity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.assessment import Assessment
from .._model.merit import Point
from .._model.scaling import Units
from .._numerics.arrays import eps
from .outer.base import SETTLED, Ending, Progress

# The objective has not settled if the trust region is smaller than this, as it becomes at a kink.
_HEALTHY_RADIUS = 1e-3
# A quantity has not changed unless it did so by this share.
_CHANGE = 0.01
# A variable past this multiple of its typical size that keeps growing is on its way to infinity.
_FAR = 10.0
# Outer steps in a row that make a trend; and that prove a lack of progress, for which the penalty
# has then grown a millionfold.
_STREAK, _PATIENCE = 3, 10


class Trend(NamedTuple):
    """As of the last outer step. The counts are of outer steps in a row."""

    record: Array  # each variable's greatest size so far
    streak: Array  # at which it grew
    base: Array  # and its size before them
    objective: Array
    errors: Array  # the least scaled violation so far, the unscaled violation, and the gap
    futile: Array  # at which each of the two violations did not fall
    idle: Array  # that were slow or stuck, or feasible with a gap that did not fall
    settled_at: Array  # the objective when it last settled; NaN if it has not

    @classmethod
    def start(cls, x: Array) -> "Trend":
        size, inf, none = jnp.abs(x), jnp.full(3, jnp.inf, x.dtype), jnp.zeros(x.shape, int)
        return cls(size, none, size, inf[0], inf, jnp.zeros(2, int), none[0], jnp.nan * inf[0])

    @property
    def growing(self) -> Array:
        """Whether some variable looks to be on its way to infinity."""
        return jnp.any(
            (self.streak >= _STREAK) | ((self.streak > 0) & (self.record > 2 * self.base))
        )

    @property
    def infeasible(self) -> Array:
        """The violation is at a local minimum, or falls only as the constraints' terms grow."""
        return jnp.all(self.futile >= _PATIENCE) | (self.futile[0] >= 2 * _PATIENCE)

    def settled(self, objective: Array, found: Assessment) -> Array:
        return jnp.abs(objective - self.settled_at) <= _PATIENCE * SETTLED * found.scales.gap

    def stalled(self, found: Assessment) -> Array:
        return self.idle >= jnp.where(self.settled(found.objective, found), _STREAK, 2 * _PATIENCE)

    def updated(
        self, found: Assessment, progress: Progress, ending: Array, units: Units
    ) -> "Trend":
        size, scale = jnp.abs(found.x), found.scales.gap
        grew = (size > (1 + _CHANGE) * self.record) & (size > _FAR * units.typical)
        errors = jnp.append(found.violation, found.gap)
        fell = errors < (1 - _CHANGE) * self.errors
        record = jnp.where(found.feasible, jnp.inf, jnp.minimum(errors[0], self.errors[0]))
        change = jnp.abs(found.objective - self.objective)
        still = change <= SETTLED * scale
        idle = (ending != Ending.SOLVED) | (found.feasible & ~fell[2] & (errors[2] > 0))
        settled = found.sharp_feasible & (found.gap <= SETTLED * scale) & still
        settled &= (ending != Ending.STUCK) & (progress.radius > _HEALTHY_RADIUS)
        return Trend(
            record=jnp.maximum(self.record, size),
            streak=jnp.where(grew, self.streak + 1, 0),
            base=jnp.where(grew, self.base, size),
            objective=found.objective,
            errors=errors.at[0].set(record),
            futile=jnp.where(found.feasible | fell[:2], 0, self.futile + 1),
            idle=jnp.where(idle & still, self.idle + 1, 0),
            settled_at=jnp.where(settled, found.objective, self.settled_at),
        )


def has_diverged(point: Point, start_objective: Array, units: Units) -> Array:
    """Whether x or f has gone so far that the start is lost in its rounding."""
    fallen = eps(point.x) * (start_objective - point.objective) > units.objective
    return fallen | jnp.any(eps(point.x) * jnp.abs(point.x) > units.typical)
