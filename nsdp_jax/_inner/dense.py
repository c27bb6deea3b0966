"""Trust-region steps from the whole Hessian, in a metric that follows the constraints."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._cones import Cones
from .._curvature import gram, lagrangian_hessian, packed_jacobian
from .._linalg import diagonal, eps, generalised_eigh, is_positive_definite, norm, outer, tiny
from .._program import Program
from .._subproblem import Point, Weights, penalty_curvature
from .base import Request, Step, Verdict
from .bend import Bend
from .exact import solve_diagonal
from .subspace import reduce

# In a linear objective only the constraints limit a step, so variables' sizes count for little.
# With nonlinear constraints they get the second weight, which slows a drift towards infinity.
_LINEAR_SIZE_WEIGHT, _DRIFT_WEIGHT = 1e-2, 0.2
# The share of an equation's weight in the penalty that goes into the metric.
_EQ_SHARE = 0.1
# From this many variables, steps are sought in a subspace until the finish. Its least shift is the
# second number times mu.
_SUBSPACE_SIZE, _LEAST_SHIFT = 20, 1e-4


class Model(NamedTuple):
    curvatures: Array
    directions: Array  # columns of unit length in the metric
    gradient: Array  # along each direction
    bend: Bend | None  # for nonlinear constraints


class Dense(eqx.Module):
    """With `shaped`, a step's length is the relative change it makes in G.

    That length is the same in any variables and under any congruence of G. Without it, every
    step is exact.
    """

    program: Program
    shaped: bool
    derivatives: Callable[[Array, Cones], tuple[Cones, Array]]  # the Jacobian, and the Hessian of L
    dense: ClassVar[bool] = True
    second_order: ClassVar[bool] = True

    def __init__(self, program: Program, x: Array, shaped: bool) -> None:
        self.program, self.shaped = program, shaped
        both = lambda x, duals: (program.jacobian(x), lagrangian_hessian(program, x, duals))
        self.derivatives = program.hoist(both, x, program.zeros())

    def init(self, point: Point) -> Model:
        vector = jnp.zeros_like(point.x)
        bends = self.shaped and not self.program.affine_constraints
        return Model(
            vector, outer(vector), vector, Bend.none(vector, point.values) if bends else None
        )

    def build(
        self, model: Model, weights: Weights, point: Point, request: Request
    ) -> tuple[Model, Verdict]:
        program, x = self.program, point.x
        jacobian, hessian = self.derivatives(x, point.multipliers)
        packed = packed_jacobian(jacobian, point.basis)
        hessian += gram(packed, penalty_curvature(weights, point))

        sizes = 1 / request.units**2
        metric = jnp.diag(sizes)
        if self.shaped:
            # Against the slack where there is one, else against the width of the penalty's wall.
            inverse_slacks = tuple(outer(1 / jnp.maximum(1, 1 - e)) for e in point.excess)
            relative = Cones(_EQ_SHARE * weights.eq_weight / weights.mu, inverse_slacks)
            metric = gram(packed, relative)
            if model.bend is not None:
                bend = model.bend.updated(jacobian, point.basis, relative, request.moved)
                model = model._replace(bend=bend)
                metric += bend.form
            if program.affine_objective:
                sizes *= _LINEAR_SIZE_WEIGHT if program.linear else _DRIFT_WEIGHT
            metric += jnp.diag(sizes + 10 * x.size * eps(x) * diagonal(metric))

        # A variable that nothing moves stays exactly where it is, and gathers no rounding.
        coupled = jnp.any(((hessian != 0) | (metric != 0)) & ~jnp.eye(x.size, dtype=bool), axis=1)
        movable = coupled | (point.gradient != 0) | (diagonal(hessian) < 0)
        gradient, curved = point.gradient, hessian
        if request.springs is not None:
            gradient += movable * request.springs * x
            curved += jnp.diag(request.springs)
        curvatures, directions, exact = self._diagonalise(
            model, curved, metric, gradient, weights.mu, request
        )
        directions *= movable[:, None]
        gradient = gradient @ directions
        rounding = 10 * x.size**0.5 * eps(x) * jnp.abs(diagonal(hessian))
        shifted = lambda: is_positive_definite(hessian + jnp.diag(request.shift + rounding))
        convex = lax.cond(request.check, shifted, lambda: jnp.array(False))
        # Each direction's best gain within unit length.
        gain = jnp.sum(gradient**2 / (jnp.abs(curvatures) + jnp.abs(gradient) + tiny(x))) / 2
        model = model._replace(curvatures=curvatures, directions=directions, gradient=gradient)
        return model, Verdict(convex & (gain <= request.gain), jnp.array(x.size), exact)

    def _diagonalise(
        self,
        last: Model,
        hessian: Array,
        metric: Array,
        gradient: Array,
        mu: Array,
        request: Request,
    ) -> tuple[Array, Array, Array | bool]:
        """Curvatures, their directions, and whether those span the whole space."""
        exactly = lambda: generalised_eigh(hessian + jnp.diag(request.damping), metric)
        if not self.shaped or gradient.size < _SUBSPACE_SIZE:
            return *exactly(), True
        # About the shift with which the last model's step would fit the present radius.
        shift = jnp.max(jnp.abs(last.gradient) / request.radius - last.curvatures, initial=0)
        few = reduce(hessian, metric, gradient, last.directions[:, 0], shift, _LEAST_SHIFT * mu)
        exact = request.check | jnp.any(request.damping > 0) | ~few.found
        curvatures, directions = lax.cond(exact, exactly, lambda: (few.curvatures, few.directions))
        return curvatures, directions, exact

    def propose(self, model: Model, radius: Array) -> Step:
        h = solve_diagonal(model.curvatures, model.gradient, radius)
        predicted = -jnp.sum((model.gradient + model.curvatures * h / 2) * h)
        return Step(model.directions @ h, predicted, norm(h), norm(h) > 0.9 * radius)
