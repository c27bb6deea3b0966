"""Steps from the whole Hessian, in a metric that follows the constraints."""

import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from ..._linear.assembly import Sparsity, System, analyse, assemble
from ..._model.cones import Cones, inner_product
from ..._model.newton import Model
from ..._model.oracle import Evaluation, Oracle
from ..._numerics.arrays import diagonal, eps, outer, roundoff, tiny
from ..._numerics.backend import xp
from ..._numerics.control import repeat_times, select
from ..._numerics.pencil import Factor, Pencil
from ..._numerics.probes import generic, probes
from ..._steps.base import ACCEPT
from ..._steps.dense import more_sorensen
from .base import Proposal, Request

# The weight in the metric of the constraints' curvature, and the fraction that each step renews.
_CURVATURE_WEIGHT, _RENEWAL = 4.0, 0.2
# Random multipliers along which that curvature is sampled at each step.
_SAMPLES = 8
# Second-order corrections that bring a trial step back to curved equations and scalar bounds.
_CORRECTIONS = 3


class Curving(NamedTuple):
    """How fast the constraints' Jacobian has been changing, as a quadratic form.

    It stops steps whose first-order effects cancel while the second-order ones do not. With s the
    last step and Z random multipliers, it is a moving mean of d d' / (mu |s|^2), for the change
    d = (J(x) - J(x - s))' Z.
    """

    form: Array
    before: Evaluation  # at x - s
    seed: Array

    def updated(self, model: Model, metric: Array) -> "Curving":
        form, at = model.form, model.point.at
        noise = lambda w: probes(_SAMPLES, w.shape, w.dtype, self.seed) * xp.sqrt(w)
        samples, step = form.restore(form.weights.map(noise)), at.x - self.before.x
        # The equations' weight makes them all but hard, and says little of how far they are linear.
        samples = samples._replace(eq=samples.eq * eps(step) ** 0.125)
        now, then = (model.oracle.linearise(each)[1](samples) for each in (at, self.before))
        moved = step @ (metric + _CURVATURE_WEIGHT * self.form) @ step
        new = _RENEWAL / (model.weights.factor * moved) * (now - then).T @ (now - then)
        blend = select(moved > eps(step), (1 - _RENEWAL) * self.form + new, self.form)
        return Curving(blend, at.for_products(), self.seed + 1)


class Memory(NamedTuple):
    shift: Array
    eigenvector: Array
    sparsity: Sparsity | None
    curving: Curving | None


@dataclasses.dataclass(frozen=True)
class Dense:
    """With dual estimates, a step's norm is the relative change that it makes in G.

    That is Dikin's norm, which is the same in any variables and under any congruence of G.
    """

    oracle: Oracle
    primal_dual: bool
    second_order: ClassVar[bool] = True

    def init(self, at: Evaluation) -> Memory:
        zeros, curving = xp.zeros_like(at.x), None
        if self.primal_dual and not self.oracle.structure.affine_constraints:
            curving = Curving(outer(zeros), at.for_products(), xp.array(0))
        return Memory(xp.zeros((), at.x.dtype), zeros, analyse(self.oracle, at), curving)

    def propose(self, memory: Memory, model: Model, request: Request) -> tuple[Proposal, Memory]:
        structure, x, system = (
            self.oracle.structure,
            model.point.at.x,
            assemble(model, memory.sparsity),
        )
        hessian, rows = system.lagrangian + system.cones, system.equations
        if rows.size:
            hessian = hessian + (rows * model.weights.eq_weight) @ rows.T
        added = model.stiffness + request.proximal

        metric, unit = xp.diag(request.sizes**-2 / x.size**0.5), model.complementarity
        if self.primal_dual:
            metric = metric + 2 * system.cones / model.complementarity
        else:
            unit = xp.max(
                xp.abs(model.gradient) * request.sizes + request.proximal / diagonal(metric)
            )
        curving = memory.curving and memory.curving.updated(model, metric)
        if curving is not None:
            metric = metric + _CURVATURE_WEIGHT * curving.form
        # A variable that nothing moves stays exactly where it is. The noise breaks any symmetry.
        noise = xp.any(hessian != 0, axis=1) * generic(x.shape, x.dtype) / diagonal(metric) ** 0.5
        pencil = Pencil(hessian + xp.diag(added), metric)
        step, search = more_sorensen(
            pencil,
            model.gradient,
            request.radius,
            shift=xp.where(request.check | structure.linear, 0, memory.shift),
            eigenvector=memory.eigenvector + eps(x) ** 0.25 * noise,
            unit=unit + tiny(x),
            convex=structure.linear and self.primal_dual,
        )
        proposal = Proposal(
            step, request.check & (search.decrement < 2 * request.allowed_reduction)
        )
        if self.primal_dual:
            proposal = _with_corrector(proposal, model, system, added, search.factor, request)
        scalars = self.primal_dual and any(curved.any() for curved in structure.curved_scalars)
        if structure.curved_equations or scalars:
            correct = lambda d: _second_order_corrected(d, model, system, search.factor, pencil)
            proposal = proposal._replace(correct=correct)
        return proposal, Memory(search.shift, search.eigenvector, memory.sparsity, curving)


def _second_order_corrected(
    step: Array, model: Model, system: System, factor: Factor, pencil: Pencil
) -> Array:
    """The step less K^-1 J' W (c(x + d) - c - J d), for the Maratos effect (Fletcher, 1982)."""
    at, form, curved = model.point.at, model.form, model.oracle.structure.curved_scalars
    x, size = at.x, lambda d: xp.sqrt(d @ pencil.metric_product(d))
    rounding = roundoff(x) * (xp.abs(at.values.eq) + xp.abs(x) @ abs(system.equations))

    def correct(corrected: Array) -> Array:
        moved = model.oracle.evaluate(x + corrected).values.map(xp.subtract, at.values)
        left = form.rotate(moved).map(xp.subtract, system.push(corrected))
        wanted = Cones(xp.abs(left.eq) > rounding, tuple(c[..., None] for c in curved))
        pushed = left.map(lambda c, w, on: xp.where(on, w * c, 0), form.weights, wanted)
        extra = factor.solve(system.pull(pushed))
        return step - extra * xp.minimum(1, size(step) / (size(extra) + tiny(x)))

    return repeat_times(_CORRECTIONS, correct, step)


def _with_corrector(
    proposal: Proposal, model: Model, system: System, added: Array, factor: Factor, request: Request
) -> Proposal:
    """A Newton step with Mehrotra's (1992) corrector, if it still descends.

    The Schur complement grows as 1 / mu, and the rounding in the factor K with it. So the corrector
    solves for the whole residual, which also refines the step. `added` is on K's diagonal.
    """
    step, change = proposal.step, system.push(proposal.step.direction)
    correction = model.second_order_term(change)
    # The corrector's effect on the slope is g' K^-1 pull(correction).
    descends = step.slope - inner_product(change, correction) < ACCEPT * step.slope
    use = descends & ~step.on_boundary & ~request.proximal.any()
    correction = correction.map(lambda c: xp.where(use, c, 0))
    response = model.form.weights.map(lambda w, dc, c: w * dc - c, change, correction)
    rest = system.lagrangian @ step.direction + added * step.direction
    extra = xp.where(
        step.on_boundary, 0, factor.solve(-model.gradient - rest - system.pull(response))
    )
    direction, change = step.direction + extra, change.map(xp.add, system.push(extra))
    slope = model.gradient @ direction
    curvature = xp.where(step.on_boundary, step.curvature, -slope)
    step = step._replace(direction=direction, slope=slope, curvature=curvature)
    return proposal._replace(step=step, change=change, correction=correction)
