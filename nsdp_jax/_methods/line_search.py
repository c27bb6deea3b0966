"""Backtracking along a trust-region step, until Armijo's condition holds for its model."""

from typing import NamedTuple

from jax import Array

from .._model.merit import MeritPoint, merit
from .._model.newton import QuadraticModel
from .._model.scaling import Scales, Units
from .._numerics.arrays import roundoff, tiny, total
from .._numerics.backend import xp
from .._numerics.control import repeat
from .._steps.base import ACCEPT
from .inner.base import StepProposal

# The most halvings of a step before a new one is computed in a smaller trust region.
_MOST_TRIALS = 8


class Trial(NamedTuple):
    point: MeritPoint  # not yet differentiated
    step_length: Array
    reduction: Array  # the reduction of the merit
    accepted: Array
    tries: Array


def _rounding(model: QuadraticModel, value: Array, scales: Scales) -> Array:
    """An estimate of the rounding error in the merit, which Armijo's condition must allow for near
    a solution."""
    duals = model.multipliers.diagonals.arrays
    terms = total(xp.abs(d) * size for d, size in zip(duals, scales.rows.arrays, strict=True))
    return roundoff(value) * (xp.abs(value) + scales.slope + terms) + tiny(value)


def line_search(
    model: QuadraticModel,
    proposal: StepProposal,
    limit: Array,
    scales: Scales,
    units: Units,
    descend: bool,
) -> Trial:
    """Halve the step until it is admissible and, with `descend`, lowers the merit enough.

    It is admissible if every value is finite, the violation is within `limit`, and the constraints
    marked `Interior` hold strictly.
    """
    oracle, weights, point, step = model.oracle, model.weights, model.point, proposal.step
    value = merit(weights, point)
    rounding = _rounding(model, value, scales)

    def attempt(last: Trial) -> Trial:
        alpha = last.step_length / 2
        move = alpha * step.direction
        at = oracle.evaluate(point.at.x + (proposal.correct(move) if proposal.correct else move))
        trial = MeritPoint.of(at, weights.congruence, weights.shift)
        reduction = value - merit(weights, trial)
        # LAPACK can return finite eigenvalues for a matrix that holds a NaN, hence both tests.
        accepted = at.is_finite & xp.isfinite(reduction) & (trial.violation(units.rows.eq) <= limit)
        accepted = accepted & oracle.is_in_domain(at.values)
        if descend:
            accepted = accepted & (reduction + rounding >= ACCEPT * step.predicted_reduction(alpha))
        return Trial(trial, alpha, reduction, accepted, last.tries + 1)

    longest = (
        xp.ones_like(value) if proposal.change is None else model.longest_step(proposal.change)
    )
    here = point._replace(at=point.at._replace(gradient=None, jacobian=None))
    start = Trial(here, 2 * longest, value, xp.array(False), xp.array(0))
    return repeat(lambda trial: ~trial.accepted & (trial.tries < _MOST_TRIALS), attempt, start)
