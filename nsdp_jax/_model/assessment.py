"""First-order optimality of an iterate, in its own scales and in the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.arrays import (
    diagonal,
    diagonal_matrix,
    from_spectrum,
    largest,
    matmul,
    norm,
    total,
)
from .._numerics.linalg import is_positive_definite
from .cones import Cones, Stacks
from .optimality import complementarity
from .program import Program
from .scaling import Scales, Units, entry_sizes, measure

# An unscaled test is waived once the scaled one holds this much more tightly than asked.
_WAIVER = 1e-4


class Assessment(NamedTuple):
    """A point and its multipliers, tested. "Sharp" tests hold in the user's units as well."""

    x: Array
    objective: Array
    multipliers: Cones
    scales: Scales
    symmetric: Array
    feasible: Array
    complementary: Array
    stationary: Array
    sharp_feasible: Array
    sharp_settled: Array  # feasible and complementary
    sharp: Array  # and stationary, with a small Jordan product
    violation: Array  # scaled, and in the user's units; for matrices, estimates from below
    gap: Array  # the sum of |multiplier x slack|
    sharp_gap: Array  # the most that the sharp test allows
    dual_error: Array  # the greater of the scaled stationarity and the scaled gap
    price: Array  # what the multipliers charge for the violation


def feasibility(values: Cones, rows: Cones, tol: float) -> tuple[Array, Array]:
    """Whether the constraints hold to `tol` times their sizes, and sharply."""
    sizes = jnp.stack([rows.eq, jnp.minimum(rows.eq, 1)])
    feasible = jnp.all(jnp.abs(values.eq) <= tol * sizes, axis=-1)
    for g, r, size in zip(values.psd, rows.psd, entry_sizes(rows).psd, strict=True):
        margin = tol * jnp.stack([jnp.ones_like(r), jnp.minimum(1, 1 / r)])
        feasible &= jnp.all(is_positive_definite(g / size + diagonal_matrix(margin)), axis=-1)
    return feasible[0], feasible[1]


def assess(
    program: Program,
    x: Array,
    y: Array,
    basis: Stacks,
    spectra: Stacks,
    units: Units,
    tol: float,
) -> Assessment:
    """Test x with the multipliers y and Z = U diag(z) U', z >= 0. Nothing is decomposed."""
    values, multipliers = (
        program.constraints(x),
        Cones(y, tuple(map(from_spectrum, basis, spectra))),
    )
    scales, symmetric = measure(program, x, units.floor, units.faint)
    feasible, sharp_feasible = feasibility(values, scales.rows, tol)

    slacks = [jnp.sum(u * matmul(g, u), -2) for u, g in zip(basis, values.psd, strict=True)]
    products = [z * s for z, s in zip(spectra, slacks, strict=True)]
    price = total([jnp.abs(y * values.eq), *(jnp.maximum(-p, 0) for p in products)])
    gap = price + total(jnp.maximum(p, 0) for p in products)
    sharp_gap = tol * jnp.clip(1, _WAIVER * scales.gap, scales.gap)
    jordan = complementarity(program, values, multipliers)
    sharp_settled = sharp_feasible & (gap <= sharp_gap)
    aligned = jordan <= tol * jnp.maximum(1, _WAIVER * scales.gap)

    gradient = program.gradient(x, multipliers)
    force = jnp.max(jnp.abs(gradient) * scales.variables / (scales.slope + scales.stiffness))
    sharp_force = (norm(gradient) <= tol) | (force <= _WAIVER * tol)

    def violation(rows: Cones) -> Array:
        found = [jnp.abs(values.eq) / rows.eq]
        for g, u, slack, r in zip(values.psd, basis, slacks, rows.psd, strict=True):
            found.append(jnp.maximum(-slack / jnp.sum(u * u * r[..., None], -2), -diagonal(g) / r))
        return largest(found).astype(x.dtype)

    ones = Cones(jnp.ones_like(y), tuple(map(jnp.ones_like, spectra)))
    return Assessment(
        x=x,
        objective=program.objective(x),
        multipliers=multipliers,
        scales=scales,
        symmetric=symmetric,
        feasible=feasible,
        complementary=gap <= tol * scales.gap,
        stationary=force <= tol,
        sharp_feasible=sharp_feasible,
        sharp_settled=sharp_settled,
        sharp=sharp_settled & aligned & sharp_force,
        violation=jnp.stack([violation(scales.rows), violation(ones)]),
        gap=gap,
        sharp_gap=sharp_gap,
        dual_error=jnp.maximum(force, gap / scales.gap),
        price=price,
    )
