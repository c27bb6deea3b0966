"""The sizes against which variables, constraints and the objective are judged.

Each size is built from values and derivatives alone, so it changes with the user's units as
the quantity it measures does. Norms of Jacobian rows and columns are estimated from a few
products, so nothing here grows faster than the problem's own functions.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .._cones import Cone
from .._numerics.arrays import (
    combine,
    eps,
    largest,
    norm,
    sum_of_squares,
    tiny,
)
from .._numerics.backend import xp
from .._numerics.probes import generic, probes
from .cones import Cones
from .oracle import Evaluation, Oracle

# The number of random products in an estimate of a norm. Up to twice as many variables get one
# product each, which is exact.
PROBES = 8
# Where f's gradient vanishes, the size of f is this fraction of its curvature. Where that vanishes
# too, as for x**4, it is the square of this fraction times f's size at the start.
VANISHING = 1e-5
# A secant of f's gradient spans this fraction of each variable's size.
_SECANT = 0.1


class Units(NamedTuple):
    """The sizes of the variables and the functions that are found at the start, and kept for the
    whole run."""

    typical: Array  # how far each variable can be expected to move
    natural: Array  # the size that the problem's constants give it, so that zero has a scale
    rows: Cones  # the constraints' sizes
    objective: Array  # the objective's size; 1 if it is flat at the start
    least_objective: Array  # a lower bound on the size of f
    most_objective: Array  # an upper bound on the size of f; infinity at the start
    extent: Array  # `natural` from the constraints alone, before f's curvature lowers it

    @property
    def floor(self) -> Array:
        """The least size of each variable in a test. It is at most 1, so that no relative test is
        looser than an absolute one."""
        return xp.minimum(self.natural, 1)

    def without_objective(self) -> "Units":
        one = xp.ones_like(self.objective)
        return self._replace(objective=one, least_objective=0 * one, most_objective=xp.inf * one)


class Scales(NamedTuple):
    """The sizes of the variables and the functions at one point."""

    variables: Array
    rows: Cones  # the size of each equation, and of each row of each matrix
    slope: Array  # how much f changes when every variable changes by its size
    stiffness: Array  # the second-order change in f, for each variable
    objective: Array  # the sum of the first-order and the second-order change
    # The size that an error in f is compared with: `slope`, less any cancellation in its sum.
    value: Array


def _directions(x: Array) -> Array:
    """Probe vectors u, as rows, for which sum(u u') is about the identity."""
    if x.size <= 2 * PROBES:
        return xp.eye(x.size, dtype=x.dtype)
    return probes(PROBES, x.shape, x.dtype)


def _squared_jacobian(oracle: Oracle, at: Evaluation) -> Any:
    functions: Any = oracle.functions
    return functions.sparse_jacobian(at.x).power(2)


def changes_along(oracle: Oracle, at: Evaluation, sizes: Array) -> Cones:
    """Rows whose squares add up to about those of each entry's terms in J diag(sizes).

    A sparse Jacobian gives the sums exactly. That matters there, since among 100,000 random
    estimates some are wrong by a factor of 100.
    """
    if oracle.functions.has_sparse_jacobian:
        return oracle.structure.unravel(xp.sqrt(_squared_jacobian(oracle, at) @ sizes**2)[None])
    return oracle.linearise(at)[0](_directions(sizes) * sizes)


def row_sizes(values: Cones, changes: Cones, empty: float = 1) -> Cones:
    """The size of the terms that make up each equation and each diagonal entry, else `empty`."""

    def matrix_rows(cone: Cone, entries: Array) -> Array:
        own = cone.diagonal(entries)
        if cone.order == 1:
            return own
        entries = cone.magnitudes(entries)
        # A diagonal entry that is identically zero takes its size from the Schur complement G_ik^2
        # / G_kk.
        ratio = entries / xp.where(own > 0, own, xp.inf)[:, None, :]
        schur, beside = xp.max(entries * ratio, -1), xp.max(entries, -1)
        return xp.where(own > 0, own, xp.where(schur > 0, schur, beside))

    entries = values.map(lambda v, c: xp.sqrt(v * v + sum_of_squares(c)), changes)
    rows = entries.like(entries.eq, entries.each(matrix_rows))
    return rows.map(lambda r: xp.where(r > tiny(r), r, empty))


def entry_sizes(rows: Cones) -> Cones:
    """What to divide constraint values by. For a matrix this is a diagonal congruence."""
    return rows.like(rows.eq, rows.each(lambda cone, r: cone.scaling(xp.sqrt(r))))


def column_norms(pull: Callable[[Cones], Array], weights: Cones) -> Array:
    """For each variable, about the norm of its derivative times `weights`, entry by entry."""
    noise = lambda w, seed: probes(PROBES, w.shape, w.dtype, seed) * w
    stacks = weights.each(
        lambda cone, w, seed: cone.independent(noise(w, seed)), itertools.count(2)
    )
    return xp.sqrt(sum_of_squares(pull(weights.like(noise(weights.eq, 1), stacks))))


def column_sizes(oracle: Oracle, at: Evaluation, weights: Cones) -> Array:
    """`column_norms` of the Jacobian at a point. They are exact if it is sparse."""
    if not oracle.functions.has_sparse_jacobian:
        return column_norms(oracle.linearise(at)[1], weights)
    return xp.sqrt(independent_entries(oracle, weights) ** 2 @ _squared_jacobian(oracle, at))


def independent_entries(oracle: Oracle, cones: Cones) -> Array:
    """The entries along one axis, with 0 above the diagonal of each matrix."""
    return oracle.structure.ravel(
        cones.like(cones.eq, cones.each(lambda cone, x: cone.independent(x)))
    )


def sizes_along(oracle: Oracle, at: Evaluation, sizes: Array) -> Cones:
    """The size of the terms in each row of J d, for a d whose entries have these sizes."""
    return row_sizes(oracle.structure.zeros(), changes_along(oracle, at, sizes))


def _secant_curvature_bound(oracle: Oracle, at: Evaluation, sizes: Array) -> Array:
    """A bound on f's curvature from a secant of its gradient. Near a kink the Hessian is huge,
    though the gradient changes little.

    If the secant leaves f's domain, the bound is what a kink would give.
    """
    further = oracle.gradient(at.x + _SECANT * generic(sizes.shape, sizes.dtype) * sizes)
    change = norm((further - at.gradient) * sizes)
    unknown = norm(at.gradient * sizes) + xp.abs(at.objective)
    return 3 * xp.where(xp.isfinite(change), change, unknown) / _SECANT


def net_slope(at: Evaluation, least: Array) -> Array:
    """How much f changes when every variable changes by its size, less any cancellation."""
    slopes = xp.abs(at.gradient) * xp.maximum(xp.abs(at.x), least)
    return xp.minimum(xp.sum(slopes), xp.abs(at.objective) + norm(at.gradient * least))


def measure(
    oracle: Oracle, at: Evaluation, least: Array, least_objective: Array, tested: bool = False
) -> tuple[Scales, Array]:
    """The sizes at a point, with no variable below `least`; and whether G is symmetric."""
    x, sizes = at.x, xp.maximum(xp.abs(at.x), least)
    directions, changes = _directions(x) * sizes, changes_along(oracle, at, sizes)
    rows = row_sizes(at.values, changes)
    if oracle.functions.has_sparse_jacobian:
        changes = oracle.linearise(at)[0](directions[:1])

    stiffness = xp.zeros_like(x)
    if not oracle.structure.affine_objective:
        stiffness = sizes * xp.sqrt(sum_of_squares(oracle.hessian_product(at)(directions)))
    if tested and not oracle.structure.quadratic_objective:
        stiffness = xp.minimum(stiffness, _secant_curvature_bound(oracle, at, sizes))
    slope, curvature = norm(at.gradient * sizes), norm(stiffness)
    net = net_slope(at, least)
    lowest = xp.where(slope + curvature + least_objective == 0, 1, least_objective)
    scales = Scales(
        variables=sizes,
        rows=rows,
        slope=xp.maximum(slope, lowest),
        stiffness=stiffness,
        objective=xp.maximum(xp.minimum(net, slope) + curvature, lowest),
        value=xp.maximum(net + VANISHING * curvature, lowest),
    )

    def skew(cone: Cone, value: Array, change: Array, size: Array) -> Array:
        # Symmetry is tested on one generic combination of the value and its derivatives, which is
        # symmetric only if each of them is.
        mixed = value + combine(generic(change.shape[:1], x.dtype), change)
        return 2 * xp.abs(mixed - cone.symmetric(mixed)) / (size + xp.abs(mixed))

    parts = zip(rows.kinds, at.values.stacks, changes.stacks, entry_sizes(rows).stacks, strict=True)
    skews = (skew(*part) for part in parts if part[0].order > 1)
    return scales, ~(largest(skews) > 4 * eps(x) ** 0.5)
