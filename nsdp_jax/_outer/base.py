"""What the loop asks of an outer method."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import optax
from jax import Array

from .._cones import Cones
from .._inner.trust_region import TrustRegion
from .._scaling import Scales
from .._subproblem import Point, Reweighting, Weights
from .assessment import Assessment

# Attempts that start again: from the best feasible point, when the solve has lost ground; and
# from x0 with no regard for the objective.
FROM_BEST, FEASIBILITY_ONLY = -1, -2


class Frame(NamedTuple):
    """The multipliers at the end of a solve, in the form a warm start needs."""

    mu: Array
    basis: tuple[Array, ...]
    excess: tuple[Array, ...]
    y: Array
    usable: Array


class Progress(NamedTuple):
    """How the inner steps are going."""

    accepted: Array  # the last step was
    at_edge: Array  # it was as long as the radius allowed
    widened: Array  # and the radius is now longer
    remaining: Array  # about what one more Newton step would gain
    radius: Array
    steps: Array  # since the last outer step
    gain: Array  # the decrease in merit since then
    checked: Array  # the point has passed the second-order check
    broken: Array  # the model gave a step that is not finite

    def renewed(self, radius: Array) -> "Progress":
        """At the start of another inner solve."""
        return self._replace(radius=radius, steps=0 * self.steps, gain=jnp.zeros_like(self.gain))


class Signals(NamedTuple):
    """An outer method's reading of the inner steps."""

    due: Array  # assess the point and, unless it is nearly optimal, change the weights
    converged: Array
    runaway: Array
    minor: Array  # the change that is due is too small to count as an outer step
    lost: Array  # this attempt has had its time to find a feasible point
    check: Array  # test the point's curvature before another step
    final: Array  # that test is strict enough for success


class Decision(NamedTuple):
    memory: Any
    change: Reweighting
    stride: Array | float  # the share of the first step to take, if that is a predictor
    restart: Array  # go back to `restart_at`
    restart_at: Array
    exhausted: Array  # the weights can go no further


class Outer(Protocol):
    """An outer method, set up for one problem."""

    @property
    def scheme(self) -> str:
        """Solutions of the same scheme can hand each other their `Frame`."""

    @property
    def polish_steps(self) -> int:
        """Steps allowed, after the scaled test is met, to meet the unscaled one too."""

    @property
    def attempts(self) -> int:
        """How many ways `start` has to look for a feasible point."""

    def start(self, x: Array, rows: Cones, attempt: Array) -> tuple[Weights, Any]:
        """Weights for the first evaluation, and the method's memory."""

    def admissible(self, memory: Any, trial: Point) -> Array:
        """Whether an inner step may go to `trial`."""

    def tether(self, weights: Weights, scales: Scales, steps: Array) -> Array | None:
        """The strength of the pull in `_tether`, or None if there is never any."""

    def curvature_shift(self, memory: Any, scales: Scales, units: Array) -> tuple[Array, Array]:
        """The shift and the gain for the second-order check."""

    def read(
        self, memory: Any, weights: Weights, point: Point, progress: Progress, scales: Scales
    ) -> Signals:
        """Called after every inner step."""

    def decide(
        self,
        memory: Any,
        weights: Weights,
        point: Point,
        progress: Progress,
        signals: Signals,
        found: Assessment,
    ) -> tuple[Point, Decision]:
        """New weights, and the point whose eigenbasis they are given in."""

    def report(self, memory: Any, weights: Weights, point: Point) -> tuple[Array, Array]:
        """The history's `epsilon` and `penalty`."""


def check_settings(tol: Any, inner: Any) -> None:
    """Refuse settings that every outer method would choke on."""
    if tol is not None and not 0 < tol < 1:
        raise ValueError(f"`tol` must lie between 0 and 1, but is {tol}.")
    if not isinstance(inner, TrustRegion | optax.GradientTransformation):
        raise TypeError(
            "`inner` must be `TrustRegion()` or an optax optimiser, as `optax.adam(1e-2)`."
        )
