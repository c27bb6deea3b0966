"""Steps from an optax optimiser."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._program import Program
from .._subproblem import Point, Weights, evaluate
from .base import Request, Step, Verdict


class Model(NamedTuple):
    state: optax.OptState
    update: Array


class FirstOrder(eqx.Module):
    """The optimiser acts on the flat vector of variables, in the user's units.

    Its steps are taken whether or not they descend. The radius is the share of a step that is
    tried, and falls below 1 only after a point where a function is not finite.
    """

    program: Program
    optimiser: optax.GradientTransformation
    dense: ClassVar[bool] = False
    second_order: ClassVar[bool] = False

    def init(self, point: Point) -> Model:
        return Model(self.optimiser.init(point.x), jnp.zeros_like(point.x))

    def build(
        self, model: Model, weights: Weights, point: Point, request: Request
    ) -> tuple[Model, Verdict]:
        @jax.custom_jvp
        def merit(x: Array) -> Array:
            return evaluate(self.program, weights, x).merit

        @merit.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            trial = evaluate(self.program, weights, primals[0])
            return trial.merit, trial.gradient @ tangents[0]

        # The keyword arguments serve optimisers with a line search, such as L-BFGS.
        update, state = optax.with_extra_args_support(self.optimiser).update(
            point.gradient,
            model.state,
            point.x,
            value=point.merit,
            grad=point.gradient,
            value_fn=merit,
        )
        state = jax.tree.map(
            lambda new, old: jnp.asarray(new, jnp.result_type(old)), state, model.state
        )
        return Model(state, jnp.asarray(update)), Verdict(jnp.array(True), jnp.array(0))

    def propose(self, model: Model, radius: Array) -> Step:
        share = jnp.minimum(radius, 1)
        return Step(share * model.update, jnp.zeros_like(share), share, radius < 1)
