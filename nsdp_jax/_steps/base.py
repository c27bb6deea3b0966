"""A step from a quadratic model, and the rule for the trust region's radius."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A step is accepted if it achieves this share of the decrease that its model promises.
ACCEPT = 0.1
# The radius grows by this factor after a step that could have gone further.
_GROWTH = 3.0


class Step(NamedTuple):
    """A step d, with the two terms of its model g'd + d'Hd / 2."""

    direction: Array
    slope: Array  # g'd
    curvature: Array  # d'Hd
    length: Array  # in the trust region's norm
    at_edge: Array  # stopped by the radius, or by curvature that is not positive
    products: Array  # with the Hessian

    def promise(self, share: Array | float = 1.0) -> Array:
        """The decrease that the model predicts for a share of the step."""
        return -share * (self.slope + share * self.curvature / 2)


def next_radius(radius: Array, step: Step, share: Array, backtracked: Array) -> Array:
    """Shrink to the share taken if a longer one failed; grow after a whole step to the edge."""
    widened = jnp.where(step.at_edge & (share == 1), _GROWTH * radius, radius)
    return jnp.where(backtracked, jnp.minimum(share * step.length, radius / 2), widened)
