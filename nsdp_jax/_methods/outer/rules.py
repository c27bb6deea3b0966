"""The rules of the barrier method. `benchmarks/ablation.py` measures the effect of switching each
off.

With m eigenvalues, the central path has the duality gap m mu, called the barrier gap. delta is a
kernel's width, and a and v are the equations' weight and shift. F is the size of f.
"""

from typing import Any, NamedTuple

from jax import Array

from ..._judge.first_order import Assessment, acceptable_error
from ..._model.cones import inner_product
from ..._model.oracle import Evaluation
from ..._model.structure import Structure
from ..._numerics.arrays import eps, roundoff, tiny
from ..._numerics.backend import xp
from .base import SETTLED, Exit, Progress

# The least and the most factor by which mu falls.
LEAST_REDUCTION, MOST_REDUCTION = 5.0, 100.0
# A subproblem is *quick* if it took at most this many steps, which is what a return to the central
# path takes after a fall in mu.
RECENTRING_STEPS = 2
# The reduction of the merit in a subproblem is measured over windows of this many steps.
WINDOW = 40
# A barrier gap above this fraction of the size of f counts as large. A warm start begins with this
# gap.
LARGE_GAP = 1e-3
# The greatest allowed ratio of the duality gap to the barrier gap.
_LAG = 1e3


class Review(NamedTuple):
    """What the rules read when a subproblem has ended."""

    structure: Structure
    found: Assessment
    progress: Progress
    exit: Array
    barrier_gap: Array
    gap_tolerance: Array
    tol: float


def least_eigenvalue_inside(like: Array, curved: Any) -> Array:
    """The scaled eigenvalue above which a matrix starts with delta = 0, and so stays in its cone.

    It is eps^0.6, since steps from nearer the boundary are short. For a nonlinear matrix it is the
    rounding error, since once such a matrix has left its cone it may not return.
    """
    return xp.where(curved, roundoff(like), eps(like) ** 0.6)


def is_centred(progress: Progress, barrier_gap: Array) -> Array:
    """Whether a whole Newton step predicted less than <G, Z>: a test of the Newton decrement.

    A step that was cut short must have predicted less than m mu / 200.
    """
    whole, inside = progress.step_length == 1, ~progress.on_boundary
    allowed = xp.where(whole & inside, progress.complementarity, 0.005 * barrier_gap)
    return (progress.predicted_reduction < allowed) & (whole | inside)


def is_slow(
    decrease: Array, barrier_gap: Array, progress: Progress, least_decrease: Array
) -> Array:
    """Whether the last `WINDOW` steps lowered the merit by less than 0.3 m mu. That ends a
    subproblem in a curved valley, where the Newton decrement can stay large for thousands of steps.
    """
    gap = xp.maximum(barrier_gap, progress.complementarity / _LAG)
    return decrease < xp.maximum(0.3 * gap, least_decrease)


def is_jammed(progress: Progress) -> Array:
    """Whether a step was cut below a half, though it predicted a reduction of over 2 <G, Z>.

    The iterate is then near a boundary and far from the path (Waechter and Biegler, 2000), and mu
    is doubled.
    """
    far = progress.predicted_reduction > 2 * progress.complementarity
    return far & (progress.step_length < 0.5) & ~progress.checked


def is_returning(violation: Array, violation_at_divergence: Array) -> Array:
    """Whether the violation is below that at which the last subproblem diverged. The weights are
    then not raised again, which would only shorten the steps."""
    return violation < violation_at_divergence


def violation_dominates(review: Review) -> Array:
    """Whether |<y, g>| + <Z, [-G]_+> > m mu. Then delta is halved and a is raised, and mu stays.

    This is the penalty update of Nocedal and Wright (2006), section 17.4.
    """
    return review.found.infeasibility_cost > xp.maximum(
        review.barrier_gap, review.gap_tolerance / 2
    )


def superlinear_reduction(last: Array, review: Review) -> Array:
    """mu / mu+: twice the last after a quick subproblem, else the least.

    Without matrices, a subproblem of one step multiplies it by five more. With matrices that is not
    done, since off the central path their eigenvectors have errors of order sqrt(mu).
    """
    progress, extra = review.progress, 1 if review.structure.has_matrices else LEAST_REDUCTION
    quick = (progress.steps <= RECENTRING_STEPS) & ~progress.on_boundary
    faster = 2 * xp.where(progress.steps <= 1, extra, 1) * last
    return xp.where(quick, xp.minimum(faster, extra * MOST_REDUCTION), LEAST_REDUCTION)


def limited_by_tolerance(reduction: Array, review: Review) -> Array:
    """Limit the factor by which mu falls. Beyond `LEAST_REDUCTION`, the barrier gap m mu falls only
    to a fifth of its tolerance."""
    needed = LEAST_REDUCTION * review.barrier_gap / review.gap_tolerance
    return xp.clip(needed, LEAST_REDUCTION, reduction)


def limited_by_duality_gap(reduction: Array, review: Review) -> Array:
    """Limit the factor by which mu falls, so that m mu stays above <Z, [G]_+> / 1000. The iterate
    then stays in a wide neighbourhood of the central path (Wright, 1997, chapter 5)."""
    slack_part = review.found.duality_gap - review.found.infeasibility_cost
    return xp.clip(_LAG * review.barrier_gap / (slack_part + tiny(reduction)), 1, reduction)


def waits_for_stationarity(review: Review) -> Array:
    """Whether a slow subproblem has an acceptable gap, but not an acceptable gradient. Then mu is
    not reduced, since near curved constraints a step's length is proportional to sqrt(mu)."""
    found, error = review.found, acceptable_error(review.tol)
    lagging = (found.loose_error > error) & (review.barrier_gap < error * found.scales.value)
    return lagging & (review.exit == Exit.SLOW) & (not review.structure.affine_constraints)


def damping_strength(order: int) -> float:
    """The factor 2 m on `Damping`. Along a direction that scales every slack by s, the barrier
    falls as -m log s, and the damping must outweigh that (Waechter and Biegler, 2006, section 3.7).
    """
    return 2.0 * order


def least_width(mu: Array, size: Array) -> Array:
    """The lower bound eps^(1/3) (mu / F)^(1/2) on the kernel's width delta. If the constraints have
    no interior, the quartic's curvature mu / delta^2 would otherwise grow until all other curvature
    is lost in its rounding."""
    return eps(mu) ** (1 / 3) * xp.sqrt(xp.minimum(mu / size, 1))


def width_towards_entry(width: Array, entry: Array) -> Array:
    """Reduce the width delta up to five times further, to mu / lambda_max(Z), at which the central
    path enters the cone. Among many matrices, the violation of one is too small to trigger
    `violation_dominates`."""
    return xp.clip(entry, width / LEAST_REDUCTION, width)


def diverged_in_cones_alone(equations: Array, limit: Array) -> Array:
    """Whether a subproblem has diverged in its cones alone. Then a is not raised, since a large
    weight on the equations may be the cause of the cones' violation."""
    return xp.all(xp.abs(equations) <= limit / 2)


def shifts_equations(review: Review, tighten: Array) -> Array:
    """Whether the equations' shift v is set to their multipliers y, as in the method of
    multipliers. That waits until m mu < F / 10,000, or until the penalty is tightened with m mu <
    F, since earlier multipliers mostly balance the barrier."""
    gap, size = review.barrier_gap, review.found.scales.objective
    return (gap < SETTLED * size) | (tighten & (gap < size))


def size_for_equations(review: Review) -> Array:
    """The size of f that the weight a is a multiple of. In a chain of many equations the errors add
    up, so a large problem uses the sum of all f's terms, and not their norm."""
    scales = review.found.scales
    return scales.value if review.structure.is_large else scales.objective


def first_equation_weight(weight: Array, residuals: Array, barrier_gap: Array) -> Array:
    """The equations' first weight a. In a large problem it is limited so that <a, g^2> / 2 <= m mu
    at the start, since among thousands of cones some would block any step that the equations alone
    dictate."""
    return weight / xp.maximum(xp.sum(weight * residuals**2) / 2 / barrier_gap, 1)


def reach_of_curved_matrices(size_over_gap: Array, applies: Array) -> Array:
    """The factor clip(F / (1000 m mu), 0.001, 1) on the reach of a curved matrix's kernel.

    It `applies` from a feasible start, where the full barrier can move x into a valley along which
    f falls only towards infinity. It also applies to a large problem, which has no phase one, and
    so may begin with a very large mu. Otherwise the factor is 1, which takes a third fewer steps.
    """
    return xp.where(applies, xp.clip(LARGE_GAP * size_over_gap, 0.001, 1), 1)


def renews_congruence(review: Review) -> Array:
    """Whether the row scaling T is updated to the rows' present sizes, which is while m mu > F /
    1000. See `congruence.py`."""
    return review.barrier_gap > LARGE_GAP * review.found.scales.objective


def lagrangian_at_start(review: Review, start: Evaluation, size: Array) -> Array:
    """The Lagrangian at a start that violates affine constraints, while m mu is large; else
    infinity. By weak duality the minimum of a convex problem is at most this value."""
    lagrangian = start.objective - inner_product(start.values, review.found.multipliers)
    return xp.where(review.barrier_gap > LARGE_GAP * size, lagrangian, xp.inf)


def ends_above(review: Review, ceiling: Array) -> Array:
    """Whether a solved subproblem has f - 2 m mu above `ceiling`, so that its path cannot end below
    that. The method then restarts with a small mu, as in the paper's Algorithm 1."""
    found = review.found
    lowest = found.objective - 2 * xp.maximum(review.barrier_gap, found.duality_gap)
    return (review.exit == Exit.SOLVED) & (lowest > ceiling + review.tol * found.scales.value)


def feasibility_first(structure: Structure) -> float:
    """The factor on the first mu if a nonlinear matrix is outside its cone, as it is where phase
    one has not run. With f a small part of the merit, the first subproblems reduce the violation.
    """
    return 1e4 if structure.has_matrices else 1.0
