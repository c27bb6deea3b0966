"""When a solve ends, with what result, and at which point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._cones import Cones
from .._inner.base import Inner
from .._linalg import once, select, tiny
from .._results import NAMES
from .._scaling import Scales, Units
from .._subproblem import Point
from . import stall
from .assessment import Assessment
from .base import FEASIBILITY_ONLY, FROM_BEST, Outer

RUNNING = -1
CODE = {name: code for code, name in enumerate(NAMES)}

# Once only stationarity is missing, this many accepted steps go by before the weights change again.
_FINISHING_STEPS = 5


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
    trend: stall.Trend
    ceiling: Array  # f at a feasible start, else infinity
    finishing: Array  # steps for which the weights have been held
    deadline: Array  # the step by which to stop polishing; -1 until the scaled test is met
    ever_feasible: Array
    attempt: Array


class Rules(NamedTuple):
    tol: float
    max_steps: Array
    inner: Inner
    outer: Outer
    units: Units
    linear: bool


class Ruling(NamedTuple):
    result: Array
    check: Array  # test this point's curvature next
    hold: Array  # leave the weights as they are
    retry: Array  # start again, as `Monitor.attempt` says


def start(point: Point, scales: Scales) -> Monitor:
    inf, no, zero = jnp.full((), jnp.inf, point.x.dtype), jnp.array(False), jnp.array(0)
    best = Best(point.x, point.objective, point.multipliers, scales, inf, no)
    return Monitor(best, stall.start(point), inf, zero, zero - 1, no, zero)


def _record(best: Best, point: Point, found: Assessment, certified: Array) -> Best:
    violation = jnp.where(found.sharp_feasible, 0, found.violation + tiny(point.x))
    tie = (violation == best.violation) & (point.objective < best.objective)
    better = certified | (~best.certified & ((violation < best.violation) | tie))
    new = Best(point.x, point.objective, point.multipliers, found.scales, violation, certified)
    return select(once(better & jnp.isfinite(point.merit)), new, best)


def _first_true(outcomes: dict[str, Array]) -> Array:
    result = jnp.array(RUNNING)
    for name, condition in reversed(outcomes.items()):
        result = jnp.where(condition, CODE[name], result)
    return result


def rule(monitor: Monitor, review: stall.Review, rules: Rules) -> tuple[Monitor, Ruling]:
    point, found, progress, signals, steps, first = review
    out_of_steps = steps >= rules.max_steps

    # Success needs the scaled first-order test, and then the second-order check.
    ceiling = jnp.where((steps == 0) & found.sharp_feasible, point.objective, monitor.ceiling)
    worse = point.objective > ceiling + 10 * rules.tol * found.scales.gap
    settled = found.feasible & found.complementary & ~first
    optimal = settled & found.stationary & signals.final
    drifting = optimal & stall.is_growing(monitor.trend, point.x, rules.units)
    passes = optimal & ~drifting & ~worse
    certified = passes & progress.checked
    best = _record(monitor.best, point, found, certified)

    # After that, a few steps may polish the point until it meets the unscaled test too.
    opening = passes & (monitor.deadline < 0)
    deadline = jnp.where(opening, steps + rules.outer.polish_steps, monitor.deadline)
    polishing = (steps < deadline) & ~out_of_steps
    worth_checking = found.sharp | ~polishing | (rules.inner.dense & ~best.certified)
    check = passes & worth_checking & progress.accepted & ~progress.checked
    finishing = settled & (found.sharp_settled | ~polishing)
    finishing &= signals.converged | (monitor.finishing > 0)
    count = jnp.where(finishing, monitor.finishing + progress.accepted, 0)
    cut_short = signals.due & ~signals.converged & ~signals.minor
    hold = check | (finishing & (count < _FINISHING_STEPS) & ~cut_short & ~drifting)

    feasible = jnp.where(first, found.sharp_feasible, found.feasible & ~found.ruinous)
    ever_feasible = monitor.ever_feasible | (feasible & jnp.isfinite(point.merit))
    trend, (stuck, infeasible, plunging) = stall.observe(
        monitor.trend,
        review,
        rules.units,
        outer_step=~hold & ~signals.minor,
        finishing=finishing,
        drifting=drifting,
        best_objective=best.objective,
        ever_feasible=ever_feasible,
        newton=rules.inner.second_order,
    )
    lost_ground = (settled & worse & signals.converged) | (infeasible & ever_feasible)
    from_best = lost_ground & (monitor.attempt != FROM_BEST) & (best.violation == 0)
    another_way = (stuck | infeasible | signals.lost) & ~ever_feasible
    another_way &= monitor.attempt + 1 < rules.outer.attempts
    # A linear problem with a ray that adds no violation is unbounded if it is feasible at all.
    ray_known = monitor.attempt == FEASIBILITY_ONLY
    has_ray = ray_known | (rules.linear & plunging & ~signals.runaway)
    seek_only = has_ray & ~ray_known
    retry = (from_best | seek_only | (another_way & ~ray_known)) & ~out_of_steps
    attempt = jnp.select(
        [seek_only, from_best], [FEASIBILITY_ONLY, FROM_BEST], monitor.attempt + retry
    )

    result = _first_true(
        {
            "nonfinite": (first & ~jnp.isfinite(point.merit)) | (progress.broken & (steps == 1)),
            "not_symmetric": ~found.symmetric,
            "successful": best.certified & ((certified & found.sharp) | ~polishing),
            "unbounded": (plunging & found.feasible) | (has_ray & ever_feasible),
            "locally_infeasible": (infeasible | (ray_known & stuck)) & ~ever_feasible & ~retry,
            "stalled": (stuck | infeasible) & ~retry,
            "max_steps_reached": out_of_steps & ~check,
        }
    )
    retry, hold = once((retry, hold))
    fresh = stall.start(point, steps)._replace(start_objective=trend.start_objective)
    monitor = Monitor(
        best=best,
        trend=select(retry, fresh, trend),
        ceiling=ceiling,
        finishing=jnp.where(hold & ~retry, jnp.maximum(count, 1), 0),
        deadline=deadline,
        ever_feasible=ever_feasible,
        attempt=attempt,
    )
    return monitor, once(Ruling(result, check, hold & ~retry, retry))
