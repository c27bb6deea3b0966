"""Methods that need only products with a symmetric operator."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arrays import eps, norm, tiny
from .linalg import eigh

Operator = Callable[[Array], Array]
# Steps taken, the last two vectors, and the tridiagonal matrix's main and side diagonals.
_Lanczos = tuple[Array, Array, Array, Array, Array]


class Iterate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    energy: Array  # the residual's squared norm in the preconditioner
    curvature: Array  # p'Hp for the last direction p
    at_edge: Array  # stopped by the radius, or by curvature that is not positive
    converged: Array
    products: Array


def conjugate_gradients(
    product: Operator,
    gradient: Array,
    diagonal: Array,
    *,
    tolerance: Array | float,
    limit: Array | int,
    units: Array | float = 1.0,
    radius: Array | float = jnp.inf,
) -> Iterate:
    """Minimise g'h + h'Hh / 2 within |h / units| <= radius, stopping at the edge.

    With no radius, the iteration ends at negative curvature without following it.
    """
    energy = jnp.sum(gradient * gradient / diagonal)

    def unfinished(it: Iterate) -> Array:
        return ~it.at_edge & ~it.converged & (it.products < limit) & jnp.isfinite(it.energy)

    def advance(it: Iterate) -> Iterate:
        image = product(it.direction)
        curvature = jnp.sum(it.direction * image)
        h, p = it.step / units, it.direction / units
        hp, pp = jnp.sum(h * p), jnp.sum(p * p)
        to_edge = (jnp.sqrt(hp * hp + pp * (radius**2 - jnp.sum(h * h))) - hp) / pp
        at_edge = ~(it.energy < to_edge * curvature)
        length = jnp.where(jnp.isinf(to_edge), 0, to_edge)
        length = jnp.where(at_edge, length, it.energy / curvature)
        residual = it.residual + length * image
        left = jnp.sum(residual * residual / diagonal)
        turned = left / it.energy * it.direction - residual / diagonal
        direction = jnp.where(at_edge, it.direction, turned)
        step, converged = (
            it.step + length * it.direction,
            ~at_edge & (left <= tolerance**2 * energy),
        )
        flags = at_edge, converged, it.products + 1
        return Iterate(step, residual, direction, left, curvature, *flags)

    flags = jnp.array(False), energy == 0, jnp.array(0)
    vectors = jnp.zeros_like(gradient), gradient, -gradient / diagonal
    return lax.while_loop(unfinished, advance, Iterate(*vectors, energy, energy, *flags))


def least_eigenvalue(product: Operator, start: Array, steps: int) -> tuple[Array, Array]:
    """The least Ritz value after at most `steps` of Lanczos, and its residual's norm.

    The value is an estimate from above. Some eigenvalue lies within the residual of it.
    """

    def advance(state: _Lanczos) -> _Lanczos:
        index, vector, previous, main, beside = state
        image = product(vector)
        weight = jnp.sum(vector * image)
        rest = image - weight * vector - beside[index] * previous
        # What is left at rounding level means an invariant subspace: the values are exact.
        length = jnp.where(norm(rest) > eps(rest) ** 0.5 * norm(image), norm(rest), 0)
        main, beside = main.at[index].set(weight), beside.at[index + 1].set(length)
        return index + 1, rest / (length + tiny(rest)), vector, main, beside

    def unfinished(state: _Lanczos) -> Array:
        index, *_, beside = state
        return (index < steps) & ((index == 0) | (beside[index] > 0))

    zeros = jnp.zeros(steps + 1, start.dtype)
    state = jnp.array(0), start / norm(start), jnp.zeros_like(start), zeros[:-1], zeros
    used, *_, main, beside = lax.while_loop(unfinished, advance, state)
    main = jnp.where(jnp.arange(steps) < used, main, main[0])
    values, vectors = eigh(jnp.diag(main) + 2 * jnp.diag(beside[1:-1], 1))
    # Without reorthogonalisation a converged value has copies, which share its last component.
    return values[0], beside[used] * jnp.abs(vectors[used - 1, 0])
