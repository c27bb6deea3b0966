"""What the loop asks of an outer method."""

import enum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..._model.assessment import Assessment
from ..._model.cones import Cones
from ..._model.merit import Duals, Point, Weights
from ..._numerics.arrays import eps

# The objective has settled when the gap, and its change over an outer step, are this share of it.
SETTLED = 1e-4


class Ending(enum.IntEnum):
    """How a subproblem ended."""

    NOT_YET = 0
    SOLVED = 1
    SLOW = 2  # many steps gained little
    STUCK = 3  # the radius collapsed
    RUNAWAY = 4  # the objective is winning against the constraints


def first_ending(conditions: dict[Ending, Array]) -> Array:
    ending = jnp.array(Ending.NOT_YET.value)
    for member, condition in reversed(conditions.items()):
        ending = jnp.where(condition, member.value, ending)
    return ending


class Progress(NamedTuple):
    """How the inner steps are going."""

    radius: Array
    steps: Array  # in this subproblem
    share: Array  # the lesser of the shares taken of the last primal and dual steps
    at_edge: Array
    promise: Array  # what its model predicted for the whole of it
    gap: Array  # `Model.gap` before it
    decrease: Array  # what it achieved
    checked: Array  # there was no step, for the point passed the second-order check

    @property
    def stuck(self) -> Array:
        return self.radius < eps(self.radius) ** 0.5

    def renewed(self, ending: Array) -> "Progress":
        """New weights make a new function, so a radius that the old one shrank is raised."""
        radius = jnp.maximum(self.radius * (ending != Ending.RUNAWAY), 0.25)
        return self._replace(radius=radius, steps=0 * self.steps)


class Subproblem(NamedTuple):
    """A merit function, a point on it, and what the outer method remembers."""

    weights: Weights
    point: Point
    duals: Duals | None  # estimates that are carried along with x, if there are any
    limit: Array  # on `Point.violation` at a trial point
    memory: Any

    def is_running_away(self, eq_sizes: Array) -> Array:
        return self.point.violation(eq_sizes) > self.limit / 2


class Warm(NamedTuple):
    """What is known at a start that is near a solution."""

    multipliers: Cones  # zero if unknown
    penalty: Array  # the last `Weights.mu`, if the same method made it; else 0
    near: Array | bool  # if not, the rest means nothing
    exact: Array | bool  # the point already meets the first-order conditions


class Outer(Protocol):
    def start(self, x: Array, warm: Warm) -> Subproblem:
        """The first subproblem."""

    def curvature_test(self, problem: Subproblem, gradient: Array) -> tuple[Array, Array] | None:
        """Whether to check the point, and the shift for it, if the method makes its own checks."""

    def observe(self, problem: Subproblem, progress: Progress) -> tuple[Subproblem, Array]:
        """Called after every step. Gives an `Ending`."""

    def is_final(self, problem: Subproblem, found: Assessment) -> Array:
        """Whether this subproblem is close enough to the problem to finish on."""

    def update(
        self, problem: Subproblem, progress: Progress, ending: Array, found: Assessment
    ) -> tuple[Subproblem, Array]:
        """The next subproblem, and whether the weights can go no further."""

    def report(self, problem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        """The history's `epsilon` and `penalty`."""


def violation_limit(point: Point, eq_sizes: Array, least: Array) -> Array:
    """Past half of this the iterates are running away, and no step may pass the whole."""
    return 4 * jnp.maximum(point.violation(eq_sizes), least)
