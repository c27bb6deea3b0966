"""The inner half of a pass: build a model of the merit, and try a step from it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ._inner.base import Inner, Request, Step
from ._inner.trust_region import judge
from ._linalg import all_finite, diagonal, eps, norm, select, tiny, total
from ._outer.base import Outer, Progress
from ._program import Program
from ._state import State
from ._subproblem import Point, Update, evaluate

# A step from an expanded penalty aims at the next solution, and is trusted this much further.
_PREDICTOR_REACH = 10.0


def _radius(state: State) -> Array:
    return state.progress.radius * jnp.where(state.predictor, _PREDICTOR_REACH, 1)


def _rounding(state: State) -> Array:
    """About the rounding error in the merit. Without allowing for it, the last steps fail."""
    point, rows = state.point, jax.tree.leaves(state.scales.rows)
    duals = point.multipliers.eq, *map(diagonal, point.multipliers.psd)
    terms = total(jnp.abs(dual) * size for dual, size in zip(duals, rows, strict=True))
    return 50 * eps(point.x) * (jnp.abs(point.merit) + 10 * state.scales.slope + terms)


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
        request = Request(_radius(state), units, state.moved, damping, state.check, *test)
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
            stats=state.counted(eigh=int(self.inner.dense), products=verdict.products),
        )

    def step(self, state: State) -> State:
        point, progress, refresh = state.point, state.progress, state.refresh
        step = self.inner.propose(state.model, _radius(state))
        trial = self._trial(state, step)

        decrease, rounding = point.merit - trial.merit, _rounding(state) + tiny(point.x)
        ratio = (decrease + rounding) / (step.predicted + rounding)
        if not self.inner.second_order:
            ratio = jnp.where(jnp.isfinite(trial.merit), 1.0, -1.0)
        ratio = jnp.where(self.outer.admissible(state.memory, trial), ratio, -1)
        accepted, radius = judge(ratio, step, progress.radius)
        accepted = refresh | jnp.where(state.predictor, ratio > 0, accepted)
        ordinary = ~refresh & ~state.predictor

        force = lambda p: norm(p.gradient * state.scales.variables)
        remaining = step.predicted * jnp.minimum(1, force(trial) / (force(point) + tiny(ratio)))
        radius = jnp.where(ordinary, radius, progress.radius)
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
            moved=jnp.where(accepted & ~refresh, step.length, 0),
            stale=accepted,
            refresh=state.predictor & ~accepted,
            predictor=False,
            hit_nonfinite=~jnp.isfinite(trial.merit) & ~broken,
            stats=state.counted(inner=~refresh, eigh=int(decomposed)),
        )

    def _trial(self, state: State, step: Step) -> Point:
        point = state.point
        # A step is slight if its square is lost in rounding. An affine constraint has no square,
        # so at the finish longer steps qualify.
        wide = (state.monitor.finishing > 0) & self.program.affine_constraints
        reach = jnp.where(wide, eps(point.x) ** 0.25, eps(point.x) ** 0.5)
        slight = jnp.all(jnp.abs(step.direction) < reach * state.scales.variables)
        slight &= ~state.refresh & ~state.predictor & self.inner.second_order
        update = Update(slight, point, step.direction, matrices=self.inner.dense)
        x = jnp.where(state.refresh, point.x, point.x + step.direction)
        return evaluate(self.program, state.weights, x, update)
