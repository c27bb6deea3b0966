"""Methods that need only products with a symmetric operator."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .arrays import eps, norm, tiny, with_row
from .backend import xp
from .control import repeat
from .linalg import eigh

Operator = Callable[[Array], Array]
# The state of Lanczos's method: the steps taken, the last two vectors, and the tridiagonal matrix's
# main and side diagonals.
_Lanczos = tuple[Array, Array, Array, Array, Array]


class CgIterate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    energy: Array  # the residual's squared norm in the preconditioner
    curvature: Array  # p'Hp for the last direction p
    on_boundary: Array  # stopped by the radius, or by curvature that is not positive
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
    radius: Array | float = xp.inf,
) -> CgIterate:
    """Minimise g'h + h'Hh / 2 within |h / units| <= radius, stopping at the boundary
    (Steihaug, 1983; Nocedal and Wright, 2006, algorithm 7.2).

    With no radius, the iteration ends at negative curvature without following it.
    """
    energy = xp.sum(gradient * gradient / diagonal)

    def unfinished(it: CgIterate) -> Array:
        return ~it.on_boundary & ~it.converged & (it.products < limit) & xp.isfinite(it.energy)

    def advance(it: CgIterate) -> CgIterate:
        image = product(it.direction)
        curvature = xp.sum(it.direction * image)
        h, p = it.step / units, it.direction / units
        hp, pp = xp.sum(h * p), xp.sum(p * p)
        to_boundary = (xp.sqrt(hp * hp + pp * (radius**2 - xp.sum(h * h))) - hp) / pp
        on_boundary = ~(it.energy < to_boundary * curvature)
        length = xp.where(xp.isinf(to_boundary), 0, to_boundary)
        length = xp.where(on_boundary, length, it.energy / curvature)
        residual = it.residual + length * image
        left = xp.sum(residual * residual / diagonal)
        turned = left / it.energy * it.direction - residual / diagonal
        direction = xp.where(on_boundary, it.direction, turned)
        step = it.step + length * it.direction
        converged = ~on_boundary & (left <= tolerance**2 * energy)
        flags = on_boundary, converged, it.products + 1
        return CgIterate(step, residual, direction, left, curvature, *flags)

    flags = xp.array(False), energy == 0, xp.array(0)
    vectors = xp.zeros_like(gradient), gradient, -gradient / diagonal
    return repeat(unfinished, advance, CgIterate(*vectors, energy, energy, *flags))


def least_eigenvalue(product: Operator, start: Array, steps: int) -> tuple[Array, Array]:
    """The least Ritz value after at most `steps` of Lanczos, and its residual's norm.

    The value is an estimate from above. Some eigenvalue lies within the residual of it.
    """

    def advance(state: _Lanczos) -> _Lanczos:
        index, vector, previous, main, beside = state
        image = product(vector)
        weight = xp.sum(vector * image)
        rest = image - weight * vector - beside[index] * previous
        # If the remainder is rounding error, the Krylov space is invariant and its Ritz values are
        # exact.
        length = xp.where(norm(rest) > eps(rest) ** 0.5 * norm(image), norm(rest), 0)
        main, beside = with_row(main, index, weight), with_row(beside, index + 1, length)
        return index + 1, rest / (length + tiny(rest)), vector, main, beside

    def unfinished(state: _Lanczos) -> Array:
        index, *_, beside = state
        return (index < steps) & ((index == 0) | (beside[index] > 0))

    zeros = xp.zeros(steps + 1, start.dtype)
    state = xp.array(0), start / norm(start), xp.zeros_like(start), zeros[:-1], zeros
    used, *_, main, beside = repeat(unfinished, advance, state)
    main = xp.where(xp.arange(steps) < used, main, main[0])
    values, vectors = eigh(xp.diag(main) + 2 * xp.diag(beside[1:-1], 1))
    # Without reorthogonalisation a converged Ritz value has copies, which share the last component
    # of its eigenvector.
    return values[0], beside[used] * xp.abs(vectors[used - 1, 0])
