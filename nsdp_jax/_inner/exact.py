"""The trust-region subproblem for a diagonal Hessian, solved exactly."""

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import eps, norm, tiny

# Newton's method on the secular equation rises monotonically and needs three to six steps.
_NEWTON_STEPS = 30
# A step this much too long is as good as one on the edge.
_EDGE_SLACK = 1.01


def solve_diagonal(curvatures: Array, gradient: Array, radius: Array) -> Array:
    """Minimise g'h + sum(e h^2) / 2 over |h| <= radius, for ascending e."""
    lift = jnp.maximum(-curvatures[0], 0)
    lifted = curvatures + lift
    rounding = 4 * eps(gradient) * jnp.max(jnp.abs(curvatures)) + tiny(gradient)
    step = lambda damping: -gradient / (lifted + damping)

    def too_long(state: tuple[Array, Array]) -> Array:
        return (norm(step(state[0])) > _EDGE_SLACK * radius) & (state[1] < _NEWTON_STEPS)

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        damping, count = state
        h = step(damping)
        unit = h / norm(h)
        return damping + (norm(h) / radius - 1) / jnp.sum(unit**2 / (lifted + damping)), count + 1

    least = jnp.maximum(rounding, jnp.max(jnp.abs(gradient) / radius - lifted))
    h = step(lax.while_loop(too_long, newton, (least, jnp.array(0)))[0])
    # The hard case: curvature is negative, but the gradient has no part along it.
    room = jnp.where(lift > 100 * rounding, jnp.maximum(radius**2 - jnp.sum(h * h), 0), 0)
    first = jnp.where(h[0] < 0, -1, 1) * jnp.sqrt(h[0] ** 2 + room)
    return jnp.where(jnp.arange(h.size) == 0, first, h)
