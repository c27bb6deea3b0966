"""Steps from an optax optimiser."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..._model.merit import evaluate, merit, merit_gradient
from ..._model.newton import Model
from ..._numerics.arrays import select
from ..._numerics.transforms import typed_as
from ..._steps.base import Step
from .base import Proposal, Request


class FirstOrder(eqx.Module):
    """The optimiser acts on the flat vector of variables, in the user's units.

    Its steps are taken whether or not they descend, and shortened only where the merit is infinite.
    """

    optimiser: optax.GradientTransformation
    second_order: ClassVar[bool] = False

    def init(self, x: Array) -> optax.OptState:
        return self.optimiser.init(x)

    def propose(
        self, memory: optax.OptState, model: Model, request: Request
    ) -> tuple[Proposal, optax.OptState]:
        program, weights, x = model.program, model.weights, model.point.x
        at = lambda x: evaluate(program, weights.congruence, weights.shift, x)

        @jax.custom_jvp
        def value(x: Array) -> Array:
            return merit(weights, at(x))

        @value.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            point = at(primals[0])
            return merit(weights, point), merit_gradient(program, weights, point) @ tangents[0]

        # The keyword arguments serve optimisers with a line search, such as L-BFGS.
        known = {"value": merit(weights, model.point), "grad": model.gradient, "value_fn": value}
        optimiser = optax.with_extra_args_support(self.optimiser)
        update, state = optimiser.update(model.gradient, memory, x, **known)
        zero = jnp.zeros((), x.dtype)
        step = Step(jnp.asarray(update), zero, zero, zero + 1, jnp.array(False), jnp.array(0))
        return Proposal(step, request.check), select(request.check, memory, typed_as(state, memory))
