"""Trust-region steps from Hessian products alone."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._curvature import preconditioner, response
from .._krylov import Descent, truncated_cg
from .._linalg import eps, generic, norm, select, tiny
from .._program import Program
from .._subproblem import Point, Weights, penalty_curvature
from .base import Request, Step, Verdict

# The share of the gradient that a step may leave. Looser steps cost more eigendecompositions.
_FORCING = 0.01
# Past this many products, a new eigendecomposition does more good than another product.
_PRODUCT_LIMIT = 400
# Conjugate gradients cannot shrink the part of a residual that lies along negative curvature.
# A random one has about 1 / sqrt(n) there, so shrinking it this far below that rules it out.
_CHECK_MARGIN = 0.01


class Model(NamedTuple):
    descent: Descent
    length: Array


class MatrixFree(eqx.Module):
    """Steihaug's method with a diagonal preconditioner. A rejected step is shortened.

    The curvature check runs the same Lanczos process from a random vector.
    """

    program: Program
    dense: ClassVar[bool] = False
    second_order: ClassVar[bool] = True

    def init(self, point: Point) -> Model:
        zero = jnp.zeros((), point.x.dtype)
        descent = Descent(jnp.zeros_like(point.x), zero, zero, jnp.array(False), jnp.array(0))
        return Model(descent, zero)

    def build(
        self, model: Model, weights: Weights, point: Point, request: Request
    ) -> tuple[Model, Verdict]:
        program, x, check = self.program, point.x, request.check
        push, pull = program.linearise(x)
        lagrangian = program.hessian_product(x, point.multipliers)
        curvature = penalty_curvature(weights, point)
        respond = response(point.basis, curvature)

        noise = generic(x.shape, x.dtype)
        # Radii are root mean squares, so that 1 lets every variable change by its size.
        units = request.units * x.size**0.5
        diagonal = preconditioner(lagrangian, pull, point.basis, curvature, units) + request.shift
        shift = jnp.where(check, request.shift + 100 * eps(x) * diagonal, request.damping)

        descent, last, last_bend = truncated_cg(
            lambda h: lagrangian(h) + pull(respond(push(h))) + shift * h,
            jnp.where(check, noise * jnp.sqrt(diagonal), point.gradient),
            diagonal,
            tolerance=jnp.where(check, _CHECK_MARGIN / x.size**0.5, _FORCING),
            # A linear problem has no negative curvature to look for.
            limit=jnp.where(check & program.linear, 0, min(_PRODUCT_LIMIT, 5 * x.size)),
            units=units,
            radius=jnp.where(check, jnp.inf, request.radius),
        )
        factor = request.radius / (norm(last / units) + tiny(x))
        factor *= jnp.where(jnp.sum(point.gradient * last) > 0, -1, 1)
        escape = descent._replace(
            step=factor * last,
            slope=factor * jnp.sum(point.gradient * last),
            bend=factor**2 * (last_bend - jnp.sum(shift * last * last)),
        )
        descent = select(check, escape, descent)
        verdict = Verdict(~descent.at_edge, descent.products + 1)
        return Model(descent, norm(descent.step / units)), verdict

    def propose(self, model: Model, radius: Array) -> Step:
        descent = model.descent
        share = jnp.where(model.length > radius, radius / model.length, 1)
        predicted = -share * (descent.slope + share * descent.bend / 2)
        at_edge = descent.at_edge | (share < 1)
        return Step(share * descent.step, predicted, share * model.length, at_edge)
