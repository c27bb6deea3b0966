"""Steps from an optax optimiser."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..._model.merit import MeritPoint, Slope, Weights, merit
from ..._model.newton import QuadraticModel
from ..._model.oracle import Evaluation, Oracle
from ..._model.program import Program
from ..._numerics.backend import xp
from ..._numerics.control import select, typed_as
from ..._steps.base import TrustRegionStep
from .base import StepProposal, StepRequest

# Steps are assessed in windows of this many. If the merit fell by less than this fraction of the
# linear prediction, all later steps are halved. They are never doubled again, since that made the
# iterates leave the feasible set.
_WINDOW, _POOR = 20, 0.25


class OptaxMemory(NamedTuple):
    optimiser: optax.OptState
    scale: Array  # the factor on the optimiser's steps
    x: Array  # x before the last step
    gradient: Array  # the merit's gradient before the last step
    # The sums of -gradient . step over this window, with the gradients before and after each step.
    falls: Array
    steps: Array

    def observed(self, x: Array, gradient: Array) -> "OptaxMemory":
        """The memory after a step. With a fixed step size, the iterates end up oscillating across
        the boundary, where the penalty's curvature is large. The slopes before and after a step
        then cancel."""
        step = x - self.x
        falls = self.falls - xp.stack([self.gradient @ step, gradient @ step])
        over, poor = (self.steps + 1) % _WINDOW == 0, xp.mean(falls) < _POOR * xp.abs(falls[0])
        scale = xp.where(over & poor, self.scale / 2, self.scale)
        return OptaxMemory(self.optimiser, scale, x, gradient, falls * ~over, self.steps + 1)


def _init(_: Program, optimiser: Any, x: Array) -> optax.OptState:
    state = optimiser.init(x)
    return typed_as(state, state)


def _update(
    program: Program,
    optimiser: Any,
    memory: Any,
    weights: Weights,
    x: Array,
    value: Array,
    gradient: Array,
) -> tuple[Array, optax.OptState, Array]:
    """The step, the next state, and whether the optimiser searches along its steps itself."""
    oracle, searches = Oracle(program).within(x), []
    point_of = lambda at: MeritPoint.of(at, weights.congruence, weights.shift)

    def value_at(at: Evaluation) -> Array:
        searches.append(True)
        return jnp.where(at.is_finite, merit(weights, point_of(at)), jnp.nan)

    @jax.custom_jvp
    def value_fn(x: Array) -> Array:
        return value_at(oracle.evaluate(x))

    @value_fn.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        at = oracle.at(primals[0])
        return value_at(at), Slope.of(oracle, weights, point_of(at)).gradient @ tangents[0]

    # The keyword arguments serve optimisers with a line search, such as L-BFGS.
    known = {"value": value, "grad": gradient, "value_fn": value_fn}
    update, state = optax.with_extra_args_support(optimiser).update(gradient, memory, x, **known)
    return jnp.asarray(update), typed_as(state, memory), jnp.array(any(searches))


@dataclasses.dataclass(frozen=True)
class FirstOrder:
    """The optimiser acts on the flat vector of variables, in the user's units.

    Its steps are taken whether or not they descend, but are scaled down while they do not.
    """

    oracle: Oracle
    optimiser: optax.GradientTransformation
    second_order: ClassVar[bool] = False

    def init(self, at: Evaluation) -> OptaxMemory:
        state = self.oracle.functions.apply(_init, self.optimiser, at.x)
        zeros = xp.zeros(2, at.x.dtype)
        return OptaxMemory(state, 1 + zeros[0], at.x, xp.zeros_like(at.x), zeros, xp.array(0))

    def propose(
        self, memory: OptaxMemory, model: QuadraticModel, request: StepRequest
    ) -> tuple[StepProposal, OptaxMemory]:
        weights, x = model.weights, model.point.at.x
        operands = memory.optimiser, weights, x, merit(weights, model.point), model.gradient
        update, state, searches = self.oracle.functions.apply(_update, self.optimiser, *operands)
        following = memory.observed(x, model.gradient)._replace(optimiser=state)
        zero = xp.zeros((), x.dtype)
        step = TrustRegionStep(
            xp.where(xp.asarray(searches), 1, following.scale) * xp.asarray(update, x.dtype),
            zero,
            zero,
            zero + 1,
            xp.array(False),
            xp.array(0),
        )
        return StepProposal(step, request.check), select(request.check, memory, following)
