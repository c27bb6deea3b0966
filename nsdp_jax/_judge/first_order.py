"""The first-order (KKT) conditions at a point, relative to the problem's own sizes there."""

from typing import NamedTuple

from jax import Array

from .._model.cones import Cones, Kinds, Stacks, composed
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Scales, Units, measure
from .._model.structure import Structure
from .._numerics.arrays import (
    largest,
    norm,
    total,
)
from .._numerics.backend import xp

# In the tests for `acceptable`, the size of f is at least this fraction of its curvature, so that
# it is positive where f = 0.
_LEAST_CURVATURE = 1e-4
# The weight, in the test of stationarity, of a predicted decrease whose step length is extrapolated
# beyond the variable's size.
_FAR = 0.1
# The accuracy of an `acceptable` point. For a `tol` above 1e-5 it is min(100 tol, sqrt(tol)).
_ACCEPTABLE = 1e-3


def acceptable_error(tol: float) -> float:
    return max(_ACCEPTABLE, min(100 * tol, tol**0.5))


class Multipliers(NamedTuple):
    """y, and each Z as U diag(z) U' with z >= 0, so that Z is PSD by construction."""

    y: Array
    basis: Stacks  # U, which need not be orthogonal
    spectra: Stacks  # z
    kinds: Kinds

    @classmethod
    def zeros(cls, like: Cones) -> "Multipliers":
        zeros = like.diagonals.map(xp.zeros_like)
        basis = zeros.each(lambda cone, z: cone.standard_frame(z))
        return cls(zeros.eq, basis, zeros.stacks, zeros.kinds)

    @classmethod
    def of(cls, matrices: Cones, rows: Cones) -> "Multipliers":
        """The PSD parts of the matrices, under the congruence that gives the rows unit size."""
        parts = matrices.each(lambda cone, z, r: cone.eigh(z * cone.scaling(r**0.5)), rows.stacks)
        basis = rows.each(lambda cone, r, part: cone.scaled_basis(r**-0.5, part[1]), parts)
        return cls(matrices.eq, basis, tuple(xp.maximum(z, 0) for z, _ in parts), rows.kinds)

    @property
    def matrices(self) -> Cones:
        return composed(self.kinds, self.y, self.basis, self.spectra)


class Tests(NamedTuple):
    """Which of the KKT conditions hold to the tolerance."""

    feasible: Array
    complementary: Array
    stationary: Array

    @property
    def all(self) -> Array:
        return self.feasible & self.complementary & self.stationary


class Conflict(NamedTuple):
    """The terms of Farkas's test: the constraints c, weighted by their multipliers m."""

    violation: Array  # -<c, m>
    slope: Array  # J' m
    terms: Array  # <rows, |m|>


class Assessment(NamedTuple):
    """A point and its multipliers, tested to first order."""

    x: Array
    objective: Array
    factored: Multipliers
    multipliers: Cones  # `multipliers` of the proposal, composed into matrices
    scales: Scales
    symmetric: Array
    relative: Tests  # relative to the sizes in `scales`
    feasible: Array  # to `tol`, both relatively and in the user's units
    relative_violation: Array  # for matrices, both violations are estimates from below
    absolute_violation: Array
    duality_gap: Array  # sum |multiplier x slack|
    infeasibility_cost: Array  # the part of `duality_gap` that comes from violated constraints
    conflict: Conflict
    stationarity: Array  # the gradient of L, relative to the size of f
    dual_error: Array  # the greater of the relative stationarity and the relative duality gap
    loose_error: Array  # `dual_error`, with stationarity relative to the constraints' terms too


def is_feasible(values: Cones, rows: Cones, tol: Array | float, absolutely: bool) -> Array:
    """Whether |g| <= tol r and G + tol diag(r) is definite, for the sizes r or min(r, 1)."""
    bounds = rows.map(lambda r: xp.minimum(r, 1)) if absolutely else rows
    feasible = xp.all(xp.abs(values.eq) <= tol * bounds.eq)
    inside = lambda cone, g, r, bound: cone.is_interior(
        g / cone.scaling(xp.sqrt(r)) + cone.from_diagonal(tol * bound / r)
    )
    for holds in values.each(inside, rows.stacks, bounds.stacks):
        feasible = feasible & holds
    return feasible


def _extrapolated_decrease(at: Evaluation, residual: Array, scales: Scales, units: Units) -> Array:
    """The greatest decrease in f that a long step in one variable could give, relative to f's size.

    A variable near 0 has a size of at most 1, whatever its units, so the usual test can miss this.
    With u the part of its slope that no multiplier balances, the decrease is u times the length
    that the constraints give the variable, or u^2 / f'' if that is more.
    """
    unbalanced = xp.minimum(xp.abs(residual), xp.abs(at.gradient))
    newton = xp.where(scales.stiffness > 0, unbalanced * scales.variables**2 / scales.stiffness, 0)
    decrease = xp.max(unbalanced * xp.maximum(units.natural, newton))
    return _FAR * decrease / xp.maximum(scales.slope, scales.objective)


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
    change = xp.abs(residual) * scales.variables
    extrapolated = _extrapolated_decrease(at, residual, scales, units)
    # The difference between f and the dual objective is the duality gap plus r'x, for the gradient
    # r of L. That term is large if x is.
    drift = xp.abs(residual @ at.x)
    stationarity = largest(
        [
            change / (scales.slope + scales.stiffness),
            extrapolated,
            _FAR * drift / (scales.value + norm(scales.stiffness)),
        ]
    )
    # Near a kink the Hessian is huge and would hide a nonzero gradient. So in the looser tests the
    # curvature adds at most |f| to the size of f.
    credible = (
        xp.minimum(scales.stiffness, xp.abs(at.objective)) + _LEAST_CURVATURE * scales.stiffness
    )
    size, relative_gap = scales.slope + credible, gap / scales.value
    drift = drift * structure.affine_objective / scales.value
    dual_error = largest([change / size, extrapolated, relative_gap + drift])
    if structure.affine_constraints:
        return stationarity, dual_error, dual_error
    # With curved constraints the terms of J' m can be far larger than f's gradient and nearly
    # cancel, so they are added to the size. The lengths found at the start may not apply at such a
    # point, so the extrapolated decrease is capped by max_j |r_j| / |df/dx_j|.
    unbalanced = xp.abs(residual) / xp.where(at.gradient == 0, xp.inf, xp.abs(at.gradient))
    extrapolated = xp.minimum(extrapolated, xp.max(unbalanced))
    return stationarity, dual_error, largest([change / (size + terms), extrapolated, relative_gap])


def assess(
    oracle: Oracle, at: Evaluation, factored: Multipliers, units: Units, tol: float
) -> Assessment:
    """Make the first-order tests, from products with the derivatives and two Cholesky factors."""
    (y, basis, spectra, _), values, multipliers = factored, at.values, factored.matrices
    scales, symmetric = measure(oracle, at, units.floor, units.least_objective, tested=True)

    slacks = values.each(lambda cone, g, u: cone.coordinates(u, g), basis)
    products = list(map(xp.multiply, spectra, slacks))
    cost = total([xp.abs(y * values.eq), *(xp.maximum(-p, 0) for p in products)])
    gap = cost + total(xp.maximum(p, 0) for p in products)

    pull = oracle.linearise(at)[1](multipliers)
    gradient = at.gradient - pull
    sizes = xp.abs(y), *multipliers.diagonals.stacks
    terms = total(map(xp.multiply, sizes, scales.rows.arrays))
    stationarity, dual_error, loose_error = _errors(
        oracle.structure, at, gradient, gap, terms, scales, units
    )

    def violation(rows: Cones) -> Array:
        found = [xp.abs(values.eq) / rows.eq]
        for cone, g, u, slack, r in zip(
            values.kinds, values.stacks, basis, slacks, rows.stacks, strict=True
        ):
            along = cone.diagonal_coordinates(u, r)
            found.append(xp.maximum(-slack / along, -cone.diagonal(g) / r))
        return largest(found).astype(at.x.dtype)

    return Assessment(
        x=at.x,
        objective=at.objective,
        factored=factored,
        multipliers=multipliers,
        scales=scales,
        symmetric=symmetric,
        relative=Tests(
            feasible=is_feasible(values, scales.rows, tol, False),
            complementary=gap <= tol * scales.value,
            stationary=stationarity <= tol,
        ),
        feasible=is_feasible(values, scales.rows, tol, True),
        relative_violation=violation(scales.rows),
        absolute_violation=violation(scales.rows.map(xp.ones_like)),
        duality_gap=gap,
        infeasibility_cost=cost,
        conflict=Conflict(-total([y * values.eq, *products]), pull, terms),
        stationarity=stationarity,
        dual_error=dual_error,
        loose_error=loose_error,
    )
