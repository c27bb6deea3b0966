"""Trust-region steps from a factor of the merit's Hessian, in a metric that depends on the
constraints."""

import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from ..._linear.forms import analysed
from ..._linear.kkt import KKT
from ..._model.newton import QuadraticModel
from ..._model.oracle import Evaluation, Oracle
from ..._model.structure import Structure
from ..._numerics.arrays import eps, outer
from ..._numerics.backend import xp
from ..._numerics.control import select
from ..._numerics.probes import generic, probes
from .base import StepProposal, StepRequest
from .corrections import ShiftEstimate, factored_step

# The weight of `JacobianChangeMetric` in the trust region's metric, and the weight of the newest
# sample in its moving mean.
_CURVATURE_WEIGHT, _RENEWAL = 4.0, 0.2
# The number of random multipliers along which the Jacobian's change is sampled at each step.
_SAMPLES = 8


class JacobianChangeMetric(NamedTuple):
    """How fast the constraints' Jacobian has been changing, as a quadratic form.

    It limits steps whose first-order effects cancel while the second-order ones do not. With s the
    last step and Z random multipliers, it is a moving mean of d d' / (mu |s|^2), for the change d =
    (J(x) - J(x - s))' Z.
    """

    form: Array
    before: Evaluation  # the evaluation before the last step, at x - s
    seed: Array

    def updated(self, model: QuadraticModel, metric: Array) -> "JacobianChangeMetric":
        form, at = model.form, model.point.at
        noise = lambda w: probes(_SAMPLES, w.shape, w.dtype, self.seed) * xp.sqrt(w)
        samples, step = form.restore(form.weights.map(noise)), at.x - self.before.x
        # The equations' penalty weight is very large, and would overstate their curvature, so their
        # samples are scaled down by eps^(1/8).
        samples = samples._replace(eq=samples.eq * eps(step) ** 0.125)
        now, then = (model.oracle.linearise(each)[1](samples) for each in (at, self.before))
        moved = step @ (metric + _CURVATURE_WEIGHT * self.form) @ step
        new = _RENEWAL / (model.weights.factor * moved) * (now - then).T @ (now - then)
        blend = select(moved > eps(step), (1 - _RENEWAL) * self.form + new, self.form)
        return JacobianChangeMetric(blend, at.for_products(), self.seed + 1)


def tracks_curvature(structure: Structure) -> bool:
    """Whether the trust region's metric includes `JacobianChangeMetric`. That is a dense matrix, so
    it is left out with a sparse factor."""
    return not (structure.affine_constraints or structure.sparse)


class FactoredMemory(NamedTuple):
    guess: ShiftEstimate
    jacobian_change: JacobianChangeMetric | None


@dataclasses.dataclass(frozen=True)
class Factored:
    """The inner method with a factor. With dual estimates, a step's norm is the relative change in
    G.

    That is Dikin's norm, which is the same in any variables and under any congruence of G.
    """

    oracle: Oracle
    kkt: KKT
    primal_dual: bool
    second_order: ClassVar[bool] = True

    @classmethod
    def at(cls, oracle: Oracle, start: Evaluation, primal_dual: bool) -> "Factored":
        return cls(oracle, analysed(oracle, start), primal_dual)

    def init(self, at: Evaluation) -> FactoredMemory:
        structure, zeros, jacobian_change = self.oracle.structure, xp.zeros_like(at.x), None
        if self.primal_dual and tracks_curvature(structure):
            jacobian_change = JacobianChangeMetric(outer(zeros), at.for_products(), xp.array(0))
        return FactoredMemory(ShiftEstimate(xp.zeros((), at.x.dtype), zeros), jacobian_change)

    def propose(
        self, memory: FactoredMemory, model: QuadraticModel, request: StepRequest
    ) -> tuple[StepProposal, FactoredMemory]:
        at, x, unit = model.point.at, model.point.at.x, model.complementarity
        system = self.kkt.build(
            at, self.kkt.hessian(at, model.multipliers), model.form, model.factors
        )
        pencil, sizes = system.pencil(2 * self.primal_dual / unit), request.sizes**-2 / x.size**0.5
        # A variable that enters no function gets no noise, so that it stays exactly at its start.
        noise = generic(x.shape, x.dtype)
        noise = noise * ((pencil.diagonals[0] != 0) | (pencil.hessian_product(noise) != 0))
        pencil = pencil.padded(model.stiffness + request.proximal, sizes)
        if not self.primal_dual:
            unit = xp.max(xp.abs(model.gradient) * request.sizes + request.proximal / sizes)
        jacobian_change = memory.jacobian_change and memory.jacobian_change.updated(
            model, pencil.metric
        )
        if jacobian_change is not None:
            pencil = pencil._replace(
                metric=pencil.metric + _CURVATURE_WEIGHT * jacobian_change.form
            )
        noise = noise / pencil.diagonals[1] ** 0.5
        proposal, guess = factored_step(model, request, system, pencil, memory.guess, noise, unit)
        return proposal, FactoredMemory(guess, jacobian_change)
