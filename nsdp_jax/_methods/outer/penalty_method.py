"""The paper's Algorithm 1."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._model.assessment import Assessment, feasibility
from ..._model.kernels import Quartic
from ..._model.merit import Point, Weights, evaluate, merit
from ..._model.program import Program
from ..._model.scaling import Units
from ..._numerics.arrays import diagonal_matrix, eps, largest, norm, total
from ..settings import PenaltyMethod, TrustRegion
from .base import Ending, Progress, Subproblem, Warm, first_ending

# delta_k starts at 1 / 2 and falls by this factor, until it is `tol` / 2.
_DELTA_FACTOR = 0.2
# The most steps for one subproblem of an optax optimiser, which may never reach delta_k.
_FIRST_ORDER_STEPS = 500


class Memory(NamedTuple):
    origin: Array  # x_0
    start_objective: Array
    ceiling: Array  # f(x_0), or infinity if x_0 is infeasible and so no place to go back to
    violation: Array  # u_k; infinity for k = 0
    level: Array  # delta_k, before it is put in the problem's units
    delta: Array


def _violation(point: Point) -> Array:
    """u = max(|g|, |[-G]_+|)."""
    squares = total(jnp.maximum(-t, 0) ** 2 for t in point.spectra)
    return jnp.maximum(norm(point.values.eq), jnp.sqrt(squares))


def _gradient_unit(size: Array, variables: Array) -> Array:
    reach = jnp.max(variables)
    return jnp.minimum(1, size / reach / jnp.maximum(reach, 1))


class Algorithm1(eqx.Module):
    program: Program
    units: Units
    tol: float
    settings: PenaltyMethod

    def _weights(self, gamma: Array) -> Weights:
        """A matrix marked `Interior` gets a shift that vanishes, yet pushes ever harder at 0."""
        rows, marks = (
            self.units.rows,
            self.program.layout.by_matrix(self.program.structure.interior),
        )
        ones = tuple(diagonal_matrix(jnp.ones_like(r)) for r in rows.psd)
        shift = tuple(m[..., None] * gamma**-0.25 * one for m, one in zip(marks, ones, strict=True))
        equations = jnp.full_like(rows.eq, gamma), jnp.zeros_like(rows.eq)
        return Weights(gamma, tuple(Quartic() for _ in ones), ones, shift, *equations, None)

    def start(self, x: Array, warm: Warm) -> Subproblem:
        units = self.units
        weights = self._weights(jnp.where(warm.penalty > 0, warm.penalty, self.settings.gamma0))
        point = evaluate(self.program, weights.congruence, weights.shift, x)
        inf, level = jnp.full((), jnp.inf, x.dtype), jnp.full((), 0.5, x.dtype)
        ceiling = jnp.where(
            feasibility(point.values, units.rows, self.tol)[0], point.objective, inf
        )
        delta = level * _gradient_unit(units.objective, units.typical)
        memory = Memory(x, point.objective, ceiling, inf, level, delta)
        return Subproblem(weights, point, None, inf, memory)

    def curvature_test(self, problem: Subproblem, gradient: Array) -> tuple[Array, Array]:
        return norm(gradient) <= problem.memory.delta, problem.memory.delta

    def observe(self, problem: Subproblem, progress: Progress) -> tuple[Subproblem, Array]:
        point, units, violation = problem.point, self.units, _violation(problem.point)
        # A violation, or a fall in f, this far past its size means the subproblem has no minimum.
        far = eps(violation) ** -0.5
        fallen = problem.memory.start_objective - point.objective > far * units.objective
        runaway = violation > far * largest([units.rows.eq, *units.rows.psd], 1.0)
        limit = jnp.inf if isinstance(self.settings.inner, TrustRegion) else _FIRST_ORDER_STEPS
        return problem, first_ending(
            {
                Ending.SOLVED: progress.checked,
                Ending.RUNAWAY: runaway | (fallen & (violation > self.tol)),
                Ending.STUCK: progress.radius < eps(violation),
                Ending.SLOW: progress.steps >= limit,
            }
        )

    def is_final(self, problem: Subproblem, found: Assessment) -> Array:
        return problem.memory.level <= self.tol / 2

    def update(
        self, problem: Subproblem, progress: Progress, ending: Array, found: Assessment
    ) -> tuple[Subproblem, Array]:
        settings, point, memory = self.settings, problem.point, problem.memory
        violation, runaway = _violation(point), ending == Ending.RUNAWAY
        slow = runaway | (violation > settings.eta * memory.violation)
        weights = self._weights(jnp.where(slow, settings.theta, 1) * problem.weights.mu)
        # The paper tests this with the old gamma, but its proof of feasibility needs the new.
        restart = runaway | (merit(weights, point) > memory.ceiling)
        restart &= runaway | (not any(self.program.structure.interior))
        x = jnp.where(restart, memory.origin, point.x)
        point = evaluate(self.program, weights.congruence, weights.shift, x)

        level = jnp.maximum(_DELTA_FACTOR * memory.level, self.tol / 2)
        scales = found.scales
        unit = _gradient_unit(scales.slope + jnp.max(scales.stiffness), scales.variables)
        advanced = violation, level, jnp.minimum(memory.delta, level * unit)
        kept = memory.violation, memory.level, memory.delta
        memory = Memory(*memory[:3], *map(jnp.where, [runaway] * 3, kept, advanced))
        exhausted = weights.mu > settings.gamma0 / eps(violation) ** 3
        return problem._replace(weights=weights, point=point, memory=memory), exhausted

    def report(self, problem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        return problem.memory.delta, problem.weights.mu
