"""The one loop in which every method runs. Each pass is a trust-region step on the merit function.

It is flat, with the outer steps inside it, so that each piece compiles once, and under `vmap` no
member waits for another's subproblem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .._model.assessment import Assessment, assess
from .._model.evidence import direction_of, is_ray, shows_conflict, shows_conflict_in_the_limit
from .._model.merit import implied_duals
from .._model.newton import Model
from .._model.optimality import SECOND_ORDER
from .._model.oracle import Evaluation, Oracle
from .._model.results import CODE, RUNNING
from .._model.scaling import Scales, Units
from .._numerics.arrays import all_finite, eps
from .._numerics.backend import xp
from .._numerics.control import repeat, select, when
from .._steps.base import next_radius
from . import stopping
from .history import Log
from .inner.base import Inner, Proposal, Request
from .line_search import line_search
from .outer.base import Exit, Outer, Progress, Subproblem, Warm
from .phases import Monitor, Phase, next_phase
from .stopping import Best
from .trend import has_diverged

# The proximal term grows by this factor with each step of the phase `FINISH`.
_PROXIMAL_GROWTH = 100.0
# The most steps in that phase before the weights change again. Primal-dual steps on a linear
# problem have no curvature to follow, and need fewer.
_FINISHING_STEPS, _LINEAR_FINISHING_STEPS = 6, 2
# A conflict that holds to this accuracy sends a solve to restoration, to be shown to `tol`.
_SUSPICION = 1e-3


class State(NamedTuple):
    subproblem: Subproblem
    progress: Progress
    inner: Any  # the inner method's memory
    monitor: Monitor
    scales: Scales  # at the last review
    violation: Array  # -<c, m> there
    log: Log
    result: Array


class Loop(NamedTuple):
    oracle: Oracle
    inner: Inner
    outer: Outer
    units: Units
    tol: float
    max_steps: Array
    origin: Evaluation  # the start
    goal: Callable[[Evaluation, Assessment], Array] | None = None  # also a success, at a review
    max_products: int | None = None
    only_goal: bool = False  # an optimal point is no success

    def run(self, warm: Warm, best: Best, ceiling: Array, log: Log, result: Array) -> State:
        """Iterate if `result` is `RUNNING`."""
        subproblem = self.outer.start(warm)
        at = subproblem.point.at
        start = State(
            subproblem=subproblem,
            progress=Progress.start(at.x),
            inner=self.inner.init(at),
            monitor=Monitor.start(at.x, best, ceiling, check=warm.exact),
            scales=best.scales,
            violation=xp.zeros_like(best.objective),
            log=log.counted(eighs=1),
            result=result,
        )
        return repeat(lambda state: state.result == RUNNING, self._iterate, start)

    def _iterate(self, state: State) -> State:
        self._checkpoint(state)
        weights, point, duals = state.subproblem[:3]
        model = Model(self.oracle, weights, point, duals)
        proposal, state = self._propose(state, model)
        broken = ~all_finite(proposal.step.direction)
        moving = ~proposal.second_order & ~broken & ~self._out_of_steps(state)
        state = when(moving, lambda state: self._move(state, model, proposal), state)
        subproblem, exit = self.outer.observe(state.subproblem, state.progress)
        state = state._replace(subproblem=subproblem)
        ray = self._has_found_ray(state)
        due = ~moving | (exit != Exit.NOT_YET) | ray | self._is_watched(state)
        return when(due, lambda state: self._review(state, exit, moving, broken, ray), state)

    def _checkpoint(self, state: State) -> None:
        uncertified = lambda: state.monitor.best.improved(
            self._assess(state.subproblem), xp.array(False), self.tol
        )
        state.log.checkpoint(uncertified)

    def _propose(self, state: State, model: Model) -> tuple[Proposal, State]:
        request = self._request(state, model)
        # Under `vmap` a member that has ended still runs, and its check would hold up the rest.
        request = request._replace(check=request.check & (state.result == RUNNING))
        proposal, memory = self.inner.propose(state.inner, model, request)
        progress = state.progress._replace(checked=proposal.second_order)
        log = state.log.counted(products=proposal.step.products)
        return proposal, state._replace(inner=memory, progress=progress, log=log)

    def _has_diverged(self, state: State) -> Array:
        return has_diverged(state.subproblem.point.at, self.origin.objective, self.units)

    def _has_found_ray(self, state: State) -> Array:
        at, origin = state.subproblem.point.at, self.origin
        if not self.oracle.structure.linear:
            return xp.array(False)
        # No ray could pass the test until the start is small beside the step from it.
        far = self.tol**0.5 * (origin.objective - at.objective) > self.units.objective
        test = lambda _: is_ray(
            self.oracle, at, direction_of(at.x, origin.x, self.units, self.tol), self.tol
        )
        return when(far, test, xp.array(False))

    def _is_watched(self, state: State) -> Array:
        """Whether every step is to be reviewed, as at the finish."""
        return self._has_diverged(state) | (state.monitor.phase != Phase.PATH)

    def _out_of_steps(self, state: State) -> Array:
        spent = state.log.inner_steps >= self.max_steps
        if self.max_products is None:
            return spent
        return spent | (state.log.products >= self.max_products)

    def _request(self, state: State, model: Model) -> Request:
        scales, phase, radius = state.scales, state.monitor.phase, state.progress.radius
        sizes = xp.maximum(xp.abs(model.point.at.x), self.units.typical)
        if self.oracle.structure.affine_constraints:
            # Restoration is then convex. Whole Newton steps give multipliers with J' m = 0.
            radius = xp.where(self.oracle.is_restoring, 1 / eps(radius), radius)
        if (own := self.outer.curvature_test(state.subproblem, model.gradient)) is not None:
            check, shift = own
            return Request(radius, sizes, check * shift + 0 * sizes, check, xp.array(xp.inf))
        # At the finish, flat directions would draw long steps that gain nothing. Along a curved
        # set of minima even short ones do harm, so each step gets a stiffer proximal term.
        allowed, check = SECOND_ORDER * self.tol, phase == Phase.CHECK
        growth = xp.where(check, 1, _PROXIMAL_GROWTH ** xp.maximum(state.monitor.steps_held - 1, 0))
        proximal = (phase != Phase.PATH) * allowed * scales.objective / sizes**2 * growth
        request = Request(radius, sizes, proximal, check, allowed * scales.value)
        if self.oracle.structure.affine_constraints:
            return request
        refuting = Request(
            radius, sizes, allowed * state.violation / sizes**2, xp.array(True), xp.inf * radius
        )
        return select(phase == Phase.REFUTE, refuting, request)

    def _move(self, state: State, model: Model, proposal: Proposal) -> State:
        subproblem, progress, step = state.subproblem, state.progress, proposal.step
        descend = self.inner.second_order
        trial = line_search(model, proposal, subproblem.limit, state.scales, self.units, descend)
        duals, step_length = subproblem.duals, trial.step_length
        if proposal.change is not None:
            duals, dual_length = model.next_duals(proposal.change, proposal.correction)
            step_length = xp.minimum(step_length, dual_length)

        def moved(subproblem: Subproblem) -> Subproblem:
            point = trial.point._replace(at=self.oracle.differentiate(trial.point.at))
            return subproblem._replace(point=point, duals=duals)

        progress = progress._replace(
            radius=next_radius(progress.radius, step, trial.step_length, trial.tries > 1),
            steps=progress.steps + 1,
            step_length=trial.accepted * step_length,
            on_boundary=step.on_boundary,
            predicted_reduction=step.predicted_reduction(),
            complementarity=model.complementarity,
            reduction=xp.where(trial.accepted, trial.reduction, 0),
        )
        log = state.log.counted(inner=1, eighs=trial.tries + (duals is not None))
        subproblem = when(trial.accepted, moved, subproblem)
        return state._replace(subproblem=subproblem, progress=progress, log=log)

    def _assess(self, subproblem: Subproblem) -> Assessment:
        weights, point = subproblem.weights, subproblem.point
        duals = subproblem.duals or implied_duals(weights, point)
        basis = duals.basis(weights)
        return assess(self.oracle, point.at, duals.y, basis, duals.spectra, self.units, self.tol)

    def _review(self, state: State, exit: Array, moved: Array, broken: Array, ray: Array) -> State:
        """Test the point, rule on stopping, and go on to the next subproblem if it is time."""
        subproblem, progress, monitor = state.subproblem, state.progress, state.monitor
        found = self._assess(subproblem)
        ended = (monitor.phase == Phase.PATH) & (exit != Exit.NOT_YET)
        linear = self.oracle.structure.linear
        trend = when(ended, lambda t: t.updated(found, exit, self.units, linear), monitor.trend)
        monitor, succeeded = self._next_phase(
            state._replace(monitor=monitor._replace(trend=trend)), found
        )
        monitor, conflict = self._look_for_conflict(state, monitor, found)

        changing = (monitor.phase == Phase.PATH) & ~succeeded
        update = lambda _: self.outer.update(subproblem, progress, exit, found)
        following, exhausted = when(changing, update, (subproblem, xp.array(False)))
        diverged = self._has_diverged(state) & (exit != Exit.RUNAWAY)
        worse_minimum = found.relative.all & stopping.is_above(found, monitor.ceiling, self.tol)
        restoring = xp.asarray(self.oracle.is_restoring)
        stalled = trend.has_stalled(monitor.best.is_acceptable(self.tol), restoring)
        ended = exhausted | diverged | worse_minimum | stalled
        ended = broken | (ended & (monitor.phase != Phase.REFUTE))
        if self.oracle.structure.affine_constraints:
            ended = ended | self._suspects_conflict(monitor, found)
            in_the_limit = shows_conflict_in_the_limit(found, self.units, self.tol)
            conflict = conflict | (ended & in_the_limit & restoring)
        signs = stopping.Signs(
            succeeded=succeeded,
            conflict=conflict,
            ray=ray,
            ended=ended,
            creeping=trend.is_growing | (trend.idle_steps > 0),
            # A point that the last step reached may still be checked.
            out_of_steps=self._out_of_steps(state) & ~((monitor.phase == Phase.CHECK) & moved),
        )
        result = stopping.result(monitor.best, found, signs, self.tol)
        refuted = result == CODE["locally_infeasible"]
        monitor = monitor._replace(
            best=select(refuted, Best.of(found, xp.array(False)), monitor.best)
        )

        is_outer_step = (result != RUNNING) | (changing & (exit != Exit.RUNAWAY))
        log = self._record(state.log, subproblem, found, is_outer_step)
        progress = when(changing, lambda progress: progress.renewed(exit), progress)
        measured = found.scales, found.conflict.violation
        return State(following, progress, state.inner, monitor, *measured, log, result)

    def _suspects_conflict(self, monitor: Monitor, found: Assessment) -> Array:
        """Whether affine constraints hold nowhere near. A curved f then only delays restoration."""
        if self.oracle.structure.linear:
            return xp.array(False)
        suspect = shows_conflict(found, self.units, _SUSPICION) & (monitor.best.violation > 0)
        return suspect & ~xp.asarray(self.oracle.is_restoring)

    def _look_for_conflict(
        self, state: State, monitor: Monitor, found: Assessment
    ) -> tuple[Monitor, Array]:
        """Whether one is shown. With curved constraints, the curvature is checked first."""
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

    def _next_phase(self, state: State, found: Assessment) -> tuple[Monitor, Array]:
        subproblem, progress = state.subproblem, state.progress
        primal_dual = subproblem.duals is not None
        quick = primal_dual and self.oracle.structure.linear
        monitor, succeeded = next_phase(
            state.monitor,
            found,
            tol=self.tol,
            checked=progress.checked,
            final=self.outer.is_final(subproblem, found),
            may_polish=~self._out_of_steps(state) & ~progress.is_stuck & self.inner.second_order,
            certify_first=primal_dual,
            finishing_steps=_LINEAR_FINISHING_STEPS if quick else _FINISHING_STEPS,
        )
        if self.outer.curvature_test(subproblem, found.x) is not None:
            monitor = monitor._replace(phase=xp.full_like(monitor.phase, Phase.PATH))
        if self.goal is not None:
            succeeded = (succeeded & (not self.only_goal)) | self.goal(subproblem.point.at, found)
        return monitor, succeeded
