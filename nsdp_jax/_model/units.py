"""The sizes that are found once, at the start. `scaling.py` has those at each point."""

import itertools
from typing import Any

from jax import Array

from .._cones import Cone
from .._numerics.arrays import (
    eps,
    largest,
    norm,
    outer,
    roundoff,
    sum_of_squares,
    total,
)
from .._numerics.backend import xp
from .._numerics.control import map_rows, repeat_times, when
from .._numerics.probes import generic
from .cones import Cones
from .oracle import Evaluation, Oracle
from .scaling import (
    PROBES,
    VANISHING,
    Scales,
    Units,
    changes_along,
    column_sizes,
    entry_sizes,
    independent_entries,
    measure,
    row_sizes,
)

# The number of sweeps of row and column scaling. More would keep shrinking the size of a variable
# whose constraints have no constant term.
_SWEEPS = 3
# A large problem's first barrier gap is at most about this many times `_objective_scale`.
_MOST_GAP_RATIO = 1e3


def _intercept(value: Array, change: Array) -> Array:
    """A linearisation's value at the origin, or 0 if that is mere rounding."""
    rounding = roundoff(value) * (xp.abs(value) + xp.abs(change))
    return xp.where(xp.abs(value - change) > rounding, value - change, 0)


def _objective_length(oracle: Oracle, at: Evaluation, sizes: Array) -> Array:
    """The multiple of `sizes` at which f's curvature balances its slope at the origin, else 1."""
    x = at.x
    if oracle.structure.affine_objective:
        return xp.ones((), x.dtype)
    radial, across = oracle.hessian_product(at)(xp.stack([x, generic(x.shape, x.dtype) * sizes]))
    slope = _intercept(at.gradient, radial)
    if oracle.structure.quadratic_objective and not any(oracle.structure.interior):
        slope = oracle.functions.gradient(xp.zeros_like(x))
    length = norm(slope * sizes) / norm(across * sizes)
    return xp.where(xp.isfinite(length) & (length > 0), length, 1)


def _is_significant(oracle: Oracle, at: Evaluation, constants: Cones) -> Array:
    """For each entry of x, whether it indicates the size of its variable.

    A small entry may be in small units, or may be a zero to within an earlier solve's tolerance. If
    such a zero were taken as the size, the test of stationarity would ignore its variable. So a
    small entry is significant only if its term in f, or in some row, is at least eps^(1/4) of the
    constants and the significant entries' terms there. A bound x >= 0 has neither of those, and
    makes no entry significant.
    """
    sizes, noise = xp.abs(at.x), eps(at.x) ** 0.25
    large, curvature = sizes > noise * xp.maximum(xp.max(sizes), 1), xp.zeros_like(sizes)
    if not oracle.structure.affine_objective:
        across = generic(sizes.shape, sizes.dtype) * sizes
        curvature = xp.abs(oracle.hessian_product(at)(across)) * sizes
    in_objective = xp.abs(at.gradient) * sizes + curvature

    def spread(significant: Array) -> Array:
        rows = row_sizes(constants, changes_along(oracle, at, sizes * significant), empty=xp.inf)
        shares = sizes * column_sizes(oracle, at, entry_sizes(rows).map(xp.reciprocal))
        beside = norm(in_objective * significant) + norm(curvature)
        beside = xp.where(beside > noise * norm(in_objective), beside, xp.inf)
        return significant | (xp.maximum(shares, in_objective / beside) > noise)

    return when(xp.any(~large & (sizes > 0)), lambda t: repeat_times(_SWEEPS, spread, t), large)


def _first_sizes(x: Array, is_significant: Array, lengths: tuple[int, ...]) -> Array:
    """|x| for the significant entries. `lengths` are those of the user's arrays.

    Any other entry gets the geometric mean of those in its array, or else of those in all arrays.
    """
    ends = list(itertools.accumulate(lengths[:-1]))
    parts, significant = xp.split(xp.abs(x), ends), xp.split(is_significant, ends)
    logs = [
        xp.sum(xp.log(xp.where(t, part, 1))) for t, part in zip(significant, parts, strict=True)
    ]
    overall = total(logs) / xp.maximum(total(significant), 1)
    means = (
        xp.where(t.any(), log / t.sum(), overall) for t, log in zip(significant, logs, strict=True)
    )
    return xp.concatenate(list(map(xp.where, significant, parts, map(xp.exp, means)))).astype(
        x.dtype
    )


def _needed_sizes(oracle: Oracle, at: Evaluation, sizes: Array) -> Array:
    """For a row whose violation is far above its terms, the sizes at which its variables could
    remove it; else 0.

    Equilibration does not find these, since a bound x >= 0 is equilibrated at any size of x. A
    curved row may grow far faster than its slope, so there only the root of the excess counts.
    """
    structure, noise = oracle.structure, eps(sizes) ** 0.25
    changes = changes_along(oracle, at, sizes)
    terms, rows = row_sizes(structure.zeros(), changes), row_sizes(at.values, changes)
    reach = changes.map(lambda c: xp.sqrt(sum_of_squares(c)))

    def weight(violation: Array, terms: Array, curved: Any) -> Array:
        to_mend = xp.where(curved, xp.sqrt(noise * violation * terms), violation)
        return xp.where(noise * violation > terms, 1 / to_mend, 0)

    def of_matrices(
        cone: Cone, g: Array, change: Array, own: Array, r: Array, curved: Any
    ) -> Array:
        # An entry off the diagonal needs |g_ij| <= sqrt(g_ii g_jj).
        excess = xp.max((cone.magnitudes(g) - cone.magnitudes(change)) / outer(xp.sqrt(r)), -1)
        violation = xp.maximum(-cone.diagonal(g), (excess - 1) * r)
        return cone.from_diagonal(weight(violation, own, curved))

    others = reach.stacks, terms.stacks, rows.stacks, structure.curved_matrices
    equations = weight(xp.abs(at.values.eq), terms.eq, structure.curved_equations)
    weights = rows.like(equations, at.values.each(of_matrices, *others))
    norms = column_sizes(oracle, at, weights)
    return xp.where(norms > 0, 1 / norms, 0)


def find_units(oracle: Oracle, at: Evaluation, x_is_typical: bool = True) -> Units:
    """Equilibrate the constraints' linearisation, by sweeps over rows and columns (Ruiz, 2001).

    Where no constant in them sets the variables' scale, the objective does, or else a typical x.
    """
    x, structure, push = at.x, oracle.structure, oracle.linearise(at)[0]

    def equilibrate(least: Array, constants: Cones) -> Array:
        def sweep(sizes: Array) -> Array:
            changes = changes_along(oracle, at, sizes)
            weights = entry_sizes(row_sizes(constants, changes)).map(xp.reciprocal)
            squares = lambda cones: cones.map(lambda c, w: (c * w) ** 2, weights)
            anchor = xp.minimum(xp.sqrt(total(squares(constants).arrays)), 1)
            if x.size <= 2 * PROBES and not oracle.functions.has_sparse_jacobian:
                terms = independent_entries(oracle, squares(changes))
                found = anchor * sizes / xp.sqrt(xp.sum(terms, -1))
            else:
                found = anchor / column_sizes(oracle, at, weights)
            return xp.maximum(least, xp.where(xp.isfinite(found) & (found > 0), found, sizes))

        return repeat_times(_SWEEPS, sweep, guess)

    intercepts, guess = at.values.map(_intercept, push(x)), xp.ones_like(x)
    if x_is_typical:
        guess = _first_sizes(x, _is_significant(oracle, at, intercepts), structure.lengths)
    length = _objective_length(oracle, at, guess)
    # The second equilibration is about the origin, so that a distant start cannot loosen the floor.
    both = at.values.map(lambda v, c: xp.stack([v, c]), intercepts)
    least = xp.stack([xp.abs(x), xp.zeros_like(x)])
    typical, natural = map_rows(lambda case: equilibrate(*case), (least, both))
    extent, shortened = natural, xp.minimum(natural, length * xp.maximum(natural, guess))
    natural = xp.where(natural == guess, length * guess, shortened)
    needed = _needed_sizes(oracle, at, typical)
    typical, natural = xp.maximum(typical, needed), xp.maximum(natural, needed)
    scales, _ = measure(oracle, at, typical, xp.zeros((), x.dtype))
    least_objective = xp.minimum(scales.objective * xp.minimum(length, 1) ** 2, 1) * VANISHING**2
    if oracle.structure.affine_objective:
        least_objective = xp.zeros_like(least_objective)
    size = scales.objective
    if structure.is_large and structure.kinds:
        size = xp.minimum(
            size, _MOST_GAP_RATIO * _objective_scale(oracle, at, scales) / x.size**0.5
        )
    extent = xp.maximum(extent, natural)
    return Units(typical, natural, scales.rows, size, least_objective, size + xp.inf, extent)


def _objective_scale(oracle: Oracle, at: Evaluation, scales: Scales) -> Array:
    """The decrease of f at the Cauchy point, plus an estimate of its increase when the violation is
    removed.

    In optimal control over a long horizon the states are large but move little, so the usual size
    of f would overstate this.
    """
    slopes, whole = at.gradient * scales.variables, scales.objective * at.x.size**0.5
    direction = slopes * scales.variables
    decrease = (slopes @ slopes) ** 2 / xp.abs(direction @ oracle.hessian_product(at)(direction))
    pairs = zip(at.values.diagonals.stacks, scales.rows.stacks, strict=True)
    excess = largest([xp.abs(at.values.eq) / scales.rows.eq, *(-g / r for g, r in pairs)])
    scale = decrease + excess**2 * whole
    return xp.where(scale > 0, scale, whole)
