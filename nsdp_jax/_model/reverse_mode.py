"""Second derivatives of functions that have only a reverse-mode rule, such as ODE solvers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.arrays import eps, tiny


def gradient_by_differences(function: Callable[[Array, Any], Array], x: Array, rest: Any) -> Array:
    """The gradient of `function` in x, whose own reverse-mode rule is a central difference.

    The cotangent v asks for the derivative of <gradient, v>, in x and in `rest`. That is the change
    in the whole gradient along v, which needs only first derivatives.
    """

    @jax.custom_vjp
    def gradient(x: Array, rest: Any) -> Array:
        return jax.grad(function)(x, rest)

    def backward(saved: tuple[Array, Any], v: Array) -> Any:
        x, rest = saved
        sizes = jnp.abs(x) + jnp.where(x.any(), jnp.mean(jnp.abs(x)), 1)
        step = eps(x) ** (1 / 3) / (jnp.max(jnp.abs(v) / sizes) + tiny(x))
        whole = lambda sign: jax.grad(function, (0, 1))(x + sign * step * v, rest)
        both = jax.vmap(whole)(jnp.array([1, -1], x.dtype))
        return jax.tree.map(lambda pair: (pair[0] - pair[1]) / (2 * step), both)

    gradient.defvjp(lambda x, rest: (gradient(x, rest), (x, rest)), backward)
    return gradient(x, rest)
