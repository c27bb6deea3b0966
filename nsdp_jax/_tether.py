"""A weak pull on the variables: strength x sum(log(size^2 + x^2)) / 2, added to the merit.

Larger variables often buy more slack, so thick walls push them outwards, and into valleys that
lead to infinity. The pull cancels that. It fades with distance, so it hides no far solution.
"""

import jax.numpy as jnp
from jax import Array


def springs(strength: Array, x: Array, sizes: Array) -> Array:
    """The k for which k x is the gradient, and diag(k) a Hessian that errs upwards."""
    return strength / (sizes**2 + x**2)


def decrease(strength: Array, x: Array, trial: Array, sizes: Array) -> Array:
    change = jnp.sum(jnp.log((sizes**2 + x**2) / (sizes**2 + trial**2)))
    return jnp.where(strength > 0, strength * change / 2, 0)
