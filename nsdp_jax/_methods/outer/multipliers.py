"""The method of multipliers on the paper's F, whose shifts carry the multipliers.

The penalty's weight need not grow without limit, so the Hessian stays well conditioned. That is
what conjugate gradients and optax optimisers need.
The updates are M = [M - T'GT]_+ and v = v - a g.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from ..._judge.first_order import Assessment
from ..._model.kernels import Quartic
from ..._model.merit import MeritPoint, Slope, Weights
from ..._model.oracle import Evaluation, Oracle
from ..._model.scaling import Units
from ..._numerics.arrays import eps, norm
from ..._numerics.backend import xp
from ..._numerics.control import first_true
from ..polishing import gap_tolerance
from .base import Exit, Progress, Subproblem, WarmStart, violation_limit

# A subproblem ends when its gradient has fallen to this fraction of its first value, or after this
# many steps.
_RELATIVE_ERROR, _STEP_LIMIT = 0.1, 50
# Unless the duality gap and the violation each fall by this factor in a subproblem, the equations'
# weight a rises by it and the cones' weight gamma by its cube, as in the safeguarded rule of Birgin
# and Martinez (2014).
_PACE = 2.0
# The first weight of a scaled equation, as a multiple of the size of f.
_EQ_WEIGHT = 10.0


class MultiplierMemory(NamedTuple):
    gradient: Array  # the norm of the merit's gradient at the start of this subproblem
    errors: Array  # the duality gap and the violation after the last subproblem
    decrease: Array  # the merit's reduction in this subproblem


@dataclasses.dataclass(frozen=True)
class MethodOfMultipliers:
    oracle: Oracle
    units: Units
    tol: float
    origin: Evaluation  # the evaluation at the start
    second_order: bool  # whether the inner method takes Newton steps

    @property
    def first_radius(self) -> float:
        return 1.0

    def start(self, warm: WarmStart) -> Subproblem:
        at, units, congruence, shift = self.origin, self.units, [], []
        gamma = xp.where(warm.near & (warm.factor > 0), warm.factor, units.objective)
        stacks = units.rows.stacks, at.values.stacks, warm.multipliers.stacks
        for cone, rows, g, z in zip(at.values.kinds, *stacks, strict=True):
            # Each row's size is raised to the root mean square of the matrix's eigenvalues, if that
            # is greater.
            squares = xp.sum(((g * cone.scaling(rows**-0.5)) ** 2).reshape(len(g), -1), -1)
            rows = rows * xp.maximum(xp.sqrt(squares[:, None] / cone.order), 1)
            values, vectors = cone.eigh(z * cone.scaling(rows**0.5))
            congruence.append(rows**-0.5)
            shift.append(cone.compose(vectors, xp.cbrt(xp.maximum(values, 0) / gamma)))
        kernels = tuple(Quartic() for _ in shift)
        eq_weight = (
            _EQ_WEIGHT * units.objective * (gamma / units.objective) ** (1 / 3) / units.rows.eq**2
        )
        weights = Weights(
            gamma, kernels, tuple(congruence), tuple(shift), eq_weight, warm.multipliers.eq, None
        )
        return self._begin(weights, at, xp.full(2, xp.inf, at.x.dtype))

    def _slope(self, weights: Weights, point: MeritPoint) -> Array:
        return norm(Slope.of(self.oracle, weights, point).gradient)

    def _begin(self, weights: Weights, at: Evaluation, errors: Array) -> Subproblem:
        point = MeritPoint.of(at, weights.congruence, weights.shift)
        memory = MultiplierMemory(self._slope(weights, point), errors, xp.zeros((), at.x.dtype))
        limit = violation_limit(point, self.units.rows.eq, xp.ones((), at.x.dtype))
        return Subproblem(weights, point, None, limit, memory)

    def curvature_test(self, subproblem: Subproblem, gradient: Array) -> None:
        return None

    def observe(self, subproblem: Subproblem, progress: Progress) -> tuple[Subproblem, Array]:
        memory, solved = subproblem.memory, progress.checked
        if self.second_order:
            solved = solved | (
                self._slope(subproblem.weights, subproblem.point)
                <= _RELATIVE_ERROR * memory.gradient
            )
        exits = {
            Exit.DIVERGED: subproblem.is_diverging(self.units.rows.eq),
            Exit.STUCK: progress.is_stuck,
            Exit.SOLVED: solved,
            Exit.SLOW: progress.steps >= _STEP_LIMIT,
        }
        memory = memory._replace(decrease=memory.decrease + progress.reduction)
        return subproblem._replace(memory=memory), first_true(exits, Exit.NOT_YET)

    def is_final(self, subproblem: Subproblem, found: Assessment) -> Array:
        return xp.array(True)

    def update(
        self, subproblem: Subproblem, progress: Progress, exit: Array, found: Assessment
    ) -> tuple[Subproblem, Array]:
        weights, point, diverged = subproblem.weights, subproblem.point, exit == Exit.DIVERGED
        errors = xp.stack([found.duality_gap, found.absolute_violation])
        enough = gap_tolerance(self.oracle.structure, found.scales.value, self.tol)
        met = xp.stack([found.duality_gap <= enough, found.feasible])
        fast_enough = xp.all((_PACE * errors <= subproblem.memory.errors) | met)
        solved = exit == Exit.SOLVED
        if not self.second_order:
            # An optax optimiser's gradient is too noisy to be tested. So its subproblem counts as
            # solved once the merit falls by less than the duality gap.
            gap = xp.maximum(found.duality_gap, enough)
            solved = xp.abs(subproblem.memory.decrease) <= gap
        growth = xp.where(diverged | (~fast_enough & solved), _PACE, 1)
        assert weights.shift is not None
        shift = tuple(
            xp.where(diverged, old, cone.compose(p, xp.maximum(-t, 0))) / growth
            for cone, old, p, t in zip(
                self.oracle.structure.kinds,
                weights.shift,
                point.vectors,
                point.spectra,
                strict=True,
            )
        )
        weights = weights._replace(
            factor=weights.factor * growth**3,
            shift=shift,
            eq_weight=weights.eq_weight * growth,
            eq_shift=xp.where(diverged, weights.eq_shift, found.multipliers.eq),
        )
        following = self._begin(weights, point.at, errors)
        following = following._replace(limit=xp.where(diverged, subproblem.limit, following.limit))
        return following, weights.factor * eps(weights.factor) ** 2 > found.scales.objective

    def report(self, subproblem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        return stationarity, subproblem.weights.factor
