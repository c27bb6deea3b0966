"""Submitting a method's proposal to the judge, and starting again from a point that it refuses.

A run measures everything in the sizes of its start. They are too small once x has gone far, and the
size of f is too large in a stiff valley. The next run takes the sizes that the judge found.
"""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from .._judge.first_order import acceptable_error
from .._judge.results import CODE, has_answer
from .._judge.second_order import Algebra, ShiftedSolution, Solve
from .._judge.verdict import Case, Claim, Proposal, Verdict, decide
from .._linear import shifted
from .._model.cones import Cones
from .._model.oracle import Evaluation
from .._model.scaling import Units
from .._numerics.arrays import norm
from .._numerics.backend import xp
from .._numerics.control import one_at_a_time, select, when
from . import choice
from .settings import TrustRegion
from .state import Judged, StageState, Task
from .stopping import RUNNING, BestPoint

# The most runs of the main loop.
_MOST_RUNS = 5
# Conjugate gradients end after n products in exact arithmetic, and here get this many times n. If a
# Cholesky factor can follow, they get only `_QUICK_PRODUCTS` in all.
_PRODUCTS_PER_VARIABLE, _QUICK_PRODUCTS = 20, 100
# Up to this many variables, a Cholesky factor is as quick as conjugate gradients.
_SMALL = 50
# A stalled run is repeated if the size of f that `_judge` finds is below this fraction of the size
# that the run used.
_OVERESTIMATE = 1e-3
# A stalled run is also repeated if f has fallen by this many times the size that the run used.
_FALLEN = 10.0


def _algebra(task: Task) -> Algebra | None:
    solver, structure = task.solver, task.structure
    if not isinstance(solver.inner, TrustRegion):
        return None

    def using(way: Callable[..., shifted.Solved], batched: bool = True) -> Solve:
        def solve(
            at: Evaluation, multipliers: Cones, weight: Array, *system: Any
        ) -> ShiftedSolution:
            operands = task.oracle._replace(objective_weight=weight), at, multipliers, *system
            return ShiftedSolution(*(way(*operands) if batched else one_at_a_time(way, *operands)))

        return solve

    products = lambda limit: using(functools.partial(shifted.by_conjugate_gradients, limit=limit))
    if structure.sparse:
        return Algebra(None, using(shifted.by_sparse_factor))
    dense = choice.takes_dense_steps(solver, structure)
    if dense or choice.has_dense_fallback(solver, structure):
        quick = structure.size > _SMALL and structure.affine_constraints
        return Algebra(
            products(_QUICK_PRODUCTS) if quick else None, using(shifted.by_cholesky, dense)
        )
    return Algebra(*[products(_PRODUCTS_PER_VARIABLE * structure.size)] * 2)


def verdict_on(task: Task, state: StageState, explains: bool = True) -> Verdict:
    oracle = task.oracle._replace(functions=task.oracle.functions.direct())
    case = Case(oracle, task.origin, task.first.ceiling, task.units, task.tol)
    proposal = Proposal(state.claim, state.best.x, state.best.multipliers, state.last)
    return decide(case, proposal, _algebra(task), explains)


def as_judged(verdict: Verdict) -> Judged:
    best = BestPoint.of(verdict.found, xp.array(False))
    return Judged(best, verdict.result, verdict.ray, verdict.nonfinite)


def recorded(task: Task, state: StageState, verdict: Verdict) -> Judged:
    """The verdict to return: the new one, unless an earlier point was `acceptable` and the new
    point is not lower."""
    earlier, result = state.judged, verdict.result
    own = BestPoint.of(verdict.found, xp.array(False))
    about_point = has_answer(result) | (result == CODE["locally_infeasible"])
    best = select(about_point, own, earlier.best.improved(verdict.found, own.certified, task.tol))
    # The stored start has no multipliers or sizes. So if the proposed point is the start, the
    # proposal replaces it.
    best = select(xp.all(best.x == own.x), own, best)
    new = Judged(best, result, verdict.ray, verdict.nonfinite)
    margin = acceptable_error(task.tol) * verdict.value
    lower = verdict.found.feasible & (own.objective < earlier.best.objective - margin)
    kept = (earlier.result == CODE["acceptable"]) & (result != CODE["successful"])
    return select(kept & ~(lower | about_point), earlier, new)


def _renewed(units: Units, verdict: Verdict, at: Evaluation, far: Array) -> Units:
    scales, natural = verdict.found.scales, verdict.units.natural
    typical = xp.where(natural < units.natural, xp.minimum(units.typical, natural), units.typical)
    typical = xp.maximum(typical, xp.abs(at.x))
    most = xp.where(far | ~verdict.found.feasible, xp.inf, verdict.value)
    size = xp.minimum(xp.maximum(scales.objective, norm(at.gradient * typical)), most)
    return Units(typical, natural, scales.rows, size, units.least_objective, most, units.extent)


def after(task: Task, state: StageState, verdict: Verdict) -> StageState:
    """The state with the verdict recorded, and with the claim `RUNNING` if there is more to try."""
    result, claim, found = verdict.result, state.claim, verdict.found
    judged = recorded(task, state, verdict)
    undecided = (result == CODE["acceptable"]) | (result == CODE["stalled"])
    in_time = (state.log.inner_steps < task.max_steps) & task.origin.is_finite

    # After a refused projection or warm start, and after matrix-free steps that fail, the next
    # stage begins from the same start.
    next_stage = (state.runs == 0) & (result != CODE["successful"]) & task.origin.is_finite
    if choice.has_dense_fallback(task.solver, task.structure):
        unsolved = undecided | (result == CODE["max_steps_reached"])
        next_stage = next_stage | ((state.runs == 1) & unsolved & in_time)

    refuted = xp.any(xp.abs(verdict.better - found.x) > 0)
    fallen = state.start.objective - found.objective > _FALLEN * state.units.objective
    far = found.feasible & fallen & ~has_answer(result)
    refused = (claim == Claim.MINIMUM) | ((claim == Claim.APPROXIMATION) & ~has_answer(result))
    stiff = found.feasible & (verdict.value < _OVERESTIMATE * state.best.scales.value)
    # A run that already used the sizes from `_judge` is repeated only if those sizes or f have
    # fallen again.
    changed = verdict.value < state.units.most_objective / 2
    changed = changed | (
        found.objective < state.start.objective - acceptable_error(task.tol) * verdict.value
    )
    again = refuted | far | ((refused | (stiff & ~has_answer(result))) & changed)
    again = again & undecided & in_time & (state.runs < _MOST_RUNS) & ~next_stage

    def restarted(state: StageState) -> StageState:
        slack = 10 * (found.duality_gap + acceptable_error(task.tol) * verdict.value)
        ceiling = xp.where(found.feasible, found.objective + slack, xp.inf)
        start = task.oracle.at(verdict.better)
        return state._replace(
            start=start,
            warm=state.warm if state.warm.near is False else state.warm.only_if(xp.array(False)),
            ceiling=xp.minimum(
                xp.where(refuted & found.feasible, start.objective, ceiling), task.first.ceiling
            ),
            units=_renewed(task.units, verdict, start, far | refuted),
        )

    state = when(again, restarted, state)
    return state._replace(
        judged=judged,
        best=select(again, task.first._replace(scales=found.scales), judged.best),
        claim=xp.where(again | next_stage, RUNNING, claim),
    )
