"""The loop's phases, and the rules that lead from one to another.

After each review the first row that applies gives what comes next.

| if                                                                    | then     |
|-----------------------------------------------------------------------|----------|
| the point is `polished`, and its curvature has been checked           | success  |
| it is `polished`; or it is the first to pass, with `certify_first`    | `CHECK`  |
| polishing is over, and an earlier point was certified                 | success  |
| it lacks only stationarity, for at most `finishing_steps`             | `FINISH` |
| otherwise                                                             | `PATH`   |

The loop itself enters `REFUTE`, for one review.

A point passes if the relative first-order tests hold in a final subproblem. It is polished if the
absolute tests hold too, or polishing is over. It is certified if it passes the check as well.
"""

from typing import NamedTuple

from jax import Array

from .._judge.first_order import Assessment, Tests
from .._judge.verdict import passes_first_order
from .._numerics.backend import xp
from .stopping import BestPoint
from .trend import Trend

# Once the relative tests have held, the loop goes on for at most this many reviews to meet the
# absolute ones too.
_POLISHING_REVIEWS = 12


class Phase:
    PATH = 0  # solve subproblems, and change the weights after each
    FINISH = 1  # hold the weights, and take stabilised Newton steps on the optimality conditions
    CHECK = 2  # test this point's curvature before any step
    REFUTE = 3  # test the violation's curvature, at a point that shows a conflict to first order


class Monitor(NamedTuple):
    best: BestPoint
    trend: Trend
    ceiling: Array  # f at a feasible start, else infinity
    phase: Array
    steps_held: Array  # reviews since the weights last changed
    polishing: Array  # reviews since a point first passed the relative tests

    @classmethod
    def start(cls, x: Array, best: BestPoint, ceiling: Array, check: Array | bool) -> "Monitor":
        phase = xp.where(check, Phase.CHECK, Phase.PATH)
        return cls(best, Trend.start(x), ceiling, phase, xp.array(0), xp.array(0))


def next_phase(
    monitor: Monitor,
    found: Assessment,
    absolute: Tests,
    *,
    tol: float,
    checked: Array,
    final: Array,
    may_polish: Array,
    certify_first: bool,
    finishing_steps: int,
) -> tuple[Monitor, Array]:
    """Record the point, choose the next phase, and say whether the solve has succeeded.

    A point can pass only in a `final` subproblem, since an earlier barrier term could hide negative
    curvature. With `certify_first`, the first point that passes is checked at once, because
    rounding may spoil the later ones.
    """
    eligible = final & ~monitor.trend.is_growing
    passes = eligible & passes_first_order(found, monitor.ceiling, tol)
    best = monitor.best.improved(found, passes & checked, tol)
    polishing = monitor.polishing + (passes | (monitor.polishing > 0))
    polishing_over = ~may_polish | (polishing > _POLISHING_REVIEWS)
    polished = passes & (absolute.all | polishing_over)

    check = ~checked & (polished | (passes & ~best.certified & certify_first))
    succeeded = (polished & checked) | (best.certified & polishing_over & ~check)
    finish = (
        eligible
        & found.relative.feasible
        & found.relative.complementary
        & ((absolute.feasible & absolute.complementary) | polishing_over | ~best.certified)
        & (monitor.steps_held < finishing_steps)
    )
    phase = xp.where(check, Phase.CHECK, xp.where(finish, Phase.FINISH, Phase.PATH))
    held = xp.where(phase == Phase.PATH, 0, monitor.steps_held + 1)
    return monitor._replace(best=best, phase=phase, steps_held=held, polishing=polishing), succeeded
