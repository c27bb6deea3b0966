"""A dense model reduced to three directions, for the price of a Cholesky factorisation.

With K = H + shift M positive definite, they span the damped Newton step K^-1 g, its rate of change
with the shift, and an estimate of the direction of least curvature. Far from a solution, steps in
that space do as well as exact ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import (
    all_finite,
    cholesky,
    diagonal,
    eigh,
    eps,
    generic,
    orthonormalise,
    solve_lower,
)

# A shift that is too small grows by this factor, at most so many times.
_GROWTH, _TRIES = 4.0, 12
_NOISE = 1e-3

# The shift, the factor, whether it exists, and the tries so far.
_Search = tuple[Array, Array, Array, Array]


class Subspace(NamedTuple):
    """As from `generalised_eigh`, with zero columns for the directions left out."""

    curvatures: Array
    directions: Array
    found: Array  # if not, the rest means nothing


def reduce(
    hessian: Array, metric: Array, gradient: Array, softest: Array, shift: Array, least: Array
) -> Subspace:
    """`softest` and `shift` are guesses, the first of unit length. If the shift must grow, it is at
    least `least`.
    """

    def indefinite(state: _Search) -> Array:
        return ~state[2] & (state[3] < _TRIES)

    def factorise(state: _Search) -> _Search:
        shift, _, _, tries = state
        shift = jnp.where(tries > 0, jnp.maximum(_GROWTH * shift, least), shift)
        factor = cholesky(hessian + shift * metric)
        return shift, factor, factor[-1, -1] > 0, tries + 1

    start = shift, jnp.zeros_like(hessian), jnp.array(False), jnp.array(0)
    shift, factor, _, _ = lax.while_loop(indefinite, factorise, start)

    # The guess may be zero, or share a symmetry that hides the way down.
    softest += _NOISE * generic(softest.shape, softest.dtype) / jnp.sqrt(diagonal(metric))
    # Orthonormal in these coordinates is orthonormal in K, which leaves only M to decompose.
    first = solve_lower(factor, jnp.stack([gradient, metric @ softest], axis=1))
    second = solve_lower(factor, metric @ solve_lower(factor, first, transpose=True))
    basis = orthonormalise(jnp.concatenate([first[:, :1], second], axis=1))
    basis = solve_lower(factor, basis, transpose=True)
    squares, vectors = eigh(-basis.T @ (metric @ basis))
    squares = jnp.maximum(-squares, -eps(squares) * squares[0])
    curvatures, directions = 1 / squares - shift, basis @ vectors / jnp.sqrt(squares)
    missing = gradient.size - len(squares)
    return Subspace(
        jnp.concatenate([curvatures, jnp.full(missing, curvatures[-1])]),
        jnp.pad(directions, ((0, 0), (0, missing))),
        all_finite((curvatures, directions)),
    )
