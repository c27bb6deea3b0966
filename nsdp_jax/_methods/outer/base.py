"""What the loop asks of an outer method."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from ..._judge.first_order import Assessment
from ..._model.cones import Cones
from ..._model.merit import Duals, MeritPoint, Weights
from ..._model.structure import Structure
from ..._numerics.arrays import eps
from ..._numerics.backend import working_dtype, xp

# f counts as unchanged if it changes by less than this fraction of its size.
SETTLED = 1e-4
# A new subproblem starts with at least this radius.
_LEAST_FIRST_RADIUS = 0.25


class Exit:
    """How a subproblem ended."""

    NOT_YET = 0
    SOLVED = 1
    SLOW = 2  # many steps lowered the merit only a little
    STUCK = 3  # the trust region's radius is below sqrt(eps)
    DIVERGED = 4  # the violation has passed half its limit


class Progress(NamedTuple):
    """The state of the inner iteration. All fields but the first two describe its last step."""

    radius: Array
    steps: Array  # the number of steps in this subproblem
    step_length: Array  # the lesser of the primal and the dual step length; 0 if the step failed
    on_boundary: Array  # whether the last step reached the trust region's boundary
    predicted_reduction: Array  # the model's reduction for the whole step
    complementarity: Array  # `QuadraticModel.complementarity` before the last step
    reduction: Array  # the last step's reduction of the merit
    checked: Array  # no step was taken, because the point passed the second-order test

    @classmethod
    def start(cls, x: Array, radius: float) -> "Progress":
        zero, no = xp.zeros((), x.dtype), xp.array(False)
        return cls(zero + radius, xp.array(0), zero, no, zero, zero, zero, no)

    @property
    def is_stuck(self) -> Array:
        return self.radius < eps(self.radius) ** 0.5

    def renewed(self, exit: Array) -> "Progress":
        """The state for a new subproblem. Its merit is another function, so a small radius is
        raised."""
        radius = xp.maximum(self.radius * (exit != Exit.DIVERGED), _LEAST_FIRST_RADIUS)
        return self._replace(radius=radius, steps=0 * self.steps)


class Subproblem(NamedTuple):
    """A merit function, a point on it, and what the outer method remembers."""

    weights: Weights
    point: MeritPoint
    duals: Duals | None  # estimates that are carried along with x, if there are any
    limit: Array  # the greatest `MeritPoint.violation` that a trial point may have
    memory: Any

    def is_diverging(self, eq_sizes: Array) -> Array:
        return self.point.violation(eq_sizes) > self.limit / 2


class WarmStart(NamedTuple):
    """What is known at a start that is near a solution."""

    multipliers: Cones  # zero if unknown
    factor: Array  # the last `Weights.factor`, if the same method made it; else 0
    near: Array | bool  # whether the other fields are valid
    exact: Array | bool  # the point already meets the first-order conditions

    @classmethod
    def cold(cls, structure: Structure) -> "WarmStart":
        return cls(structure.zeros(), xp.zeros((), working_dtype()), False, False)

    def only_if(self, wanted: Array) -> "WarmStart":
        kept = lambda a: xp.where(wanted, a, 0)
        return WarmStart(
            self.multipliers.map(kept), kept(self.factor), self.near & wanted, self.exact & wanted
        )


class Outer(Protocol):
    @property
    def first_radius(self) -> float:
        """The first radius of the trust region."""

    def start(self, warm: WarmStart) -> Subproblem:
        """The first subproblem."""

    def curvature_test(self, subproblem: Subproblem, gradient: Array) -> tuple[Array, Array] | None:
        """Whether to check the point, and the shift for it, if the method makes its own checks."""

    def observe(self, subproblem: Subproblem, progress: Progress) -> tuple[Subproblem, Array]:
        """Update the method's memory after a step, and say with an `Exit` whether the subproblem
        has ended."""

    def is_final(self, subproblem: Subproblem, found: Assessment) -> Array:
        """Whether this subproblem is close enough to the problem to finish on."""

    def update(
        self, subproblem: Subproblem, progress: Progress, exit: Array, found: Assessment
    ) -> tuple[Subproblem, Array]:
        """The next subproblem, and whether the weights can go no further."""

    def report(self, subproblem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        """The history's `epsilon` and `penalty`."""


def violation_limit(point: MeritPoint, eq_sizes: Array, least: Array) -> Array:
    """The limit theta_max on the violation (Waechter and Biegler, 2006). No step may pass it, and a
    subproblem counts as diverging past its half."""
    return 4 * xp.maximum(point.violation(eq_sizes), least)
