"""The default method: the paper's penalty outside the cones, and a barrier inside them.

It minimises the merit of `merit.py` for a falling mu. The symbols are those of the manual: delta
is a kernel's width, a and v are the equations' weight and shift, and m counts the eigenvalues.
"""

from jax import Array

from ..._judge.first_order import Assessment
from ..._model.merit import implied_duals
from ..._numerics.arrays import eps
from ..._numerics.backend import xp
from ..._numerics.control import first_true, when
from ..polishing import gap_tolerance
from . import rules
from .barrier_start import BarrierStart, least_of
from .base import SETTLED, Exit, Progress, Subproblem
from .congruence import remeasured
from .rules import Review


class Barrier(BarrierStart):
    """A primal-dual path-following method, with an augmented Lagrangian for the equations.

    A matrix that is strictly inside its cone has delta = 0 and stays there.
    """

    def observe(self, subproblem: Subproblem, progress: Progress) -> tuple[Subproblem, Array]:
        weights, memory, gap = subproblem.weights, subproblem.memory, self._barrier_gap(subproblem)
        solved = progress.checked
        if self.primal_dual:
            exact = (
                (progress.step_length == 1) & ~progress.on_boundary & self.structure.has_exact_model
            )
            solved = solved | rules.is_centred(progress, gap) | exact
        decrease = xp.where(
            progress.steps > rules.RECENTRING_STEPS, memory.decrease + progress.reduction, 0
        )
        window_over = progress.steps % rules.WINDOW == 0
        violation = subproblem.point.violation(self.units.rows.eq)
        returning = rules.is_returning(violation, memory.violation_at_divergence)
        exits = {
            Exit.DIVERGED: subproblem.is_diverging(self.units.rows.eq) & ~returning,
            Exit.STUCK: progress.is_stuck,
            Exit.SOLVED: solved,
            Exit.SLOW: window_over & rules.is_slow(decrease, gap, progress, memory.least_decrease),
        }
        weights = weights._replace(
            factor=weights.factor * xp.where(rules.is_jammed(progress), 2, 1)
        )
        memory = memory._replace(decrease=xp.where(window_over, 0, decrease))
        return subproblem._replace(weights=weights, memory=memory), first_true(exits, Exit.NOT_YET)

    def update(
        self, subproblem: Subproblem, progress: Progress, exit: Array, found: Assessment
    ) -> tuple[Subproblem, Array]:
        gap, value = self._barrier_gap(subproblem), found.scales.value
        enough = gap_tolerance(self.structure, value, self.tol)
        review = Review(self.structure, found, progress, exit, gap, enough, self.tol)

        tighten = (exit == Exit.DIVERGED) | rules.violation_dominates(review)
        following, reduction = self._with_next_mu(subproblem, review, tighten)
        following = self._with_next_widths(following, review, tighten, reduction)
        following = self._with_next_equations(following, review, tighten)
        if self._any_curved:
            renewed = lambda subproblem: remeasured(subproblem, found, self.units)
            following = when(rules.renews_congruence(review), renewed, following)
        following = self._with_next_limit(following, review)
        lost = rules.ends_above(review, self._restart_threshold(subproblem, review))
        return when(lost, self._restarted, following), gap < self.tol**2 * value

    def is_final(self, subproblem: Subproblem, found: Assessment) -> Array:
        small = self._barrier_gap(subproblem) <= 2 * self.tol * found.scales.value
        return small if self._has_barrier else small | found.relative.all

    def curvature_test(self, subproblem: Subproblem, gradient: Array) -> None:
        return None

    def report(self, subproblem: Subproblem, stationarity: Array) -> tuple[Array, Array]:
        return stationarity, 1 / subproblem.weights.factor

    def _barrier_gap(self, subproblem: Subproblem) -> Array:
        return self.structure.order * subproblem.weights.factor

    def _with_next_mu(
        self, subproblem: Subproblem, review: Review, tighten: Array
    ) -> tuple[Subproblem, Array]:
        """The subproblem with the next mu, and the factor by which mu has fallen."""
        weights, memory = subproblem.weights, subproblem.memory
        earned = rules.superlinear_reduction(memory.reduction, review)
        reduction = rules.limited_by_duality_gap(rules.limited_by_tolerance(earned, review), review)
        reduction = xp.where(tighten | rules.waits_for_stationarity(review), 1, reduction)
        least_decrease = SETTLED / 4 * review.found.scales.value
        memory = memory._replace(
            reduction=earned, decrease=0 * earned, least_decrease=least_decrease
        )
        weights = weights._replace(factor=weights.factor / reduction)
        return subproblem._replace(weights=weights, memory=memory), reduction

    def _with_next_widths(
        self, subproblem: Subproblem, review: Review, tighten: Array, reduction: Array
    ) -> Subproblem:
        """Reduce delta by the same factor as mu, or by half if `tighten`. It is 0 for a matrix
        inside its cone."""
        weights = subproblem.weights
        point = subproblem.point
        size = review.found.scales.objective
        widths = []
        mu, divisor = weights.factor, xp.where(tighten, 2, reduction)
        least = xp.where(tighten, 0, rules.least_width(mu, size))
        duals = subproblem.duals or implied_duals(weights._replace(factor=mu * reduction), point)
        for kernel, t, z in zip(weights.kernels, point.spectra, duals.spectra, strict=True):
            width = xp.maximum(kernel.width / divisor, xp.minimum(kernel.width, least))
            entry = xp.maximum(mu / xp.max(z, -1, keepdims=True), least)
            widths.append(rules.width_towards_entry(width, entry) * (least_of(t) <= 0))
        kernels = self._kernels(widths, size / self._barrier_gap(subproblem))
        return subproblem._replace(weights=weights._replace(kernels=kernels))

    def _with_next_equations(
        self, subproblem: Subproblem, review: Review, tighten: Array
    ) -> Subproblem:
        weights = subproblem.weights
        memory = subproblem.memory
        diverged = review.exit == Exit.DIVERGED
        residuals = subproblem.point.at.values.eq / self.units.rows.eq
        spared = diverged & rules.diverged_in_cones_alone(residuals, subproblem.limit)
        raised = xp.where(tighten & ~spared, rules.LEAST_REDUCTION, 1) * memory.eq_weight
        memory = memory._replace(eq_weight=xp.minimum(raised, 1 / eps(raised)))
        a = self._eq_weight(memory, weights.factor, rules.size_for_equations(review))
        shift = (rules.shifts_equations(review, tighten) | (not self._has_barrier)) & ~diverged
        weights = weights._replace(
            eq_weight=xp.minimum(a, xp.where(spared, weights.eq_weight, xp.inf)),
            eq_shift=xp.where(shift, review.found.multipliers.eq, weights.eq_shift),
        )
        return subproblem._replace(weights=weights, memory=memory)

    def _with_next_limit(self, subproblem: Subproblem, review: Review) -> Subproblem:
        """Renew the limit on the violation, unless the subproblem has diverged."""
        diverged, point = review.exit == Exit.DIVERGED, subproblem.point
        memory = subproblem.memory._replace(
            violation_at_divergence=diverged * point.violation(self.units.rows.eq)
        )
        limit = xp.where(diverged, subproblem.limit, self._limit(subproblem.weights, point))
        return subproblem._replace(limit=limit, memory=memory)

    def _restart_threshold(self, subproblem: Subproblem, review: Review) -> Array:
        """The value above which the method restarts: f at a feasible start. From an infeasible
        start it restarts at most once."""
        ceiling = self.ceiling
        if self.structure.affine_constraints:
            outside = (ceiling == xp.inf) & ~(subproblem.memory.restarted | self.restoring)
            ceiling = xp.where(
                outside,
                rules.lagrangian_at_start(review, self.origin, self.units.objective),
                ceiling,
            )
        return xp.maximum(ceiling, self.origin.objective)
