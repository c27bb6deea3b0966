"""Algorithm 1 of Yamakawa's paper: the quartic penalty method."""

import dataclasses
from typing import NamedTuple

from jax import Array

from ..._judge.first_order import Assessment, is_feasible
from ..._model.kernels import Quartic
from ..._model.merit import MeritPoint, Weights, merit
from ..._model.oracle import Evaluation
from ..._model.scaling import Units
from ..._model.structure import Structure
from ..._numerics.arrays import eps, largest, norm, total
from ..._numerics.backend import xp
from ..._numerics.control import first_true, select
from ..settings import PenaltyMethod, TrustRegion
from .base import Exit, Progress, Subproblem, WarmStart

# The subproblem's tolerance delta_k starts at 1 / 2 and falls by this factor, until it is `tol` /
# 2.
_DELTA_FACTOR = 0.2
# The most steps for one subproblem of an optax optimiser, which may never reach delta_k.
_FIRST_ORDER_STEPS = 500
# A matrix marked `Interior` is at its boundary below this fraction of its shift.
_NEAR_BOUNDARY = 1e-6


class PenaltyMemory(NamedTuple):
    ceiling: Array  # f(x_0), or infinity if x_0 is infeasible, which disables the restart
    violation: Array  # u_k; infinity for k = 0
    level: Array  # delta_k, before it is put in the problem's units
    delta: Array


def _violation(point: MeritPoint) -> Array:
    """The paper's violation u = max(|g|, |[-G]_+|)."""
    squares = total(xp.maximum(-t, 0) ** 2 for t in point.spectra)
    return xp.maximum(norm(point.at.values.eq), xp.sqrt(squares))


def _gradient_unit(size: Array, variables: Array) -> Array:
    reach = xp.max(variables)
    return xp.minimum(1, size / reach / xp.maximum(reach, 1))


@dataclasses.dataclass(frozen=True)
class Algorithm1:
    structure: Structure
    units: Units
    tol: float
    settings: PenaltyMethod
    origin: Evaluation  # the evaluation at x_0

    def _weights(self, gamma: Array) -> Weights:
        """The penalty's weights. A matrix marked `Interior` gets the shift gamma^(-1/4) I. That
        tends to 0, while the multiplier gamma^(1/4) that it gives on the boundary grows without
        limit."""
        rows, marks = self.units.rows, self.structure.interior_matrices
        ones = tuple(map(xp.ones_like, rows.stacks))
        shift = rows.each(lambda cone, r, on: cone.from_diagonal(on * gamma**-0.25 + 0 * r), marks)
        equations = xp.full_like(rows.eq, gamma), xp.zeros_like(rows.eq)
        return Weights(gamma, tuple(Quartic() for _ in ones), ones, shift, *equations, None)

    @property
    def first_radius(self) -> float:
        return 1.0

    def start(self, warm: WarmStart) -> Subproblem:
        at, x, units = self.origin, self.origin.x, self.units
        weights = self._weights(xp.where(warm.factor > 0, warm.factor, self.settings.gamma0))
        point = MeritPoint.of(at, weights.congruence, weights.shift)
        inf, level = xp.full((), xp.inf, x.dtype), xp.full((), 0.5, x.dtype)
        ceiling = xp.where(is_feasible(at.values, units.rows, self.tol, False), at.objective, inf)
        delta = level * _gradient_unit(units.objective, units.typical)
        memory = PenaltyMemory(ceiling, inf, level, delta)
        return Subproblem(weights, point, None, inf, memory)

    def curvature_test(self, subproblem: Subproblem, gradient: Array) -> tuple[Array, Array]:
        return norm(gradient) <= subproblem.memory.delta, subproblem.memory.delta

    def _is_at_boundary(self, subproblem: Subproblem) -> Array:
        """Whether a matrix marked `Interior` has neared 0, since its multiplier exceeds
        gamma^(1/4)."""
        pairs = zip(subproblem.point.spectra, self.structure.interior_matrices, strict=True)
        depth = largest(-t * on for t, on in pairs if on.any())
        return depth > (1 - _NEAR_BOUNDARY) * subproblem.weights.factor**-0.25

    def observe(self, subproblem: Subproblem, progress: Progress) -> tuple[Subproblem, Array]:
        point, units, violation = subproblem.point, self.units, _violation(subproblem.point)
        # A subproblem is taken to have no minimum once the violation, or the fall in f, is this
        # many times its size.
        far = eps(violation) ** -0.5
        fallen = self.origin.objective - point.at.objective > far * units.objective
        diverged = violation > far * largest([units.rows.eq, *units.rows.stacks], 1.0)
        diverged = diverged | self._is_at_boundary(subproblem)
        limit = xp.inf if isinstance(self.settings.inner, TrustRegion) else _FIRST_ORDER_STEPS
        exits = {
            Exit.SOLVED: progress.checked,
            Exit.DIVERGED: diverged | (fallen & (violation > self.tol)),
            Exit.STUCK: progress.radius < eps(violation),
            Exit.SLOW: progress.steps >= limit,
        }
        return subproblem, first_true(exits, Exit.NOT_YET)

    def is_final(self, subproblem: Subproblem, found: Assessment) -> Array:
        return subproblem.memory.level <= self.tol / 2

    def update(
        self, subproblem: Subproblem, progress: Progress, exit: Array, found: Assessment
    ) -> tuple[Subproblem, Array]:
        settings, point, memory = self.settings, subproblem.point, subproblem.memory
        violation, diverged = _violation(point), exit == Exit.DIVERGED
        slow = diverged | (violation > settings.eta * memory.violation)
        weights = self._weights(xp.where(slow, settings.theta, 1) * subproblem.weights.factor)
        # The paper's restart rule tests F with the old gamma, but its proof of feasibility needs
        # the new gamma.
        above = (merit(weights, point) > memory.ceiling) & (not any(self.structure.interior))
        at = select(diverged | above, self.origin, point.at)
        point = MeritPoint.of(at, weights.congruence, weights.shift)

        level = xp.maximum(_DELTA_FACTOR * memory.level, self.tol / 2)
        scales = found.scales
        unit = _gradient_unit(scales.slope + xp.max(scales.stiffness), scales.variables)
        advanced = violation, level, xp.minimum(memory.delta, level * unit)
        kept = memory.violation, memory.level, memory.delta
        memory = PenaltyMemory(memory.ceiling, *select(diverged, kept, advanced))
        exhausted = weights.factor > settings.gamma0 / eps(violation) ** 3
        return subproblem._replace(weights=weights, point=point, memory=memory), exhausted

    def report(self, subproblem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        return subproblem.memory.delta, subproblem.weights.factor
