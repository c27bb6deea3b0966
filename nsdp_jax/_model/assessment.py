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
from .scaling import Scales, Units, entry_sizes, measure, net_slope
from .structure import Structure

# An absolute test is waived once the relative one holds this much more tightly than asked.
_WAIVER = 1e-4
# A gain that rests on a guessed length counts for this much.
_FAR = 0.1


class Tests(NamedTuple):
    """Which of the KKT conditions hold to the tolerance."""

    feasible: Array
    complementary: Array
    stationary: Array

    @property
    def all(self) -> Array:
        return self.feasible & self.complementary & self.stationary


class Conflict(NamedTuple):
    """The constraints c, weighted by their multipliers m."""

    violation: Array  # -<c, m>
    slope: Array  # J' m
    terms: Array  # <rows, |m|>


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
    conflict: Conflict
    dual_error: Array  # the greater of the relative stationarity and the relative duality gap
    loose_error: Array  # the same, with stationarity relative to the constraints' terms as well


def is_feasible(values: Cones, rows: Cones, tol: Array | float, absolutely: bool) -> Array:
    """Whether |g| <= tol r and G + tol diag(r) is definite, for the sizes r or min(r, 1)."""
    bounds = rows.map(lambda r: xp.minimum(r, 1)) if absolutely else rows
    feasible = xp.all(xp.abs(values.eq) <= tol * bounds.eq)
    for g, r, bound, size in zip(
        values.psd, rows.psd, bounds.psd, entry_sizes(rows).psd, strict=True
    ):
        feasible = feasible & is_positive_definite(g / size + diagonal_matrix(tol * bound / r))
    return feasible


def absolute_tolerances(value: Array, tol: float) -> tuple[Array, Array]:
    """For the duality gap and for the Jordan product, given `Scales.value`."""
    return tol * xp.clip(1, _WAIVER * value, value), tol * xp.maximum(1, _WAIVER * value)


def _far_gain(at: Evaluation, residual: Array, scales: Scales, units: Units) -> Array:
    """What one variable could gain beyond its size, which is at most 1 at 0, in any units.

    With u the part of its slope in f that no multiplier balances, that is u times the length that
    the constraints give it, or u^2 / f'' if that is more. It is relative to f's size.
    """
    unbalanced = xp.minimum(xp.abs(residual), xp.abs(at.gradient))
    newton = xp.where(scales.stiffness > 0, unbalanced * scales.variables**2 / scales.stiffness, 0)
    gain = xp.max(unbalanced * xp.maximum(units.natural, newton))
    return _FAR * gain / xp.maximum(scales.slope, scales.objective)


def _errors(
    structure: Structure,
    at: Evaluation,
    residual: Array,
    gap: Array,
    terms: Array,
    scales: Scales,
    units: Units,
) -> tuple[Array, Array, Array]:
    """The relative stationarity, then `Assessment.dual_error` and `Assessment.loose_error`."""
    change, far_gain = xp.abs(residual) * scales.variables, _far_gain(at, residual, scales, units)
    # f less the dual objective is the duality gap plus this, which a large x can make large.
    drift = xp.abs(residual @ at.x)
    stationarity = largest(
        [
            change / (scales.slope + scales.stiffness),
            far_gain,
            _FAR * drift / (scales.value + norm(scales.stiffness)),
        ]
    )
    # At a looser accuracy a kink could pass, so there curvature counts for no more than f itself.
    credible = xp.minimum(scales.stiffness, xp.abs(at.objective)) + _WAIVER * scales.stiffness
    size, relative_gap = scales.slope + credible, gap / scales.value
    drift = drift * structure.affine_objective / scales.value
    dual_error = largest([change / size, far_gain, relative_gap + drift])
    if structure.affine_constraints:
        return stationarity, dual_error, dual_error
    # In a curved valley the terms of J' m are far larger than f's slope, and nearly cancel.
    # The lengths found at the start mean little there, so a slope that is nearly balanced passes.
    unbalanced = xp.abs(residual) / xp.where(at.gradient == 0, xp.inf, xp.abs(at.gradient))
    far_gain = xp.minimum(far_gain, xp.max(unbalanced))
    return stationarity, dual_error, largest([change / (size + terms), far_gain, relative_gap])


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
    scales, symmetric = measure(oracle, at, units.floor, units.least_objective, tested=True)

    slacks = [xp.sum(u * matmul(g, u), -2) for u, g in zip(basis, values.psd, strict=True)]
    products = list(map(xp.multiply, spectra, slacks))
    cost = total([xp.abs(y * values.eq), *(xp.maximum(-p, 0) for p in products)])
    gap = cost + total(xp.maximum(p, 0) for p in products)
    gap_tolerance, jordan_tolerance = absolute_tolerances(scales.value, tol)

    pull = oracle.linearise(at)[1](multipliers)
    gradient = at.gradient - pull
    sizes = xp.abs(y), *map(diagonal, multipliers.psd)
    terms = total(map(xp.multiply, sizes, scales.rows.arrays))
    stationarity, dual_error, loose_error = _errors(
        oracle.structure, at, gradient, gap, terms, scales, units
    )

    if oracle.structure.sparse:
        # Sums over thousands of entries would ask ever more of each. The gap is held against f.
        worth = net_slope(at, units.floor, summed=True)
        gap_tolerance, exact = xp.maximum(gap_tolerance, tol * worth), stationarity <= tol
    else:
        # The Jordan product is first order in the error of x, and so goes with stationarity.
        exact = (norm(gradient) <= tol) | (stationarity <= _WAIVER * tol)
        exact = exact & (complementarity(oracle.structure, values, multipliers) <= jordan_tolerance)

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
            stationary=exact,
        ),
        relative_violation=violation(scales.rows),
        absolute_violation=violation(scales.rows.map(xp.ones_like)),
        duality_gap=gap,
        gap_tolerance=gap_tolerance,
        infeasibility_cost=cost,
        conflict=Conflict(-total([y * values.eq, *products]), pull, terms),
        dual_error=dual_error,
        loose_error=loose_error,
    )


def assess_matrices(
    oracle: Oracle, at: Evaluation, multipliers: Cones, units: Units, tol: float
) -> Assessment:
    """As `assess`, for the PSD parts of multipliers that are given as matrices."""
    parts = list(map(eigh, multipliers.psd))
    basis, spectra = tuple(p for _, p in parts), tuple(xp.maximum(z, 0) for z, _ in parts)
    return assess(oracle, at, multipliers.eq, basis, spectra, units, tol)
