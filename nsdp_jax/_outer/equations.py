"""The default method's weights on equations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import eps, largest
from .._scaling import Scales
from .base import Signals

# An equation's weight, against a wall's. It gets the second factor more whenever the violation
# runs away, or fails to fall to the last share.
_WEIGHT, BOOST, _PROGRESS = 10.0, 10.0, 0.5


class Anchor(NamedTuple):
    """The equations at the last outer step."""

    sizes: Array
    violation: Array

    @classmethod
    def at(cls, g: Array, sizes: Array) -> "Anchor":
        return cls(sizes, largest([jnp.abs(g) / sizes]))

    def violation_of(self, g: Array) -> Array:
        return largest([jnp.abs(g) / self.sizes])


def extra_boost(anchor: Anchor, g: Array, signals: Signals, tol: float) -> Array:
    violation = anchor.violation_of(g)
    slow = signals.converged & (violation > jnp.maximum(_PROGRESS * anchor.violation, tol))
    return jnp.where(slow | (signals.runaway & (violation > 1)), BOOST, 1)


def weights(mu: Array, scales: Scales, boost: Array) -> Array:
    """Weights that match the walls' curvature, up to where rounding in g would swamp y."""
    size = scales.objective
    ratio = jnp.maximum(mu / size, jnp.minimum(size / mu, eps(mu) ** -0.35))
    return _WEIGHT * boost * ratio * size / scales.rows.eq**2
