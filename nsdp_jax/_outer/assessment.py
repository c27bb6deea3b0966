"""First-order optimality of an iterate, in its own scales and in the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linalg import diagonal, diagonal_matrix, is_positive_definite, largest, norm, total
from .._optimality import complementarity
from .._program import Program
from .._scaling import Scales, Units, entry_sizes, measure
from .._subproblem import Point, push

# An unscaled test is waived once the scaled one holds this much more tightly than asked.
_WAIVER = 1e-4
# A violation below this share of a constraint's own terms may just be slow to vanish.
_ROUGHLY = 0.01
# Multipliers that charge this multiple of f's size at the start for the violation, and a tenth of
# its size now, are diverging. A point that is then feasible to the tolerance is near a limit in
# which the constraints hold, not near a point where they do.
RUINOUS = 1e6


class Assessment(NamedTuple):
    scales: Scales
    symmetric: Array
    stationary: Array
    feasible: Array
    roughly_feasible: Array
    complementary: Array
    sharp_feasible: Array  # in the user's units as well
    sharp_settled: Array  # feasible and complementary in the user's units as well
    sharp: Array  # and stationary
    violation: Array  # in the user's units; for matrices, an estimate from below
    gap: Array  # the sum of |multiplier x slack|
    price: Array  # what the multipliers charge for the violation
    ruinous: Array  # that is far more than f was worth at the start

    @property
    def errors(self) -> Array:
        return jnp.stack([self.gap, self.violation])


def assess(
    program: Program, mu: Array | float, point: Point, units: Units, least: Array, tol: float
) -> Assessment:
    """Test a point with no eigendecomposition: feasibility needs only a Cholesky factor."""
    x, values, y = point.x, point.values, point.multipliers.eq
    scales, symmetric = measure(program, x, least, units)
    rows = scales.rows
    sharpen = lambda size: jnp.clip(1, _WAIVER * size, size)

    eq_sizes = jnp.stack([rows.eq, jnp.minimum(rows.eq, 1), _ROUGHLY / tol * rows.eq])
    feasible = jnp.all(jnp.abs(values.eq) <= tol * eq_sizes, axis=-1)
    for g, r, size in zip(values.psd, rows.psd, entry_sizes(rows).psd, strict=True):
        margin = tol * jnp.stack(
            [jnp.ones_like(r), jnp.minimum(1, 1 / r), jnp.full_like(r, _ROUGHLY / tol)]
        )
        feasible &= jnp.all(is_positive_definite(g / size + diagonal_matrix(margin)), axis=-1)

    products = [y * values.eq]
    products += [mu * push(e) * s for e, s in zip(point.excess, point.slack, strict=True)]
    gap, price = total(map(jnp.abs, products)), -total(products)
    jordan = complementarity(program, values, point.multipliers)
    force = jnp.abs(point.gradient) * scales.variables
    allowed = tol * (scales.slope + scales.stiffness)
    sharp_gap = tol * sharpen(scales.gap)
    sharp_settled = (
        feasible[1] & (gap <= sharp_gap) & (jordan <= tol * jnp.maximum(1, _WAIVER * scales.gap))
    )
    sharp_force = (norm(point.gradient) <= tol) | jnp.all(force <= _WAIVER * allowed)

    start_size = jnp.where(units.objective > 0, units.objective, scales.objective)
    quotients = (-s / jnp.sum(t * t, -2) for s, t in zip(point.slack, point.basis, strict=True))
    return Assessment(
        scales=scales,
        symmetric=symmetric,
        stationary=jnp.all(force <= allowed),
        feasible=feasible[0],
        roughly_feasible=feasible[2],
        complementary=gap <= tol * scales.gap,
        sharp_feasible=feasible[1],
        sharp_settled=sharp_settled,
        sharp=sharp_settled & sharp_force,
        violation=largest(
            [jnp.abs(values.eq), *quotients, *(-diagonal(g) for g in values.psd)]
        ).astype(x.dtype),
        gap=gap,
        price=price,
        ruinous=price > jnp.maximum(RUINOUS * start_size, scales.objective / 10),
    )
