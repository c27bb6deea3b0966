"""The default method's weights on equations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import eps, largest
from .._scaling import Scales
from .assessment import Assessment
from .base import Signals

# An equation's weight, against a wall's. It gets the second factor more whenever the violation
# runs away, or fails to fall to the last share.
_WEIGHT, BOOST, _PROGRESS = 10.0, 10.0, 0.5
# A violation that changes by less than this share is frozen.
_FROZEN = 0.03
# A nonlinear equation's weight starts at this, and grows only as the square root of 1 / mu.
_CURVED_WEIGHT = 30.0
# Relative violations. If an inner solve runs out of steps within the second, the boost is divided
# by the last number.
_GROSS, _SLIGHT, _RELIEF = 1e-2, 1e-3, 100.0


class Anchor(NamedTuple):
    """The equations at the last outer step."""

    sizes: Array
    violation: Array

    @classmethod
    def at(cls, g: Array, sizes: Array) -> "Anchor":
        return cls(sizes, largest([jnp.abs(g) / sizes]))

    def violation_of(self, g: Array) -> Array:
        return largest([jnp.abs(g) / self.sizes])


class Trend(NamedTuple):
    """How the violation has gone since the last outer step."""

    violation: Array
    slow: Array
    frozen: Array  # as when walls that keep a matrix inside hold the equations off
    running: Array

    @classmethod
    def of(cls, anchor: Anchor, g: Array, signals: Signals, tol: float) -> "Trend":
        violation = anchor.violation_of(g)
        slow = signals.converged & (violation > jnp.maximum(_PROGRESS * anchor.violation, tol))
        frozen = slow & (jnp.abs(violation - anchor.violation) < _FROZEN * violation)
        return cls(violation, slow, frozen, signals.runaway & (violation > 1))


def boosted(boost: Array, wanted: Array) -> Array:
    return boost * jnp.where(wanted, BOOST, 1)


def curved_boost(
    boost: Array, trend: Trend, theta: Array, signals: Signals, found: Assessment
) -> Array:
    """The new boost for nonlinear equations, along which too much weight has the steps crawl."""
    # While mu falls the weights rise anyway, and a small violation is only the last step's error.
    slow = trend.slow & ((theta == 1) | (trend.violation > _GROSS) | trend.frozen)
    # On a curve of minima along which y varies, the merit's curvature is about -1 / weight.
    unfinished = found.feasible & found.complementary & ~signals.minor
    unfinished &= boost < eps(boost) ** -0.25
    crawling = ~(signals.converged | signals.runaway | signals.minor) & (trend.violation < _SLIGHT)
    raised = boosted(boost, slow | trend.running | unfinished)
    return jnp.where(crawling & ~unfinished, jnp.maximum(boost / _RELIEF, 1), raised)


def weights(mu: Array, scales: Scales, boost: Array, curved: bool) -> Array:
    """Weights that match the walls' curvature, up to where rounding in g would swamp y."""
    size = scales.objective
    weight, growth = (_CURVED_WEIGHT, jnp.sqrt(size / mu)) if curved else (_WEIGHT, size / mu)
    ratio = jnp.maximum(mu / size, jnp.minimum(growth, eps(mu) ** -0.35))
    return weight * boost * ratio * size / scales.rows.eq**2
