"""Divided differences of a scalar function, accurate however close the points are.

The quotient (f(a) - f(b)) / (a - b) loses digits between close points, and a quadrature of f'
(Hermite and Genocchi) is inexact between distant ones. The distance at which they break even
depends on f. So both are computed, and the quadrature is used wherever it lies within the
quotient's rounding error. No length is compared with a constant, so the choice is the same in any
units.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import eps

Scalar = Callable[[Array], Array]

# Fractions of the way from one point to the other, at which the noise in f is sampled.
_NOISE_PROBES = (1 / 61, 1 / 97)


def elementwise(f: Scalar, t: Array) -> Array:
    return jax.vmap(f)(t.ravel()).reshape(t.shape)


def derivative(f: Scalar) -> Scalar:
    return lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]


def _choose(rise: Array, gap: Array, noise: Array, mean: Array) -> Array:
    """The quotient rise / gap; or the quadrature `mean`, if they differ by no more than the `noise`
    in the rise explains."""
    close = (gap == 0) | (jnp.abs(rise - mean * gap) <= noise)
    return jnp.where(close, mean, rise / jnp.where(close, 1, gap))


def _hidden_noise(f: Scalar, a: Array, b: Array) -> Array:
    """The error in f(a) - f(b) from cancellation inside f, as in log(1 + t) for a small t.

    Over a short step h, |f(a + h) - f(a) - h f'(a + h / 2)| is noise alone. It must show at both
    ends, so that a real step in f beside one of them is not taken for noise.
    """

    def sampled(share: float) -> Array:
        h = (a + share * (b - a)) - a
        predicted = elementwise(f, a) + h * elementwise(derivative(f), a + h / 2)
        return jnp.abs(elementwise(f, a + h) - predicted) * 2 / share

    at_a = jnp.maximum(*map(sampled, _NOISE_PROBES))
    return jnp.minimum(at_a, at_a.mT)


def _first_with_error(f: Scalar, t: Array) -> tuple[Array, Array]:
    a, b, slope = t[..., :, None], t[..., None, :], lambda t: elementwise(derivative(f), t)
    nodes, weights = (part.astype(t.dtype) for part in np.polynomial.legendre.leggauss(4))
    points = (slope((a + b) / 2 + (a - b) / 2 * node) for node in nodes)
    gauss = sum(weight / 2 * point for weight, point in zip(weights, points, strict=True))
    truncation = jnp.abs((slope(a) + 4 * slope((a + b) / 2) + slope(b)) / 6 - gauss)  # Simpson's

    upper, lower = elementwise(f, a), elementwise(f, b)
    noise = 4 * eps(t) * (jnp.abs(upper) + jnp.abs(lower))
    converged = truncation <= eps(t) ** 0.75 * jnp.abs(gauss)
    noise += jnp.where(converged, _hidden_noise(f, a, b), 0)
    first = _choose(upper - lower, a - b, noise, jnp.asarray(gauss))
    error = jnp.fmin(noise / jnp.abs(a - b), 8 * truncation) + 4 * eps(t) * jnp.abs(first)
    return first, lax.stop_gradient(error)


def first_differences(f: Scalar, t: Array) -> Array:
    """f[t_i, t_j], on two more axes."""
    return _first_with_error(f, t)[0]


def second_differences(f: Scalar, t: Array) -> Array:
    """f[t_i, t_j, t_k], on three more axes, for ascending t."""
    i, j, k = jnp.indices(3 * t.shape[-1:], sparse=True)
    low, high = jnp.minimum(jnp.minimum(i, j), k), jnp.maximum(jnp.maximum(i, j), k)
    middle = i + j + k - low - high
    (first, error), bend = _first_with_error(f, t), derivative(derivative(f))
    halfway = elementwise(bend, (t[..., :, None] + t[..., None, :]) / 2)
    mean = (halfway[..., low, middle] + halfway[..., middle, high] + halfway[..., low, high]) / 6
    rise = first[..., middle, high] - first[..., low, middle]
    noise = error[..., middle, high] + error[..., low, middle]
    return _choose(rise, t[..., high] - t[..., low], noise, mean)
