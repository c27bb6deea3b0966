"""When a run ends, with what claim, and at which point. The judge then gives the status."""

from typing import NamedTuple

from jax import Array

from .._judge.first_order import Assessment, Multipliers, acceptable_error
from .._judge.verdict import Claim
from .._model.oracle import Evaluation
from .._model.scaling import Scales, Units
from .._numerics.arrays import tiny
from .._numerics.backend import xp
from .._numerics.control import first_true, when

# The value of a claim while the run has not ended.
RUNNING = -1


class BestPoint(NamedTuple):
    """The best point so far, with its multipliers and errors."""

    x: Array
    objective: Array
    multipliers: Multipliers
    scales: Scales
    violation: Array  # 0 if feasible
    dual_error: Array  # the greater of the relative stationarity and the relative duality gap
    loose_error: Array
    certified: Array  # it passed the method's tests of first and of second order

    @classmethod
    def of(cls, found: Assessment, certified: Array) -> "BestPoint":
        violation = xp.where(found.feasible, 0, found.absolute_violation + tiny(found.x))
        point = found.x, found.objective, found.factored, found.scales
        return cls(*point, violation, found.dual_error, found.loose_error, certified)

    @classmethod
    def at_start(cls, at: Evaluation, units: Units, violation: Array) -> "BestPoint":
        size, unknown = units.objective, xp.full_like(violation, xp.inf)
        scales = Scales(units.typical, units.rows, size, xp.zeros_like(at.x), size, size)
        multipliers = Multipliers.zeros(at.values)
        return cls(
            at.x, at.objective, multipliers, scales, violation, unknown, unknown, xp.array(False)
        )

    @property
    def ceiling(self) -> Array:
        """f at this point if it is feasible, else infinity. A solve from the point must not end
        higher."""
        return xp.where(self.violation == 0, self.objective, xp.inf)

    def is_acceptable(self, tol: float) -> Array:
        """Whether the point is feasible, and nearly stationary and complementary."""
        return (self.violation == 0) & (self.loose_error <= acceptable_error(tol))

    def _rank(self, tol: float) -> Array:
        """The key by which points are compared: f, less its allowed error if the point is
        acceptable. So an unacceptable point replaces an acceptable one only if it is lower by more
        than that error."""
        allowed = acceptable_error(tol) * self.scales.value
        return self.objective - xp.where(self.is_acceptable(tol), allowed, 0)

    def improved(self, found: Assessment, certified: Array, tol: float) -> "BestPoint":
        """The better of this point and a new one: a certified point first, then the less
        infeasible, then the lower `_rank`."""
        new = BestPoint.of(found, certified)
        alike = new.is_acceptable(tol) == self.is_acceptable(tol)
        lower = xp.where(alike, new.objective < self.objective, new._rank(tol) < self._rank(tol))
        closer = (new.violation < self.violation) | ((new.violation == self.violation) & lower)
        better = certified | (~self.certified & closer)
        return when(better & xp.isfinite(found.objective), lambda _: new, self)


class StoppingConditions(NamedTuple):
    """What the loop has found at a review."""

    succeeded: Array
    conflict: Array  # see `shows_conflict`; with curved constraints, checked to second order
    ray: Array  # see `is_ray`
    ended: Array  # the iteration can go no further
    creeping: Array  # the run could go on, but a variable is growing or f is unchanged
    # rounding may keep the method's own tests from holding, so the point is proposed anyway.
    rounded: Array
    out_of_steps: Array


def claim(best: BestPoint, found: Assessment, signs: StoppingConditions, tol: float) -> Array:
    """The first claim whose condition holds, or `RUNNING`."""
    over = signs.ended | signs.out_of_steps
    settled = signs.ended | (over & signs.creeping)
    conditions = {
        # A point that has been certified is claimed as a minimum, however the later steps end.
        Claim.MINIMUM: signs.succeeded | (best.certified & over) | (signs.ended & signs.rounded),
        Claim.CONFLICT: signs.conflict & (best.violation > 0),
        Claim.APPROXIMATION: best.is_acceptable(tol) & settled,
        Claim.NOTHING: signs.ended | signs.ray,
        Claim.OUT_OF_STEPS: signs.out_of_steps,
    }
    return xp.where(found.symmetric, first_true(conditions, RUNNING), Claim.NOTHING)
