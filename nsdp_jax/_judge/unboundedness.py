"""The tests for `unbounded`: a ray, or a curve, that keeps every constraint while f falls.

For affine constraints and a quadratic f, the test of a ray is algebraic. Any other function is
evaluated along the path, out to where the floating-point numbers end.
"""

from typing import NamedTuple

from jax import Array

from .._model.cones import Cones
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Units, sizes_along
from .._numerics.arrays import all_finite, eps, largest, roundoff
from .._numerics.backend import xp
from .._numerics.control import repeat, select, when
from .._numerics.probes import generic
from .first_order import is_feasible
from .infeasibility import LOOSEST

# The number of points at which a ray or a curve is evaluated.
_SAMPLES = 12
# The exponents of a curve are rounded to multiples of 1/12, which include 1/2, 1/3 and 1/4.
_DENOMINATOR = 12


def has_gone_far(
    oracle: Oracle, at: Evaluation, origin: Evaluation, units: Units, tol: float
) -> Array:
    """Whether f has fallen by 1 / sqrt(tol) times its size at the start.

    A lesser fall of a quadratic may come from the rounding of its data. Any other f may fall as
    slowly as -log x, so there it is enough that x has moved so far.
    """
    fall, moved = origin.objective - at.objective, xp.max(xp.abs(at.x - origin.x) / units.typical)
    moved = moved * (not oracle.structure.quadratic_objective)
    return (fall > 0) & (tol**0.5 * xp.maximum(fall / units.objective, moved) > 1)


def departure(x: Array, origin: Array, units: Units, tol: float) -> Array:
    """x - origin, with 0 for the entries that have moved less than tol times the furthest."""
    moved = xp.abs(x - origin) / units.typical
    return xp.where(moved > min(tol, LOOSEST) * xp.max(moved), x - origin, 0)


def _descent(oracle: Oracle, at: Evaluation, move: Array, d: Array) -> Array:
    """For a quadratic f: s = -g'd / sum_j |g_j d_j| if d'Hd = 0; 1 if d'Hd < 0; and 0 if d'Hd > 0.

    g is the gradient at x - move, where it has no large terms. The rounding error of d'Hd is
    measured, by computing it from several multiples of d.
    """
    slope = lambda gradient: -(gradient @ d) / (xp.abs(gradient) @ xp.abs(d))
    if oracle.structure.affine_objective:
        return slope(at.gradient)
    multiples = xp.abs(generic((8, 1), d.dtype))
    rows = xp.concatenate([multiples * d, generic((1, d.size), d.dtype) * d])
    images = oracle.hessian_product(at)(rows)
    bends, terms = images[:-1] @ d / multiples[:, 0], xp.abs(images[-1]) @ xp.abs(d)
    bend, error = xp.mean(bends), 2 * (xp.max(bends) - xp.min(bends)) + eps(d) ** 1.75 * terms
    # The gradient at x - move is extrapolated, since that point may be outside f's domain.
    near = at.gradient - oracle.hessian_product(at)(move)
    if not any(oracle.structure.interior):
        near = oracle.functions.gradient(at.x - move)
    return xp.where(bend < -error, 1, xp.where(bend <= error, slope(near), 0))


def is_ray(oracle: Oracle, at: Evaluation, move: Array, tol: float) -> Array:
    """The algebraic part: J d = 0 and J d PSD on the affine rows, and descent if f is quadratic.

    With s from `_descent`, each row must hold to tol s times the size of its own terms. So scaled
    multipliers below 1 / tol would contradict it, and a ray of constant f, with s near 0, fails.
    """
    structure, tol, d = oracle.structure, min(tol, LOOSEST), move / xp.max(xp.abs(move))
    slope = _descent(oracle, at, move, d) if structure.quadratic_objective else xp.ones((), d.dtype)
    change = _affine_part(oracle, oracle.linearise(at)[0](d))
    rows = sizes_along(oracle, at, xp.abs(d))
    return (slope > 10 * tol) & is_feasible(change, rows, tol * slope, False)


def _affine_part(oracle: Oracle, cones: Cones) -> Cones:
    structure = oracle.structure
    columns = cones.each(lambda cone, _, curved: cone.column(curved), structure.curved_matrices)
    curved = cones.like(structure.curved_equations, columns)
    return cones.map(lambda c, left_out: xp.where(left_out, 0, c), curved)


class _PathTest(NamedTuple):
    samples: Array
    objective: Array  # f at the last sample
    fall: Array  # the decrease of f since the sample before
    large: Array  # whether some value so far was above the fourth root of the greatest float
    holds: Array


def _holds_along(
    oracle: Oracle, at: Evaluation, units: Units, move: Array, powers: Array, tol: float
) -> Array:
    """Whether x + move (s^powers - 1) is feasible at each sample s, with ever greater falls of f.

    The samples end where x^2 overflows. A constant in an affine row
    may be greater still, so no such diagonal entry may decrease.
    """
    x, huge, tol = at.x, xp.finfo(at.x.dtype).max, min(100 * tol, LOOSEST)
    span = xp.maximum(xp.log(huge) / 2 - xp.log(16 * xp.max(xp.abs(x))), 1)

    straight = xp.all(powers == 1)

    def advance(walk: _PathTest) -> _PathTest:
        step = move * xp.expm1(powers * span * ((walk.samples + 1) / _SAMPLES) ** 2)
        ahead = oracle.evaluate(x + step.astype(x.dtype))
        # A row's size is here the greatest of its terms, since a sum of their squares would
        # overflow.
        rows = xp.stack([step, *(generic((3, x.size), x.dtype) * ahead.x)]).astype(x.dtype)
        changes = oracle.linearise(ahead)[0](rows)
        terms = changes.diagonals.map(lambda c: xp.nan_to_num(xp.max(xp.abs(c[1:]), 0), posinf=0))
        terms = terms.map(xp.maximum, units.rows)
        slopes = _affine_part(oracle, changes.map(lambda c: c[0])).diagonals
        rising = largest(-g / r for g, r in zip(slopes.stacks, terms.stacks, strict=True)) <= tol
        fall = walk.objective - ahead.objective
        falling = ((fall > 0) & (fall >= walk.fall)) | (ahead.objective == -xp.inf)
        # On a curve the fastest variable sets the rows' sizes, and a relative tolerance would hide
        # a violation in the slower ones. So there the constraints must hold strictly.
        share = xp.where(straight, tol, -roundoff(x))
        padded = ahead.values.each(
            lambda cone, g, r: g + cone.from_diagonal(share * r), terms.stacks
        )
        values = terms.like(ahead.values.eq / tol * eps(x), padded)
        feasible = is_feasible(values, terms, eps(x), False)
        # Once values along the path have come near overflow, a NaN or an infinity does not count as
        # a violated constraint.
        feasible = feasible | (walk.large & ~all_finite(ahead.values))
        falling = falling | (walk.large & xp.isnan(fall))
        large = walk.large | (
            largest(map(xp.abs, (ahead.objective, *ahead.values.arrays))) > huge**0.25
        )
        return _PathTest(
            walk.samples + 1, ahead.objective, fall, large, feasible & rising & falling
        )

    start = _PathTest(xp.array(0), at.objective, 0 * at.objective, xp.array(False), xp.array(True))
    return repeat(lambda walk: walk.holds & (walk.samples < _SAMPLES), advance, start).holds


def escape(
    oracle: Oracle, at: Evaluation, origin: Array, units: Units, tol: float
) -> tuple[Array, Array]:
    """Whether f is unbounded below on a path through the far point x; and the ray, or NaN.

    The ray is x - origin. If that fails, two curves are tried, on which each variable is a power of
    s: with the exponents p that the variables' growth so far gives, rounded; and with p^2.
    """
    structure, move, whole = oracle.structure, departure(at.x, origin, units, tol), at.x - origin
    growth = xp.log1p(xp.abs(whole) / units.typical)
    powers = xp.round(growth / xp.max(growth) * _DENOMINATOR) / _DENOMINATOR
    paths = xp.stack([move, whole, whole]), xp.stack([1 + 0 * powers, powers, powers**2])
    algebraic = is_ray(oracle, at, move, tol)
    proved = algebraic & (structure.affine_constraints and structure.quadratic_objective)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index = state[0] + 1
        walk = lambda _: _holds_along(oracle, at, units, paths[0][index], paths[1][index], tol)
        # A curve whose exponents are all equal is the straight ray, which the algebraic test has
        # already refused.
        curved = xp.any((powers > 0) & (powers < 1))
        return index, when(xp.where(index == 0, algebraic, curved), walk, xp.array(False))

    first = xp.where(proved, 0, -1), proved
    index, found = repeat(lambda state: ~state[1] & (state[0] < 2), attempt, first)
    return found, select(found & (index == 0), move / xp.max(xp.abs(move)), xp.nan * move)
