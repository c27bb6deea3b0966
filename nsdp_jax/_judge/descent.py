"""A search for a feasible point with a much lower f, along the variables whose slope neither the
multipliers nor the curvature balance."""

from typing import NamedTuple

from jax import Array

from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Units
from .._numerics.arrays import roundoff
from .._numerics.backend import xp
from .._numerics.control import repeat, select, when_any
from .first_order import Assessment, acceptable_error, is_feasible

# In the search for a lower point, each trial step is `_GROWTH` times the last. After a failed trial
# that factor becomes its square root, down to `_LEAST_GROWTH`.
_GROWTH, _LEAST_GROWTH, _MOST_TRIALS = 16.0, 1.1, 40
# A variable is left out of the search for a lower point if its Newton step is below this fraction
# of its size.
_SHORT = 1e-2


class _DescentSearch(NamedTuple):
    length: Array
    objective: Array
    growth: Array
    trials: Array


def lower_point(
    oracle: Oracle, at: Evaluation, found: Assessment, units: Units, tol: float, wanted: Array
) -> tuple[Array, Array]:
    """Whether f falls by far more than `tol` along a feasible path of descent; and the point
    reached.

    One variable's slope can pass the test of stationarity, because the other variables' terms are
    far larger, and yet lower f greatly on the way to a distant bound. The path moves each variable
    j with r_j df/dx_j > (df/dx_j)^2 / 2, where r is the gradient of L.
    """
    t, g, scales = found.scales.variables, at.gradient, found.scales
    residual = g - found.conflict.slope
    free = (residual * g > g * g / 2) & (xp.abs(g) * t > _SHORT * scales.stiffness)
    if oracle.structure.linear:  # a cost near eps times the greatest one may be a rounded 0
        costs = xp.abs(g) * units.typical
        free = free & (costs > roundoff(t) * xp.max(costs))
    direction = -xp.sign(g) * t * free

    def attempt(walk: _DescentSearch) -> _DescentSearch:
        length = walk.length * walk.growth
        trial = oracle.evaluate(at.x + direction * length)
        lower = (trial.objective <= walk.objective) & trial.is_finite
        lower = lower & is_feasible(trial.values, scales.rows, tol, True)
        reached = select(lower, (length, trial.objective), (walk.length, walk.objective))
        return _DescentSearch(
            *reached, xp.where(lower, walk.growth, walk.growth**0.5), walk.trials + 1
        )

    unfinished = lambda walk: (walk.growth > _LEAST_GROWTH) & (walk.trials < _MOST_TRIALS)
    zero = xp.zeros_like(at.objective)
    start = _DescentSearch(zero + _SHORT, at.objective, zero + _GROWTH, xp.array(0))
    end = when_any(wanted & xp.any(free), lambda walk: repeat(unfinished, attempt, walk), start)
    refuted = end.objective < at.objective - (tol * acceptable_error(tol)) ** 0.5 * scales.objective
    return refuted, select(refuted, at.x + direction * end.length, at.x)
