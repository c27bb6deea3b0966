"""Functions of symmetric or Hermitian matrices, and of stacks of them.

JAX's rule for `eigh` divides by the gaps between eigenvalues, so a function built on it has NaN or
noisy derivatives where they meet. These have right first and second derivatives there, in either
mode. Only the Hermitian part of an argument counts. Outside its domain each is NaN or infinite.

```python
from nsdp_jax import spectral

bend = jax.hessian(lambda t: spectral.entropy(jnp.diag(jnp.array([t, 1 - t]))))(0.5)  # -4
```
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ._numerics.arrays import (
    adjoint,
    diagonal,
    eps,
    from_basis,
    from_spectrum,
    hermitian_part,
    into_basis,
    matmul,
    tiny,
)
from ._numerics.backend import tracing
from ._numerics.differences import (
    Scalar,
    derivative,
    elementwise,
    first_differences,
    second_differences,
)
from ._numerics.linalg import cholesky, inverse_of_factor
from ._numerics.quartic import frozen_eigh, last_derivative

__all__ = ["apply", "entropy", "logdet", "logm", "relative_entropy", "sqrtm"]


def _matrix(X: ArrayLike) -> Array:
    X = jnp.asarray(X)
    if X.ndim < 2 or X.shape[-1] != X.shape[-2]:
        raise ValueError(f"Expected matrices of shape (..., d, d), but the shape is {X.shape}.")
    return hermitian_part(X if jnp.issubdtype(X.dtype, jnp.inexact) else X.astype(float))


def _noise(values: Array) -> Array:
    """The rounding error to expect in each of a matrix's eigenvalues."""
    return 2 * values.shape[-1] * eps(values) * jnp.max(jnp.abs(values), -1, keepdims=True)


def _rounded(values: Array) -> Array:
    """The eigenvalues, with 0 for those that are negative only by rounding."""
    return jnp.where((values < 0) & (values > -_noise(values)), 0, values)


def _lifted(values: Array) -> Array:
    """The eigenvalues, with a rounding error in place of each zero, so that their logarithms are
    finite.

    Along a path of constant rank that logarithm drops out of both derivatives of an entropy.
    """
    noise = _noise(values)
    return jnp.where((values > -noise) & (values <= eps(values) * noise), noise, values)


@jax.custom_jvp
def _once_more(change: Array) -> Array:
    """The identity function, with a first derivative and no second."""
    return change


_once_more.defjvp(lambda e, de: (e[0], last_derivative(e[0], jnp.ones((), e[0].dtype)) * de[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _response(f: Any, twice: bool, change: Array, values: Array, data: Any) -> Array:
    """f(D + E) - f(D) for a diagonal D, at E = 0.

    Its expansion is f[i, j] E_ij + sum_k f[i, k, j] E_ik E_kj (Daleckii and Krein).
    """
    like = jax.eval_shape(lambda t, data: f(t, *data), values.ravel()[0], data)
    return jnp.zeros(change.shape, jnp.result_type(change, like))


@_response.defjvp
def _response_jvp(f: Any, twice: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (change, values, data), (d_change, _, d_data) = primals, tangents
    with tracing():
        first = lambda data: first_differences(lambda t: f(t, *data), values)
        weights, d_weights = jax.jvp(first, (data,), (d_data,))
        tangent = (weights if twice else last_derivative(change, weights)) * d_change
        if data:
            tangent += d_weights * change
        if twice:
            tangent = _with_second_order(lambda t: f(t, *data), values, change, d_change, tangent)
        return _response(f, twice, *primals), tangent


def _with_second_order(f: Scalar, values: Array, E: Array, dE: Array, tangent: Array) -> Array:
    """tangent + sum_k f[i, k, j] (E_ik dE_kj + dE_ik E_kj), at E = 0.

    The sum is zero, and only its derivative in E is needed. So it is posed as a linear system,
    whose matrix JAX evaluates only to differentiate the solution. Transposing the sum makes that
    matrix symmetric, and then JAX does not evaluate it to find its transpose either.
    """

    def system(pair: Array) -> Array:
        dE, second, e = pair[0], second_differences(f, values), _once_more(E)
        terms = e[..., None] * dE[..., None, :, :] + dE[..., None] * e[..., None, :, :]
        return jnp.stack([pair[1] - jnp.sum(second * terms, -2).mT, dE])

    right = jnp.stack([tangent.mT, dE.astype(tangent.dtype)])
    return lax.custom_linear_solve(system, right, lambda _, pair: pair[::-1], symmetric=True)[1].mT


def _apply(f: Scalar, X: Array, values: Array, vectors: Array, twice: bool = True) -> Array:
    change = into_basis(vectors, X - lax.stop_gradient(X))
    closed, data = jax.closure_convert(lambda t: f(t), values.ravel()[0])
    response = _response(closed, twice, change, values, data)
    return from_spectrum(vectors, elementwise(f, values)) + from_basis(vectors, response)


def apply(f: Scalar, X: ArrayLike) -> Array:
    """f(X) = P diag(f(eigenvalues)) P*, for a scalar JAX function f.

    f may close over values that are being differentiated. Second derivatives take d^3 numbers.
    """
    with tracing():
        X = _matrix(X)
        return _apply(f, X, *frozen_eigh(X))


def logm(X: ArrayLike) -> Array:
    """The logarithm of a positive definite matrix."""
    return apply(jnp.log, X)


def sqrtm(X: ArrayLike) -> Array:
    """The PSD square root. Its derivatives need a positive definite matrix."""
    with tracing():
        values, vectors = frozen_eigh(X := _matrix(X))
        return _apply(jnp.sqrt, X, _rounded(values), vectors)


@jax.custom_jvp
def _inverse(X: Array, upper: Array) -> Array:
    """The inverse of X = U* U. JAX's own rules for a factor call LAPACK in a way that can
    deadlock."""
    inverse = inverse_of_factor(upper)
    return matmul(inverse, adjoint(inverse))


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    with tracing():
        inverse = _inverse(*primals)
        return inverse, -into_basis(inverse, tangents[0])


@jax.custom_jvp
def _logdet(X: Array, upper: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.real(diagonal(upper))), -1)


@_logdet.defjvp
def _logdet_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    with tracing():
        return _logdet(*primals), _inner(_inverse(*primals), tangents[0])


def logdet(X: ArrayLike) -> Array:
    """log det X for a positive definite matrix. Unlike `slogdet`, it is NaN past the boundary."""
    with tracing():
        return _logdet(X := _matrix(X), cholesky(lax.stop_gradient(X)))


def _inner(X: Array, Y: Array) -> Array:
    return jnp.sum(jnp.real(jnp.conj(X) * Y), (-2, -1))


@jax.custom_jvp
def _entropy(X: Array, values: Array, vectors: Array) -> Array:
    return -jnp.sum(jax.scipy.special.xlogy(values, values), -1)


@_entropy.defjvp
def _entropy_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    with tracing():
        X, values, vectors = primals
        slope = _apply(derivative(lambda t: -t * jnp.log(t)), X, _lifted(values), vectors, False)
        return _entropy(*primals), _inner(slope, tangents[0])


def entropy(X: ArrayLike) -> Array:
    """Von Neumann's -tr(X log X), with 0 log 0 = 0.

    At a singular X its derivatives are right along paths that keep the rank. Along others, where
    the slope is infinite, they are those of a matrix within rounding of X.
    """
    with tracing():
        values, vectors = frozen_eigh(X := _matrix(X))
        return _entropy(X, _rounded(values), vectors)


def _cross_entropy(X: Array, Y: Array) -> Array:
    """-tr(X log Y). A direction in which both X and Y are 0 adds nothing."""
    values, vectors = frozen_eigh(Y)
    weights = jnp.real(diagonal(into_basis(vectors, lax.stop_gradient(X))))
    outside = (jnp.abs(values) <= _noise(values)) & (weights > _noise(weights))
    # An eigenvalue within rounding of 0 has no reliable size or sign, so it is replaced by the
    # rounding error.
    values = jnp.where(jnp.abs(values) <= _noise(values), _noise(values) + tiny(values), values)
    value = -_inner(X, _apply(jnp.log, Y, values, vectors))
    return _or_infinite(value, outside.any(-1))


@jax.custom_jvp
def _or_infinite(value: Array, infinite: Array) -> Array:
    """`value`, or infinity with a NaN derivative."""
    return jnp.where(infinite & ~jnp.isnan(value), jnp.inf, value)


_or_infinite.defjvp(lambda at, d: (_or_infinite(*at), jnp.where(at[1], jnp.nan, 1) * d[0]))


def relative_entropy(X: ArrayLike, Y: ArrayLike) -> Array:
    """tr(X log X - X log Y). It is infinite if Y vanishes on a direction where X does not.

    An eigenvalue vanishes if it is within rounding of 0, beside the largest. The derivatives at
    singular arguments are as for `entropy`.
    """
    with tracing():
        X, Y = jnp.broadcast_arrays(_matrix(X), _matrix(Y))
        common = jnp.result_type(X, Y)
        return _cross_entropy(X.astype(common), Y.astype(common)) - entropy(X)
