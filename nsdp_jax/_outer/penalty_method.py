"""The paper's Algorithm 1."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array

from .._cones import Cones
from .._inner.trust_region import TrustRegion
from .._linalg import eps, largest, norm, total
from .._scaling import Scales
from .._subproblem import Point, Reweighting, Weights, push
from .assessment import Assessment
from .base import Decision, Frame, Progress, Signals, check_settings

# delta_k starts at the first, falls by the second, and stops at the third times `tol`.
_DELTA_START, _DELTA_FACTOR, _DELTA_END = 0.5, 0.2, 0.5
# A violation, or a fall in f, this many times its size at the start: the subproblem has no minimum.
_RUNAWAY = 1e8
# The most steps for one subproblem of an optax optimiser, which may never reach delta_k.
_FIRST_ORDER_STEPS = 500


class PenaltyMethod(eqx.Module):
    """Yamakawa's Algorithm 1: minimise f + gamma (|g|^2 / 2 + tr([-G]_+^4) / 4), unscaled.

    gamma starts at `gamma0`, and is multiplied by `theta` when the violation fails to fall to
    `eta` times its last value. The theory assumes a feasible start. The violation falls only
    like gamma^(-1/3), so `tol` defaults to 5e-4 in float64 and 1e-2 in float32.
    """

    tol: float | None = None
    eta: float = 0.5
    theta: float = 10.0
    gamma0: float = 1.0
    inner: TrustRegion | optax.GradientTransformation = TrustRegion()

    def __check_init__(self) -> None:
        check_settings(self.tol, self.inner)
        if not (0 < self.eta < 1 and self.theta > 1 and self.gamma0 > 0):
            raise ValueError("PenaltyMethod needs 0 < eta < 1, theta > 1 and gamma0 > 0.")


class Memory(NamedTuple):
    first: Array
    origin: Array  # x_0
    ceiling: Array  # f(x_0), or infinity if x_0 is infeasible and so no place to go back to
    violation: Array  # u_k; infinity for k = 0
    level: Array  # delta_k, before it is put in the problem's units
    delta: Array
    bound: Array  # on the violation
    pit: Array  # on f, at an infeasible point


def _violation(point: Point) -> Array:
    """u = max(|g|, |[-G]_+|)."""
    squares = total(jnp.maximum(e, 0) ** 2 for e in point.excess)
    return jnp.maximum(norm(point.values.eq), jnp.sqrt(squares))


class Algorithm1(eqx.Module):
    settings: PenaltyMethod
    tol: float
    second_order: bool
    warm: Frame | None
    scheme: ClassVar[str] = "penalty"
    attempts: ClassVar[int] = 1
    polish_steps: ClassVar[int] = 150

    def start(self, x: Array, rows: Cones, attempt: Array) -> tuple[Weights, Memory]:
        gamma = jnp.asarray(self.settings.gamma0, x.dtype)
        if self.warm is not None:
            gamma = jnp.where(self.warm.usable, self.warm.mu, gamma)
        weights = Weights(
            gamma,
            tuple(
                jnp.zeros_like(r)[..., None] + jnp.eye(r.shape[-1], dtype=r.dtype) for r in rows.psd
            ),
            tuple(map(jnp.zeros_like, rows.psd)),
            jnp.full_like(rows.eq, gamma),
            jnp.zeros_like(rows.eq),
        )
        inf, level = jnp.full_like(gamma, jnp.inf), jnp.full_like(gamma, _DELTA_START)
        bound = _RUNAWAY * largest([rows.eq, *rows.psd], 1.0).astype(x.dtype)
        return weights, Memory(jnp.array(True), x, inf, inf, level, level, bound, -inf)

    def admissible(self, memory: Memory, trial: Point) -> Array:
        return jnp.array(True)

    def tether(self, weights: Weights, scales: Scales, steps: Array) -> None:
        return None

    def curvature_shift(self, memory: Memory, scales: Scales, units: Array) -> tuple[Array, Array]:
        return jnp.full_like(units, memory.delta), jnp.full_like(memory.delta, jnp.inf)

    def read(
        self, memory: Memory, weights: Weights, point: Point, progress: Progress, scales: Scales
    ) -> Signals:
        violation = _violation(point)
        runaway = (violation > memory.bound) | (
            (violation > self.tol) & (point.objective < memory.pit)
        )
        stuck = progress.radius < eps(point.x)
        if not self.second_order:
            stuck |= progress.steps >= _FIRST_ORDER_STEPS
        small = (norm(point.gradient) <= memory.delta) & progress.accepted & ~progress.checked
        return Signals(
            due=memory.first | progress.checked | runaway | stuck,
            converged=progress.checked,
            runaway=runaway,
            minor=memory.first | runaway,
            lost=jnp.array(False),
            check=small,
            final=memory.level <= _DELTA_END * self.tol,
        )

    def decide(
        self,
        memory: Memory,
        weights: Weights,
        point: Point,
        progress: Progress,
        signals: Signals,
        found: Assessment,
    ) -> tuple[Point, Decision]:
        settings, first, scales = self.settings, memory.first, found.scales
        violation = _violation(point)
        slow = ~first & (signals.runaway | (violation > settings.eta * memory.violation))
        gamma = jnp.where(slow, settings.theta * weights.mu, weights.mu)
        # The paper tests this with the old gamma, but its proof of feasibility needs the new.
        measure = jnp.sum(point.values.eq**2) / 2 + total(e * push(e) for e in point.excess) / 4
        restart = signals.runaway | (point.objective + gamma * measure > memory.ceiling)

        level = jnp.where(signals.minor, 1, _DELTA_FACTOR) * memory.level
        level = jnp.maximum(level, _DELTA_END * self.tol)
        reach = jnp.max(scales.variables)
        unit = jnp.minimum(
            1, (scales.slope + jnp.max(scales.stiffness)) / reach / jnp.maximum(reach, 1)
        )
        memory = memory._replace(
            first=jnp.array(False),
            ceiling=jnp.where(first & found.feasible, point.objective, memory.ceiling),
            violation=jnp.where(first | signals.runaway, memory.violation, violation),
            pit=jnp.where(first, point.objective - _RUNAWAY * scales.objective, memory.pit),
            level=level,
            delta=jnp.where(signals.runaway, memory.delta, jnp.minimum(memory.delta, level * unit)),
        )
        change = Reweighting(
            mu=gamma,
            stretch=tuple(map(jnp.ones_like, point.excess)),
            shift=weights.shift,
            excess=point.excess,
            eq_weight=jnp.full_like(weights.eq_weight, gamma),
            eq_shift=weights.eq_shift,
        )
        exhausted = gamma > settings.gamma0 / eps(gamma) ** 3
        return point, Decision(memory, change, 1.0, restart, memory.origin, exhausted)

    def report(self, memory: Memory, weights: Weights, point: Point) -> tuple[Array, Array]:
        return memory.delta, weights.mu
