"""One flat loop that holds both the inner steps and the outer ones.

Each pass builds a model, takes a step and, when the outer method calls for it, reviews the
point and changes the weights. A flat loop compiles each piece once, and under `vmap` no member
waits for another's inner solve.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ._cones import Cones
from ._inner.base import Inner, Request, Step
from ._inner.trust_region import judge
from ._linalg import all_finite, diagonal, eps, norm, select, tiny, total
from ._optimality import first_order
from ._outer import stopping
from ._outer.assessment import Assessment, assess
from ._outer.base import FROM_BEST, Outer, Progress, Signals
from ._outer.stopping import CODE, RUNNING
from ._program import Program
from ._progress import Bar
from ._scaling import Scales, Units
from ._solution import History, Stats
from ._subproblem import Point, Update, Weights, evaluate, reweight

# After a change of weights the radius is at least the first. A step from an expanded penalty is
# trusted for the second times as far, since it aims at the next solution.
_RADIUS_AFTER_CHANGE, _PREDICTOR_REACH = 0.3, 10.0
# The share of the gradient that an inexact Newton step may leave.
_FORCING = 0.01


class State(NamedTuple):
    weights: Weights
    point: Point
    model: Any
    memory: Any
    monitor: stopping.Monitor
    units: Units
    scales: Scales  # at the last review
    progress: Progress
    moved: Array  # how far x has come since the model was built
    stale: Array  # the model must be rebuilt
    refresh: Array  # `point` holds only an x, and must be evaluated
    predictor: Array  # `point` holds an expansion of the merit; see `reweight`
    check: Array  # test the point's curvature
    first: Array  # no review has happened since the (re)start
    hit_nonfinite: Array  # the last trial point was not finite
    stats: Stats
    history: History | None
    result: Array


def _like(new: Any, old: Any) -> Any:
    """`new` with the dtypes of `old`, as a loop's carry needs."""
    return jax.tree.map(lambda a, b: lax.convert_element_type(a, b.dtype), new, old)


def _when(condition: Array, function: Any, state: State) -> State:
    return lax.cond(condition, lambda s: _like(function(s), s), lambda s: s, state)


def _count(stats: Stats, outer: Any = 0, inner: Any = 0, eigh: Any = 0, products: Any = 0) -> Stats:
    return jax.tree.map(jnp.add, stats, Stats(outer, inner, eigh, products))


class Loop(eqx.Module):
    program: Program
    inner: Inner
    outer: Outer
    x0: Array
    units: Units
    rows: Cones
    tol: float
    max_steps: Array
    history_rows: int
    bar: Bar | None

    def run(self) -> State:
        def advance(state: State) -> State:
            state = _when((state.stale | state.check) & ~state.refresh, self._build_model, state)
            steps_left = state.stats.inner_steps < self.max_steps
            state = _when(state.refresh | (steps_left & ~state.progress.checked), self._step, state)
            signals = self.outer.read(
                state.memory, state.weights, state.point, state.progress, state.scales
            )
            state = state._replace(check=signals.check & ~state.refresh)
            due = signals.due | (state.monitor.finishing > 0) | ~jnp.isfinite(state.point.merit)
            due |= stopping.has_diverged(state.monitor, state.point, state.units)
            due = due & ~state.refresh | ~steps_left | (state.result != RUNNING)
            return _when(due, lambda s: self._review(s, signals), state)

        return lax.while_loop(lambda s: s.result == RUNNING, advance, self._start())

    def _start(self) -> State:
        x, units, rows = self.x0, self.units, self.rows
        weights, memory = self.outer.start(x, rows, jnp.array(0))
        blank = lambda tree: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), tree)
        zero, count, no, yes = (
            jnp.zeros((), x.dtype),
            jnp.array(0),
            jnp.array(False),
            jnp.array(True),
        )
        values, vectors = self.program.zeros(), weights.shift
        point = Point(
            x, self.program.objective(x), values, vectors, values.psd, vectors, values, 0 * x, zero
        )
        scales = Scales(units.typical, rows, zero, 0 * x, zero, zero, no)
        history = None
        if self.history_rows:
            row = History(x, values, zero, zero, zero, zero, zero, zero, count)  # type: ignore[arg-type]
            empty = lambda a: jnp.full(
                (self.history_rows, *a.shape), -1 if a is count else jnp.nan, a.dtype
            )
            history = jax.tree.map(empty, row)
        progress = Progress(Step(None, zero, zero, no), no, zero, zero + 1, count, zero, no)  # type: ignore[arg-type]
        state = State(
            weights,
            point,
            self.inner.init(point),
            memory,
            stopping.start(point, scales),
            units,
            scales,
            progress,
            zero,
            yes,
            yes,
            no,
            no,
            yes,
            no,
            Stats(count, count, count, count),
            history,
            jnp.array(RUNNING),
        )
        return _like(state, state)

    def _radius(self, state: State) -> Array:
        return state.progress.radius * jnp.where(state.predictor, _PREDICTOR_REACH, 1)

    def _build_model(self, state: State) -> State:
        units = jnp.maximum(jnp.abs(state.point.x), state.units.typical)
        shift, gain = self.outer.curvature_shift(state.memory, state.scales, units)
        forcing = jnp.asarray(_FORCING, units.dtype)
        # Near the end, flat directions would otherwise draw long steps that gain nothing.
        scales = state.scales
        force = jnp.maximum(
            jnp.max(jnp.abs(state.point.gradient) * scales.variables), 10 * self.tol * scales.slope
        )
        damping = jnp.where(
            (state.monitor.finishing > 0) & ~state.check, force / scales.variables**2, 0
        )
        request = Request(
            self._radius(state), units, state.moved, forcing, damping, state.check, shift, gain
        )
        model, verdict = self.inner.build(state.model, state.weights, state.point, request)
        checked = state.check & verdict.second_order
        return state._replace(
            model=model,
            moved=0,
            # A matrix-free check leaves no Newton step behind.
            stale=checked & (not self.inner.dense),
            check=False,
            progress=state.progress._replace(checked=checked),
            stats=_count(state.stats, eigh=int(self.inner.dense), products=verdict.products),
        )

    def _step(self, state: State) -> State:
        point, progress, refresh = state.point, state.progress, state.refresh
        step = self.inner.propose(state.model, self._radius(state))
        x = jnp.where(refresh, point.x, point.x + step.direction)
        wide = (state.monitor.finishing > 0) & self.program.affine_constraints
        reach = jnp.where(wide, eps(x) ** 0.25, eps(x) ** 0.5)
        slight = jnp.all(jnp.abs(step.direction) < reach * state.scales.variables)
        slight &= ~refresh & ~state.predictor
        update = Update(slight & self.inner.second_order, point, step.direction, self.inner.dense)
        trial = evaluate(self.program, state.weights, x, update)

        # Without this allowance, rounding in the merit would reject the last steps.
        duals = point.multipliers.eq, *map(diagonal, point.multipliers.psd)
        terms = total(
            jnp.abs(d) * r for d, r in zip(duals, jax.tree.leaves(state.scales.rows), strict=True)
        )
        rounding = 50 * eps(x) * (jnp.abs(point.merit) + 10 * state.scales.slope + terms)
        decrease = point.merit - trial.merit
        ratio = (decrease + rounding) / (step.predicted + rounding + tiny(x))
        if not self.inner.second_order:
            ratio = jnp.where(jnp.isfinite(trial.merit), 1.0, -1.0)
        ratio = jnp.where(self.outer.admissible(state.memory, trial), ratio, -1)
        accepted, radius = judge(ratio, step, progress.radius)
        accepted = refresh | jnp.where(state.predictor, ratio > 0, accepted)
        ordinary = ~refresh & ~state.predictor

        scaled = lambda p: norm(p.gradient * state.scales.variables)
        remaining = step.predicted * jnp.minimum(1, scaled(trial) / (scaled(point) + tiny(x)))
        result = state.result
        broken = ~refresh & ~all_finite(step.direction)
        result = jnp.where(
            broken,
            jnp.where(state.stats.inner_steps == 0, CODE["nonfinite"], CODE["stalled"]),
            result,
        )
        decomposed = any(stack.shape[-1] > 1 for stack in point.values.psd)
        return state._replace(
            point=select(accepted, trial, point),
            progress=Progress(
                step=step._replace(direction=None),
                accepted=accepted,
                remaining=jnp.where(refresh, jnp.inf, remaining),
                radius=jnp.where(ordinary, radius, progress.radius),
                steps=progress.steps + ~refresh,
                gain=progress.gain + jnp.where(ordinary & accepted, decrease, 0),
                checked=False,
            ),
            moved=jnp.where(accepted & ~refresh, step.length, 0),
            stale=accepted,
            refresh=state.predictor & ~accepted,
            predictor=False,
            hit_nonfinite=~jnp.isfinite(trial.merit),
            stats=_count(state.stats, inner=~refresh, eigh=int(decomposed)),
            result=result,
        )

    def _review(self, state: State, signals: Signals) -> State:
        point, units, steps = state.point, state.units, state.stats.inner_steps
        least = jnp.where(state.first, units.typical, units.floor)
        found = assess(self.program, state.weights, point, units, least, self.tol)
        at_start = (steps == 0) & ~found.scales.flat
        units = units._replace(
            objective=jnp.where(at_start, found.scales.objective, units.objective)
        )
        limits = stopping.Limits(
            self.tol,
            self.outer.polish_steps,
            self.outer.attempts,
            self.inner.second_order,
            self.inner.dense,
        )
        monitor, ruling = stopping.review(
            state.monitor,
            point,
            found,
            state.progress,
            signals,
            units,
            limits,
            steps,
            steps >= self.max_steps,
            state.first,
        )
        result = jnp.where(ruling.result == RUNNING, state.result, ruling.result)
        ended = result != RUNNING
        changing = ~ruling.hold & ~ended & ~ruling.retry
        outer_step = (ended | ~ruling.hold & ~signals.minor) & ~state.first
        state = state._replace(
            monitor=monitor,
            units=units,
            scales=found.scales,
            first=False,
            result=result,
            check=state.check & ~changing | ruling.check,
            history=self._record(state, outer_step),
            stats=_count(state.stats, outer=outer_step),
        )
        state = _when(changing, lambda s: self._change_weights(s, signals, found), state)
        state = _when(ruling.retry & ~ended, self._retry, state)
        if self.bar is not None:
            self.bar.show(
                outer_step,
                steps,
                state.result != RUNNING,
                objective=point.objective,
                violation=found.violation,
                stationarity=norm(point.gradient),
            )
        return state._replace(progress=state.progress._replace(checked=False))

    def _change_weights(self, state: State, signals: Signals, found: Assessment) -> State:
        point, decision = self.outer.decide(
            state.memory, state.weights, state.point, state.progress, signals, found
        )
        weights, point, exact = reweight(self.program, point, decision.change)
        refresh = decision.restart | (~exact & (not self.inner.second_order))
        radius = jnp.maximum(state.progress.radius, _RADIUS_AFTER_CHANGE)
        renewed = state.progress._replace(radius=radius, steps=0, gain=0.0)
        ended = jnp.where(state.monitor.best.certified, CODE["successful"], CODE["stalled"])
        return state._replace(
            weights=weights,
            point=point._replace(x=jnp.where(decision.restart, decision.restart_at, point.x)),
            memory=decision.memory,
            progress=select(signals.minor, state.progress, renewed),
            moved=jnp.where(decision.restart, 0, state.moved),
            stale=True,
            refresh=refresh,
            predictor=~exact & ~refresh,
            result=jnp.where(decision.exhausted, ended, RUNNING),
        )

    def _retry(self, state: State) -> State:
        best, attempt = state.monitor.best, state.monitor.attempt
        x, rows = select(attempt == FROM_BEST, (best.x, best.scales.rows), (self.x0, self.rows))
        weights, memory = self.outer.start(x, rows, attempt)
        return state._replace(
            weights=weights,
            memory=memory,
            point=state.point._replace(x=x),
            refresh=True,
            first=True,
            check=False,
            progress=state.progress._replace(steps=0, gain=0.0, radius=1.0),
        )

    def _record(self, state: State, wanted: Array) -> History | None:
        if state.history is None:
            return None
        point = state.point
        row = History(
            point.x,
            point.multipliers,
            point.objective,  # type: ignore[arg-type]
            *first_order(self.program, point.x, point.multipliers),
            *self.outer.report(state.memory, state.weights, point),
            state.stats.inner_steps,
        )
        index = jnp.minimum(state.stats.outer_steps, self.history_rows - 1)
        write = lambda rows, new: rows.at[index].set(jnp.where(wanted, new, rows[index]))
        return jax.tree.map(write, state.history, row)
