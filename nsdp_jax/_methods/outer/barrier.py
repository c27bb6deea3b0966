"""The default method: the paper's penalty outside the cones, and a barrier inside them."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.assessment import Assessment
from ..._model.kernels import RelaxedBarrier
from ..._model.merit import Damping, Duals, Point, Weights, evaluate, implied_duals
from ..._model.program import Program
from ..._model.scaling import Units
from ..._numerics.arrays import diagonal_matrix, eps, largest, outer, total
from ..._numerics.linalg import eigh
from ..._numerics.transforms import when
from .base import SETTLED, Ending, Progress, Subproblem, Warm, first_ending, violation_limit
from .congruence import remeasured, stretched

# The barrier fades beyond this slack, and the damping sets in at this many typical sizes.
_REACH, _DAMPING_RADIUS = 0.1, 20.0
# The barrier of a curved matrix can push x into a valley that leads to infinity. So its reach
# shrinks, down to the first share, while the gap exceeds the second share of f's size.
_LEAST_REACH, _LARGE_GAP = 0.01, 1e-3
# mu starts at f's size, times this while a nonlinear matrix is outside its cone.
_FEASIBILITY_FIRST = 1e4
# A linear problem has no false minima, and its path is shortest from a start that dominates the
# solution. So widths start this many times as large, lengths its square, and mu its fourth power.
_DOMINANCE = 100.0
# Near a solution, mu starts at this share of f's size.
_WARM = 1e-3
# mu falls by the first factor, which doubles after each quick subproblem up to the second.
_REDUCTION, _MOST_REDUCTION = 5.0, 100.0
# Any step ends a subproblem if it promises this share of the gap.
_NEGLIGIBLE = 0.005
# So do this many steps that together gain less than this share of it. Along a curved valley a
# smaller mu means shorter steps. A linear problem has no such valleys, and gets a quarter of them.
_WINDOW, _SLOW = 40, 0.3
# A matrix outside its cone is stretched at most this many times.
_MOST_STRETCHES = 30


class Memory(NamedTuple):
    reduction: Array
    eq_weight: Array  # against f's size
    gain: Array  # in the present window
    least_gain: Array  # that is worth another window
    stretches: Array


def _least(spectrum: Array) -> Array:
    return jnp.min(spectrum, -1, keepdims=True)


class Barrier(eqx.Module):
    """A primal-dual path-following method, with an augmented Lagrangian for the equations.

    A matrix that is strictly inside its cone stays there, unless the problem is `linear`.
    """

    program: Program
    units: Units
    tol: float
    primal_dual: bool
    linear: bool

    @property
    def _curved(self) -> tuple[np.ndarray, ...]:
        return self.program.layout.by_matrix(self.program.structure.curved)

    @property
    def _any_curved(self) -> bool:
        return any(curved.any() for curved in self._curved)

    def start(self, x: Array, warm: Warm) -> Subproblem:
        program, units, scale = self.program, self.units, _DOMINANCE if self.linear else 1.0
        congruence = tuple(r**-0.5 for r in units.rows.psd)
        if self._any_curved:
            congruence = tuple(map(diagonal_matrix, congruence))
        point = evaluate(program, congruence, None, x)
        marked = program.layout.by_matrix(program.structure.interior)
        relaxed = [
            ~mark & ((_least(t) <= eps(x) ** 0.6) | self.linear)
            for mark, t in zip(marked, point.spectra, strict=True)
        ]
        seeking = total(map(jnp.logical_and, self._curved, relaxed)) > 0
        mu = units.objective / program.order**0.5 * jnp.where(seeking, _FEASIBILITY_FIRST, scale**4)
        widths = [scale * jnp.maximum(-_least(t), 1) for t in point.spectra]
        parts = zip(point.spectra, widths, relaxed, strict=True)
        spectra = tuple(mu / jnp.maximum(jnp.abs(t), width * on) for t, width, on in parts)
        cold = mu, widths, Duals(jnp.zeros_like(point.values.eq), spectra, point.vectors)
        mu, widths, duals = when(warm.near, lambda _: self._resumed(point, warm), cold)

        widths = list(map(jnp.multiply, widths, relaxed))
        kernels = self._kernels(widths, jnp.zeros_like(mu))
        # The damping must outweigh the barrier's push, which is 1 for each eigenvalue.
        sizes = _DAMPING_RADIUS * scale**2 * x.size**0.5 * units.typical
        damping, zero = Damping(x, sizes, 2.0 * program.order), jnp.zeros_like(mu)
        # Equations are all but hard. More weight would bury the curvature along them in rounding.
        reduction = zero + jnp.where(warm.near, _MOST_REDUCTION, _REDUCTION)
        memory = Memory(reduction, zero + eps(x) ** -0.4, zero, zero, jnp.array(0))
        eq_weight = self._eq_weight(memory, mu, units.objective)
        weights = Weights(mu, kernels, congruence, None, eq_weight, duals.y, damping)
        limit = self._limit(weights, point)
        return Subproblem(weights, point, duals if self.primal_dual else None, limit, memory)

    def _kernels(self, widths: list[Array], closeness: Array) -> tuple[RelaxedBarrier, ...]:
        """`closeness` is f's size over the gap."""
        share = jnp.clip(_LARGE_GAP * closeness, _LEAST_REACH, 1)
        reach = _REACH * (_DOMINANCE**2 if self.linear else 1)
        pairs = zip(widths, self._curved, strict=True)
        return tuple(RelaxedBarrier(w, reach * jnp.where(c, share, 1) + 2 * w) for w, c in pairs)

    def _resumed(self, point: Point, warm: Warm) -> tuple[Array, list[Array], Duals]:
        """mu from the gap that the old multipliers leave, and widths at which they are matched."""
        units, (y, stacks) = self.units, warm.multipliers
        products = (jnp.sum(z * g, (-2, -1)) for z, g in zip(stacks, point.values.psd, strict=True))
        gap = total(map(jnp.abs, [y * point.values.eq, *products]))
        least = jnp.where(warm.exact, self.tol * jnp.minimum(units.objective, 1), units.objective)
        mu = _WARM * least / self.program.order + gap
        spectra, vectors = [], []
        for z, rows, t in zip(stacks, units.rows.psd, point.spectra, strict=True):
            values, basis = eigh(z * outer(rows**0.5))
            spectra.append(jnp.maximum(values, mu / (jnp.max(jnp.abs(t), -1, keepdims=True) + 1)))
            vectors.append(basis)
        widths = [mu / jnp.maximum(z[:, -1:], units.objective) for z in spectra]
        return mu, widths, Duals(y, tuple(spectra), tuple(vectors))

    def _eq_weight(self, memory: Memory, mu: Array, size: Array) -> Array:
        return memory.eq_weight * jnp.maximum(self.program.order * mu, size) / self.units.rows.eq**2

    def _limit(self, weights: Weights, point: Point) -> Array:
        least = largest((kernel.width for kernel in weights.kernels), 0.5)
        return violation_limit(point, self.units.rows.eq, least)

    def curvature_test(self, problem: Subproblem, gradient: Array) -> None:
        return None

    def observe(self, problem: Subproblem, progress: Progress) -> tuple[Subproblem, Array]:
        weights, memory = problem.weights, problem.memory
        gap, whole = self.program.order * weights.mu, progress.share == 1
        enough = jnp.where(progress.at_edge | ~whole, _NEGLIGIBLE * gap, progress.gap)
        solved = (progress.promise < enough) & (whole | ~progress.at_edge) & self.primal_dual
        long, promising = progress.share >= 0.5, progress.promise > 2 * progress.gap
        stuck = progress.stuck
        if self.linear and self.primal_dual:
            # Newton's step is good from afar, and no radius changes it. So one that goes half of
            # its way is enough, and one that fails would fail again.
            solved |= long & ~promising & ~progress.at_edge
            stuck |= (progress.share == 0) & ~progress.checked & ~progress.at_edge
        # The first steps of a subproblem only make up for the change in mu.
        gain = jnp.where(progress.steps > 2, memory.gain + progress.decrease, 0)
        window_over = progress.steps % (_WINDOW // 4 if self.linear else _WINDOW) == 0
        ending = first_ending(
            {
                Ending.RUNAWAY: problem.is_running_away(self.units.rows.eq),
                Ending.STUCK: stuck,
                Ending.SOLVED: solved | progress.checked,
                Ending.SLOW: window_over & (gain < jnp.maximum(_SLOW * gap, memory.least_gain)),
            }
        )
        # While far more remains to be gained than the gap, steps crawl along the boundary.
        blocked = promising & ~long & ~progress.checked
        weights = weights._replace(mu=weights.mu * jnp.where(blocked, 2, 1))
        memory = memory._replace(gain=jnp.where(window_over, 0, gain))
        return problem._replace(weights=weights, memory=memory), ending

    def is_final(self, problem: Subproblem, found: Assessment) -> Array:
        return self.program.order * problem.weights.mu <= 2 * self.tol * found.scales.gap

    def _fall(
        self, problem: Subproblem, progress: Progress, ending: Array, found: Assessment
    ) -> tuple[Array, Array]:
        """The factor by which the gap is to fall, and that by which mu must fall for it."""
        gap, quick = self.program.order * problem.weights.mu, progress.steps <= 2
        share = jnp.where(ending == Ending.SOLVED, progress.share, 1) if self.linear else 1.0
        doubled = jnp.minimum(2 * problem.memory.reduction, _MOST_REDUCTION)
        reduction = jnp.where(quick & ~progress.at_edge & (share == 1), doubled, _REDUCTION)
        # A part of a step leaves the rest of the old gap.
        left = share + (1 - share) * jnp.maximum(progress.gap / gap, 1)
        most = jnp.maximum(reduction / left, 1)
        return reduction, jnp.clip(_REDUCTION * gap / found.sharp_gap, _REDUCTION, most)

    def _narrowed(self, problem: Subproblem, factor: Array, mu: Array) -> list[Array]:
        """The next widths. A matrix that has entered its cone loses its own, unless `linear`.

        It then keeps one at which the force, mu / width, dominates its multiplier. At a wider one
        the path leads out of the cone again, and steps jam in the quartic.
        """
        weights, point, widths = problem.weights, problem.point, []
        duals = problem.duals or implied_duals(weights, point)
        for kernel, t, z in zip(weights.kernels, point.spectra, duals.spectra, strict=True):
            width = kernel.width / factor
            if self.linear:
                most = mu / (_DOMINANCE * jnp.max(z, -1, keepdims=True))
                widths.append(jnp.where(_least(t) > width, jnp.minimum(width, most), width))
            else:
                widths.append(width * (_least(t) <= 0))
        return widths

    def update(
        self, problem: Subproblem, progress: Progress, ending: Array, found: Assessment
    ) -> tuple[Subproblem, Array]:
        weights, point, memory = problem.weights, problem.point, problem.memory
        gap, size = self.program.order * weights.mu, found.scales.objective
        runaway = ending == Ending.RUNAWAY
        outside = [c & (_least(t) <= 0) for c, t in zip(self._curved, point.spectra, strict=True)]
        seeking = (
            (total(outside) > 0) & (memory.stretches < _MOST_STRETCHES) & (gap > size) & ~runaway
        )
        # Of the gap's two parts, the greater is attacked: the barrier's, or the violation's.
        tightening = ~seeking & (runaway | (found.price > jnp.maximum(gap, found.sharp_gap / 2)))

        reduction, fall = self._fall(problem, progress, ending, found)
        fall = jnp.where(seeking | tightening, 1, fall)
        widths = self._narrowed(problem, jnp.where(tightening, 2, fall), weights.mu / fall)
        stiffer = jnp.minimum(jnp.where(tightening, _REDUCTION, 1) * memory.eq_weight, 1 / eps(gap))
        least_gain = SETTLED / 4 * found.scales.gap
        memory = Memory(reduction, stiffer, 0 * gap, least_gain, memory.stretches + seeking)
        # Early multipliers mostly answer the barrier's push. Where the equations leave no interior,
        # a shift would keep them that large to the end.
        shifting = (gap < SETTLED * size) | (tightening & (gap < size))
        weights = weights._replace(
            mu=weights.mu / fall,
            kernels=self._kernels(widths, size / gap * fall),
            eq_weight=self._eq_weight(memory, weights.mu / fall, size),
            eq_shift=jnp.where(shifting & ~runaway, found.multipliers.eq, weights.eq_shift),
        )
        problem = problem._replace(weights=weights, memory=memory)
        if self._any_curved:
            problem = when(seeking, lambda problem: stretched(problem, outside), problem)
            remeasure = lambda problem: remeasured(self.program, problem, found, self.units)
            problem = when(~seeking & (gap > _LARGE_GAP * size), remeasure, problem)
        limit = jnp.where(runaway, problem.limit, self._limit(problem.weights, problem.point))
        return problem._replace(limit=limit), gap < self.tol**2 * found.scales.gap

    def report(self, problem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        return stationarity, 1 / problem.weights.mu
