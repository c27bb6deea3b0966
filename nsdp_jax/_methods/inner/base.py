"""What the loop asks of an inner method."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from ..._model.cones import Cones
from ..._model.newton import QuadraticModel
from ..._model.oracle import Evaluation
from ..._steps.base import TrustRegionStep


class StepRequest(NamedTuple):
    radius: Array
    sizes: Array  # the size of each variable
    proximal: Array  # added to the Hessian's diagonal
    check: Array  # whether to test that the Hessian is then positive definite
    allowed_reduction: Array  # the most that a Newton step may predict, for that test to pass


class StepProposal(NamedTuple):
    step: TrustRegionStep
    second_order: Array  # the test of curvature was requested, and passed
    # The step's change in the rotated constraints, if there are dual estimates.
    change: Cones | None = None
    correction: Cones | None = None  # Mehrotra's correction to the multipliers' step
    correct: Callable[[Array], Array] | None = None  # adds a second-order correction to a step


class Inner(Protocol):
    @property
    def second_order(self) -> bool:
        """Whether the inner method predicts its reduction and can test the curvature."""

    def init(self, at: Evaluation) -> Any:
        """The state that the method carries from step to step."""

    def propose(
        self, memory: Any, model: QuadraticModel, request: StepRequest
    ) -> tuple[StepProposal, Any]:
        """A step no longer than the radius."""
