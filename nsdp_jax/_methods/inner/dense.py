"""Steps from the whole Hessian, in a metric that follows the constraints."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._model.cones import inner_product
from ..._model.costs import sparsity_may_pay
from ..._model.curvature import lagrangian_hessian
from ..._model.newton import Model
from ..._model.program import Program
from ..._numerics.arrays import diagonal, eps, outer, roundoff, tiny
from ..._numerics.probes import generic, probes
from ..._steps.base import ACCEPT
from ..._steps.dense import Search, more_sorensen
from .base import Proposal, Request
from .linearisation import Fixed, Linearisation, find_fixed, linearise

# The weight in the metric of the constraints' curvature, and the share of it that each step renews.
_CURVATURE_WEIGHT, _RENEWAL = 4.0, 0.2
# Random multipliers along which that curvature is sampled at each step.
_SAMPLES = 8
# Second-order corrections that bring a trial step back to curved equations.
_CORRECTIONS = 3


class Curving(NamedTuple):
    """How fast the constraints' Jacobian has been changing, as a quadratic form.

    It stops steps whose first-order effects cancel while the second-order ones do not.
    """

    form: Array
    x: Array  # where the last step began
    seed: Array


class Memory(NamedTuple):
    shift: Array
    softest: Array
    fixed: Fixed | None
    curving: Curving | None


class Dense(eqx.Module):
    """With dual estimates, a step's length is the relative change that it makes in G.

    That is Dikin's norm, which is the same in any variables and under any congruence of G.
    """

    program: Program
    primal_dual: bool
    second_order: ClassVar[bool] = True

    @property
    def _sparse(self) -> bool:
        return self.primal_dual and sparsity_may_pay(self.program)

    def init(self, x: Array) -> Memory:
        zeros, curving = jnp.zeros_like(x), None
        if self.primal_dual and not self.program.affine_constraints:
            curving = Curving(outer(zeros), x, jnp.array(0))
        fixed = find_fixed(self.program, x, self._sparse)
        return Memory(jnp.zeros((), x.dtype), zeros, fixed, curving)

    def propose(self, memory: Memory, model: Model, request: Request) -> tuple[Proposal, Memory]:
        program, x, local = (
            self.program,
            model.point.x,
            linearise(model, memory.fixed, self._sparse),
        )
        own, rows = lagrangian_hessian(program, x, model.multipliers), local.equations
        hessian = own + local.cones + (rows * model.weights.eq_weight) @ rows.T
        added = jnp.diag(model.stiffness + request.proximal)

        metric, unit = jnp.diag(request.sizes**-2) / x.size**0.5, model.gap
        if self.primal_dual:
            metric += 2 * local.cones / model.gap
        else:
            unit = jnp.max(
                jnp.abs(model.gradient) * request.sizes + request.proximal / diagonal(metric)
            )
        curving = memory.curving and _updated(memory.curving, model, metric)
        if curving is not None:
            metric += _CURVATURE_WEIGHT * curving.form
        # A variable that nothing moves stays exactly where it is. The noise breaks any symmetry.
        noise = jnp.any(hessian != 0, axis=1) * generic(x.shape, x.dtype) / diagonal(metric) ** 0.5
        step, search = more_sorensen(
            hessian + added,
            metric,
            model.gradient,
            request.radius,
            shift=jnp.where(request.check | program.linear, 0, memory.shift),
            softest=memory.softest + eps(x) ** 0.25 * noise,
            unit=unit + tiny(x),
            convex=program.linear and self.primal_dual,
        )
        proposal = Proposal(step, request.check & (search.decrement < 2 * request.gain))
        if self.primal_dual:
            proposal = _corrected(proposal, model, local, own + added, search, request)
        if program.curved_equations:
            proposal = proposal._replace(bend=lambda d: self._bent(d, model, rows, search, metric))
        return proposal, Memory(search.shift, search.softest, memory.fixed, curving)

    def _bent(self, step: Array, model: Model, rows: Array, search: Search, metric: Array) -> Array:
        """The step, plus Gauss-Newton corrections for the equations' curvature."""
        x, g, size = model.point.x, model.point.values.eq, lambda d: jnp.sqrt(d @ metric @ d)
        rounding = roundoff(x) * (jnp.abs(g) + jnp.abs(x) @ jnp.abs(rows))

        def correct(_: Array, bent: Array) -> Array:
            left = self.program.constraints(x + bent).eq - g - bent @ rows
            left = jnp.where(jnp.abs(left) > rounding, left, 0)
            extra = search.solve(rows @ (model.weights.eq_weight * left))
            return step - extra * jnp.minimum(1, size(step) / (size(extra) + tiny(x)))

        return jax.lax.fori_loop(0, _CORRECTIONS, correct, step)


def _corrected(
    proposal: Proposal,
    model: Model,
    local: Linearisation,
    rest: Array,
    search: Search,
    request: Request,
) -> Proposal:
    """A Newton step with Mehrotra's corrector, if it still descends.

    `rest` is the Hessian less the constraints' form. That form grows as 1 / mu, and the rounding in
    its factor with it. So the corrector solves for the whole residual, which also refines the step.
    """
    step, tree, push, pull = proposal.step, jax.tree.map, local.push, local.pull
    change = push(step.direction)
    correction = model.second_order_term(change)
    # The corrector's effect on the slope is g' K^-1 pull(correction).
    descends = step.slope - inner_product(change, correction) < ACCEPT * step.slope
    use = descends & ~step.at_edge & ~request.proximal.any()
    correction = tree(lambda c: jnp.where(use, c, 0), correction)
    force = tree(lambda w, dc, c: w * dc - c, model.form.weights, change, correction)
    extra = search.solve(-model.gradient - rest @ step.direction - pull(force))
    extra = jnp.where(step.at_edge, 0, extra)
    direction, change = step.direction + extra, tree(jnp.add, change, push(extra))
    slope = model.gradient @ direction
    curvature = jnp.where(step.at_edge, step.curvature, -slope)
    step = step._replace(direction=direction, slope=slope, curvature=curvature)
    return proposal._replace(step=step, change=change, correction=correction)


def _updated(curving: Curving, model: Model, metric: Array) -> Curving:
    form, x = model.form, model.point.x
    noise = lambda w: probes(_SAMPLES, w.shape, w.dtype, curving.seed) * jnp.sqrt(w)
    samples = form.restore(jax.tree.map(noise, form.weights))
    pulls = lambda x: jax.vmap(jax.vjp(model.program.constraints, x)[1])(samples)[0]
    change = jnp.subtract(*jax.vmap(pulls)(jnp.stack([x, curving.x]))).T
    moved = (x - curving.x) @ (metric + _CURVATURE_WEIGHT * curving.form) @ (x - curving.x)
    blend = (1 - _RENEWAL) * curving.form + _RENEWAL / (
        model.weights.mu * moved
    ) * change @ change.T
    return Curving(jnp.where(moved > eps(x), blend, curving.form), x, curving.seed + 1)
