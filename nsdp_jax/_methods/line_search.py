"""Taking as much of a proposed step as delivers on its promise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.merit import Point, evaluate, merit
from .._model.newton import Model
from .._model.scaling import Scales, Units
from .._numerics.arrays import diagonal, roundoff, tiny, total
from .._numerics.transforms import repeat
from .._steps.base import ACCEPT
from .inner.base import Proposal

# Halvings of a step before a new one is sought in a smaller region.
_MOST_TRIALS = 8


class Trial(NamedTuple):
    point: Point
    share: Array
    decrease: Array
    accepted: Array
    tries: Array


def _rounding(model: Model, value: Array, scales: Scales) -> Array:
    """About the rounding error in the merit. Without allowing for it, the last steps fail."""
    duals, rows = (model.multipliers.eq, *map(diagonal, model.multipliers.psd)), scales.rows
    terms = total(jnp.abs(d) * size for d, size in zip(duals, jax.tree.leaves(rows), strict=True))
    return roundoff(value) * (jnp.abs(value) + scales.slope + terms) + tiny(value)


def line_search(
    model: Model, proposal: Proposal, limit: Array, scales: Scales, units: Units, descend: bool
) -> Trial:
    """Halve the step until it is admissible and, with `descend`, lowers the merit enough."""
    weights, point, step = model.weights, model.point, proposal.step
    value = merit(weights, point)
    rounding = _rounding(model, value, scales)

    def attempt(last: Trial) -> Trial:
        share = last.share / 2
        move = share * step.direction
        move = move if proposal.bend is None else proposal.bend(move)
        trial = evaluate(model.program, weights.congruence, weights.shift, point.x + move)
        decrease = value - merit(weights, trial)
        accepted = jnp.isfinite(decrease) & (trial.violation(units.rows.eq) <= limit)
        accepted &= model.program.is_within_fences(trial.values)
        if descend:
            accepted &= decrease + rounding >= ACCEPT * step.promise(share)
        return Trial(trial, share, decrease, accepted, last.tries + 1)

    longest = jnp.ones_like(value)
    if proposal.change is not None:
        longest = model.longest_share(proposal.change)
    start = Trial(point, 2 * longest, value, jnp.array(False), jnp.array(0))
    return repeat(lambda trial: ~trial.accepted & (trial.tries < _MOST_TRIALS), attempt, start)
