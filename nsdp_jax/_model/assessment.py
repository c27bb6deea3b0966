"""First-order optimality of an iterate: relative to its own scales, and in the user's units."""

from typing import NamedTuple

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
from .._numerics.backend import xp
from .._numerics.linalg import eigh, is_positive_definite
from .cones import Cones, Stacks
from .optimality import complementarity
from .oracle import Evaluation, Oracle
from .scaling import Scales, Units, entry_sizes, measure

# An absolute test is waived once the relative one holds this much more tightly than asked.
_WAIVER = 1e-4


class Tests(NamedTuple):
    """Which of the KKT conditions hold to the tolerance."""

    feasible: Array
    complementary: Array
    stationary: Array

    @property
    def all(self) -> Array:
        return self.feasible & self.complementary & self.stationary


class Assessment(NamedTuple):
    """A point and its multipliers, tested."""

    x: Array
    objective: Array
    multipliers: Cones
    scales: Scales
    symmetric: Array
    relative: Tests  # against `scales`
    absolute: Tests  # in the user's units as well
    relative_violation: Array  # for matrices, both violations are estimates from below
    absolute_violation: Array
    duality_gap: Array  # sum |multiplier x slack|
    gap_tolerance: Array  # the most that the absolute test allows it
    infeasibility_cost: Array  # the part of that sum that comes from violated constraints
    dual_error: Array  # the greater of the relative stationarity and the relative duality gap


def is_feasible(values: Cones, rows: Cones, tol: float, absolutely: bool) -> Array:
    """Whether |g| <= tol r and G + tol diag(r) is definite, for the sizes r or min(r, 1)."""
    bounds = rows.map(lambda r: xp.minimum(r, 1)) if absolutely else rows
    feasible = xp.all(xp.abs(values.eq) <= tol * bounds.eq)
    for g, r, bound, size in zip(
        values.psd, rows.psd, bounds.psd, entry_sizes(rows).psd, strict=True
    ):
        feasible = feasible & is_positive_definite(g / size + diagonal_matrix(tol * bound / r))
    return feasible


def assess(
    oracle: Oracle,
    at: Evaluation,
    y: Array,
    basis: Stacks,
    spectra: Stacks,
    units: Units,
    tol: float,
) -> Assessment:
    """Test a point with the multipliers y and Z = U diag(z) U', z >= 0. Nothing is decomposed."""
    values, multipliers = at.values, Cones(y, tuple(map(from_spectrum, basis, spectra)))
    scales, symmetric = measure(oracle, at, units.floor, units.least_objective)

    slacks = [xp.sum(u * matmul(g, u), -2) for u, g in zip(basis, values.psd, strict=True)]
    products = list(map(xp.multiply, spectra, slacks))
    cost = total([xp.abs(y * values.eq), *(xp.maximum(-p, 0) for p in products)])
    gap = cost + total(xp.maximum(p, 0) for p in products)
    gap_tolerance = tol * xp.clip(1, _WAIVER * scales.value, scales.value)
    jordan = complementarity(oracle.structure, values, multipliers)

    gradient = oracle.lagrangian_gradient(at, multipliers)
    stationarity = xp.max(xp.abs(gradient) * scales.variables / (scales.slope + scales.stiffness))

    def violation(rows: Cones) -> Array:
        found = [xp.abs(values.eq) / rows.eq]
        for g, u, slack, r in zip(values.psd, basis, slacks, rows.psd, strict=True):
            found.append(xp.maximum(-slack / xp.sum(u * u * r[..., None], -2), -diagonal(g) / r))
        return largest(found).astype(at.x.dtype)

    return Assessment(
        x=at.x,
        objective=at.objective,
        multipliers=multipliers,
        scales=scales,
        symmetric=symmetric,
        relative=Tests(
            feasible=is_feasible(values, scales.rows, tol, False),
            complementary=gap <= tol * scales.value,
            stationary=stationarity <= tol,
        ),
        absolute=Tests(
            feasible=is_feasible(values, scales.rows, tol, True),
            complementary=gap <= gap_tolerance,
            # The Jordan product is first order in the error of x, and so goes with stationarity.
            stationary=((norm(gradient) <= tol) | (stationarity <= _WAIVER * tol))
            & (jordan <= tol * xp.maximum(1, _WAIVER * scales.value)),
        ),
        relative_violation=violation(scales.rows),
        absolute_violation=violation(scales.rows.map(xp.ones_like)),
        duality_gap=gap,
        gap_tolerance=gap_tolerance,
        infeasibility_cost=cost,
        dual_error=xp.maximum(stationarity, gap / scales.value),
    )


def assess_matrices(
    oracle: Oracle, at: Evaluation, multipliers: Cones, units: Units, tol: float
) -> Assessment:
    """As `assess`, for the PSD parts of multipliers that are given as matrices."""
    parts = list(map(eigh, multipliers.psd))
    basis, spectra = tuple(p for _, p in parts), tuple(xp.maximum(z, 0) for z, _ in parts)
    return assess(oracle, at, multipliers.eq, basis, spectra, units, tol)
