"""Where each matrix constraint's penalty begins, and how steep it is.

Along one eigendirection, with slack s in the scaled matrix, the penalty is mu [w - s]_+^4 / 4:
a wall that begins at s = w. Stretching the direction moves the wall nearer the boundary and
steepens it. These functions give the stretch and the new w, direction by direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import select
from .._subproblem import push

# In a matrix kept strictly feasible, the excess at which the wall should carry the multiplier
# (the boundary is at 1), and the excess at which the wall is steepened to get back there.
RESTING, CROWDED = 0.8, 0.95
# An outer step may steepen a wall this much more than mu falls; the shift takes the rest.
_STEEPEN_LIMIT = 3.0
# An outer step may flatten the wall of an inactive direction this much.
_FLATTEN_LIMIT = 1e-3
# The least slack, against the matrix's size, that the first walls are fitted to.
_LEAST_SLACK = 1e-6
# A matrix is strictly feasible if no slack is below this.
INSIDE = _LEAST_SLACK**2


class Wall(NamedTuple):
    stretch: Array
    shift: Array


class Order(NamedTuple):
    """What to do with every wall: set it up, update it, or else rescale it."""

    first: Array
    opening: Array  # wall widths inside, for a matrix that holds at the start
    weakness: Array  # the scale of a matrix that does not
    updating: Array
    theta: Array  # the factor by which mu falls
    surplus: Array  # the new force on the boundary, over the present force
    stay_inside: Array
    scalars_inside: Array  # the same, for matrices of order 1
    factor: Array
    draw_in: Array
    clearance: float  # wall widths between an inactive direction and its boundary
    uniform: bool  # leave the congruence's shape alone, which suits iterative inner methods


def build(order: Order, excess: Array, slack: Array, kept: Array) -> tuple[Wall, Array]:
    """A stack's new walls, and which of its matrices are now to stay strictly feasible."""
    strict = jnp.where(order.first, _is_inside(slack), jnp.max(excess, -1) < 1 - 1e-9)
    stay = order.scalars_inside if slack.shape[-1] == 1 else order.stay_inside
    keep = strict & jnp.where(order.updating | order.first, stay, kept)
    updated, rescaled = _update(order, excess, slack, keep), _rescale(order, excess, slack, keep)
    return select(
        order.first, _first(order, slack), select(order.updating, updated, rescaled)
    ), keep


def _is_inside(slack: Array) -> Array:
    return jnp.min(slack, -1) > INSIDE


def _fit(slack: Array, clearance: Array | float) -> Array:
    return clearance / jnp.maximum(slack, _LEAST_SLACK)


def _first(order: Order, slack: Array) -> Wall:
    """Put a feasible matrix well inside its walls, and a violated one within a wall's width."""
    if order.uniform:
        size = jnp.maximum(jnp.max(jnp.abs(slack), -1, keepdims=True), 1)
        return Wall(jnp.ones_like(slack) / size, jnp.zeros_like(slack))
    outside = order.weakness / jnp.maximum(jnp.abs(slack), 1)
    stretch = jnp.where(_is_inside(slack)[:, None], _fit(slack, order.opening), outside)
    return Wall(stretch, jnp.ones_like(slack))


def _rescale(order: Order, excess: Array, slack: Array, keep: Array) -> Wall:
    """Stretch without using the multipliers, which are unreliable before convergence."""
    if order.uniform:
        return Wall(jnp.full_like(slack, order.factor), jnp.maximum(excess + slack, 0))
    far = order.draw_in & (excess < 0)
    drawn_in = jnp.where(far, jnp.minimum(_fit(slack, order.clearance), 1), 1)
    steepened = jnp.where(keep[:, None] & (excess > RESTING), push(excess / RESTING), 1)
    shift = jnp.maximum(jnp.where(excess > 0, excess + slack, 0), 1)
    return Wall(order.factor * drawn_in * steepened, shift)


def _update(order: Order, excess: Array, slack: Array, keep: Array) -> Wall:
    """The multiplier update. A surplus above 1 brings the next point to rest inside."""
    theta = order.theta
    if order.uniform:
        return Wall(jnp.full_like(slack, theta), jnp.maximum(excess, 0))
    force = push(excess) * theta * jnp.where(keep, RESTING**-3, order.surplus)[:, None]
    limit = jnp.where(keep, jnp.inf, _STEEPEN_LIMIT * theta)[:, None]
    active = jnp.clip(force, jnp.minimum(theta, 1), limit)
    inactive = jnp.clip(_fit(slack, order.clearance), _FLATTEN_LIMIT, jnp.maximum(theta, 1))
    stretch = jnp.where(excess > 0, active, inactive)
    return Wall(stretch, jnp.maximum(jnp.cbrt(force / stretch), 1))


def resumed(wall: Wall, excess: Array, theta: Array, least_stretch: Array) -> Wall:
    """An updated wall, for a solve that starts near its solution.

    Such a solve has no early steps in which to steepen the walls of small multipliers, so they
    get `least_stretch`. It needs no surplus force either, so the shift carries the multiplier.
    """
    stretch = jnp.where(excess > 0, jnp.maximum(wall.stretch, least_stretch), wall.stretch)
    return Wall(stretch, jnp.where(excess > 0, excess * jnp.cbrt(theta / stretch), 1))


def excess_at_point(wall: Wall, slack: Array) -> Array:
    """The new excess where x stands."""
    return wall.shift - wall.stretch * slack


def excess_at_same_force(wall: Wall, excess: Array, slack: Array, theta: Array) -> Array:
    """The new excess at which the multipliers are what they were."""
    inactive = jnp.minimum(excess_at_point(wall, slack), 0)
    return jnp.where(excess > 0, excess * jnp.cbrt(theta / wall.stretch), inactive)
