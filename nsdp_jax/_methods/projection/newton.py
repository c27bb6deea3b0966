"""Newton's method on a projection's multipliers, within a trust region (Qi and Sun, 2006)."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ..._numerics.arrays import eps, largest, norm, roundoff, tiny, total
from ..._numerics.backend import xp
from ..._numerics.control import repeat, select
from ..._steps.base import ACCEPT, TrustRegionStep, next_radius
from ..._steps.matrix_free import steihaug
from ..history import Log
from .geometry import Nearest, Projection

# The most Newton steps. Without a strictly feasible point the multipliers diverge.
_STEP_LIMIT = 50
# The iteration aims at this fraction of `tol`. Half of it is the greatest forcing term of conjugate
# gradients.
_AIM = 0.1


class DualIterate(NamedTuple):
    point: Nearest
    step: TrustRegionStep  # the step to try next
    radius: Array
    first_error: Array  # the equations' error at the start; 0 until the start is evaluated
    running: Array
    log: Log


def _excess(projection: Projection, at: Nearest, row_sizes: Array, tol: float) -> Array:
    """The error in the equations, as a multiple of the aim or of what rounding allows."""
    y, g = at.multipliers.eq, xp.abs(at.g)
    noise = eps(g) / _AIM * xp.sqrt(projection.eq_curvature) * largest(map(xp.abs, at.spectra))
    gap = _AIM * tol * xp.minimum(xp.abs(at.merit), 1) + xp.sum(xp.abs(y) * noise) + tiny(g)
    allowed = _AIM * tol * xp.minimum(row_sizes, 1) + noise
    return xp.maximum(largest([g / allowed]), xp.sum(xp.abs(y) * g) / gap)


def iterate(
    projection: Projection,
    y: Array,
    *,
    wanted: Array,
    row_sizes: Array,
    tol: float,
    max_steps: Array,
    log: Log,
    record: Callable[[Log, Nearest, Array], Log],
) -> DualIterate:
    """Take Newton steps from y, if `wanted`. `record` is called with each point, and whether a step
    led to it."""
    units = projection.eq_curvature**-0.5

    def advance(it: DualIterate) -> DualIterate:
        first, predicted = it.first_error == 0, it.step.predicted_reduction()
        trial = projection.nearest(it.point.multipliers.eq + it.step.direction)
        size = total(e * e for e in trial.spectra)
        rounding = roundoff(y) * (size + xp.abs(trial.merit)) + tiny(y)
        accepted = it.point.merit - trial.merit + rounding >= ACCEPT * predicted
        radius = next_radius(it.radius, it.step, xp.where(accepted, 1, 0.25), ~accepted)
        point = select(first | accepted, trial, it.point)
        log = record(it.log.counted(inner=~first, eighs=1), point, accepted & ~first)

        error = norm(point.g * units)
        # After a warm start, |y| estimates the error that a cold start would have had.
        first_error = xp.where(first, xp.maximum(error, norm(y / units)) + tiny(y), it.first_error)
        radius = xp.where(first, xp.sqrt(size) + error / _AIM, radius)
        excess = _excess(projection, point, row_sizes, tol)
        running = (excess > 1) & (log.inner_steps < xp.minimum(max_steps, _STEP_LIMIT))
        running = running & (
            first | (predicted > rounding) | (2 * error < norm(it.point.g * units))
        )
        forcing = xp.maximum(xp.minimum(_AIM / 2, error / first_error), 0.25 / excess)
        hessian, diagonal = projection.dual_hessian(point), projection.eq_curvature
        step = steihaug(hessian, point.g, diagonal, units, radius, forcing=forcing, wanted=running)
        return DualIterate(
            point, step, radius, first_error, running, log.counted(products=step.products)
        )

    zero = xp.zeros((), y.dtype)
    step = TrustRegionStep(y, zero, zero, zero, xp.array(False), xp.array(0))
    nowhere = Nearest.blank(projection.oracle.structure, projection.centre)
    start = DualIterate(nowhere, step, zero, zero, wanted, log)
    return repeat(lambda it: it.running, advance, start)
