"""Refining a solution of the Newton system, whose factor is only as exact as its rounding.

Near a solution a few eigenvalues of H + J' C J fall below the rounding error of the matrix, and
plain iterative refinement stalls on them. Products with J itself are far more exact. So the factor
serves as the preconditioner of conjugate gradients on the whole symmetric system, as in SDPT3.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._numerics.backend import xp
from .._numerics.control import repeat, select

# The most steps of refinement; and the most steps in a row that may fail to halve the least
# residual.
_MOST_STEPS, _MOST_IDLE_STEPS = 60, 20


class _RefinementIterate(NamedTuple):
    correction: Array
    residual: Array
    search: Array
    product: Array  # the inner product of the last residual with its preconditioned form
    best: Array
    error: Array  # the weighted norm of the residual at `best`
    steps: Array
    idle: Array


def correction(
    matrix: Callable[[Array], tuple[Array, Array]],
    solve: Callable[[Array], Array],
    residual: Array,
    weights: Array | float,
    zero: Array,
) -> Array:
    """What to add to a solution so that |weights residual| <= 1, or the nearest that is found.

    `matrix(v)` gives the product, and all that v adds to the solution, shaped as `zero`. The sum of
    those has just the residual that is tracked here, whatever the rounding in each.
    """
    size = lambda residual: xp.sqrt(xp.sum((weights * residual) ** 2))

    def advance(it: _RefinementIterate) -> _RefinementIterate:
        preconditioned = solve(it.residual)
        product = it.residual @ preconditioned
        search = preconditioned + product / it.product * it.search
        image, change = matrix(search)
        alpha = product / (image @ search)
        found, residual = it.correction + alpha * change, it.residual - alpha * image
        error = size(residual)
        best = select(error < it.error, (found, error), (it.best, it.error))
        idle = xp.where(2 * error < it.error, 0, it.idle + 1)
        return _RefinementIterate(found, residual, search, product, *best, it.steps + 1, idle)

    none, error = xp.array(0), size(residual)
    start = _RefinementIterate(
        zero, residual, 0 * residual, xp.full_like(error, xp.inf), zero, error, none, none
    )
    unfinished = lambda it: (it.error > 1) & (it.steps < _MOST_STEPS) & (it.idle < _MOST_IDLE_STEPS)
    return repeat(unfinished, advance, start).best
