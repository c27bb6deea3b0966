"""A trust-region step from a factor, with Mehrotra's corrector and second-order corrections."""

from typing import Any, NamedTuple

from jax import Array

from ..._linear.kkt import Condensed
from ..._model.cones import Cones, inner_product
from ..._model.newton import QuadraticModel
from ..._model.structure import Structure
from ..._numerics.arrays import eps, norm, roundoff, tiny, total
from ..._numerics.backend import xp
from ..._numerics.control import repeat, when
from ..._numerics.pencil import CholeskyFactor
from ..._steps.base import ACCEPT
from ..._steps.dense import more_sorensen
from .base import StepProposal, StepRequest

# The most second-order corrections that return a trial point to curved equations and scalar bounds.
_CORRECTIONS = 3
# The corrections end once one changes the merit by less than this fraction of the predicted
# reduction.
_SLIGHT = 0.01
# If the linearisation error is above this fraction of a slack on the central path, the correction
# is lengthened to cancel it in full.
_MUCH = 0.5


class ShiftEstimate(NamedTuple):
    """The shift and the least eigenvector from one trust-region subproblem, as a start for the
    next."""

    shift: Array
    eigenvector: Array


def needs_second_order_correction(structure: Structure, primal_dual: bool) -> bool:
    """Whether there are curved equations, or curved scalar inequalities under a barrier."""
    scalars = primal_dual and any(curved.any() for curved in structure.curved_scalars)
    return bool(structure.curved_equations.any()) or scalars


def factored_step(
    model: QuadraticModel,
    request: StepRequest,
    system: Condensed,
    pencil: Any,
    guess: ShiftEstimate,
    noise: Array,
    unit: Array,
) -> tuple[StepProposal, ShiftEstimate]:
    """The trust-region step, with its corrections. `noise` perturbs the estimate of the least
    eigenvector, so that it can leave a symmetric saddle. See `more_sorensen` for `unit`."""
    structure, x, primal_dual = model.oracle.structure, model.point.at.x, model.duals is not None
    added = model.stiffness + request.proximal
    step, search = more_sorensen(
        pencil,
        model.gradient,
        request.radius,
        shift=xp.where(request.check, 0, guess.shift),
        eigenvector=guess.eigenvector + eps(x) ** 0.25 * noise,
        unit=unit + tiny(x),
    )
    proposal = StepProposal(
        step, request.check & (search.decrement < 2 * request.allowed_reduction)
    )
    if primal_dual:
        proposal = _with_corrector(proposal, model, system, added, search.factor, request)
    if needs_second_order_correction(structure, primal_dual):
        enough = _SLIGHT * step.predicted_reduction()
        correct = lambda d: _second_order_corrected(
            d, model, system, search.factor, request, enough
        )
        proposal = proposal._replace(correct=correct)
    return proposal, ShiftEstimate(search.shift, search.eigenvector)


def _second_order_corrected(
    step: Array,
    model: QuadraticModel,
    system: Condensed,
    factor: CholeskyFactor,
    request: StepRequest,
    enough: Array,
) -> Array:
    """The step less beta K^-1 J' W e, with e = c(x + d) - c - J d, for the Maratos effect.

    That is Fletcher's (1982) correction for beta = 1. But K holds the trust region's shift too, and
    one inequality among many has little weight in it, so the iterates would jam against that one.
    So where e is large, beta is the factor that best cancels it.
    """
    at, form, curved = model.point.at, model.form, model.oracle.structure.curved_scalars
    x, size = at.x, lambda d: norm(d / request.sizes)
    rounding = roundoff(x) * (xp.abs(at.values.eq) + xp.abs(x) @ abs(system.equations))

    def correct(state: tuple[Array, Cones, Array]) -> tuple[Array, Cones, Array]:
        corrected, before, count = state
        moved = model.oracle.evaluate(x + corrected).values.map(xp.subtract, at.values)
        left = form.rotate(moved).map(xp.subtract, system.push(corrected))
        columns = left.each(lambda cone, _, on: xp.asarray(cone.column(on)), curved)
        wanted = left.like(xp.abs(left.eq) > rounding, columns)
        weights = form.weights.map(xp.multiply, wanted)
        left = left.map(lambda c, on: xp.where(on, c, 0), wanted)
        product = lambda a, b: inner_product(a, b.map(xp.multiply, weights))
        extra = factor.solve(system.pull(left.map(xp.multiply, weights)))
        effect, large = system.push(extra), product(left, left) > _MUCH**2 * model.weights.factor
        beta = product(left, effect) / (product(effect, effect) + tiny(x))
        extra = extra * xp.where(large, xp.maximum(beta, 1), 1)
        corrected = step - extra * xp.minimum(1, length / (size(extra) + tiny(x)))
        costs = left.map(lambda new, old, w: w * (new - old) ** 2, before, form.weights)
        return corrected, left, xp.where(total(costs.arrays) > enough, count + 1, _CORRECTIONS)

    start, length = (step, form.weights.map(xp.zeros_like), xp.array(0)), size(step)
    return repeat(lambda state: state[2] < _CORRECTIONS, correct, start)[0]


def _with_corrector(
    proposal: StepProposal,
    model: QuadraticModel,
    system: Condensed,
    added: Array,
    factor: CholeskyFactor,
    request: StepRequest,
) -> StepProposal:
    """A Newton step inside the region, with Mehrotra's (1992) corrector if it still descends.

    The Schur complement grows as 1 / mu, and the rounding in the factor K with it. So the corrector
    solves for the whole residual, which also refines the step. `added` is on K's diagonal.
    """
    step, change = proposal.step, system.push(proposal.step.direction)

    def corrected(proposal: StepProposal) -> StepProposal:
        correction = model.second_order_term(change)
        # The corrector's effect on the slope is g' K^-1 pull(correction).
        descends = step.slope - inner_product(change, correction) < ACCEPT * step.slope
        use = descends & ~request.proximal.any()
        correction = correction.map(lambda c: xp.where(use, c, 0))
        response = model.form.weights.map(lambda w, dc, c: w * dc - c, change, correction)
        rest = system.hessian @ step.direction + added * step.direction
        extra = factor.solve(-model.gradient - rest - system.pull(response))
        slope = model.gradient @ (direction := step.direction + extra)
        return proposal._replace(
            step=step._replace(direction=direction, slope=slope, curvature=-slope),
            change=change.map(xp.add, system.push(extra)),
            correction=correction,
        )

    plain = proposal._replace(change=change, correction=change.map(xp.zeros_like))
    return when(~step.on_boundary, corrected, plain)
