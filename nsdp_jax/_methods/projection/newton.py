"""Newton's method on a projection's multipliers, within a trust region."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.arrays import eps, largest, norm, roundoff, select, tiny, total
from ..._numerics.transforms import repeat, zeros_like_result
from ..._steps.base import ACCEPT, Step, next_radius
from ..._steps.matrix_free import steihaug
from ..history import Log
from .geometry import Geometry, Nearest

# With no strictly feasible point the multipliers never settle, so the steps are limited.
_STEP_LIMIT = 50
# Steps aim at this share of the tolerance, and leave at most half this share of the gradient.
_AIM = 0.1


class Iterate(NamedTuple):
    point: Nearest
    step: Step  # to try next
    radius: Array
    first_error: Array  # 0 until the start is evaluated
    running: Array
    log: Log


def _excess(geometry: Geometry, at: Nearest, row_sizes: Array, tol: float) -> Array:
    """The error in the equations, as a multiple of the aim or of what rounding allows."""
    y, g = at.multipliers.eq, jnp.abs(at.g)
    noise = eps(g) / _AIM * jnp.sqrt(geometry.eq_curvature) * largest(map(jnp.abs, at.spectra))
    gap = _AIM * tol * jnp.minimum(jnp.abs(at.merit), 1) + jnp.sum(jnp.abs(y) * noise) + tiny(g)
    allowed = _AIM * tol * jnp.minimum(row_sizes, 1) + noise
    return jnp.maximum(largest([g / allowed]), jnp.sum(jnp.abs(y) * g) / gap)


def iterate(
    geometry: Geometry,
    y: Array,
    *,
    wanted: Array,
    row_sizes: Array,
    tol: float,
    max_steps: Array,
    log: Log,
    record: Callable[[Log, Nearest, Array], Log],
) -> Iterate:
    """Start from y, if `wanted`. `record` is told each point, and whether a step led to it."""
    units = geometry.eq_curvature**-0.5

    def advance(it: Iterate) -> Iterate:
        first, promise = it.first_error == 0, it.step.promise()
        trial = geometry.nearest(it.point.multipliers.eq + it.step.direction)
        size = total(e * e for e in trial.spectra)
        rounding = roundoff(y) * (size + jnp.abs(trial.merit)) + tiny(y)
        accepted = it.point.merit - trial.merit + rounding >= ACCEPT * promise
        radius = next_radius(it.radius, it.step, jnp.where(accepted, 1, 0.25), ~accepted)
        point = select(first | accepted, trial, it.point)
        log = record(it.log.counted(inner=~first, eighs=1), point, accepted & ~first)

        error = norm(point.g * units)
        # From a warm start, y says what the error would have been without it.
        first_error = jnp.where(
            first, jnp.maximum(error, norm(y / units)) + tiny(y), it.first_error
        )
        radius = jnp.where(first, jnp.sqrt(size) + error / _AIM, radius)
        excess = _excess(geometry, point, row_sizes, tol)
        running = (excess > 1) & (log.inner_steps < jnp.minimum(max_steps, _STEP_LIMIT))
        running &= first | (promise > rounding) | (2 * error < norm(it.point.g * units))
        forcing = jnp.maximum(jnp.minimum(_AIM / 2, error / first_error), 0.25 / excess)
        hessian, diagonal = geometry.dual_hessian(point), geometry.eq_curvature
        step = steihaug(hessian, point.g, diagonal, units, radius, forcing=forcing, wanted=running)
        return Iterate(
            point, step, radius, first_error, running, log.counted(products=step.products)
        )

    zero = jnp.zeros((), y.dtype)
    step = Step(y, zero, zero, zero, jnp.array(False), jnp.array(0))
    start = Iterate(zeros_like_result(geometry.nearest, y), step, zero, zero, wanted, log)
    return repeat(lambda it: it.running, advance, start)
