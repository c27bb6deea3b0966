"""What the loop asks of an inner method."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from .._subproblem import Point, Weights


class Request(NamedTuple):
    """What the model about to be built is for."""

    radius: Array
    units: Array  # each variable's size
    moved: Array  # the length of the step that led here; 0 if x did not move
    damping: Array  # added to the Hessian's diagonal for the step
    springs: Array | None  # a dense model is of the merit plus sum(springs x^2) / 2
    check: Array  # whether to test the two conditions below
    shift: Array  # Hessian + diag(shift) must be positive definite
    gain: Array  # and a Newton step must promise no more than this


class Verdict(NamedTuple):
    """What building a model found, and cost."""

    second_order: Array  # meaningful only if a check was requested
    products: Array
    decompositions: Array | int = 0


class Step(NamedTuple):
    direction: Array
    predicted: Array  # the decrease the model promises
    length: Array  # in the trust region's norm
    at_edge: Array


class Inner(Protocol):
    """A model of the merit function, built at each new point, and steps from it."""

    @property
    def dense(self) -> bool:
        """Whether the model holds the Hessian, so that a second-order check is free."""

    @property
    def second_order(self) -> bool:
        """Whether the model predicts its decrease and can check curvature."""

    def init(self, point: Point) -> Any:
        """A model of the right shapes."""

    def build(
        self, model: Any, weights: Weights, point: Point, request: Request
    ) -> tuple[Any, Verdict]:
        """The model at `point`."""

    def propose(self, model: Any, radius: Array) -> Step:
        """A step no longer than `radius`."""
