"""The method of multipliers on the paper's F, whose shifts carry the multipliers.

The penalty's weight need not grow without limit, so the Hessian stays well conditioned. That is
what conjugate gradients and optax optimisers need.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._model.assessment import Assessment
from ..._model.kernels import Quartic
from ..._model.merit import Weights, evaluate, merit_gradient
from ..._model.program import Program
from ..._model.scaling import Units
from ..._numerics.arrays import eps, from_spectrum, norm, outer
from ..._numerics.linalg import eigh
from .base import Ending, Progress, Subproblem, Warm, first_ending, violation_limit

# A subproblem ends when its gradient has fallen to this share, or after so many steps.
_RELATIVE_ERROR, _STEP_LIMIT = 0.1, 50
# Unless the gap and the violation each fall by this factor, the walls get this much thinner.
_PACE = 2.0
# An equation's first weight, against f's size.
_EQ_WEIGHT = 10.0


class Memory(NamedTuple):
    gradient: Array  # its norm at the start of this subproblem
    errors: Array  # the gap and the violation after the last


class Multipliers(eqx.Module):
    program: Program
    units: Units

    def start(self, x: Array, warm: Warm) -> Subproblem:
        units, congruence, shift = self.units, [], []
        mu = jnp.where(warm.near & (warm.penalty > 0), warm.penalty, units.objective)
        stacks = zip(
            units.rows.psd, self.program.constraints(x).psd, warm.multipliers.psd, strict=True
        )
        for rows, g, z in stacks:
            # The mean size of an eigenvalue, if that is more than a row's.
            scaled = g * outer(rows**-0.5)
            rows *= jnp.maximum(jnp.sqrt(jnp.mean(jnp.sum(scaled**2, -1), -1, keepdims=True)), 1)
            values, vectors = eigh(z * outer(rows**0.5))
            congruence.append(rows**-0.5)
            shift.append(from_spectrum(vectors, jnp.cbrt(jnp.maximum(values, 0) / mu)))
        kernels = tuple(Quartic() for _ in shift)
        eq_weight = (
            _EQ_WEIGHT * units.objective * (mu / units.objective) ** (1 / 3) / units.rows.eq**2
        )
        weights = Weights(
            mu, kernels, tuple(congruence), tuple(shift), eq_weight, warm.multipliers.eq, None
        )
        return self._begin(weights, x, jnp.full(2, jnp.inf, x.dtype))

    def _begin(self, weights: Weights, x: Array, errors: Array) -> Subproblem:
        point = evaluate(self.program, weights.congruence, weights.shift, x)
        memory = Memory(norm(merit_gradient(self.program, weights, point)), errors)
        limit = violation_limit(point, self.units.rows.eq, jnp.ones((), x.dtype))
        return Subproblem(weights, point, None, limit, memory)

    def curvature_test(self, problem: Subproblem, gradient: Array) -> None:
        return None

    def observe(self, problem: Subproblem, progress: Progress) -> tuple[Subproblem, Array]:
        left = norm(merit_gradient(self.program, problem.weights, problem.point))
        return problem, first_ending(
            {
                Ending.RUNAWAY: problem.is_running_away(self.units.rows.eq),
                Ending.STUCK: progress.stuck,
                Ending.SOLVED: (left <= _RELATIVE_ERROR * problem.memory.gradient)
                | progress.checked,
                Ending.SLOW: progress.steps >= _STEP_LIMIT,
            }
        )

    def is_final(self, problem: Subproblem, found: Assessment) -> Array:
        return jnp.array(True)

    def update(
        self, problem: Subproblem, progress: Progress, ending: Array, found: Assessment
    ) -> tuple[Subproblem, Array]:
        weights, point, runaway = problem.weights, problem.point, ending == Ending.RUNAWAY
        errors = jnp.stack([found.gap, found.violation[1]])
        met = jnp.stack([found.gap <= found.sharp_gap, found.sharp_feasible])
        brisk = jnp.all((_PACE * errors <= problem.memory.errors) | met)
        thinning = jnp.where(runaway | (~brisk & (ending == Ending.SOLVED)), _PACE, 1)
        assert weights.shift is not None
        shift = tuple(
            jnp.where(runaway, old, from_spectrum(p, jnp.maximum(-t, 0))) / thinning
            for old, p, t in zip(weights.shift, point.vectors, point.spectra, strict=True)
        )
        weights = weights._replace(
            mu=weights.mu * thinning**3,
            shift=shift,
            eq_weight=weights.eq_weight * thinning,
            eq_shift=jnp.where(runaway, weights.eq_shift, found.multipliers.eq),
        )
        following = self._begin(weights, point.x, errors)
        following = following._replace(limit=jnp.where(runaway, problem.limit, following.limit))
        return following, weights.mu * eps(weights.mu) ** 2 > found.scales.objective

    def report(self, problem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        return stationarity, problem.weights.mu
