"""The barrier method's merit function, and its first subproblem. The symbols are `barrier.py`'s."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._model.cones import Stacks
from ..._model.kernels import RelaxedBarrier
from ..._model.merit import Damping, Duals, MeritPoint, Weights
from ..._model.oracle import Evaluation
from ..._model.scaling import Units
from ..._model.structure import Structure
from ..._numerics.arrays import eps, largest, total
from ..._numerics.backend import xp
from ..._numerics.control import when
from . import rules
from .base import Subproblem, WarmStart, violation_limit

# The reach r in the barrier's kernel -log t + log(t + r). For a scaled slack t far above r, the
# multiplier falls as 1 / t^2, so the barrier stops pushing that slack up.
_REACH = 0.1
# The damping term takes effect once the root mean square of x - x0 is this many typical sizes.
_DAMPING_RADIUS = 20.0
# During the restoration of affine constraints, the reach and the damping's radius are this many
# times greater.
_UNDAMPED = 1e4


class InitialParameters(NamedTuple):
    radius: float  # the first radius of the trust region
    reduction: float  # the factor by which mu falls; see `rules.superlinear_reduction`


# Long first steps can make a Lyapunov matrix singular, or lead towards an infimum at infinity. So
# problems with matrices start with a smaller radius and a slower fall of mu.
_WITH_MATRICES, _WITH_SCALARS = InitialParameters(1.0, 5.0), InitialParameters(5.0, 10.0)


class BarrierMemory(NamedTuple):
    reduction: Array  # the factor by which mu falls; see `rules.superlinear_reduction`
    eq_weight: Array  # the equations' penalty weight a, relative to the size of f
    decrease: Array  # the merit's reduction over the present window of steps
    least_decrease: Array  # the least `decrease` for which the subproblem goes on
    restarted: Array
    # The violation at which the last subproblem diverged, or 0 if it did not.
    violation_at_divergence: Array


def least_of(spectrum: Array) -> Array:
    return xp.min(spectrum, -1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class BarrierStart:
    structure: Structure
    units: Units
    tol: float
    primal_dual: bool
    origin: Evaluation  # the evaluation at the start
    ceiling: Array  # f at the start if that is feasible, else infinity
    restoring: Array | bool = False  # f is switched off

    @property
    def _has_barrier(self) -> bool:
        return bool(self.structure.shapes.stacks)

    @property
    def _initial(self) -> InitialParameters:
        return _WITH_MATRICES if self.structure.has_matrices else _WITH_SCALARS

    @property
    def first_radius(self) -> float:
        exact = self.structure.has_exact_model
        return eps(self.origin.x) ** -0.25 if exact else self._initial.radius

    @property
    def _any_curved(self) -> bool:
        return any(curved.any() for curved in self.structure.curved_matrices)

    @property
    def _curved_matrices(self) -> list[np.ndarray]:
        """For each stack, which of its members are nonlinear, and not scalar inequalities."""
        structure = self.structure
        return list(map(np.not_equal, structure.curved_matrices, structure.curved_scalars))

    @property
    def _extent(self) -> Array | float:
        """The factor on the reach and on the damping's radius. Both terms perturb J' m = 0, which a
        certificate of infeasibility needs."""
        return xp.where(self.restoring, _UNDAMPED, 1) if self.structure.affine_constraints else 1.0

    def _first_point(self) -> tuple[Stacks, MeritPoint, list[Array]]:
        """T, the start under it, and which matrices are relaxed: those not strictly inside."""
        congruence = tuple(r**-0.5 for r in self.units.rows.stacks)
        point = MeritPoint.of(self.origin, congruence, None)
        parts = self.structure.interior_matrices, self._curved_matrices, point.spectra
        relaxed = [
            ~marked & (least_of(t) <= rules.least_eigenvalue_inside(t, curved))
            for marked, curved, t in zip(*parts, strict=True)
        ]
        return congruence, point, relaxed

    def _centred(self, point: MeritPoint, mu: Array, widths: list[Array]) -> Duals:
        """Multipliers on the central path: y = 0, and Z = mu |G|^-1 where that is at most mu /
        delta."""
        pairs = zip(point.spectra, widths, strict=True)
        spectra = tuple(mu / xp.maximum(xp.abs(t), width) for t, width in pairs)
        return Duals(xp.zeros_like(point.at.values.eq), spectra, point.vectors)

    def _first_subproblem(
        self,
        congruence: Stacks,
        point: MeritPoint,
        mu: Array,
        widths: list[Array],
        duals: Duals,
        near: Array | bool,
    ) -> Subproblem:
        x, units, zero = self.origin.x, self.units, xp.zeros_like(mu)
        radii = _DAMPING_RADIUS * self._extent * x.size**0.5 * units.typical
        damping = Damping(
            x, radii, rules.damping_strength(self.structure.order) * self._has_barrier
        )
        reduction = zero + xp.where(near, rules.MOST_REDUCTION, self._initial.reduction)
        # The equations' weight is eps^(-0.4) times the size of f. With more, the curvature tangent
        # to them would be lost in the rounding of the Hessian.
        memory = BarrierMemory(reduction, zero + eps(x) ** -0.4, zero, zero, xp.array(False), zero)
        eq_weight = self._eq_weight(memory, mu, units.objective)
        if self.structure.is_large and not self.structure.has_exact_model:
            eq_weight = rules.first_equation_weight(
                eq_weight, point.at.values.eq, self.structure.order * mu
            )
        weights = Weights(
            mu, self._kernels(widths, zero), congruence, None, eq_weight, duals.y, damping
        )
        limit = self._limit(weights, point)
        return Subproblem(weights, point, duals if self.primal_dual else None, limit, memory)

    def start(self, warm: WarmStart) -> Subproblem:
        congruence, point, relaxed = self._first_point()
        curved_outside = total(map(xp.logical_and, self.structure.curved_matrices, relaxed)) > 0
        mu = self.units.objective / self.structure.order**0.5
        mu = mu * xp.where(curved_outside, rules.feasibility_first(self.structure), 1)
        widths = [
            xp.maximum(-least_of(t), 1) * on for t, on in zip(point.spectra, relaxed, strict=True)
        ]
        cold = mu, widths, self._centred(point, mu, widths)
        mu, widths, duals = when(warm.near, lambda _: self._resumed(point, warm), cold)
        widths = list(map(xp.multiply, widths, relaxed))
        return self._first_subproblem(congruence, point, mu, widths, duals, warm.near)

    def _restarted(self, subproblem: Subproblem) -> Subproblem:
        """The restart rule of the paper's Algorithm 1: back to the start, with a smaller mu."""
        (congruence, point, relaxed), size = self._first_point(), self.units.objective
        share = xp.clip(point.violation(self.units.rows.eq), rules.LARGE_GAP, rules.LARGE_GAP**0.5)
        mu = xp.minimum(subproblem.weights.factor, share * size / self.structure.order)
        pairs = zip(point.spectra, relaxed, strict=True)
        widths = [xp.maximum(mu / size, -least_of(t)) * on for t, on in pairs]
        duals = self._centred(point, mu, widths)
        first = self._first_subproblem(congruence, point, mu, widths, duals, True)
        return first._replace(memory=first.memory._replace(restarted=xp.array(True)))

    def _kernels(self, widths: list[Array], size_over_gap: Array) -> tuple[RelaxedBarrier, ...]:
        narrowed = (self.ceiling < xp.inf) | self.structure.is_large
        fraction = rules.reach_of_curved_matrices(size_over_gap, narrowed)
        reach = _REACH * self._extent
        pairs = zip(widths, self._curved_matrices, strict=True)
        return tuple(RelaxedBarrier(w, reach * xp.where(c, fraction, 1) + 2 * w) for w, c in pairs)

    def _resumed(self, point: MeritPoint, warm: WarmStart) -> tuple[Array, list[Array], Duals]:
        """The mu of a warm start, and the delta = mu / lambda_max(Z) at which the kernel implies
        the old multipliers."""
        units, (y, stacks, _), values = self.units, warm.multipliers, point.at.values
        products = (
            xp.sum((z * g).reshape(len(g), -1), -1)
            for z, g in zip(stacks, values.stacks, strict=True)
        )
        duality_gap = total(map(xp.abs, [y * values.eq, *products]))
        mu = rules.LARGE_GAP * units.objective / self.structure.order + duality_gap
        parts = units.rows.each(lambda cone, r, z: cone.eigh(z * cone.scaling(r**0.5)), stacks)
        floors = (mu / (xp.max(xp.abs(t), -1, keepdims=True) + 1) for t in point.spectra)
        spectra = list(map(xp.maximum, (z for z, _ in parts), floors))
        vectors = [q for _, q in parts]
        widths = [mu / xp.maximum(z[:, -1:], units.objective) for z in spectra]
        return mu, widths, Duals(y, tuple(spectra), tuple(vectors))

    def _eq_weight(self, memory: BarrierMemory, mu: Array, size: Array) -> Array:
        return (
            memory.eq_weight * xp.maximum(self.structure.order * mu, size) / self.units.rows.eq**2
        )

    def _limit(self, weights: Weights, point: MeritPoint) -> Array:
        least = largest((kernel.width for kernel in weights.kernels), 0.5)
        return violation_limit(point, self.units.rows.eq, least)
