"""Methods that need only products with a symmetric operator."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._linalg import eigh, eps, norm, tiny

Operator = Callable[[Array], Array]
# Steps taken, the last two vectors, and the tridiagonal matrix's main and side diagonals.
_Lanczos = tuple[Array, Array, Array, Array, Array]


class Descent(NamedTuple):
    """A step h, with the two terms of its model value g'h + h'Hh / 2."""

    step: Array
    slope: Array  # g'h
    bend: Array  # h'Hh
    at_edge: Array  # stopped by the radius, or by curvature that is not positive
    products: Array


class _Iterate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    energy: Array  # the residual's squared norm in the preconditioner
    bend: Array  # p'Hp for the last direction p
    at_edge: Array
    products: Array


def truncated_cg(
    product: Operator,
    gradient: Array,
    diagonal: Array,
    *,
    tolerance: Array | float,
    limit: Array | int,
    units: Array | float = 1.0,
    radius: Array | float = jnp.inf,
) -> tuple[Descent, Array, Array]:
    """Steihaug's method for g'h + h'Hh / 2 within |h / units| <= radius.

    Also returns the last search direction p and p'Hp, which shows negative curvature if any
    was met. With no radius, the iteration ends at such a direction without following it.
    """
    energy = jnp.sum(gradient * gradient / diagonal)

    def unfinished(it: _Iterate) -> Array:
        return ~it.at_edge & (it.energy > tolerance**2 * energy) & (it.products < limit)

    def advance(it: _Iterate) -> _Iterate:
        image = product(it.direction)
        bend = jnp.sum(it.direction * image)
        h, p = it.step / units, it.direction / units
        hp, pp = jnp.sum(h * p), jnp.sum(p * p)
        to_edge = (jnp.sqrt(hp * hp + pp * (radius**2 - jnp.sum(h * h))) - hp) / pp
        at_edge = ~(it.energy < to_edge * bend)
        length = jnp.where(at_edge, jnp.where(jnp.isinf(to_edge), 0, to_edge), it.energy / bend)
        residual = it.residual + length * image
        new_energy = jnp.sum(residual * residual / diagonal)
        turned = new_energy / it.energy * it.direction - residual / diagonal
        direction = jnp.where(at_edge, it.direction, turned)
        step = it.step + length * it.direction
        return _Iterate(step, residual, direction, new_energy, bend, at_edge, it.products + 1)

    start = _Iterate(
        jnp.zeros_like(gradient),
        gradient,
        -gradient / diagonal,
        energy,
        jnp.ones_like(energy),
        jnp.array(False),
        jnp.array(0),
    )
    end = lax.while_loop(unfinished, advance, start)
    slope = jnp.sum(gradient * end.step)
    bend = jnp.sum(end.residual * end.step) - slope
    return Descent(end.step, slope, bend, end.at_edge, end.products), end.direction, end.bend


def least_eigenvalue(product: Operator, start: Array, steps: int) -> Array:
    """The least Ritz value after at most `steps` of Lanczos: an estimate from above."""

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
    return eigh(jnp.diag(main) + 2 * jnp.diag(beside[1:-1], 1))[0][0]
