"""When a solve ends, with what result, and at which point."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.assessment import Assessment
from .._model.cones import Cones
from .._model.results import CODE, RUNNING
from .._model.scaling import Scales
from .._numerics.arrays import tiny
from .._numerics.transforms import when
from .trend import Trend

# Once the scaled tests hold, this many more reviews may try for the unscaled ones too.
_POLISH = 12


class Phase(enum.IntEnum):
    PATH = 0  # solve subproblems, and change the weights after each
    FINISH = 1  # hold the weights, and take stabilised Newton steps on the optimality conditions
    CHECK = 2  # test this point's curvature before any step


class Best(NamedTuple):
    """The point to return."""

    x: Array
    objective: Array
    multipliers: Cones
    scales: Scales
    violation: Array  # 0 if feasible
    dual_error: Array  # see `Assessment`
    certified: Array

    @property
    def ceiling(self) -> Array:
        """What a solve from this point must not end above."""
        return jnp.where(self.violation == 0, self.objective, jnp.inf)

    def improved(self, found: Assessment, certified: Array) -> "Best":
        """A certified point wins, then the less infeasible, then the lower."""
        violation = jnp.where(found.sharp_feasible, 0, found.violation[1] + tiny(found.x))
        lower = (violation == self.violation) & (found.objective < self.objective)
        better = certified | (~self.certified & ((violation < self.violation) | lower))
        point = found.x, found.objective, found.multipliers, found.scales
        new = Best(*point, violation, found.dual_error, certified)
        return when(better & jnp.isfinite(found.objective), lambda _: new, self)


class Monitor(NamedTuple):
    best: Best
    trend: Trend
    ceiling: Array  # f at a feasible start, else infinity
    phase: Array
    held: Array  # reviews for which the weights have been held
    polished: Array  # reviews since the scaled tests first held


def is_worse(found: Assessment, ceiling: Array, tol: float) -> Array:
    """Whether the point has lost ground to a feasible start."""
    return found.objective > ceiling + 2 * tol * found.scales.gap


def passes_first_order(found: Assessment, ceiling: Array, tol: float) -> Array:
    tests = found.symmetric & found.feasible & found.complementary & found.stationary
    return tests & ~is_worse(found, ceiling, tol)


def judge(
    monitor: Monitor,
    found: Assessment,
    *,
    tol: float,
    checked: Array,
    final: Array,
    hurry: Array,
    eager: bool,
    patience: int,
) -> tuple[Monitor, Array]:
    """Record the point, choose the next phase, and say whether the solve has succeeded.

    Until the subproblem is `final`, its own terms could hide negative curvature. With `hurry`
    there is no polishing. With `eager`, a point is certified before the polishing, which
    rounding may spoil. The weights are held for at most `patience` steps.
    """
    attained = ~monitor.trend.growing
    passes = passes_first_order(found, monitor.ceiling, tol) & attained & final
    best = monitor.best.improved(found, passes & checked)
    polished = monitor.polished + (passes | (monitor.polished > 0))
    content = hurry | (polished > _POLISH)
    ready = passes & (found.sharp | content)
    check = ~checked & (ready | (passes & ~best.certified & eager))

    finishing = final & attained & found.feasible & found.complementary
    finishing &= (found.sharp_settled | content) & (monitor.held < patience)
    phase = jnp.where(check, Phase.CHECK.value, finishing * Phase.FINISH.value)
    held = jnp.where(phase == Phase.PATH, 0, monitor.held + 1)
    monitor = monitor._replace(best=best, phase=phase, held=held, polished=polished)
    return monitor, (ready & checked) | (best.certified & content & ~check)


class Signs(NamedTuple):
    """Reasons to stop, beyond those in the trend."""

    succeeded: Array
    exhausted: Array  # the weights can go no further
    broken: Array  # the model gave a step that is not finite
    diverged: Array
    falling: Array  # f is below its start, and steeper
    out_of_steps: Array


def result(monitor: Monitor, found: Assessment, signs: Signs, tol: float) -> Array:
    """The first result that applies, or `RUNNING`."""
    best, trend = monitor.best, monitor.trend
    optimal = found.feasible & found.complementary & found.stationary
    ended = signs.exhausted | signs.broken | signs.diverged | trend.stalled(found)
    ended |= trend.infeasible | (optimal & is_worse(found, monitor.ceiling, tol))
    creeping = signs.out_of_steps & (trend.growing | (trend.idle > 0))
    settled = (best.violation == 0) & trend.settled(best.objective, found)
    escaped = trend.infeasible | (
        ended & ~found.feasible & (signs.diverged | (trend.futile[0] > 2))
    )
    outcomes = {
        "not_symmetric": ~found.symmetric,
        # Whatever ends the polishing, a certified point stays certified.
        "successful": signs.succeeded | (best.certified & (ended | signs.out_of_steps)),
        "unbounded": signs.diverged & signs.falling & found.feasible,
        "acceptable": (ended | creeping) & settled,
        "nonfinite": signs.broken,
        "locally_infeasible": escaped & (best.violation > 0),
        "stalled": ended,
        "max_steps_reached": signs.out_of_steps,
    }
    code = jnp.array(RUNNING)
    for name, condition in reversed(outcomes.items()):
        code = jnp.where(condition, CODE[name], code)
    return code
