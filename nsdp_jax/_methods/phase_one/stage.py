"""Phase one as a stage of a solve."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._judge.first_order import Assessment
from ..._judge.verdict import Claim
from ..._model.cones import Cones
from ..._model.costs import factor_is_affordable
from ..._model.oracle import Evaluation, Oracle
from ..._model.scaling import Units, measure
from ..._numerics.arrays import diagonal, eps, largest, with_row
from ..._numerics.backend import xp
from ..._numerics.control import repeat, select, when
from .. import choice
from ..history import Log
from ..loop import MainLoop
from ..names import SCALES
from ..outer.base import WarmStart
from ..state import StageState, Task
from ..stopping import RUNNING, BestPoint
from .metric import Candidate, candidates, find_metric, is_definite, shifted_arrays
from .program import Shift, floored_arrays, shifted_program

# The most steps of phase one from each scale of the start.
_MOST_STEPS = 100
# Each Lyapunov matrix, and each affine matrix that is definite at the start, stays above this
# fraction of its first value.
_FLOOR = 0.01
# In phase one, the other constraints count as met at this relative violation, and t counts as 0 at
# this fraction of its first value.
_NEARLY = 1e-4


class _ScaleSearch(NamedTuple):
    tries: Array
    x: Array  # the x that is nearest to feasible so far
    shortfall: Array  # t over the first t, or the other constraints' violation if that is more
    log: Log


def _holds(values: Cones, shifted: tuple[np.ndarray, ...]) -> Array:
    """Whether the matrices for which `shifted` is true are strictly inside their cones."""
    inside = values.each(lambda cone, g, on: not on.any() or cone.is_interior(g[on[:, 0]]), shifted)
    return xp.all(xp.asarray(inside))


def is_needed(task: Task, state: StageState) -> Array | bool:
    if not choice.may_need_phase_one(task.solver, task.structure):
        return False
    matrices = task.structure.layout.by_matrix(shifted_arrays(task.structure))
    outside = (task.first.violation > 0) & ~_holds(state.start.values, matrices)
    return outside & (state.claim == RUNNING) & xp.logical_not(state.warm.near)


def _units_at(oracle: Oracle, at: Evaluation, units: Units) -> Units:
    typical = xp.maximum(units.typical, xp.abs(at.x))
    scales = measure(oracle, at, typical, units.least_objective)[0]
    return units._replace(typical=typical, rows=scales.rows, objective=scales.objective)


def _lifted(oracle: Oracle, x: Array, units: Units) -> Array:
    """x, with a multiple of I for each `Symmetric` variable that is 0, if that raises the diagonal
    of some affine matrix and lowers none."""
    structure = oracle.structure
    affine = lambda x: list(
        itertools.compress(oracle.functions.arrays(x), floored_arrays(structure))
    )
    for c in candidates(structure):

        def lift(x: Array, c: Candidate = c) -> Array:
            identities = c.packed(
                np.broadcast_to(np.eye(c.order), (1, c.count, c.order, c.order)), x
            )[0]
            raised = x + identities * (identities @ units.typical) / xp.sum(identities)
            changes = [
                diagonal(xp.real(a - b)) for a, b in zip(affine(raised), affine(x), strict=True)
            ]
            return select(
                (largest(changes) > 0) & (largest(map(xp.negative, changes)) == 0), raised, x
            )

        x = when(~xp.any(c.of(x) != 0), lift, x)
    return x


def _held(x: Array, chosen: list[Candidate], used: list[Array]) -> Array:
    """Which entries of x belong to the variables in the metric M."""
    held = xp.zeros(x.shape, bool)
    for c, on in zip(chosen, used, strict=True):
        own = xp.repeat(on, c.leaf.size // c.count)
        held = held | xp.pad(own, (c.start, x.size - c.start - c.leaf.size))
    return held


def _balancing_scale(shift_at: Callable[[Array], Array], wanted: Array, like: Array) -> Array:
    """The power of 10 by which P must grow to outweigh G's constant terms. Up to there, each
    tenfold growth lowers the first t at least fourfold.
    """

    def grow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scale, shift, _ = state
        following = shift_at(10 * scale)
        return select(
            4 * following <= shift, (10 * scale, following, wanted), (scale, shift, ~wanted)
        )

    one = xp.ones((), like.dtype)
    return repeat(lambda state: state[2], grow, (one / 10, xp.inf * one, wanted))[0].clip(1)


def _first_shift(oracle: Oracle, x: Array, tol: float) -> Array:
    """A t at which every shifted matrix is well inside its cone."""
    shifted = oracle.structure.layout.by_matrix(shifted_arrays(oracle.structure))
    outside = lambda t: (
        ~_holds(oracle.functions.constraints(xp.append(x, t)), shifted) & (t < 1 / eps(t))
    )
    return 2 * repeat(outside, lambda t: 2 * t, xp.full((), tol / _NEARLY / 100, x.dtype))


def _has_entered(at: Evaluation, found: Assessment) -> Array:
    return (at.x[-1] < 0) & (found.relative_violation < _NEARLY)


def _minimise_shift(
    oracle: Oracle, x: Array, units: Units, tol: float, limit: Array, log: Log
) -> tuple[Array, Array, Log]:
    """Minimise t. Gives the last x, its `_ScaleSearch.shortfall` and the log."""
    dense, t = factor_is_affordable(oracle.structure), _first_shift(oracle, x, tol)
    if dense:
        oracle = choice.for_dense_steps(oracle, xp.append(x, t))
    start, one = oracle.at(xp.append(x, t)), xp.ones((), x.dtype)
    extended = units._replace(
        typical=xp.append(units.typical, t),
        natural=xp.append(units.natural, one),
        extent=xp.append(units.extent, one),
    )
    units = _units_at(oracle, start, extended.without_objective())
    inner, outer = choice.barrier_methods(oracle, units, tol, start, xp.inf * one, dense=dense)
    arrived = lambda point: (point.at.x[-1] < 0) & (point.violation(units.rows.eq) < _NEARLY / 2)
    loop = MainLoop(
        oracle, inner, outer, units, tol, limit, start, None, xp.array(True), _has_entered, arrived
    )
    best = BestPoint.at_start(start, units, xp.inf * one)
    end = loop.run(WarmStart.cold(oracle.structure), best, xp.inf * one, log, xp.array(RUNNING))
    point = end.subproblem.point
    violation = xp.where(end.claim == Claim.MINIMUM, -xp.inf, point.violation(units.rows.eq))
    return point.at.x[:-1], xp.maximum(point.at.x[-1] / t, violation), end.log


def find_feasible_point(task: Task, state: StageState) -> StageState:
    """Move the start to the feasible point that phase one finds. If there is none, the main loop
    begins with restoration, from the least violated point. But if t came close to 0, the
    constraints may just have no interior, and the start is kept."""
    oracle, structure, units = task.oracle, task.structure, state.units
    x0 = _lifted(oracle, state.start.x, units)
    chosen, (metric, used) = candidates(structure), find_metric(oracle, x0, units)

    def floor(array: Array) -> Array:
        stack = array.reshape(-1, *array.shape[-2:])
        return xp.where(is_definite(stack)[:, None, None], _FLOOR * stack, 0).reshape(array.shape)

    def problem_from(x: Array) -> Oracle:
        arrays = itertools.compress(oracle.functions.arrays(x), floored_arrays(structure))
        shift = Shift(metric, used, [_FLOOR * c.of(x) for c in chosen], list(map(floor, arrays)))
        return Oracle(oracle.functions.derived(functools.partial(shifted_program, shift=shift)))

    held = _held(x0, chosen, used)
    shift_at = functools.partial(_first_shift, problem_from(x0), tol=task.tol)
    balance = _balancing_scale(
        lambda scale: shift_at(xp.where(held, scale * x0, x0)), xp.any(held), x0
    )

    def attempt(search: _ScaleSearch) -> _ScaleSearch:
        factors = xp.where(
            held | ~xp.any(held), balance * xp.asarray(SCALES, x0.dtype)[search.tries], 1
        )
        inside = oracle.is_in_domain(oracle.functions.constraints(factors * x0))
        factors = xp.where(inside, factors, 1)
        x, shifted = factors * x0, problem_from(factors * x0)
        own = units._replace(typical=factors * units.typical, natural=factors * units.natural)
        limit = xp.minimum(task.max_steps, search.log.inner_steps + _MOST_STEPS)
        x, shortfall, log = _minimise_shift(shifted, x, own, task.tol, limit, search.log)
        nearest = select(shortfall < search.shortfall, (x, shortfall), search[1:3])
        return _ScaleSearch(search.tries + 1, *nearest, log)

    def unfinished(search: _ScaleSearch) -> Array:
        in_time = (search.log.inner_steps < task.max_steps) & (state.claim == RUNNING)
        return in_time & (search.tries < len(SCALES)) & (search.shortfall > _NEARLY)

    first = _ScaleSearch(xp.array(0), x0, xp.full((), xp.inf, x0.dtype), state.log.bare())
    end = repeat(unfinished, attempt, first)
    counts = with_row(end.log.counts, 0, state.log.outer_steps)
    log = (
        state.log._replace(counts=counts).noting("phase one").noting("rescaled", ran=end.tries > 1)
    )
    start, failed = oracle.at(end.x), end.shortfall > _NEARLY
    moved = lambda state: state._replace(start=start, units=_units_at(oracle, start, units))
    state = when(((end.shortfall < 0) | failed) & start.is_finite, moved, state)
    return state._replace(log=log, infeasible=failed)
