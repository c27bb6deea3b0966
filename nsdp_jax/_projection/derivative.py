"""How a projection moves with its data: one well-conditioned system, in y alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._cones import Cones
from .._krylov import truncated_cg
from .._linalg import eps, hermitian_part, norm, ravel
from .geometry import Geometry, Nearest

Pair = tuple[Array, Cones]

_PRODUCT_LIMIT = 500
# Conjugate gradients aim at a residual of the precision to the first power, and need the second.
_AIM, _NEED = 0.6, 0.4


class Projected(NamedTuple):
    geometry: Geometry
    point: Nearest
    solved: Array  # if not, the point means nothing


def _directly(projected: Projected, d_gradient: Array, d_values: Cones) -> tuple[Pair, Array]:
    """The change in x and the multipliers, and whether the system in y is safely regular."""
    geometry, point, solved = projected
    follow, hessian = geometry.linearise(point), geometry.dual_hessian(point)
    moved, changed = -d_gradient / geometry.curvature, tuple(map(hermitian_part, d_values.psd))
    roots, precision = jnp.sqrt(geometry.eq_curvature), eps(moved)

    def cancel(residual: Array) -> tuple[Array, Array]:
        limit = jnp.where(solved, _PRODUCT_LIMIT, 0)
        dy = truncated_cg(
            hessian, residual, geometry.eq_curvature, tolerance=precision**_AIM, limit=limit
        )[0].step
        left, size = norm((hessian(dy) + residual) / roots), norm(residual / roots)
        return dy, (left <= precision**_NEED * size) & (precision**_NEED * norm(dy * roots) <= size)

    push = geometry.program.linearise(point.x)[0]
    unmet = d_values.eq + push(follow(jnp.zeros_like(roots), moved, changed)[0]).eq
    dy, regular = cancel(unmet)
    dx, duals = follow(dy, moved, changed)
    return (dx, Cones(dy, tuple(map(hermitian_part, duals)))), solved & regular


def tangent(projected: Projected, general: Callable[[Array, Cones], Pair], changes: Pair) -> Pair:
    """As `KktSystem.tangent`, which `general` stands for, and which serves where this cannot.

    The choice is not linear in the changes, so the whole is posed as a linear solve, which JAX
    need not look into. With the multipliers negated, it is its own transpose. A further
    derivative would miss how the map itself changes, so the caller must rule that out.
    """
    negated = lambda pair: (pair[0], jax.tree.map(jnp.negative, pair[1]))
    flat, unravel = ravel(changes)

    def solve(_: object, vector: Array) -> Array:
        found, regular = _directly(projected, *unravel(vector))
        # Under `vmap` both branches run, and the general one is quick only for a zero.
        rest = unravel(jnp.where(regular, 0, vector))
        found = lax.cond(regular, lambda: found, lambda: general(*rest))
        return ravel(negated(found))[0]

    return negated(unravel(lax.custom_linear_solve(lambda v: v, flat, solve, symmetric=True)))
