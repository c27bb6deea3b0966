"""Newton's method on a projection's multipliers, within a trust region."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._inner.base import Step
from .._inner.trust_region import judge
from .._krylov import truncated_cg
from .._linalg import eps, largest, norm, select, tiny, total
from .geometry import Geometry, Nearest

# With no strictly feasible point the multipliers never settle, so the steps are limited.
_STEP_LIMIT, _PRODUCT_LIMIT = 50, 200
# The most of the gradient that a step may leave; it falls with the gradient.
_FORCING = 0.05
# Steps aim at this share of the tolerance.
_AIM = 0.1


class Iterate(NamedTuple):
    point: Nearest
    direction: Array  # the step to try next
    predicted: Array
    radius: Array
    first_error: Array
    running: Array
    steps: Array  # -1 until the start is evaluated
    updates: Array  # the steps that were accepted, each an outer step
    products: Array
    log: Any


def _excess(geometry: Geometry, at: Nearest, row_sizes: Array, tol: float) -> Array:
    """The error in the equations, as a multiple of the aim or of what rounding allows."""
    y, g = at.multipliers.eq, jnp.abs(at.g)
    noise = 10 * eps(g) * jnp.sqrt(geometry.eq_curvature) * largest(map(jnp.abs, at.spectra))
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
    log: Any,
    record: Callable[[Iterate], Any],
) -> Iterate:
    """Start from y, if `wanted`. `record` gives the new `log` after each step."""
    units = geometry.eq_curvature**-0.5

    def advance(it: Iterate) -> Iterate:
        first = it.steps < 0
        trial = geometry.nearest(it.point.multipliers.eq + it.direction)
        size = total(e * e for e in trial.spectra)
        rounding = 10 * eps(y) * (size + jnp.abs(trial.merit)) + tiny(y)
        ratio = (it.point.merit - trial.merit + rounding) / (it.predicted + rounding)
        length = norm(it.direction / units)
        tried = Step(it.direction, it.predicted, length, length > 0.9 * it.radius)
        accepted, radius = judge(ratio, tried, it.radius)
        point = select(first | accepted, trial, it.point)

        error = norm(point.g * units)
        # From a warm start, y says what the error would have been without it.
        first_error = jnp.where(first, jnp.maximum(error, norm(y / units)), it.first_error)
        radius = jnp.where(first, jnp.sqrt(size) + 10 * error, radius)
        excess = _excess(geometry, point, row_sizes, tol)
        running = (excess > 1) & (it.steps + 1 < jnp.minimum(max_steps, _STEP_LIMIT))
        running &= first | (it.predicted > rounding) | (error < 0.9 * norm(it.point.g * units))
        forcing = jnp.maximum(jnp.minimum(_FORCING, error / first_error), 0.3 / excess)
        descent = truncated_cg(
            geometry.dual_hessian(point),
            point.g,
            geometry.eq_curvature,
            tolerance=forcing,
            limit=jnp.where(running, _PRODUCT_LIMIT, 0),
            units=units,
            radius=radius,
        )[0]
        it = Iterate(
            point=point,
            direction=descent.step,
            predicted=-descent.slope - descent.bend / 2,
            radius=radius,
            first_error=first_error,
            running=running,
            steps=it.steps + 1,
            updates=it.updates + (accepted & ~first),
            products=it.products + descent.products,
            log=it.log,
        )
        return it._replace(log=record(it))

    shapes = jax.eval_shape(geometry.nearest, y)
    filler = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    zero, count = jnp.zeros((), y.dtype), jnp.array(0)
    start = Iterate(filler, y, zero, zero, zero, wanted, count - 1, count, count, log)
    return lax.while_loop(lambda it: it.running, advance, start)
