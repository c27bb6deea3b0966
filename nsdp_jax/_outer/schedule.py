"""The default method's choice, at a review, of what kind of change to make and of the new mu."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import largest
from .._subproblem import Point
from .assessment import Assessment
from .base import Progress, Signals

# mu falls by the first factor after a converged inner solve, and by the second after one of no
# more than so many steps. It stays while some excess is above the last number, for that
# multiplier is still growing fast.
_THETA, _EASY_THETA, _EASY_STEPS, _UNSETTLED = 5.0, 10.0, 3, 1.5
# Iterative inner methods slow down as mu falls. For them it falls by the second factor, and only
# when the gap or the violation fails to shrink to the first share.
_BRISK, _UNIFORM_THETA = 0.3, 3.0
# When the iterates run away, the penalty grows by the first factor, and mu to at least the
# second times f's size.
_RAISE, _LEAST_MU = 4.0, 0.01
# An inner solve that gains this many mu without converging is crawling along walls that are too
# steep; the second number is for a solve that stays inside them. They are softened, while mu is
# below the last share of f's size.
_CRAWL, _INSIDE_CRAWL, _SOFTEN_BELOW = 3.0, 0.7, 0.1
# With mu below this share of f's size, the solve is in its last phase.
LATE = 1e-3


class Plan(NamedTuple):
    mu: Array
    updating: Array  # the multipliers are updated, and mu is divided by theta
    theta: Array
    factor: Array  # otherwise, every wall is stretched by this
    softening: Array
    near_solution: Array


def plan(
    mu: Array,
    point: Point,
    progress: Progress,
    signals: Signals,
    found: Assessment,
    *,
    seeking: Array,
    last_errors: Array,
    uniform: bool,
    interior: bool,
) -> Plan:
    """`seeking` holds mu up until a feasible point is found."""
    size, converged, runaway = found.scales.objective, signals.converged, signals.runaway
    far = progress.gain > (_INSIDE_CRAWL if interior else _CRAWL) * mu
    crawling = ~converged & ~runaway & ~signals.minor & far
    softening = crawling & ~found.complementary & (mu < _SOFTEN_BELOW * size)
    updating = ~(runaway | softening | signals.minor)

    easy = progress.steps <= _EASY_STEPS
    if uniform:
        met = jnp.stack([found.complementary, found.feasible]) & found.sharp_settled
        theta = jnp.where(jnp.all((found.errors <= _BRISK * last_errors) | met), 1, _UNIFORM_THETA)
    else:
        # With only feasibility missing, a smaller mu would soften the walls that must restore it.
        wait = (largest(point.excess) > _UNSETTLED) | (found.complementary & ~found.feasible)
        theta = jnp.where(wait, 1, jnp.where(easy, _EASY_THETA, _THETA))
    theta = jnp.where(converged & ~found.sharp_settled, theta, 1)
    # Whatever else, mu comes down to the size of f, which may itself have fallen.
    theta = jnp.where(seeking, 1, jnp.clip(mu / (10 * size), theta, _EASY_THETA))

    steepening = runaway & (mu >= size)
    new_mu = jnp.where(updating, mu / theta, jnp.where(softening, _RAISE * mu, mu))
    new_mu = jnp.where(runaway & ~steepening, jnp.maximum(_RAISE * mu, _LEAST_MU * size), new_mu)
    factor = jnp.where(steepening, _RAISE, jnp.where(softening, 1 / _RAISE, 1))
    near_solution = converged & easy & (new_mu < LATE * size)
    return Plan(new_mu, updating, theta, factor, softening, near_solution)
