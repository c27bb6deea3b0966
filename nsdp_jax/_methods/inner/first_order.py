"""Steps from an optax optimiser."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..._model.merit import Point, Slope, Weights, merit
from ..._model.newton import Model
from ..._model.oracle import Evaluation, Oracle
from ..._model.program import Program
from ..._numerics.backend import xp
from ..._numerics.control import select, typed_as
from ..._steps.base import Step
from .base import Proposal, Request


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
) -> tuple[Array, optax.OptState]:
    oracle = Oracle(program)
    point_of = lambda at: Point.of(at, weights.congruence, weights.shift)
    value_at = lambda at: jnp.where(at.is_finite, merit(weights, point_of(at)), jnp.nan)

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
    return jnp.asarray(update), typed_as(state, memory)


@dataclasses.dataclass(frozen=True)
class FirstOrder:
    """The optimiser acts on the flat vector of variables, in the user's units.

    Its steps are taken whether or not they descend, and shortened only where the merit is infinite.
    """

    oracle: Oracle
    optimiser: optax.GradientTransformation
    second_order: ClassVar[bool] = False

    def init(self, at: Evaluation) -> optax.OptState:
        return self.oracle.functions.apply(_init, self.optimiser, at.x)

    def propose(
        self, memory: optax.OptState, model: Model, request: Request
    ) -> tuple[Proposal, optax.OptState]:
        weights, x = model.weights, model.point.at.x
        operands = memory, weights, x, merit(weights, model.point), model.gradient
        update, state = self.oracle.functions.apply(_update, self.optimiser, *operands)
        zero = xp.zeros((), x.dtype)
        step = Step(update, zero, zero, zero + 1, xp.array(False), xp.array(0))
        return Proposal(step, request.check), select(request.check, memory, state)
