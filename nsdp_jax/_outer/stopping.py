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
from .base import FROM_BEST, Progress, Signals

RUNNING = -1
CODE = {name: code for code, name in enumerate(NAMES)}

# Once only stationarity is missing, this many steps go by before the weights change again.
_FINISHING_STEPS = 5
# Stall after this many outer steps in a row that neither converge nor move f by this share.
_IDLE_LIMIT, _IDLE_SHARE = 6, 1e-5
# Also stall when so many steps move neither f nor the best f by this share.
_WINDOW, _WINDOW_SHARE = 300, 2e-4
# A variable past this multiple of its typical size, which grew by this share at each of so many
# outer steps, is on its way to infinity. That many more, otherwise optimal, and the solve stalls.
_FAR, _GROWTH, _STREAK = 10.0, 0.02, 3
# This many with no feasible point seen: the constraints hold only in the limit.
_INFEASIBLE_STREAK = 20
# The violation is at a local minimum after this many converged outer steps that failed to cut
# it by a tenth, though the multipliers charged this multiple of f's size for it.
_DEADLOCK_LIMIT, _RUINOUS = 3, 1e6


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
    last_x: Array  # at the last outer step
    last_objective: Array
    last_violation: Array
    streak: Array  # for each variable, outer steps in a row at which it grew
    drift: Array
    idle: Array
    finishing: Array  # reviews in a row at which only stationarity was missing
    deadline: Array  # the step by which to stop polishing; -1 until the scaled test is met
    deadlocked: Array  # converged outer steps in a row that paid in vain to cut the violation
    ever_feasible: Array
    attempt: Array
    window_end: Array
    window_objectives: Array  # f and the best f when the window opened


class Ruling(NamedTuple):
    result: Array
    check: Array  # test this point's curvature next
    hold: Array  # leave the weights as they are
    retry: Array  # start again, as `Monitor.attempt` says


def start(point: Point, scales: Scales) -> Monitor:
    inf, no, zero = jnp.full((), jnp.inf, point.x.dtype), jnp.array(False), jnp.array(0)
    best = Best(point.x, point.objective, point.multipliers, scales, inf, no)
    return Monitor(
        best,
        inf,
        point.objective,
        point.x,
        inf,
        inf,
        jnp.zeros(point.x.shape, int),
        zero,
        zero,
        zero,
        zero - 1,
        zero,
        no,
        zero,
        zero + _WINDOW,
        jnp.stack([inf, inf]),
    )


class Limits(NamedTuple):
    tol: float
    polish_steps: int
    attempts: int  # ways the outer method has to look for a feasible point
    predicts: bool  # whether steps are Newton steps, of which a few hundred should get somewhere
    free_check: bool  # whether a second-order check costs nothing extra


def has_diverged(monitor: Monitor, point: Point, units: Units) -> Array:
    """Whether x or f has gone so far that the start is lost in its rounding."""
    horizon = 1 / eps(point.x)
    fallen = monitor.start_objective - point.objective > horizon * units.objective
    return jnp.any(jnp.abs(point.x) > horizon * units.typical) | (fallen & (units.objective > 0))


def _record(best: Best, point: Point, found: Assessment, certified: Array) -> Best:
    violation = jnp.where(found.sharp_feasible, 0, found.violation + eps(point.x) ** 2)
    tie = (violation == best.violation) & (point.objective < best.objective)
    better = certified | (~best.certified & ((violation < best.violation) | tie))
    new = Best(point.x, point.objective, point.multipliers, found.scales, violation, certified)
    return select(better & jnp.isfinite(point.merit), new, best)


def review(
    monitor: Monitor,
    point: Point,
    found: Assessment,
    progress: Progress,
    signals: Signals,
    units: Units,
    limits: Limits,
    steps: Array,
    out_of_steps: Array,
    first: Array,
) -> tuple[Monitor, Ruling]:
    """Weigh an assessed point. `first` marks a start, whose multipliers mean nothing yet."""
    x, f, scales = point.x, point.objective, found.scales
    size = jnp.abs(x)
    outward = (size - jnp.abs(monitor.last_x) > _GROWTH * size) & (size > _FAR * units.typical)
    streak = jnp.where(outward, monitor.streak + 1, 0)
    growing = jnp.any(streak >= _STREAK)
    ceiling = jnp.where((steps == 0) & found.sharp_feasible, f, monitor.ceiling)

    settled = found.feasible & found.complementary & ~first
    optimal = settled & found.stationary & signals.final
    worse = f > ceiling + 10 * limits.tol * scales.gap
    passes = optimal & ~growing & ~worse
    certified = passes & progress.checked
    deadline = jnp.where(
        passes & (monitor.deadline < 0), steps + limits.polish_steps, monitor.deadline
    )
    polishing = (deadline >= 0) & (steps < deadline) & ~out_of_steps
    best = _record(monitor.best, point, found, certified)

    finishing = settled & (found.sharp_settled | ~polishing)
    finishing &= signals.converged | (monitor.finishing > 0)
    count = jnp.where(finishing, monitor.finishing + 1, 0)
    wanted = found.sharp | ~polishing | (limits.free_check & ~best.certified)
    check = passes & ~progress.checked & wanted & progress.accepted
    hold = check | (
        finishing & (count < _FINISHING_STEPS) & ~signals.runaway & ~(optimal & growing)
    )

    still = jnp.abs(f - monitor.last_objective) < _IDLE_SHARE * scales.gap
    counts = ~hold & ~signals.minor
    idle = jnp.where(still, monitor.idle + ((~signals.converged | finishing) & ~signals.runaway), 0)
    idle = jnp.where(counts, idle, monitor.idle)
    drift = monitor.drift + (optimal & growing)
    in_vain = ~found.feasible & (found.violation > 0.9 * monitor.last_violation)
    in_vain &= found.price > _RUINOUS * jnp.maximum(scales.objective, units.objective)
    deadlocked = jnp.where(in_vain, monitor.deadlocked + signals.converged, 0)
    ever_feasible = monitor.ever_feasible | found.feasible

    diverged = has_diverged(monitor, point, units)
    falling = (f < monitor.start_objective) & (scales.slope > 0.1 * units.objective)
    stuck = (diverged & ~signals.runaway) | (idle >= _IDLE_LIMIT) | (drift >= _STREAK)
    stuck |= ~ever_feasible & jnp.any(streak >= _INFEASIBLE_STREAK)
    objectives, window_over = jnp.stack([f, best.objective]), steps >= monitor.window_end
    stuck |= (
        window_over
        & jnp.all(jnp.abs(objectives - monitor.window_objectives) < _WINDOW_SHARE * scales.gap)
        & limits.predicts
    )
    infeasible = deadlocked >= _DEADLOCK_LIMIT

    regress = settled & worse & signals.converged | infeasible & ever_feasible
    regress &= (monitor.attempt != FROM_BEST) & (best.violation == 0)
    another_way = (stuck | infeasible | signals.lost) & ~ever_feasible
    another_way &= monitor.attempt + 1 < limits.attempts
    retry = (regress | another_way) & ~out_of_steps
    outcomes = [
        (~jnp.isfinite(point.merit), "nonfinite"),
        (~found.symmetric, "not_symmetric"),
        (best.certified & ((certified & found.sharp) | ~polishing), "successful"),
        (diverged & found.feasible & falling, "unbounded"),
        (infeasible & ~ever_feasible & ~retry, "locally_infeasible"),
        ((stuck | infeasible) & ~retry, "stalled"),
        (out_of_steps & ~check, "max_steps_reached"),
    ]
    result = jnp.array(RUNNING)
    for condition, name in reversed(outcomes):
        result = jnp.where(condition, CODE[name], result)

    monitor = Monitor(
        best=best,
        ceiling=ceiling,
        start_objective=monitor.start_objective,
        last_x=jnp.where(counts, x, monitor.last_x),
        last_objective=jnp.where(counts, f, monitor.last_objective),
        last_violation=jnp.where(counts, found.violation, monitor.last_violation),
        streak=jnp.where(counts, streak, monitor.streak),
        drift=jnp.where(retry, 0, drift),
        idle=jnp.where(retry, 0, idle),
        finishing=jnp.where(hold & ~retry, jnp.maximum(count, 1), 0),
        deadline=deadline,
        deadlocked=jnp.where(retry, 0, deadlocked),
        ever_feasible=ever_feasible,
        window_end=jnp.where(window_over, steps + _WINDOW, monitor.window_end),
        window_objectives=jnp.where(window_over, objectives, monitor.window_objectives),
        attempt=jnp.where(regress, FROM_BEST, monitor.attempt + retry),
    )
    return monitor, Ruling(result, check, hold & ~retry, retry)
