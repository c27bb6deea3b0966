"""The tests for `locally_infeasible`, with c the constraints, m their multipliers and J = c'."""

from jax import Array

from .._model.cones import Cones, inner_product
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Units, entry_sizes
from .._numerics.arrays import roundoff
from .._numerics.backend import xp
from .._numerics.control import repeat, select
from .._numerics.probes import generic
from .first_order import Assessment

# A certificate must hold to this accuracy, even if `tol` is looser.
LOOSEST = 1e-3
# The search for a point with a smaller violation goes these distances, in units of the variables'
# sizes, and tries this many sign patterns at each.
_RADII, _PATTERNS = (0.03, 0.3, 1.0), 8


def shows_conflict(found: Assessment, units: Units, tol: float) -> Array:
    """Farkas's test:

        -<c, m> > tol <rows, |m|>   and   sum_j |(J' m)_j| sizes_j <= tol (-<c, m>).

    Then x is a stationary point of the weighted violation -<c, m>, and that is no rounding error.
    If c is affine, no feasible point lies within sizes / tol of x.
    """
    tol, conflict = min(tol, LOOSEST), found.conflict
    sizes = xp.maximum(xp.abs(found.x), units.extent)
    balanced = xp.sum(xp.abs(conflict.slope) * sizes) <= tol * conflict.violation
    return balanced & (conflict.violation > max(tol, roundoff(sizes)) * conflict.terms)


def shows_conflict_in_the_limit(found: Assessment, units: Units, tol: float) -> Array:
    """Farkas's test with the violation taken at x = 0, for affine constraints whose violation tends
    to 0 as x goes to infinity."""
    conflict = found.conflict
    at_origin = conflict.violation + conflict.slope @ found.x
    balanced = xp.sum(xp.abs(conflict.slope) * units.extent) < min(tol, LOOSEST) * at_origin
    return balanced & (at_origin > roundoff(at_origin) * conflict.terms)


def less_violated_point(
    oracle: Oracle, at: Evaluation, found: Assessment, flat: Array, tol: float
) -> tuple[Array, Array]:
    """Whether a point nearby lowers -<c, m> and raises no constraint's violation; and that point.

    Derivatives of second order do not tell a minimum from the maximum of 1 - x^4. So points are
    tried along the direction `flat` of least curvature, with several patterns of signs.
    """
    x, t, sizes = at.x, found.scales.variables, entry_sizes(found.scales.rows)
    signs = xp.sign(generic((_PATTERNS // 2 - 1, x.size), x.dtype))
    signs = xp.concatenate([xp.ones_like(signs[:1]), signs])
    directions = xp.concatenate([signs, -signs]) * flat / xp.max(xp.abs(flat) / t)

    def violations(values: Cones) -> Array:
        scaled = values.map(xp.divide, sizes)
        least = scaled.each(lambda cone, g: xp.maximum(-cone.eigh(g)[0][:, 0], 0))
        return xp.concatenate([xp.abs(scaled.eq), *least])

    most = violations(at.values) + tol
    enough = (1 - min(tol, LOOSEST) ** 0.5) * found.conflict.violation

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count = state[0]
        trial = x + xp.asarray(_RADII, x.dtype)[count // _PATTERNS] * directions[count % _PATTERNS]
        values = oracle.functions.constraints(trial)
        lower = -inner_product(values, found.multipliers) < enough
        better = lower & xp.all(violations(values) <= most)
        return count + 1, better, select(better, trial, x)

    unfinished = lambda state: ~state[1] & (state[0] < len(_RADII) * _PATTERNS)
    return repeat(unfinished, attempt, (xp.array(0), xp.array(False), x))[1:]
