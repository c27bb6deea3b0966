"""A step from a quadratic model, and the rule for the trust region's radius."""

from typing import NamedTuple

from jax import Array

from .._numerics.backend import xp

# eta: a step is accepted if actual reduction >= eta predicted reduction.
ACCEPT = 0.1
# The radius grows by this factor after a whole step to the boundary.
_GROWTH = 3.0


class TrustRegionStep(NamedTuple):
    """A step d, with the two terms of its model g'd + d'Hd / 2."""

    direction: Array
    slope: Array  # g'd, for the gradient g and the step d
    curvature: Array  # d'Hd
    norm: Array  # the step's length in the trust region's metric
    on_boundary: Array  # stopped by the radius, or by curvature that is not positive
    products: Array  # how many products with the Hessian it took

    def predicted_reduction(self, step_length: Array | float = 1.0) -> Array:
        return -step_length * (self.slope + step_length * self.curvature / 2)


def next_radius(
    radius: Array, step: TrustRegionStep, step_length: Array, backtracked: Array
) -> Array:
    """The next trust-region radius. After backtracking it is the length that was taken (Nocedal and
    Yuan, 1998)."""
    widened = xp.where(step.on_boundary & (step_length == 1), _GROWTH * radius, radius)
    return xp.where(backtracked, xp.minimum(step_length * step.norm, radius / 2), widened)
