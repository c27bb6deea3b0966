"""Divided differences of a scalar function, accurate however close the points are.

A quotient cancels between close points, and a mean of derivatives (Hermite and Genocchi) is crude
between distant ones. How close is close depends on the function, so both are computed, and the
mean is used wherever the quotient cannot fault it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import eps, roundoff

Scalar = Callable[[Array], Array]


def elementwise(f: Scalar, t: Array) -> Array:
    return jax.vmap(f)(t.ravel()).reshape(t.shape)


def derivative(f: Scalar) -> Scalar:
    return lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]


def _choose(
    upper: Array, lower: Array, gap: Array, noise: Array, mean: Array, crude: Array
) -> Array:
    """(upper - lower) / gap, or `mean`. `noise` is the terms' relative error."""
    agrees = jnp.abs(upper - lower - mean * gap) <= noise * (jnp.abs(upper) + jnp.abs(lower))
    # The terms may hide cancellation of their own, as those of log(1 + t) do.
    converged = jnp.abs(mean - crude) <= eps(gap) ** 0.75 * jnp.abs(mean)
    close = (gap == 0) | agrees | (converged & (jnp.abs(gap) < eps(gap) ** 0.25))
    return jnp.where(close, mean, (upper - lower) / jnp.where(close, 1, gap))


def first_differences(f: Scalar, t: Array) -> Array:
    """f[t_i, t_j], on two more axes."""
    a, b, values = t[..., :, None], t[..., None, :], elementwise(f, t)

    def gauss(count: int) -> Array:
        nodes, weights = (part.astype(t.dtype) for part in np.polynomial.legendre.leggauss(count))
        points = ((a + b) / 2)[..., None] + ((a - b) / 2)[..., None] * nodes
        return jnp.sum(elementwise(derivative(f), points) * weights, -1) / 2

    noise = jnp.asarray(4 * eps(t), t.dtype)
    return _choose(values[..., :, None], values[..., None, :], a - b, noise, gauss(4), gauss(2))


def second_differences(f: Scalar, t: Array) -> Array:
    """f[t_i, t_j, t_k], on three more axes, for ascending t."""
    low, middle, high = np.sort(np.indices(3 * t.shape[-1:]), axis=0)
    first, bend = first_differences(f, t), derivative(derivative(f))
    halfway = elementwise(bend, (t[..., :, None] + t[..., None, :]) / 2)
    mean = (halfway[..., low, middle] + halfway[..., middle, high] + halfway[..., low, high]) / 6
    terms = first[..., middle, high], first[..., low, middle], t[..., high] - t[..., low]
    noise = jnp.asarray(roundoff(t), t.dtype)
    return _choose(*terms, noise, mean, halfway[..., low, high] / 2)
