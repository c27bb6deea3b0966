"""The restoration phase: the main loop again, with f switched off, as in the paper's F at rho = 0.

A run that ends with no feasible point is followed by one that minimises the violation alone. That
finds a conflict, or else a feasible point, from which a third run minimises f. All three go
through one loop, so that it compiles once.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._judge.first_order import Assessment
from .._judge.verdict import Claim
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Units
from .._numerics.arrays import eps
from .._numerics.backend import xp
from .._numerics.control import first_true, repeat, select
from .history import Log
from .inner.base import Inner
from .loop import MainLoop
from .outer.base import Outer, WarmStart
from .review import Goal
from .stopping import RUNNING, BestPoint

# (oracle, units, tol, start, f at a feasible start or infinity) -> the inner and the outer method.
Methods = Callable[[Oracle, Units, float, Evaluation, Array], tuple[Inner, Outer]]


class RunSettings(NamedTuple):
    """The settings that the three runs share."""

    methods: Methods
    oracle: Oracle
    units: Units
    tol: float
    max_steps: Array
    last_restoring_step: Array
    max_products: int | None = None
    goal: Goal | None = None  # if given, the run ends once this holds, and f is not minimised


class RunKind:
    FIRST = 0
    RESTORE = 1
    RESUME = 2
    DONE = 3


class RunState(NamedTuple):
    run: Array  # which `RunKind` comes next
    last: Array  # the x at which the last run ended
    best: BestPoint
    claim: Array
    log: Log
    factor: Array


def _is_restored(_: Evaluation, found: Assessment) -> Array:
    return found.feasible | (found.relative.feasible & found.relative.complementary)


def follow(settings: RunSettings, warm: WarmStart, ceiling: Array, first: RunState) -> RunState:
    """Run the main loop from `first.last`; then restoration and a last run, if they are needed."""
    methods, oracle, units, tol, max_steps, last_restoring_step, max_products, goal = settings
    structure, origin, optimising = oracle.structure, first.last, goal is None

    def advance(path: RunState) -> RunState:
        restoring, resuming = path.run == RunKind.RESTORE, path.run == RunKind.RESUME
        weighted = oracle._replace(objective_weight=xp.where(restoring, 0, 1).astype(origin.dtype))
        own = select(restoring, units.without_objective(), units)
        start = weighted.at(path.last)
        best = path.best._replace(
            objective=xp.where(resuming, start.objective, path.best.objective)
        )
        highest = xp.where(restoring, xp.inf, xp.where(resuming, best.ceiling, ceiling))
        known = warm if warm.near is False else warm.only_if(path.run == RunKind.FIRST)
        inner, outer = methods(weighted, own, tol, start, highest)
        aim = xp.asarray(restoring | (not optimising)), goal or _is_restored
        limit = xp.where(restoring, last_restoring_step, max_steps)
        loop = MainLoop(weighted, inner, outer, own, tol, limit, start, max_products, *aim)
        log = path.log.noting("restoration", ran=restoring)
        end = loop.run(
            known, best, highest, log, xp.where(path.run == RunKind.DONE, path.claim, RUNNING)
        )

        best, last = end.monitor.best, end.subproblem.point.at
        # With curved constraints, minimising f may itself have led to a local minimum of the
        # violation, so such a conflict is not yet accepted.
        doubted = (end.claim == Claim.CONFLICT) & (not structure.affine_constraints)
        lost = (best.violation > 0) & ((end.claim == Claim.NOTHING) | doubted)
        restored = (best.violation == 0) | (end.claim == Claim.MINIMUM)
        following = {
            RunKind.RESTORE: (path.run == RunKind.FIRST) & lost & (end.log.inner_steps < max_steps),
            RunKind.RESUME: restoring & restored & optimising,
        }
        run = first_true(following, RunKind.DONE)
        # A run may have made x huge, so that its relative violation is small. Restoration then
        # begins at the first start.
        far = (run == RunKind.RESTORE) & xp.any(
            eps(origin) ** 0.25 * xp.abs(last.x) > units.typical
        )
        x = xp.where(run == RunKind.RESUME, best.x, xp.where(far, origin, last.x))
        gave_up = (end.claim == Claim.OUT_OF_STEPS) & (end.log.inner_steps < max_steps)
        return RunState(
            run,
            x,
            best,
            xp.where(gave_up, Claim.NOTHING, end.claim),
            end.log,
            end.subproblem.weights.factor,
        )

    return repeat(lambda path: path.run != RunKind.DONE, advance, first)
