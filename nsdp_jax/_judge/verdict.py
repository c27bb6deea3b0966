"""The status of a point that a method proposes.

A method says what it claims, and a claim is granted only if its tests hold. So a method can
withhold a status, but cannot give one.
"""

from typing import NamedTuple

from jax import Array

from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Units
from .._numerics.arrays import all_finite
from .._numerics.backend import xp
from .._numerics.control import select, when_any
from . import second_order
from .descent import lower_point
from .finiteness import Nonfinite
from .first_order import Assessment, Multipliers, acceptable_error, assess
from .infeasibility import less_violated_point, shows_conflict, shows_conflict_in_the_limit
from .results import CODE, Findings, has_answer
from .second_order import Algebra, Curvature
from .sizes import with_local_floor
from .unboundedness import escape, has_gone_far


class Claim:
    """The kind of result that a method proposes for its point."""

    NOTHING = 0  # the method stopped, and claims nothing
    MINIMUM = 1
    APPROXIMATION = 2  # near a minimum or an infimum, and the method cannot improve it
    CONFLICT = 3
    OUT_OF_STEPS = 4
    OUT_OF_TIME = 5


class Proposal(NamedTuple):
    claim: Array
    x: Array
    multipliers: Multipliers
    last: Array  # a further point: far along a ray, or where a function is not finite


class Case(NamedTuple):
    """The problem, the start and the tolerance, as the user gave them."""

    oracle: Oracle
    origin: Evaluation  # the start
    ceiling: Array  # f at the start if that is feasible, else infinity
    units: Units  # the sizes of the variables and functions at the start
    tol: float


class Verdict(NamedTuple):
    result: Array  # an index in `NAMES`
    found: Assessment
    ray: Array  # NaN unless the result is `unbounded`, along a straight line
    nonfinite: Nonfinite
    # The remaining fields are by-products of the tests, with which a method can start again.
    units: Units  # the sizes, with each variable's floor as it is at this point
    value: Array  # the size of f in the second-order tests
    better: Array  # a lower or a less violated point that refutes the claim; else x


def is_above(found: Assessment, ceiling: Array, tol: float) -> Array:
    """Whether f is higher than at a feasible start."""
    return found.objective > ceiling + 2 * tol * found.scales.value


def passes_first_order(found: Assessment, ceiling: Array, tol: float) -> Array:
    return found.symmetric & found.relative.all & ~is_above(found, ceiling, tol)


def _examine_last(case: Case, last: Array, feasible: Array) -> tuple[Array, Array, Nonfinite]:
    """Whether the problem is unbounded, the ray, and what is not finite."""
    oracle, origin, _, units, tol = case
    at, nothing = oracle.at(last), (xp.array(False), xp.nan * last)
    far = feasible & has_gone_far(oracle, at, origin, units, tol)
    found = when_any(far, lambda _: escape(oracle, at, origin.x, units, tol), nothing)
    return *found, Nonfinite.of(oracle, at)


def decide(case: Case, proposal: Proposal, algebra: Algebra | None, explains: bool) -> Verdict:
    """Test the proposal, and give its status. With no `algebra`, curvature is not checked. If
    `explains` is false, the only statuses are `successful` and `stalled`."""
    oracle, tol, claim, structure = case.oracle, case.tol, proposal.claim, case.oracle.structure
    at = oracle.at(proposal.x)
    units = with_local_floor(oracle, at, case.units, tol)
    found = assess(oracle, at, proposal.multipliers, units, tol)
    if algebra is None and not structure.affine_constraints:
        # An optax optimiser steps in the user's units, so it cannot resolve a row whose terms are
        # all far below `tol`. A point that is feasible only with the floors of the start is tested
        # with those, and is at most `acceptable`.
        coarse = assess(oracle, at, proposal.multipliers, case.units, tol)
        unresolved = coarse.feasible & ~found.relative.feasible
        units, found = select(unresolved, (case.units, coarse), (units, found))
        claim = xp.where(unresolved & (claim == Claim.MINIMUM), Claim.APPROXIMATION, claim)

    # The claim is withdrawn if a size has overflowed, since every relative test would then pass.
    claim = xp.where(all_finite(found.scales) | (claim > Claim.APPROXIMATION), claim, Claim.NOTHING)
    exact = (claim == Claim.MINIMUM) & passes_first_order(found, case.ceiling, tol)
    rough = (claim == Claim.MINIMUM) | (claim == Claim.APPROXIMATION)
    rough = rough & found.feasible & (found.loose_error <= acceptable_error(tol))
    conflict = shows_conflict(found, case.units, tol)
    if structure.affine_constraints:
        conflict = conflict | shows_conflict_in_the_limit(found, case.units, tol)
    conflict = conflict & (claim == Claim.CONFLICT)

    lower, better = lower_point(oracle, at, found, units, tol, exact | rough)
    exact, rough = exact & ~lower, rough & ~lower

    # A linear problem has no curvature, and neither has the violation of affine constraints.
    curved_conflict = conflict & (not structure.affine_constraints)
    curvature = Curvature(xp.array(True), xp.array(True), found.scales.value, at.x)
    if not structure.linear:
        wanted = exact | curved_conflict, rough
        curvature = second_order.examine(
            oracle, algebra, at, found, units, tol, wanted, curved_conflict
        )
    successful = exact & curvature.exact
    nothing = xp.array(False), xp.nan * at.x, Nonfinite.nothing(structure)
    if not explains:
        result = xp.where(successful, CODE["successful"], CODE["stalled"])
        return Verdict(result, found, *nothing[1:], units, curvature.value, better)

    if not structure.affine_constraints:
        search = lambda _: less_violated_point(oracle, at, found, curvature.flat, tol)
        refuted, better = when_any(conflict & curvature.exact, search, (xp.array(False), better))
        conflict = conflict & curvature.exact & ~refuted
    ended = (claim != Claim.OUT_OF_TIME) & ~successful & ~conflict
    feasible = found.feasible | (case.ceiling < xp.inf)
    last = lambda _: _examine_last(case, proposal.last, feasible)
    unbounded, ray, nonfinite = when_any(ended, last, nothing)
    findings = Findings(
        not_symmetric=~found.symmetric,
        successful=successful,
        unbounded=unbounded,
        locally_infeasible=conflict,
        acceptable=rough & curvature.rough,
        nonfinite=nonfinite.any & (claim != Claim.OUT_OF_STEPS),
        max_time_reached=claim == Claim.OUT_OF_TIME,
        max_steps_reached=claim == Claim.OUT_OF_STEPS,
    )
    return Verdict(findings.code, found, ray, nonfinite, units, curvature.value, better)


def audited(result: Array, holds: Array) -> Array:
    """The result, or `stalled` if it fails a builder's check on the systems that the user gave."""
    return xp.where(has_answer(result) & ~holds, CODE["stalled"], result)
