"""One flat loop that holds both the inner steps and the outer ones.

Each pass builds a model, takes a step and, when the outer method calls for it, reviews the
point and changes the weights. A flat loop compiles each piece once, and under `vmap` no member
waits for another's inner solve.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from . import _history
from ._cones import Cones
from ._inner.base import Inner
from ._linalg import norm, once, select
from ._outer import stall, stopping
from ._outer.assessment import Assessment, assess
from ._outer.base import FROM_BEST, Outer, Signals
from ._outer.stopping import CODE, RUNNING
from ._program import Program
from ._progress import Bar
from ._scaling import Units
from ._state import State, initial
from ._stepping import Stepper
from ._subproblem import reweight

# New weights make a new function, so a radius that the old one shrank is raised to this.
_RADIUS_AFTER_CHANGE = 0.3


class Loop(eqx.Module):
    program: Program
    inner: Inner
    outer: Outer
    x0: Array
    units: Units
    rows: Cones  # the constraints' sizes at x0
    tol: float
    max_steps: Array
    bar: Bar | None

    def start(self, history_rows: int) -> State:
        history = _history.empty(self.program, self.x0, history_rows) if history_rows else None
        return initial(
            self.program, self.inner, self.outer, self.x0, self.units, self.rows, history
        )

    def run(self, start: State) -> State:
        stepper = Stepper(self.program, self.inner, self.outer, self.tol)

        def advance(state: State) -> State:
            state = state.when((state.stale | state.check) & ~state.refresh, stepper.build_model)
            steps_left = state.stats.inner_steps < self.max_steps
            state = state.when(state.refresh | (steps_left & ~state.progress.checked), stepper.step)
            point = state.point
            signals = self.outer.read(
                state.memory, state.weights, point, state.progress, state.scales
            )
            state = state.updated(check=signals.check & ~state.refresh)
            due = signals.due | (state.monitor.finishing > 0) | ~jnp.isfinite(point.merit)
            due |= stall.has_diverged(state.monitor.trend, point, state.units)
            due = (due & ~state.refresh & ~state.predictor) | ~steps_left | state.progress.broken
            return state.when(due, lambda state: self._review(state, signals))

        return lax.while_loop(lambda state: state.result == RUNNING, advance, start)

    def _review(self, state: State, signals: Signals) -> State:
        point, units, steps = state.point, state.units, state.stats.inner_steps
        least = jnp.where(state.first, units.typical, units.floor)
        found = once(assess(self.program, state.weights.mu, point, units, least, self.tol))
        at_start = (steps == 0) & ~found.scales.flat
        units = units._replace(
            objective=jnp.where(at_start, found.scales.objective, units.objective)
        )
        rules = stopping.Rules(
            self.tol, self.max_steps, self.inner, self.outer, units, self.program.linear
        )
        review = stall.Review(point, found, state.progress, signals, steps, state.first)
        monitor, ruling = stopping.rule(state.monitor, review, rules)

        ended = ruling.result != RUNNING
        changing = ~ruling.hold & ~ended & ~ruling.retry
        outer_step = (ended | (~ruling.hold & ~signals.minor)) & ~state.first
        if state.history is not None:
            state = state.when(outer_step, self._record)
        state = state.updated(
            monitor=monitor,
            units=units,
            scales=found.scales,
            first=False,
            result=ruling.result,
            check=(state.check & ~changing) | ruling.check,
            stats=state.counted(outer=outer_step),
        )
        state = state.when(changing, lambda state: self._change_weights(state, signals, found))
        state = state.when(ruling.retry & ~ended, self._retry)
        if self.bar is not None:
            figures = {"objective": point.objective, "violation": found.violation}
            last = state.result != RUNNING
            self.bar.show(
                outer_step | last, steps, last, **figures, stationarity=norm(point.gradient)
            )
        return state.updated(progress=state.progress._replace(checked=False))  # type: ignore[arg-type]

    def _change_weights(self, state: State, signals: Signals, found: Assessment) -> State:
        point, decision = self.outer.decide(
            state.memory, state.weights, state.point, state.progress, signals, found
        )
        weights, point, exact = reweight(self.program, point, decision.change)
        refresh = decision.restart | (~exact & (not self.inner.second_order))
        radius = jnp.maximum(state.progress.radius, _RADIUS_AFTER_CHANGE)
        renewed = state.progress.renewed(
            jnp.where(decision.restart, jnp.minimum(radius, 1), radius)
        )
        return state.updated(
            weights=weights,
            point=point._replace(x=jnp.where(decision.restart, decision.restart_at, point.x)),
            memory=decision.memory,
            progress=select(signals.minor & ~decision.restart, state.progress, renewed),
            moved=jnp.where(decision.restart, 0, state.moved),
            stale=True,
            refresh=refresh,
            predictor=~exact & ~refresh,
            stride=jnp.where(exact, 1, decision.stride),
            result=jnp.where(decision.exhausted, CODE["stalled"], RUNNING),
        )

    def _retry(self, state: State) -> State:
        best, attempt = state.monitor.best, state.monitor.attempt
        x, rows = select(attempt == FROM_BEST, (best.x, best.scales.rows), (self.x0, self.rows))
        weights, memory = self.outer.start(x, rows, attempt)
        point = state.point._replace(x=x)
        return state.updated(
            weights=weights,
            memory=memory,
            point=point,
            model=self.inner.init(point),
            refresh=True,
            first=True,
            check=False,
            progress=state.progress.renewed(jnp.ones(())),
        )

    def _record(self, state: State) -> State:
        report, stats = self.outer.report(state.memory, state.weights, state.point), state.stats
        rows = _history.record(
            state.history, stats.outer_steps, self.program, state.point, report, stats.inner_steps
        )
        return state.updated(history=rows)
