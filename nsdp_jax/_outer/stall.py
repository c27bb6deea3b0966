"""Noticing that a solve is going nowhere, or to infinity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import eps, select
from .._scaling import Units
from .._subproblem import Point
from .assessment import RUINOUS, Assessment
from .base import Progress, Signals

# Stall after this many outer steps in a row that neither converge nor move f by this share.
_IDLE_LIMIT, _IDLE_SHARE = 6, 1e-5
# Also stall when so many Newton steps move neither f nor the best f by this share.
_WINDOW, _WINDOW_SHARE = 300, 4e-4
# A variable past this multiple of its typical size, which beat its record by this share at each
# of so many outer steps, or doubled over fewer, may be on its way to infinity. At a point that
# is otherwise optimal, a streak of the last length stalls the solve.
_FAR, _GROWTH, _STREAK, _FINAL_STREAK = 10.0, 0.02, 3, 5
# This many, with a large violation and no feasible point seen: constraints hold only in the limit.
_INFEASIBLE_STREAK = 20
# The violation is at a local minimum after this many converged outer steps that failed to cut
# it by a tenth, though the multipliers, or f, were diverging.
_DEADLOCK_LIMIT = 3


class Review(NamedTuple):
    """A point under review."""

    point: Point
    found: Assessment
    progress: Progress
    signals: Signals
    steps: Array
    first: Array  # a start, whose multipliers mean nothing yet


class Last(NamedTuple):
    """How things stood at the last outer step."""

    record: Array  # each variable's greatest size so far
    objective: Array
    violation: Array
    streak: Array  # for each variable, outer steps in a row at which it grew
    base: Array  # and its size before them
    idle: Array


class Trend(NamedTuple):
    start_objective: Array
    last: Last
    deadlocked: Array  # converged outer steps in a row that paid in vain to cut the violation
    window_end: Array
    window_objectives: Array  # f and the best f when the window opened


class Symptoms(NamedTuple):
    stuck: Array
    infeasible: Array
    plunging: Array  # f has fallen, or is falling, past the precision's reach


def start(point: Point, steps: Array | int = 0) -> Trend:
    inf, zero = jnp.full((), jnp.inf, point.x.dtype), jnp.array(0)
    last = Last(jnp.abs(point.x), inf, inf, jnp.zeros(point.x.shape, int), jnp.abs(point.x), zero)
    return Trend(point.objective, last, zero, zero + steps + _WINDOW, jnp.stack([inf, inf]))


def has_diverged(trend: Trend, point: Point, units: Units) -> Array:
    """Whether x or f has gone so far that the start is lost in its rounding."""
    horizon = 1 / eps(point.x)
    fallen = trend.start_objective - point.objective > horizon * units.objective
    return jnp.any(jnp.abs(point.x) > horizon * units.typical) | (fallen & (units.objective > 0))


def _streak(trend: Trend, x: Array, units: Units) -> Array:
    size = jnp.abs(x)
    outward = (size - trend.last.record > _GROWTH * size) & (size > _FAR * units.typical)
    return jnp.where(outward, trend.last.streak + 1, 0)


def is_growing(trend: Trend, x: Array, units: Units) -> Array:
    """Whether some variable looks to be on its way to infinity."""
    streak = _streak(trend, x, units)
    return jnp.any((streak >= _STREAK) | ((streak > 0) & (jnp.abs(x) > 2 * trend.last.base)))


def observe(
    trend: Trend,
    review: Review,
    units: Units,
    *,
    outer_step: Array,
    finishing: Array,
    drifting: Array,
    best_objective: Array,
    ever_feasible: Array,
    newton: bool,
) -> tuple[Trend, Symptoms]:
    point, found, signals, last = review.point, review.found, review.signals, trend.last
    f, scales = point.objective, found.scales
    unproductive = (~signals.converged | finishing) & ~signals.runaway
    idle = jnp.where(
        jnp.abs(f - last.objective) < _IDLE_SHARE * scales.gap, last.idle + unproductive, 0
    )
    streak = _streak(trend, point.x, units)
    base = jnp.where(streak > 0, last.base, jnp.abs(point.x))
    now = Last(jnp.maximum(last.record, jnp.abs(point.x)), f, found.violation, streak, base, idle)

    risen = (f - trend.start_objective > RUINOUS * units.objective) & (units.objective > 0)
    paying = (found.ruinous & (found.price > RUINOUS * scales.objective)) | risen
    in_vain = ~found.feasible & paying & (found.violation > 0.9 * last.violation)
    objectives, window_over = jnp.stack([f, best_objective]), review.steps >= trend.window_end
    creeping = jnp.all(jnp.abs(objectives - trend.window_objectives) < _WINDOW_SHARE * scales.gap)
    trend = trend._replace(
        last=select(outer_step, now, last),
        deadlocked=jnp.where(in_vain, trend.deadlocked + signals.converged, 0),
        window_end=jnp.where(window_over, review.steps + _WINDOW, trend.window_end),
        window_objectives=jnp.where(window_over, objectives, trend.window_objectives),
    )

    diverged = has_diverged(trend, point, units)
    falling = (f < trend.start_objective) & (scales.slope > 0.1 * units.objective)
    stuck = (diverged & ~signals.runaway) | review.progress.broken | ~jnp.isfinite(point.merit)
    stuck |= (trend.last.idle >= _IDLE_LIMIT) | (drifting & jnp.any(streak >= _FINAL_STREAK))
    stuck |= window_over & creeping & newton
    # With no feasible point seen, a variable or a multiplier that runs off explains the stall.
    escaping = ~ever_feasible & ~found.roughly_feasible & jnp.any(now.streak >= _INFEASIBLE_STREAK)
    infeasible = escaping | (stuck & ~ever_feasible & ((diverged & ~falling) | paying))
    infeasible |= trend.deadlocked >= _DEADLOCK_LIMIT
    return trend, Symptoms(stuck, infeasible, plunging=diverged & falling)
