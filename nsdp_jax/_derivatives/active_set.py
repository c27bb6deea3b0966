"""The change in a solution, once Newton steps have settled which constraints are active.

A barrier method ends with a slack s and its multiplier z whose product is about `tol`. Near a kink
of the solution map both are about sqrt(tol), and it is unclear which should be 0. A derivative
taken there has a relative error of about min(s, z) / max(s, z), with each in its own units.
"""

from typing import NamedTuple

import jax
from jax import Array

from .._cones import Cone
from .._methods.warm_start import natural_residual, relative_error
from .._model.cones import Cones
from .._model.optimality import active_set
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Scales, entry_sizes
from .._model.sensitivity import ActiveSetSystem, Pair
from .._numerics.arrays import eps, largest, roundoff
from .._numerics.backend import xp
from .._numerics.control import repeat, select

_MOST_STEPS = 8
# If Newton's method fails to settle the active set, the solution is differentiated as it is,
# provided that min(slack, multiplier) / max(slack, multiplier) is below this.
_TOLERABLE = 1e-2


class _Polishing(NamedTuple):
    at: Evaluation
    multipliers: Cones
    steps: Array
    change: Pair
    done: Array


def _ambiguity(
    values: Cones, multipliers: Cones, basis: tuple[Array, ...], scales: Scales
) -> Array:
    """The greatest min(s, z) / max(s, z), in the basis of `active_set`."""

    def ratios(cone: Cone, g: Array, z: Array, t: Array, size: Array) -> Array:
        s = xp.abs(cone.coordinates(t, g))
        force = xp.abs(cone.coordinates(t, z * size * size)) / scales.objective
        return xp.minimum(s, force) / (xp.maximum(s, force) + roundoff(g))

    return largest(values.each(ratios, multipliers.stacks, basis, entry_sizes(scales.rows).stacks))


def settled_tangent(
    oracle: Oracle, at: Evaluation, multipliers: Cones, scales: Scales, dense: bool, given: Pair
) -> Pair:
    """`ActiveSetSystem.tangent`, or NaN if the active set cannot be determined.

    Each round solves one system: for a Newton step, or in the last round for the tangent.
    """
    first, clear = (at, multipliers), eps(at.x) ** 0.35
    if not oracle.structure.shapes.stacks:
        active = active_set(at.values, multipliers, scales, 0.0)
        return ActiveSetSystem(oracle, at, multipliers, scales, active, dense).tangent(*given)

    def advance(it: _Polishing) -> _Polishing:
        failed = (it.steps > _MOST_STEPS) | ~it.at.is_finite
        at, multipliers = select(failed, first, it[:2])
        active = active_set(at.values, multipliers, scales, 0.0)
        residual, duals = natural_residual(at.values, multipliers, scales, active)
        gradient = oracle.lagrangian_gradient(at, duals)
        ambiguity = _ambiguity(at.values, multipliers, active.basis, scales)
        converged = relative_error(gradient, residual, scales) <= roundoff(at.x) ** 0.75
        done = failed | xp.where(it.steps == 0, ambiguity <= clear, converged)
        system = ActiveSetSystem(
            oracle, at, select(done, multipliers, duals), scales, active, dense
        )
        change, solved = system.nearest_tangent(*select(done, given, (gradient, residual)))
        known = solved & (~failed | (ambiguity <= _TOLERABLE))
        moved = oracle.at(at.x + xp.where(done, 0, change[0])), duals.map(xp.add, change[1])
        result = jax.tree.map(lambda v: xp.where(known, v, xp.nan), change)
        return _Polishing(*moved, it.steps + 1, result, done)

    start = _Polishing(at, multipliers, xp.array(0), (at.x, multipliers), xp.array(False))
    return repeat(lambda it: ~it.done, advance, start).change
