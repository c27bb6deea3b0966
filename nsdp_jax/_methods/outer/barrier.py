"""The default method: the paper's penalty outside the cones, and a barrier inside them.

It minimises the merit of `merit.py` for a falling mu. The symbols are those of the manual: delta
is a kernel's width, a and v are the equations' weight and shift, and m counts the eigenvalues.
"""

from jax import Array

from ..._judge.first_order import Assessment, acceptable_error
from ..._model.cones import inner_product
from ..._model.merit import implied_duals
from ..._numerics.arrays import eps, tiny, total
from ..._numerics.backend import xp
from ..._numerics.control import first_true, when
from ..polishing import gap_tolerance
from . import barrier_parameter as rules
from .barrier_start import LARGE_GAP, WARM, BarrierStart, Memory, least_of
from .base import SETTLED, Exit, Progress, Subproblem
from .congruence import remeasured, stretched

# A subproblem is slow if `_WINDOW` steps reduce the merit by less than `_SLOW` m mu. Along a curved
# valley a smaller mu means shorter steps.
_WINDOW, _SLOW = 40, 0.3
# A matrix outside its cone is stretched at most this many times.
_MOST_STRETCHES = 30
# The barrier's gap stays within this factor of the duality gap, or the steps jam.
_LAG = 1e3


class Barrier(BarrierStart):
    """A primal-dual path-following method, with an augmented Lagrangian for the equations.

    A matrix that is strictly inside its cone has delta = 0 and stays there.
    """

    def _barrier_gap(self, subproblem: Subproblem) -> Array:
        return self.structure.order * subproblem.weights.factor

    def _is_lost(self, subproblem: Subproblem, exit: Array, found: Assessment) -> Array:
        """Whether the path leads above the start: it ends no lower than f - m mu.

        An infeasible start is charged for its violation, as in the Lagrangian, and gets one
        early restart. By weak duality a convex problem never takes it.
        """
        lowest = found.objective - 2 * xp.maximum(self._barrier_gap(subproblem), found.duality_gap)
        ceiling, start = self.ceiling, self.origin
        if self.structure.affine_constraints:
            charged = start.objective - inner_product(start.values, found.multipliers)
            outside = (ceiling == xp.inf) & ~(subproblem.memory.restarted | self.restoring)
            early = self._barrier_gap(subproblem) > WARM * self.units.objective
            ceiling = xp.where(outside & early, charged, ceiling)
        highest = xp.maximum(ceiling, start.objective) + self.tol * found.scales.value
        return (exit == Exit.SOLVED) & (lowest > highest)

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
            solved = solved | rules.is_centred(progress, barrier_gap)
        if self.primal_dual and self.structure.has_exact_model:
            solved = solved | ((progress.step_length == 1) & ~progress.on_boundary)
        gain = xp.where(
            progress.steps > rules.RECENTRING_STEPS, memory.gain + progress.reduction, 0
        )
        window_over = progress.steps % _WINDOW == 0
        gap = xp.maximum(barrier_gap, progress.complementarity / _LAG)
        # Raising the weights again at each step of the way back would only shorten those steps.
        returning = subproblem.point.violation(self.units.rows.eq) < memory.ran_to
        exits = {
            Exit.RUNAWAY: subproblem.is_running_away(self.units.rows.eq) & ~returning,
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
        small = self._barrier_gap(subproblem) <= 2 * self.tol * found.scales.value
        return small if self._has_barrier else small | found.relative.all

    def _next_widths(
        self, subproblem: Subproblem, divisor: Array, mu: Array, least: Array
    ) -> list[Array]:
        """delta / divisor; or 0 for a matrix that has entered its cone.

        The path lies inside the cone once delta <= mu / lambda_max(Z). A matrix that is still
        outside hastens there, since among many its violation never shows in the sums.
        """
        weights, point, widths = subproblem.weights, subproblem.point, []
        duals = subproblem.duals or implied_duals(weights, point)
        for kernel, t, z in zip(weights.kernels, point.spectra, duals.spectra, strict=True):
            width = xp.maximum(kernel.width / divisor, xp.minimum(kernel.width, least))
            inside = mu / xp.max(z, -1, keepdims=True)
            width = xp.clip(xp.maximum(inside, least), width / rules.LEAST_REDUCTION, width)
            widths.append(width * (least_of(t) <= 0))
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
        outside = [curved & (least_of(t) <= 0) for curved, t in pairs]
        stretch = (
            (total(outside) > 0)
            & (memory.stretches < _MOST_STRETCHES)
            & (barrier_gap > size)
            & ~(runaway | self.restoring)
        )
        enough = gap_tolerance(self.structure, found.scales.value, self.tol)
        costly = found.infeasibility_cost > xp.maximum(barrier_gap, enough / 2)
        tighten = ~stretch & (runaway | costly)

        reduction = rules.next_reduction(
            memory.reduction, progress, not self.structure.has_matrices
        )
        divisor = rules.mu_reduction(reduction, barrier_gap, enough)
        slack_part = found.duality_gap - found.infeasibility_cost
        divisor = xp.clip(_LAG * barrier_gap / (slack_part + tiny(size)), 1, divisor)
        # In a valley a smaller mu only shortens the steps. Once the gap is acceptable, they are
        # better spent on stationarity.
        lagging = found.loose_error > acceptable_error(self.tol)
        lagging = lagging & (barrier_gap < acceptable_error(self.tol) * found.scales.value)
        lagging = lagging & (exit == Exit.SLOW) & (not self.structure.affine_constraints)
        divisor = xp.where(stretch | tighten | lagging, 1, divisor)
        mu = weights.factor / divisor
        # With no interior, the quartic's curvature mu / delta^2 would bury all other in rounding.
        least = eps(mu) ** (1 / 3) * xp.sqrt(xp.minimum(mu / size, 1))
        least = xp.where(tighten, 0, least)
        widths = self._next_widths(subproblem, xp.where(tighten, 2, divisor), mu, least)
        # If only a matrix is running away, the equations may be what pulls it out.
        kept = runaway & xp.all(
            xp.abs(point.at.values.eq) <= subproblem.limit / 2 * self.units.rows.eq
        )
        eq_weight = xp.minimum(
            xp.where(tighten & ~kept, rules.LEAST_REDUCTION, 1) * memory.eq_weight, 1 / eps(mu)
        )
        least_gain = SETTLED / 4 * found.scales.value
        stretches = memory.stretches + stretch
        ran_to = runaway * point.violation(self.units.rows.eq)
        memory = Memory(
            reduction, eq_weight, 0 * mu, least_gain, stretches, memory.restarted, ran_to
        )
        # v = y is the update of the method of multipliers. Early multipliers mostly answer the
        # barrier's push, and where the equations leave no interior v would keep them that large.
        late = (barrier_gap < SETTLED * size) | (tighten & (barrier_gap < size))
        shift = (late | (not self._has_barrier)) & ~runaway
        # A long chain of equations is as soft as springs in series, and holds up all of f.
        at_stake = found.scales.value if self.structure.is_large else size
        on_equations = self._eq_weight(memory, mu, at_stake)
        weights = weights._replace(
            factor=mu,
            kernels=self._kernels(widths, size / barrier_gap * divisor),
            eq_weight=xp.minimum(on_equations, xp.where(kept, weights.eq_weight, xp.inf)),
            eq_shift=xp.where(shift, found.multipliers.eq, weights.eq_shift),
        )
        following = subproblem._replace(weights=weights, memory=memory)
        if self._any_curved:
            following = when(stretch, lambda s: stretched(s, outside), following)
            early = ~stretch & (barrier_gap > LARGE_GAP * size)
            following = when(early, lambda s: remeasured(s, found, self.units), following)
        limit = xp.where(runaway, subproblem.limit, self._limit(following.weights, following.point))
        lost = self._is_lost(subproblem, exit, found)
        following = when(lost, self._restarted, following._replace(limit=limit))
        return following, barrier_gap < self.tol**2 * found.scales.value

    def report(self, subproblem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        return stationarity, 1 / subproblem.weights.factor
