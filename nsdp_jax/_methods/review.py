"""The review of a point: test it, decide whether to stop, and change the subproblem if it has
ended."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .._judge.first_order import Assessment, Multipliers, assess
from .._judge.infeasibility import shows_conflict, shows_conflict_in_the_limit
from .._judge.verdict import Claim, is_above
from .._model.merit import MeritPoint, implied_duals
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Scales, Units
from .._numerics.backend import xp
from .._numerics.control import select, when
from . import stopping
from .history import Log
from .inner.base import Inner
from .outer.base import Exit, Outer, Progress, Subproblem
from .phases import Monitor, Phase, next_phase
from .polishing import absolute_tests
from .stopping import RUNNING, BestPoint
from .trend import has_diverged

Goal = Callable[[Evaluation, Assessment], Array]

# The most steps in the phase `FINISH` before the weights change again.
_FINISHING_STEPS = 6
# If Farkas's test holds at this accuracy, the run ends, and restoration seeks a certificate at
# `tol`.
_ROUGH_CONFLICT = 1e-3


class LoopState(NamedTuple):
    subproblem: Subproblem
    progress: Progress
    inner: Any  # the inner method's memory
    monitor: Monitor
    scales: Scales  # the sizes at the last review
    violation: Array  # -<c, m> at the last review
    log: Log
    claim: Array


@dataclasses.dataclass(frozen=True)
class Reviewer:
    oracle: Oracle
    inner: Inner
    outer: Outer
    units: Units
    tol: float
    max_steps: Array
    origin: Evaluation  # the evaluation at the start
    max_products: int | None
    seeking: Array  # whether the run is only to reach `goal`. It then certifies no point.
    goal: Goal
    # A cheap sufficient test for `goal`, which is made after every step.
    has_reached_goal: Callable[[MeritPoint], Array] = lambda _: xp.array(False)

    def _has_diverged(self, state: LoopState) -> Array:
        return has_diverged(*state.subproblem.point.at[:2], self.origin.objective, self.units)

    def _out_of_steps(self, state: LoopState) -> Array:
        spent = state.log.inner_steps >= self.max_steps
        if self.max_products is None:
            return spent
        return spent | (state.log.products >= self.max_products)

    def _assess(self, subproblem: Subproblem) -> Assessment:
        weights, point = subproblem.weights, subproblem.point
        kinds = self.oracle.structure.kinds
        duals = subproblem.duals or implied_duals(weights, point)
        # With matrices the error in x is of order sqrt(mu), so mu must fall further than for
        # scalars. The multipliers are therefore tested without subtracting the kernel's term log(t
        # + r). That leaves a residual which fails the test until mu is small enough.
        spectra = duals.spectra if self.oracle.structure.has_matrices else duals.net(weights)
        multipliers = Multipliers(duals.y, duals.basis(kinds, weights), spectra, kinds)
        found = assess(self.oracle, point.at, multipliers, self.units, self.tol)
        capped = lambda size: xp.minimum(size, self.units.most_objective)
        scales = found.scales
        scales = scales._replace(objective=capped(scales.objective), value=capped(scales.value))
        # A run that only seeks feasibility has no f, so its dual errors are set to infinity.
        unknown = lambda error: xp.where(self.seeking, xp.inf, error)
        return found._replace(
            scales=scales,
            dual_error=unknown(found.dual_error),
            loose_error=unknown(found.loose_error),
        )

    def _review(
        self, state: LoopState, exit: Array, moved: Array, broken: Array, ray: Array
    ) -> LoopState:
        subproblem, progress, monitor = state.subproblem, state.progress, state.monitor
        found = self._assess(subproblem)
        ended = (monitor.phase == Phase.PATH) & (exit != Exit.NOT_YET)
        first_order = 0 if self.inner.second_order else self.tol
        updated = lambda trend: trend.updated(found, exit, self.units, first_order)
        trend = when(ended, updated, monitor.trend)
        monitor, succeeded = self._next_phase(
            state._replace(monitor=monitor._replace(trend=trend)), found
        )
        monitor, conflict = self._look_for_conflict(state, monitor, found)

        changing = (monitor.phase == Phase.PATH) & ~succeeded
        update = lambda _: self.outer.update(subproblem, progress, exit, found)
        following, exhausted = when(changing, update, (subproblem, xp.array(False)))
        diverged = self._has_diverged(state) & (exit != Exit.DIVERGED)
        worse_minimum = found.relative.all & is_above(found, monitor.ceiling, self.tol)
        restoring = xp.asarray(self.oracle.is_restoring)
        stalled = trend.has_stalled(monitor.best.is_acceptable(self.tol), restoring)
        ended = exhausted | diverged | worse_minimum | stalled
        ended = broken | (ended & (monitor.phase != Phase.REFUTE))
        if self.oracle.structure.affine_constraints:
            ended = ended | self._suspects_conflict(monitor, found)
            in_the_limit = shows_conflict_in_the_limit(found, self.units, self.tol)
            conflict = conflict | (ended & in_the_limit & restoring)
        signs = stopping.StoppingConditions(
            succeeded=succeeded,
            conflict=conflict,
            ray=ray,
            ended=ended,
            creeping=trend.is_growing | (trend.idle_steps > 0),
            rounded=(self.units.most_objective < xp.inf) & ~trend.is_growing & ~self.seeking,
            # The step limit does not stop the test of curvature at a point that the last step
            # reached.
            out_of_steps=self._out_of_steps(state) & ~((monitor.phase == Phase.CHECK) & moved),
        )
        claim = stopping.claim(monitor.best, found, signs, self.tol)
        refuted = (claim == Claim.CONFLICT) | ~found.symmetric
        monitor = monitor._replace(
            best=select(refuted, BestPoint.of(found, xp.array(False)), monitor.best)
        )

        is_outer_step = (claim != RUNNING) | (changing & (exit != Exit.DIVERGED))
        log = self._record(state.log, subproblem, found, is_outer_step)
        progress = when(changing, lambda progress: progress.renewed(exit), progress)
        measured = found.scales, found.conflict.violation
        return LoopState(following, progress, state.inner, monitor, *measured, log, claim)

    def _suspects_conflict(self, monitor: Monitor, found: Assessment) -> Array:
        """Whether Farkas's test nearly holds for affine constraints, so that restoration should
        begin."""
        suspect = shows_conflict(found, self.units, _ROUGH_CONFLICT) & (monitor.best.violation > 0)
        return suspect & ~xp.asarray(self.oracle.is_restoring)

    def _look_for_conflict(
        self, state: LoopState, monitor: Monitor, found: Assessment
    ) -> tuple[Monitor, Array]:
        """Whether the point shows a conflict. With curved constraints, the violation's curvature is
        checked first."""
        shown = shows_conflict(found, self.units, self.tol) & (monitor.best.violation > 0)
        if self.oracle.structure.affine_constraints:
            return monitor, shown
        if self.outer.curvature_test(state.subproblem, found.x) is None:
            refute = shown & ~state.progress.checked & (state.monitor.phase != Phase.REFUTE)
            monitor = monitor._replace(phase=xp.where(refute, Phase.REFUTE, monitor.phase))
        return monitor, shown & state.progress.checked

    def _record(self, log: Log, subproblem: Subproblem, found: Assessment, wanted: Array) -> Log:
        log.show(wanted, objective=found.objective, violation=found.absolute_violation)
        report = lambda stationarity: self.outer.report(subproblem, stationarity)
        at = lambda: subproblem.point.at
        return log.recorded(wanted, self.oracle, at, found.multipliers, report)

    def _next_phase(self, state: LoopState, found: Assessment) -> tuple[Monitor, Array]:
        subproblem, progress = state.subproblem, state.progress
        primal_dual = subproblem.duals is not None
        may_polish = ~self._out_of_steps(state) & ~progress.is_stuck
        monitor, succeeded = next_phase(
            state.monitor,
            found,
            absolute_tests(self.oracle.structure, subproblem.point.at, found, self.tol),
            tol=self.tol,
            checked=progress.checked,
            final=self.outer.is_final(subproblem, found) & ~self.seeking,
            may_polish=may_polish & self.inner.second_order,
            certify_first=primal_dual,
            finishing_steps=_FINISHING_STEPS * self.inner.second_order,
        )
        if self.outer.curvature_test(subproblem, found.x) is not None:
            monitor = monitor._replace(phase=xp.full_like(monitor.phase, Phase.PATH))
        succeeded = succeeded | (self.seeking & self.goal(subproblem.point.at, found))
        return monitor, succeeded
