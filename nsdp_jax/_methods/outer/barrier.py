"""The default method: the paper's penalty outside the cones, and a barrier inside them.

It minimises the merit of `merit.py` for a falling mu. The symbols are those of the manual: delta
is a kernel's width, a and v are the equations' weight and shift, and m counts the eigenvalues.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from ..._model.assessment import Assessment
from ..._model.cones import Stacks
from ..._model.kernels import RelaxedBarrier
from ..._model.merit import Damping, Duals, Point, Weights, implied_duals
from ..._model.oracle import Evaluation
from ..._model.scaling import DOMINANCE, Units, dominance
from ..._model.structure import Structure
from ..._numerics.arrays import diagonal_matrix, eps, largest, outer, tiny, total
from ..._numerics.backend import xp
from ..._numerics.control import first_true, when
from ..._numerics.linalg import eigh
from . import barrier_parameter as rules
from .base import SETTLED, Exit, Progress, Subproblem, Warm, violation_limit
from .congruence import remeasured, stretched

# The barrier fades beyond a scaled slack of `_REACH`.
_REACH = 0.1
# That of a curved matrix can push x into a valley that leads to infinity. So its reach is
# multiplied by clip(_LARGE_GAP |f| / (m mu), _LEAST_REACH, 1), for f's size |f|.
_LEAST_REACH, _LARGE_GAP = 0.01, 1e-3
# The damping sets in when the root mean square of x - x0 is this many typical sizes.
_DAMPING_RADIUS = 20.0
# mu_0 = |f| / sqrt(m), times this if a curved matrix starts outside its cone.
_FEASIBILITY_FIRST = 1e4
# Near a solution, m mu_0 is the old multipliers' duality gap plus this fraction of |f|.
_WARM = 1e-3
# A subproblem is slow if `_WINDOW` steps reduce the merit by less than `_SLOW` m mu. Along a curved
# valley a smaller mu means shorter steps. A linear problem has none, and gets a quarter as many.
_WINDOW, _SLOW = 40, 0.3
# A matrix outside its cone is stretched at most this many times.
_MOST_STRETCHES = 30
# The barrier's gap stays within this factor of the duality gap, or the steps jam.
_LAG = 1e3
# The equations stay this much stiffer than the quartic, or a Gram matrix on a face leaves them.
_STIFFER = 100.0


class Memory(NamedTuple):
    reduction: Array  # see `next_reduction`
    eq_weight: Array  # a, relative to f's size
    gain: Array  # the merit's reduction in the present window
    least_gain: Array  # that is worth another window
    stretches: Array


def _least(spectrum: Array) -> Array:
    return xp.min(spectrum, -1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class Barrier:
    """A primal-dual path-following method, with an augmented Lagrangian for the equations.

    A matrix that is strictly inside its cone has delta = 0 and stays there, unless `linear`.
    """

    structure: Structure
    units: Units
    tol: float
    primal_dual: bool
    linear: bool
    origin: Evaluation  # the start
    ceiling: Array  # f there if it is feasible, else infinity
    restoring: Array | bool = False  # f is switched off

    @property
    def _any_curved(self) -> bool:
        return any(curved.any() for curved in self.structure.curved_matrices)

    def _barrier_gap(self, subproblem: Subproblem) -> Array:
        return self.structure.order * subproblem.weights.factor

    @property
    def _dominance(self) -> float:
        return dominance(self.origin.x) if self.linear else 1.0

    @property
    def _extent(self) -> Array | float:
        """The factor on the reach and the damping's radius, whose terms spoil a certificate."""
        if self.linear or not self.structure.affine_constraints:
            return self._dominance**2
        return xp.where(self.restoring, DOMINANCE**2, 1)

    def _first_point(self) -> tuple[Stacks, Point, list[Array]]:
        """T, the start under it, and which matrices are relaxed: those not strictly inside."""
        congruence = tuple(r**-0.5 for r in self.units.rows.psd)
        if self._any_curved:
            congruence = tuple(map(diagonal_matrix, congruence))
        point = Point.of(self.origin, congruence, None)
        relaxed = [
            ~marked & ((_least(t) <= eps(t) ** 0.6) | self.linear)
            for marked, t in zip(self.structure.interior_matrices, point.spectra, strict=True)
        ]
        return congruence, point, relaxed

    def _centred(self, point: Point, mu: Array, widths: list[Array]) -> Duals:
        """y = 0, and Z = mu |G|^-1 where that is at most mu / delta."""
        pairs = zip(point.spectra, widths, strict=True)
        spectra = tuple(mu / xp.maximum(xp.abs(t), width) for t, width in pairs)
        return Duals(xp.zeros_like(point.at.values.eq), spectra, point.vectors)

    def _first_subproblem(
        self,
        congruence: Stacks,
        point: Point,
        mu: Array,
        widths: list[Array],
        duals: Duals,
        near: Array | bool,
    ) -> Subproblem:
        x, units, zero = self.origin.x, self.units, xp.zeros_like(mu)
        # The damping must outweigh the barrier's push, which is 1 for each eigenvalue.
        radii = _DAMPING_RADIUS * self._extent * x.size**0.5 * units.typical
        damping = Damping(x, radii, 2.0 * self.structure.order)
        reduction = zero + xp.where(near, rules.MOST_REDUCTION, rules.LEAST_REDUCTION)
        # Equations are all but hard. More weight would bury the curvature along them in rounding.
        memory = Memory(reduction, zero + eps(x) ** -0.4, zero, zero, xp.array(0))
        eq_weight = self._eq_weight(memory, mu, units.objective)
        weights = Weights(
            mu, self._kernels(widths, zero), congruence, None, eq_weight, duals.y, damping
        )
        limit = self._limit(weights, point)
        return Subproblem(weights, point, duals if self.primal_dual else None, limit, memory)

    def start(self, warm: Warm) -> Subproblem:
        (congruence, point, relaxed), K = self._first_point(), self._dominance
        curved_outside = total(map(xp.logical_and, self.structure.curved_matrices, relaxed)) > 0
        mu = self.units.objective / self.structure.order**0.5
        mu = mu * xp.where(curved_outside, _FEASIBILITY_FIRST, K**4)
        widths = [
            K * xp.maximum(-_least(t), 1) * on for t, on in zip(point.spectra, relaxed, strict=True)
        ]
        cold = mu, widths, self._centred(point, mu, widths)
        mu, widths, duals = when(warm.near, lambda _: self._resumed(point, warm), cold)
        widths = list(map(xp.multiply, widths, relaxed))
        return self._first_subproblem(congruence, point, mu, widths, duals, warm.near)

    def _is_lost(self, subproblem: Subproblem, exit: Array, found: Assessment) -> Array | bool:
        """Whether the path leads above a feasible start: it ends no lower than f - m mu."""
        if self.linear:
            return False
        lowest = found.objective - 2 * xp.maximum(self._barrier_gap(subproblem), found.duality_gap)
        highest = xp.maximum(self.ceiling, self.origin.objective) + self.tol * found.scales.value
        return (exit == Exit.SOLVED) & (lowest > highest)

    def _restarted(self, subproblem: Subproblem) -> Subproblem:
        """The restart rule of the paper's Algorithm 1: back to the start, with a smaller mu."""
        (congruence, point, relaxed), size = self._first_point(), self.units.objective
        mu = xp.minimum(subproblem.weights.factor, _WARM * size / self.structure.order)
        widths = [mu / size * on for on in relaxed]
        return self._first_subproblem(
            congruence, point, mu, widths, self._centred(point, mu, widths), True
        )

    def _kernels(self, widths: list[Array], size_over_gap: Array) -> tuple[RelaxedBarrier, ...]:
        fraction = xp.clip(_LARGE_GAP * size_over_gap, _LEAST_REACH, 1)
        reach = _REACH * self._extent
        pairs = zip(widths, self.structure.curved_matrices, strict=True)
        return tuple(RelaxedBarrier(w, reach * xp.where(c, fraction, 1) + 2 * w) for w, c in pairs)

    def _resumed(self, point: Point, warm: Warm) -> tuple[Array, list[Array], Duals]:
        """mu, and delta = mu / lambda_max(Z), at which the kernel implies the old multipliers."""
        units, (y, stacks), values = self.units, warm.multipliers, point.at.values
        products = (xp.sum(z * g, (-2, -1)) for z, g in zip(stacks, values.psd, strict=True))
        duality_gap = total(map(xp.abs, [y * values.eq, *products]))
        mu = _WARM * units.objective / self.structure.order + duality_gap
        parts = [eigh(z * outer(r**0.5)) for z, r in zip(stacks, units.rows.psd, strict=True)]
        floors = (mu / (xp.max(xp.abs(t), -1, keepdims=True) + 1) for t in point.spectra)
        spectra, vectors = (
            list(map(xp.maximum, (z for z, _ in parts), floors)),
            [q for _, q in parts],
        )
        widths = [mu / xp.maximum(z[:, -1:], units.objective) for z in spectra]
        return mu, widths, Duals(y, tuple(spectra), tuple(vectors))

    def _eq_weight(self, memory: Memory, mu: Array, size: Array) -> Array:
        return (
            memory.eq_weight * xp.maximum(self.structure.order * mu, size) / self.units.rows.eq**2
        )

    def _limit(self, weights: Weights, point: Point) -> Array:
        least = largest((kernel.width for kernel in weights.kernels), 0.5)
        return violation_limit(point, self.units.rows.eq, least)

    def curvature_test(self, subproblem: Subproblem, gradient: Array) -> None:
        return None

    def observe(self, subproblem: Subproblem, progress: Progress) -> tuple[Subproblem, Array]:
        weights, memory, barrier_gap = (
            subproblem.weights,
            subproblem.memory,
            self._barrier_gap(subproblem),
        )
        solved, stuck = progress.checked, progress.is_stuck
        if self.primal_dual:
            solved = solved | rules.is_centred(progress, barrier_gap, self.linear)
        if self.primal_dual and self.linear:
            # No radius changes Newton's step here, so one that fails would fail again.
            stuck = stuck | (
                (progress.step_length == 0) & ~progress.checked & ~progress.on_boundary
            )
        gain = xp.where(
            progress.steps > rules.RECENTRING_STEPS, memory.gain + progress.reduction, 0
        )
        window_over = progress.steps % (_WINDOW // 4 if self.linear else _WINDOW) == 0
        gap = xp.maximum(barrier_gap, progress.complementarity / _LAG)
        exits = {
            Exit.RUNAWAY: subproblem.is_running_away(self.units.rows.eq),
            Exit.STUCK: stuck,
            Exit.SOLVED: solved,
            Exit.SLOW: window_over & (gain < xp.maximum(_SLOW * gap, memory.least_gain)),
        }
        weights = weights._replace(
            factor=weights.factor * xp.where(rules.is_jammed(progress), 2, 1)
        )
        memory = memory._replace(gain=xp.where(window_over, 0, gain))
        return subproblem._replace(weights=weights, memory=memory), first_true(exits, Exit.NOT_YET)

    def is_final(self, subproblem: Subproblem, found: Assessment) -> Array:
        return self._barrier_gap(subproblem) <= 2 * self.tol * found.scales.value

    def _next_widths(
        self, subproblem: Subproblem, divisor: Array, mu: Array, least: Array
    ) -> list[Array]:
        """delta / divisor; or 0 for a matrix that has entered its cone, unless `linear`.

        Such a matrix then has delta <= mu / (K lambda_max(Z)). At a larger one the path leads out
        of the cone again, and steps jam in the quartic.
        """
        weights, point, widths = subproblem.weights, subproblem.point, []
        duals = subproblem.duals or implied_duals(weights, point)
        for kernel, t, z in zip(weights.kernels, point.spectra, duals.spectra, strict=True):
            width = xp.maximum(kernel.width / divisor, xp.minimum(kernel.width, least))
            if self.linear:
                most = mu / (DOMINANCE * xp.max(z, -1, keepdims=True))
                widths.append(xp.where(_least(t) > width, xp.minimum(width, most), width))
            else:
                widths.append(width * (_least(t) <= 0))
        return widths

    def update(
        self, subproblem: Subproblem, progress: Progress, exit: Array, found: Assessment
    ) -> tuple[Subproblem, Array]:
        """One of three things, in this order of preference.

        - Stretch a curved matrix that is outside its cone, while m mu exceeds f's size. Not in
          restoration, whose measure of the violation must stay put.
        - Tighten, by halving delta and raising a, if the violation costs more than m mu.
        - Reduce mu, and delta with it.

        But a path that is lost is restarted.
        """
        weights, point, memory = subproblem.weights, subproblem.point, subproblem.memory
        barrier_gap, size, runaway = (
            self._barrier_gap(subproblem),
            found.scales.objective,
            exit == Exit.RUNAWAY,
        )
        pairs = zip(self.structure.curved_matrices, point.spectra, strict=True)
        outside = [curved & (_least(t) <= 0) for curved, t in pairs]
        stretch = (
            (total(outside) > 0)
            & (memory.stretches < _MOST_STRETCHES)
            & (barrier_gap > size)
            & ~(runaway | self.restoring)
        )
        costly = found.infeasibility_cost > xp.maximum(barrier_gap, found.gap_tolerance / 2)
        tighten = ~stretch & (runaway | costly)

        alpha = xp.where((exit == Exit.SOLVED) & self.linear, progress.step_length, 1)
        reduction = rules.next_reduction(memory.reduction, progress, alpha)
        divisor = rules.mu_reduction(reduction, progress, alpha, barrier_gap, found.gap_tolerance)
        slack_part = found.duality_gap - found.infeasibility_cost
        divisor = xp.clip(_LAG * barrier_gap / (slack_part + tiny(size)), 1, divisor)
        divisor = xp.where(stretch | tighten, 1, divisor)
        mu = weights.factor / divisor
        # With no interior, the quartic's curvature mu / delta^2 would bury all other in rounding.
        least = eps(mu) ** (1 / 3) * xp.sqrt(xp.minimum(mu / size, 1))
        if self.linear and self.structure.shapes.eq.size:
            stiffness = memory.eq_weight * xp.maximum(self.structure.order * mu, size)
            least = xp.maximum(least, xp.sqrt(_STIFFER * mu / stiffness))
        least = xp.where(tighten, 0, least)
        widths = self._next_widths(subproblem, xp.where(tighten, 2, divisor), mu, least)
        eq_weight = xp.minimum(
            xp.where(tighten, rules.LEAST_REDUCTION, 1) * memory.eq_weight, 1 / eps(mu)
        )
        least_gain = SETTLED / 4 * found.scales.value
        memory = Memory(reduction, eq_weight, 0 * mu, least_gain, memory.stretches + stretch)
        # v = y is the update of the method of multipliers. Early multipliers mostly answer the
        # barrier's push, and where the equations leave no interior v would keep them that large.
        shift = ((barrier_gap < SETTLED * size) | (tighten & (barrier_gap < size))) & ~runaway
        weights = weights._replace(
            factor=mu,
            kernels=self._kernels(widths, size / barrier_gap * divisor),
            eq_weight=self._eq_weight(memory, mu, size),
            eq_shift=xp.where(shift, found.multipliers.eq, weights.eq_shift),
        )
        following = subproblem._replace(weights=weights, memory=memory)
        if self._any_curved:
            following = when(stretch, lambda s: stretched(s, outside), following)
            early = ~stretch & (barrier_gap > _LARGE_GAP * size)
            following = when(early, lambda s: remeasured(s, found, self.units), following)
        limit = xp.where(runaway, subproblem.limit, self._limit(following.weights, following.point))
        lost = self._is_lost(subproblem, exit, found)
        following = when(lost, self._restarted, following._replace(limit=limit))
        return following, barrier_gap < self.tol**2 * found.scales.value

    def report(self, subproblem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        return stationarity, 1 / subproblem.weights.factor
