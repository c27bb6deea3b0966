"""When a solve ends, with what result, and at which point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._cones import Cones
from .._linalg import eps, select
from .._results import NAMES
from .._scaling import Scales, Units
from .._subproblem import Point
from .assessment import Assessment
from .base import Progress, Signals

RUNNING = -1
CODE = {name: code for code, name in enumerate(NAMES)}

# Once only stationarity is missing, this many steps go by before the weights change again.
_FINISHING_STEPS = 5
# Stall after this many outer steps in a row that neither converge nor move f by this share.
_IDLE_LIMIT, _IDLE_SHARE = 6, 1e-5
# A variable past this multiple of its typical size, still growing by this share a step, is on
# its way to infinity. After this many such points that are otherwise optimal, the solve stalls.
_FAR, _GROWTH, _DRIFT_LIMIT = 10.0, 0.01, 4


class Best(NamedTuple):
    """The point to return."""

    x: Array
    objective: Array
    multipliers: Cones
    scales: Scales
    violation: Array  # 0 if feasible
    certified: Array


class Monitor(NamedTuple):
    best: Best
    ceiling: Array  # f at a feasible start, else infinity
    start_objective: Array
    last_x: Array  # at the last review
    last_objective: Array  # at the last outer step
    growing: Array
    drift: Array
    idle: Array
    finishing: Array  # reviews in a row at which only stationarity was missing
    deadline: Array  # the step by which to stop polishing; -1 until the scaled test is met
    retried: Array


class Ruling(NamedTuple):
    result: Array
    check: Array  # test this point's curvature next
    hold: Array  # leave the weights as they are
    retry: Array  # start again from the best point, which is better than where this is going


def start(point: Point, scales: Scales) -> Monitor:
    inf, no, zero = jnp.full((), jnp.inf, point.x.dtype), jnp.array(False), jnp.array(0)
    best = Best(point.x, point.objective, point.multipliers, scales, inf, no)
    return Monitor(best, inf, inf, point.x, inf, no, zero, zero, zero, zero - 1, no)


class Limits(NamedTuple):
    tol: float
    polish_steps: int
    free_check: bool  # whether a second-order check costs nothing extra


def _record(best: Best, point: Point, found: Assessment, certified: Array) -> Best:
    violation = jnp.where(found.sharp_feasible, 0, found.violation + eps(point.x) ** 2)
    tie = (violation == best.violation) & (point.objective < best.objective)
    better = certified | (~best.certified & ((violation < best.violation) | tie))
    new = Best(point.x, point.objective, point.multipliers, found.scales, violation, certified)
    return select(better & jnp.isfinite(point.merit), new, best)


def review(
    monitor: Monitor, point: Point, found: Assessment, progress: Progress, signals: Signals,
    units: Units, limits: Limits, steps: Array, out_of_steps: Array, first: Array,
) -> tuple[Monitor, Ruling]:
    """Weigh an assessed point. `first` marks a start, whose multipliers mean nothing yet."""
    x, f, scales = point.x, point.objective, found.scales
    size = jnp.abs(x)
    moved = jnp.any(x != monitor.last_x)
    outward = (size - jnp.abs(monitor.last_x) > _GROWTH * size) & (size > _FAR * units.typical)
    growing = jnp.where(moved, jnp.any(outward), monitor.growing)
    ceiling = jnp.where(first & found.sharp_feasible, f, monitor.ceiling)
    start_objective = jnp.where(first, f, monitor.start_objective)

    settled = found.feasible & found.complementary & ~first
    optimal = settled & found.stationary & signals.final
    worse = f > ceiling + 10 * limits.tol * scales.gap
    passes = optimal & ~growing & ~worse
    certified = passes & progress.checked
    deadline = jnp.where(passes & (monitor.deadline < 0), steps + limits.polish_steps, monitor.deadline)
    polishing = (deadline >= 0) & (steps < deadline) & ~out_of_steps
    best = _record(monitor.best, point, found, certified)

    finishing = settled & (found.sharp_settled | ~polishing)
    finishing &= signals.converged | (monitor.finishing > 0)
    count = jnp.where(finishing, monitor.finishing + 1, 0)
    wanted = found.sharp | ~polishing | (limits.free_check & ~best.certified)
    check = passes & ~progress.checked & wanted & (moved | (monitor.finishing == 0))
    hold = check | (finishing & (count < _FINISHING_STEPS) & ~signals.runaway)

    still = jnp.abs(f - monitor.last_objective) < _IDLE_SHARE * scales.gap
    counts = ~hold & ~signals.minor
    idle = jnp.where(still, monitor.idle + ((~signals.converged | finishing) & ~signals.runaway), 0)
    idle = jnp.where(counts, idle, monitor.idle)
    drift = monitor.drift + (optimal & growing & moved)
    retry = settled & worse & signals.converged & ~monitor.retried

    horizon = 1 / eps(x)
    diverged = jnp.any(size > horizon * units.typical)
    diverged |= start_objective - f > horizon * jnp.maximum(units.objective, eps(x) ** 4)
    falling = (f < start_objective) & (scales.slope > 0.1 * units.objective)
    never_feasible = best.violation > 0
    outcomes = [
        (~jnp.isfinite(point.merit), "nonfinite"),
        (~found.symmetric, "not_symmetric"),
        (best.certified & ((certified & found.sharp) | ~polishing), "successful"),
        (diverged & found.feasible & falling, "unbounded"),
        (found.proves_infeasible & signals.converged & never_feasible, "locally_infeasible"),
        ((diverged & ~signals.runaway) | (idle >= _IDLE_LIMIT) | (drift >= _DRIFT_LIMIT), "stalled"),
        (out_of_steps & ~check, "max_steps_reached"),
    ]
    result = jnp.array(RUNNING)
    for condition, name in reversed(outcomes):
        result = jnp.where(condition, CODE[name], result)

    monitor = Monitor(
        best=best,
        ceiling=ceiling,
        start_objective=start_objective,
        last_x=x,
        last_objective=jnp.where(counts, f, monitor.last_objective),
        growing=growing,
        drift=drift,
        idle=idle,
        finishing=jnp.where(hold, jnp.maximum(count, 1), 0),
        deadline=deadline,
        retried=monitor.retried | retry,
    )
    return monitor, Ruling(result, check, hold & ~retry, retry)
