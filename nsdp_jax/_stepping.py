"""The inner half of a pass: build a model of the merit, and try a step from it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from . import _tether
from ._inner.base import Inner, Request
from ._inner.trust_region import judge
from ._linalg import all_finite, diagonal, eps, norm, once, select, tiny, total
from ._outer.base import Outer, Progress
from ._program import Program
from ._state import State
from ._subproblem import Point, Update, evaluate

# A step from an expanded penalty aims at the next solution, and is trusted this much further.
_PREDICTOR_REACH = 10.0
# If it fails it is cut by the first factor, until it would be less than the second share.
_BACKTRACK, _LEAST_STRIDE = 0.6, 0.25
# A Newton step that gains this multiple of its promise is on a slope that levels out, as 1 / x
# does. The next is made longer by the second factor.
_LEVELLING, _LONG_STRIDE = 1.2, 1.75


def _radius(state: State) -> Array:
    return state.progress.radius * jnp.where(state.predictor, _PREDICTOR_REACH, 1)


def _rounding(state: State) -> Array:
    """About the rounding error in the merit. Without allowing for it, the last steps fail."""
    point, rows = state.point, jax.tree.leaves(state.scales.rows)
    duals = point.multipliers.eq, *map(diagonal, point.multipliers.psd)
    terms = total(jnp.abs(dual) * size for dual, size in zip(duals, rows, strict=True))
    return 50 * eps(point.x) * (jnp.abs(point.merit) + 10 * state.scales.slope + terms)


def _gradient(state: State, point: Point) -> Array:
    """Of the merit, with the tether that the model includes."""
    if state.tether is None:
        return point.gradient
    return point.gradient + _tether.springs(state.tether, point.x, state.units.typical) * point.x


class Stepper(eqx.Module):
    program: Program
    inner: Inner
    outer: Outer
    tol: float

    def build_model(self, state: State) -> State:
        point, scales = state.point, state.scales
        units = jnp.maximum(jnp.abs(point.x), state.units.typical)
        # Near the end, flat directions would otherwise draw long steps that gain nothing.
        force = jnp.max(jnp.abs(point.gradient) * scales.variables)
        damping = jnp.maximum(force, 10 * self.tol * scales.slope) / scales.variables**2
        damping = jnp.where((state.monitor.finishing > 0) & ~state.check, damping, 0)
        test = self.outer.curvature_shift(state.memory, scales, units)
        springs, strength = None, self.outer.tether(state.weights, scales, state.stats.inner_steps)
        if strength is not None and self.inner.dense:
            # The finish and the check are of the problem as stated.
            strength = jnp.where(state.check | (state.monitor.finishing > 0), 0, strength)
            springs = _tether.springs(strength, point.x, state.units.typical)
            state = state.updated(tether=strength)
        request = Request(_radius(state), units, state.moved, damping, springs, state.check, *test)
        model, verdict = self.inner.build(state.model, state.weights, point, request)
        checked = state.check & verdict.second_order
        # A point that fails the check is not offered for it again until a step succeeds.
        accepted = state.progress.accepted & (checked | ~state.check)
        return state.updated(
            model=model,
            moved=0,
            # A matrix-free check leaves no Newton step behind.
            stale=checked & (not self.inner.dense),
            check=False,
            progress=state.progress._replace(checked=checked, accepted=accepted),
            stats=state.counted(eigh=verdict.decompositions, products=verdict.products),
        )

    def step(self, state: State) -> State:
        point, progress, refresh = state.point, state.progress, state.refresh
        step = self.inner.propose(state.model, _radius(state))
        stride = jnp.where(state.predictor | ~step.at_edge, state.stride, 1)
        trial = self._trial(state, stride * step.direction)
        trial = trial._replace(merit=once(trial.merit))

        decrease, rounding = point.merit - trial.merit, _rounding(state) + tiny(point.x)
        if state.tether is not None:
            decrease += _tether.decrease(state.tether, point.x, trial.x, state.units.typical)
        ratio = (decrease + rounding) / (step.predicted + rounding)
        if not self.inner.second_order:
            ratio = jnp.where(jnp.isfinite(trial.merit), 1.0, -1.0)
        ratio = once(jnp.where(self.outer.admissible(state.memory, trial), ratio, -1))
        accepted, radius = judge(ratio, step, progress.radius)
        accepted = once(refresh | jnp.where(state.predictor, ratio > 0, accepted))
        ordinary = ~refresh & ~state.predictor
        # Affine constraints gain nothing from either kind of stride.
        curved = self.inner.dense and not self.program.affine_constraints
        backtrack = curved & state.predictor & ~accepted & (_BACKTRACK * stride > _LEAST_STRIDE)
        levelling = curved & ordinary & (ratio > _LEVELLING) & ~step.at_edge

        force = lambda p: norm(_gradient(state, p) * state.scales.variables)
        remaining = step.predicted * jnp.minimum(1, force(trial) / (force(point) + tiny(ratio)))
        # A long stride that fails says nothing against the step itself, which is tried next.
        radius = jnp.where(ordinary & (accepted | (stride == 1)), radius, progress.radius)
        broken = ~refresh & ~all_finite(step.direction)
        decomposed = any(stack.shape[-1] > 1 for stack in point.values.psd)
        return state.updated(
            point=select(accepted, trial, point),
            progress=Progress(
                accepted=accepted,
                at_edge=step.at_edge,
                widened=step.at_edge & (radius > 1.2 * step.length),
                remaining=jnp.where(refresh, jnp.inf, remaining),
                radius=radius,
                steps=progress.steps + ~refresh,
                gain=progress.gain + jnp.where(ordinary & accepted, decrease, 0),
                checked=jnp.array(False),
                broken=broken,
            ),
            moved=jnp.where(accepted & ~refresh, stride * step.length, 0),
            stale=accepted,
            refresh=state.predictor & ~accepted & ~backtrack,
            predictor=backtrack,
            stride=jnp.where(backtrack, _BACKTRACK * stride, jnp.where(levelling, _LONG_STRIDE, 1)),
            hit_nonfinite=~jnp.isfinite(trial.merit) & ~broken,
            stats=state.counted(inner=~refresh, eigh=int(decomposed)),
        )

    def _trial(self, state: State, step: Array) -> Point:
        point = state.point
        # A step is slight if its square is lost in rounding. An affine constraint has no square,
        # so at the finish longer steps qualify.
        wide = (state.monitor.finishing > 0) & self.program.affine_constraints
        reach = jnp.where(wide, eps(point.x) ** 0.25, eps(point.x) ** 0.5)
        slight = jnp.all(jnp.abs(step) < reach * state.scales.variables)
        slight &= ~state.refresh & ~state.predictor & self.inner.second_order
        update = Update(slight, point, step, matrices=self.inner.dense)
        x = jnp.where(state.refresh, point.x, point.x + step)
        return evaluate(self.program, state.weights, x, update)
