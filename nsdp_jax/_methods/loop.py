"""The one loop in which every method runs. Each pass is a trust-region step on the merit function.

It is flat, with the outer steps inside it, so that each piece compiles once, and under `vmap` no
member waits for another's subproblem.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._model.assessment import Assessment, assess
from .._model.merit import implied_duals
from .._model.newton import Model
from .._model.program import Program
from .._model.results import RUNNING
from .._model.scaling import Scales, Units
from .._numerics.arrays import all_finite
from .._numerics.transforms import repeat, when
from .._steps.base import next_radius
from . import stopping
from .history import Log
from .inner.base import Inner, Proposal, Request
from .line_search import line_search
from .outer.base import Ending, Outer, Progress, Subproblem, Warm
from .stopping import Best, Monitor, Phase
from .trend import Trend, has_diverged

# The Hessian may have negative curvature, and a Newton step a gain, of this many times `tol`.
_SECOND_ORDER = 10.0
# The proximal term grows by this factor with each finishing step.
_STIFFER = 100.0
# Once only stationarity is missing, this many steps go by before the weights change again.
# Primal-dual steps need fewer where they have no curvature to follow.
_FINISH, _LINEAR_FINISH = 6, 2


class State(NamedTuple):
    problem: Subproblem
    progress: Progress
    inner: Any  # the inner method's memory
    monitor: Monitor
    scales: Scales  # at the last review
    log: Log
    result: Array


class Loop(eqx.Module):
    program: Program
    inner: Inner
    outer: Outer
    units: Units
    tol: float
    max_steps: Array
    start_objective: Array
    goal: Callable[[Array], Array] | None = None  # stop at a review where this holds of x
    max_products: int | None = None

    def run(self, x: Array, warm: Warm, best: Best, ceiling: Array, log: Log) -> State:
        zero, count, no = jnp.zeros((), x.dtype), jnp.array(0), jnp.array(False)
        phase = jnp.where(warm.exact, Phase.CHECK.value, Phase.PATH.value)
        start = State(
            problem=self.outer.start(x, warm),
            progress=Progress(zero + 1, count, zero, no, zero, zero, zero, no),
            inner=self.inner.init(x),
            monitor=Monitor(best, Trend.start(x), ceiling, phase, count, count),
            scales=best.scales,
            log=log.counted(eighs=1),
            result=jnp.array(RUNNING),
        )
        return repeat(lambda state: state.result == RUNNING, self._iterate, start)

    def _iterate(self, state: State) -> State:
        model = self._build_model(state)
        proposal, state = self._propose(state, model)
        broken = ~all_finite(proposal.step.direction)
        moving = ~proposal.second_order & ~broken & ~self._out_of_steps(state)
        state = when(moving, lambda state: self._move(state, model, proposal), state)
        problem, ending = self.outer.observe(state.problem, state.progress)
        state = state._replace(problem=problem)
        due = ~moving | (ending != Ending.NOT_YET) | self._is_watched(state)
        return when(due, lambda state: self._review(state, ending, moving, broken), state)

    def _build_model(self, state: State) -> Model:
        return Model(self.program, state.problem.weights, state.problem.point, state.problem.duals)

    def _propose(self, state: State, model: Model) -> tuple[Proposal, State]:
        request = self._request(state, model)
        # Under `vmap` a member that has ended still runs, and its check would hold up the rest.
        request = request._replace(check=request.check & (state.result == RUNNING))
        proposal, memory = self.inner.propose(state.inner, model, request)
        progress = state.progress._replace(checked=proposal.second_order)
        log = state.log.counted(products=proposal.step.products)
        return proposal, state._replace(inner=memory, progress=progress, log=log)

    def _is_watched(self, state: State) -> Array:
        """Whether every step is to be reviewed, as at the finish."""
        diverged = has_diverged(state.problem.point, self.start_objective, self.units)
        return diverged | (state.monitor.phase != Phase.PATH)

    def _out_of_steps(self, state: State) -> Array:
        spent = state.log.inner_steps >= self.max_steps
        return (
            spent
            if self.max_products is None
            else spent | (state.log.products >= self.max_products)
        )

    def _request(self, state: State, model: Model) -> Request:
        scales, phase = state.scales, state.monitor.phase
        sizes = jnp.maximum(jnp.abs(model.point.x), self.units.typical)
        if (own := self.outer.curvature_test(state.problem, model.gradient)) is not None:
            check, shift = own
            return Request(
                state.progress.radius, sizes, check * shift + 0 * sizes, check, jnp.array(jnp.inf)
            )
        # At the finish, flat directions would otherwise draw long steps that gain nothing.
        allowed = _SECOND_ORDER * self.tol
        proximal = (phase != Phase.PATH) * allowed * scales.objective / sizes**2
        # Along a curved set of minima even short ones do harm, so each step gets a stiffer term.
        check = phase == Phase.CHECK
        proximal *= jnp.where(check, 1, _STIFFER ** jnp.maximum(state.monitor.held - 1, 0))
        return Request(state.progress.radius, sizes, proximal, check, allowed * scales.gap)

    def _move(self, state: State, model: Model, proposal: Proposal) -> State:
        problem, progress, step = state.problem, state.progress, proposal.step
        descend = self.inner.second_order
        trial = line_search(model, proposal, problem.limit, state.scales, self.units, descend)
        duals, share = problem.duals, trial.share
        if proposal.change is not None:
            duals, dual_share = model.next_duals(proposal.change, proposal.correction)
            share = jnp.minimum(share, dual_share)
        moved = lambda problem: problem._replace(point=trial.point, duals=duals)
        progress = progress._replace(
            radius=next_radius(progress.radius, step, trial.share, trial.tries > 1),
            steps=progress.steps + 1,
            share=trial.accepted * share,
            at_edge=step.at_edge,
            promise=step.promise(),
            gap=model.gap,
            decrease=jnp.where(trial.accepted, trial.decrease, 0),
        )
        log = state.log.counted(inner=1, eighs=trial.tries + (duals is not None))
        return state._replace(
            problem=when(trial.accepted, moved, problem), progress=progress, log=log
        )

    def _assess(self, problem: Subproblem) -> Assessment:
        weights, point = problem.weights, problem.point
        duals = problem.duals or implied_duals(weights, point)
        basis = duals.basis(weights)
        return assess(self.program, point.x, duals.y, basis, duals.spectra, self.units, self.tol)

    def _review(self, state: State, ending: Array, moved: Array, broken: Array) -> State:
        """Test the point, rule on stopping, and go on to the next subproblem if it is time."""
        problem, progress, monitor = state.problem, state.progress, state.monitor
        found, out_of_steps = self._assess(problem), self._out_of_steps(state)
        advance = lambda trend: trend.updated(found, progress, ending, self.units)
        ended = (monitor.phase == Phase.PATH) & (ending != Ending.NOT_YET)
        monitor = monitor._replace(trend=when(ended, advance, monitor.trend))
        monitor, succeeded = self._judge(state._replace(monitor=monitor), found)

        changing = (monitor.phase == Phase.PATH) & ~succeeded
        update = lambda _: self.outer.update(problem, progress, ending, found)
        following, exhausted = when(changing, update, (problem, jnp.array(False)))
        # A point that the last step reached may still be checked.
        out_of_steps &= ~((monitor.phase == Phase.CHECK) & moved)
        diverged = has_diverged(problem.point, self.start_objective, self.units)
        diverged &= ending != Ending.RUNAWAY
        falling = found.objective < self.start_objective
        falling &= found.scales.slope > self.units.objective
        signs = stopping.Signs(succeeded, exhausted, broken, diverged, falling, out_of_steps)
        result = stopping.result(monitor, found, signs, self.tol)

        is_outer_step = (result != RUNNING) | (changing & (ending != Ending.RUNAWAY))
        log = state.log.reviewed(self.program, self.outer, problem, found, is_outer_step)
        progress = when(changing, lambda progress: progress.renewed(ending), progress)
        return State(following, progress, state.inner, monitor, found.scales, log, result)

    def _judge(self, state: State, found: Assessment) -> tuple[Monitor, Array]:
        final, progress = self.outer.is_final(state.problem, found), state.progress
        own_checks = self.outer.curvature_test(state.problem, found.x) is not None
        eager = state.problem.duals is not None
        monitor, succeeded = stopping.judge(
            state.monitor,
            found,
            tol=self.tol,
            checked=progress.checked,
            final=final,
            hurry=self._out_of_steps(state) | progress.stuck | (not self.inner.second_order),
            eager=eager,
            patience=_LINEAR_FINISH if eager and self.program.linear else _FINISH,
        )
        if own_checks:
            monitor = monitor._replace(phase=jnp.full_like(monitor.phase, Phase.PATH.value))
        return monitor, succeeded if self.goal is None else self.goal(found.x)
