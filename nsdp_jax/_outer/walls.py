"""Where each matrix constraint's penalty begins, and how steep it is.

Along one eigendirection, with slack s in the scaled matrix, the penalty is mu [w - s]_+^4 / 4:
a wall that begins at s = w. Stretching the direction moves the wall nearer the boundary and
steepens it. These functions give the stretch and the new w, direction by direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._subproblem import push

# In a matrix kept strictly feasible, the excess at which the wall should carry the multiplier
# (the boundary is at 1), and the excess at which the wall is steepened to get back there.
RESTING, CROWDED = 0.85, 0.92
# An outer step may steepen a wall this much more than mu falls; the shift takes the rest.
_STEEPEN_LIMIT = 3.0
# An outer step may flatten the wall of an inactive direction this much.
_FLATTEN_LIMIT = 1e-3
# The least slack, against the matrix's size, that the first walls are fitted to.
_LEAST_SLACK = 1e-6


class Wall(NamedTuple):
    stretch: Array
    shift: Array


def first(slack: Array, clearance: Array, weakness: Array, uniform: bool) -> Wall:
    """Put a feasible matrix `clearance` wall widths inside, and a violated one within one."""
    if uniform:
        size = jnp.maximum(jnp.max(jnp.abs(slack), -1, keepdims=True), 1)
        return Wall(jnp.ones_like(slack) / size, jnp.zeros_like(slack))
    inside = jnp.min(slack, -1, keepdims=True) > _LEAST_SLACK**2
    fitted = clearance / jnp.maximum(slack, _LEAST_SLACK)
    return Wall(
        jnp.where(inside, fitted, weakness / jnp.maximum(jnp.abs(slack), 1)), jnp.ones_like(slack)
    )


def _to_clearance(slack: Array, clearance: Array | float) -> Array:
    return clearance / jnp.maximum(slack, _LEAST_SLACK)


def rescale(
    excess: Array, slack: Array, factor: Array, clearance: Array, keep: Array, uniform: bool
) -> Wall:
    """Stretch without using the multipliers, which are unreliable before convergence.

    Every direction gets `factor`. Inactive ones further out than `clearance` are drawn in, and
    those of a matrix in `keep` that press on the boundary are steepened.
    """
    if uniform:
        return Wall(jnp.full_like(slack, factor), jnp.maximum(excess + slack, 0))
    drawn_in = jnp.where(excess < 0, jnp.minimum(_to_clearance(slack, clearance), 1), 1)
    steepened = jnp.where(keep[:, None] & (excess > RESTING), push(excess / RESTING), 1)
    shift = jnp.maximum(jnp.where(excess > 0, excess + slack, 0), 1)
    return Wall(factor * drawn_in * steepened, shift)


def update(
    excess: Array,
    slack: Array,
    theta: Array,
    surplus: Array,
    clearance: float,
    keep: Array,
    uniform: bool,
) -> Wall:
    """The multiplier update, for mu falling by `theta`.

    The new wall pushes on the boundary with `surplus` times the present force. A surplus above
    1 brings the next point to rest inside. `uniform` leaves the congruence's shape alone, which
    keeps the Hessian well conditioned for iterative methods.
    """
    if uniform:
        return Wall(jnp.full_like(slack, theta), jnp.maximum(excess, 0))
    force = push(excess) * theta * jnp.where(keep, RESTING**-3, surplus)[:, None]
    limit = jnp.where(keep, jnp.inf, _STEEPEN_LIMIT * theta)[:, None]
    active = jnp.clip(force, jnp.minimum(theta, 1), limit)
    inactive = jnp.clip(_to_clearance(slack, clearance), _FLATTEN_LIMIT, jnp.maximum(theta, 1))
    stretch = jnp.where(excess > 0, active, inactive)
    return Wall(stretch, jnp.maximum(jnp.cbrt(force / stretch), 1))


def resumed(wall: Wall, excess: Array, theta: Array, least_stretch: Array) -> Wall:
    """`update`'s wall, for a solve that starts near its solution.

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
