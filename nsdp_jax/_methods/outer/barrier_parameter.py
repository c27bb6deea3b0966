"""The rules for the barrier parameter mu, and for when its subproblem is solved.

With m eigenvalues, the central path has the duality gap m mu, called the barrier gap here.
"""

from jax import Array

from ..._numerics.backend import xp
from .base import Progress

# mu falls by the first factor, which doubles after each quick subproblem up to the second. That
# is the monotone strategy of Fiacco and McCormick, made superlinear.
LEAST_REDUCTION, MOST_REDUCTION = 5.0, 100.0
# With scalar inequalities alone, a single step earns this much more, and the limit rises as much.
# Matrices must stay near the central path: away from it, x is only as exact as the root of mu.
_SCALAR_HASTE = 5.0
# A subproblem is quick if it took at most this many steps, which only make up for the change in mu.
RECENTRING_STEPS = 2
# A step that was cut short ends a subproblem only if it predicted this fraction of the barrier gap.
_NEGLIGIBLE = 0.005


def is_centred(progress: Progress, barrier_gap: Array) -> Array:
    """Whether a whole Newton step predicted less than <G, Z>: a test of the Newton decrement."""
    whole, inside = progress.step_length == 1, ~progress.on_boundary
    allowed = xp.where(whole & inside, progress.complementarity, _NEGLIGIBLE * barrier_gap)
    return (progress.predicted_reduction < allowed) & (whole | inside)


def is_jammed(progress: Progress) -> Array:
    """Whether a step was cut below a half, though it predicted a reduction of over twice <G, Z>."""
    far = progress.predicted_reduction > 2 * progress.complementarity
    return far & (progress.step_length < 0.5) & ~progress.checked


def next_reduction(last: Array, progress: Progress, scalars: bool) -> Array:
    """The factor 1 / sigma by which <G, Z> is to fall."""
    quick = (progress.steps <= RECENTRING_STEPS) & ~progress.on_boundary
    haste = _SCALAR_HASTE if scalars else 1
    faster = 2 * xp.where(progress.steps <= 1, haste, 1) * last
    return xp.where(quick, xp.minimum(faster, haste * MOST_REDUCTION), LEAST_REDUCTION)


def mu_reduction(reduction: Array, barrier_gap: Array, gap_tolerance: Array) -> Array:
    """mu / mu+. Beyond the least reduction, m mu falls only to a fifth of its tolerance."""
    return xp.clip(LEAST_REDUCTION * barrier_gap / gap_tolerance, LEAST_REDUCTION, reduction)
