"""The restoration phase: the main loop again, with f switched off, as in the paper's F at rho = 0.

A run that ends with no feasible point is followed by one that minimises the violation alone. That
finds a conflict, or else a feasible point, from which a third run minimises f. All three go
through one loop, so that it compiles once.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._model.oracle import Evaluation, Oracle
from .._model.results import CODE, RUNNING
from .._model.scaling import Units
from .._numerics.arrays import eps
from .._numerics.backend import xp
from .._numerics.control import first_true, repeat, select
from .history import Log
from .loop import Loop
from .outer.base import Warm
from .stopping import Best

# A loop on this oracle and in these units, from this start with this ceiling.
MakeLoop = Callable[[Oracle, Units, Evaluation, Array], Loop]


class Run:
    FIRST = 0
    RESTORE = 1
    RESUME = 2
    DONE = 3


class Path(NamedTuple):
    run: Array  # the next
    last: Array  # the x at which the last one ended
    best: Best
    result: Array
    log: Log
    factor: Array


def follow(
    make: MakeLoop, oracle: Oracle, units: Units, warm: Warm, ceiling: Array, first: Path
) -> Path:
    """`first.last` is the start."""
    structure, origin = oracle.structure, first.last

    def advance(path: Path) -> Path:
        restoring, resuming = path.run == Run.RESTORE, path.run == Run.RESUME
        weighted = oracle._replace(objective_weight=xp.where(restoring, 0, 1).astype(origin.dtype))
        own = select(restoring, units.without_objective(), units)
        start = weighted.at(path.last)
        best = path.best._replace(
            objective=xp.where(resuming, start.objective, path.best.objective)
        )
        highest = xp.where(restoring, xp.inf, xp.where(resuming, best.ceiling, ceiling))
        known = warm if warm.near is False else warm.only_if(path.run == Run.FIRST)
        loop = make(weighted, own, start, highest)
        loop = loop._replace(goal=lambda _, found: restoring & found.absolute.feasible)
        end = loop.run(
            known, best, highest, path.log, xp.where(path.run == Run.DONE, path.result, RUNNING)
        )

        best, last = end.monitor.best, end.subproblem.point.at
        # A conflict among curved constraints may be one that f has led to.
        doubted = (end.result == CODE["locally_infeasible"]) & (not structure.affine_constraints)
        lost = (best.violation > 0) & ((end.result == CODE["stalled"]) | doubted)
        following = {
            Run.RESTORE: (path.run == Run.FIRST) & lost & (end.log.inner_steps < loop.max_steps),
            Run.RESUME: restoring & ((best.violation == 0) | (end.result == CODE["successful"])),
        }
        run = first_true(following, Run.DONE)
        # With no f, nothing that restoration found says that a point is optimal.
        best = best._replace(
            certified=best.certified & ~restoring,
            dual_error=xp.where(restoring, xp.inf, best.dual_error),
            loose_error=xp.where(restoring, xp.inf, best.loose_error),
        )
        # A run that has gone far, to make its violation look small, is no place to restore from.
        far = (run == Run.RESTORE) & xp.any(eps(origin) ** 0.25 * xp.abs(last.x) > units.typical)
        x = xp.where(run == Run.RESUME, best.x, xp.where(far, origin, last.x))
        return Path(run, x, best, end.result, end.log, end.subproblem.weights.factor)

    return repeat(lambda path: path.run != Run.DONE, advance, first)
