"""A solve as a list of stages. Each runs if it applies and no earlier one has proposed a point.

Most solves of one problem use the same few *parts* of the solver, and only those need be compiled.
A part is a stage, or all that follows a first verdict other than `successful`. A set of parts is an
integer with a bit for each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .._judge.finiteness import Nonfinite
from .._judge.results import CODE
from .._judge.verdict import Claim
from .._linear.constant import keep_if_sparse
from .._model.cones import Cones
from .._model.oracle import Functions, Oracle
from .._model.scaling import Scales, Units
from .._model.structure import Structure
from .._numerics.backend import xp
from .._numerics.control import repeat, select, when_any
from . import choice, domain, retry, stages
from .history import Log
from .outer.base import WarmStart
from .phase_one import stage as phase_one
from .projection.geometry import Geometry, Nearest, Projected
from .settings import Solver
from .state import StageState, Task, begin
from .stopping import RUNNING, BestPoint

_AFTER_REFUSAL, _FIRST_STAGE = 1, 2
# The number of operations that are traced for a small problem: for its sizes and its verdict, for
# all that follows a refused verdict, and for the search of `domain.py`.
_BASE_SIZE, _REFUSAL_SIZE, _ENTRY_SIZE = 2100, 1100, 4500


class Outcome(NamedTuple):
    x: Array
    objective: Array
    multipliers: Cones
    scales: Scales
    violation: Array  # 0 if feasible
    dual_error: Array  # the greater of the relative stationarity and the relative duality gap
    result: Array
    ray: Array  # NaN unless the result is `unbounded`
    nonfinite: Nonfinite
    log: Log
    factor: Array  # the last weight of the merit, for a later warm start
    units: Units
    projected: Projected | None
    # The parts of the solver that were needed. If one was left out, no other field is valid.
    parts: Array

    @classmethod
    def blank(cls, structure: Structure, solver: Solver, history_rows: int) -> "Outcome":
        """Zeros, in the shapes that a solve gives."""
        x, s, cones = xp.zeros(structure.size), xp.zeros(()), structure.zeros()
        rows, projected = cones.diagonals, None
        if choice.tries_projection(solver, structure):
            geometry = Geometry(x, x, rows.stacks, rows.eq)
            projected = Projected(geometry, Nearest.blank(structure, x), xp.array(False))
        return cls(
            *(x, s, cones, Scales(x, rows, s, x, s, s), s, s, xp.array(0), x),
            nonfinite=Nonfinite.nothing(structure),
            log=Log.empty(structure, x, history_rows, None),
            factor=s,
            units=Units(x, x, rows, s, s, s, x),
            projected=projected,
            parts=xp.array(0),
        )


class Stage(NamedTuple):
    applies: Callable[[Task, StageState], Array | bool]  # a Python bool is decided before compiling
    run: Callable[[Task, StageState], StageState]
    repeats: bool = False  # whether the stage runs again after a proposal has been refused
    size: int = 0  # about how many operations are traced for it

    def applied(self, task: Task, state: StageState, included: bool) -> tuple[StageState, Any]:
        """The state after the stage, and whether it applies. If it applies and is not `included`,
        the solve ends."""
        state.log.checkpoint(lambda: state.best)
        applies = self.applies(task, state)
        if included:
            return when_any(applies, lambda state: self.run(task, state), state), applies
        return state._replace(claim=xp.where(applies, Claim.NOTHING, state.claim)), applies


def _if_running(suits: Callable[..., bool]) -> Callable[[Task, StageState], Array | bool]:
    return lambda task, state: suits(task.solver, task.structure) and state.claim == RUNNING


def _is_warm(task: Task, state: StageState) -> Array | bool:
    if state.warm.near is False or not choice.tries_warm_newton(task.solver, task.structure):
        return False
    return state.warm.near & (state.claim == RUNNING)


def _is_first_attempt(task: Task, state: StageState) -> Array | bool:
    """With a dense fallback, matrix-free steps have one run before any factor is formed."""
    fallback = choice.has_dense_fallback(task.solver, task.structure)
    return fallback and (state.claim == RUNNING) & (state.runs == 0)


def _takes_main_path(task: Task, state: StageState) -> Array | bool:
    solver, structure = task.solver, task.structure
    last = not (
        choice.has_dense_fallback(solver, structure) or choice.is_conic_alone(solver, structure)
    )
    return last and state.claim == RUNNING


def _takes_dense_path(task: Task, state: StageState) -> Array | bool:
    solver, structure = task.solver, task.structure
    last = choice.has_dense_fallback(solver, structure) and not choice.is_conic_alone(
        solver, structure
    )
    return last and state.claim == RUNNING


def _may_project(task: Task, _: StageState) -> bool:
    return choice.tries_projection(task.solver, task.structure)


STAGES = (
    Stage(_may_project, stages.project, size=1200),
    Stage(_is_warm, stages.warm_newton, size=1500),
    Stage(_if_running(choice.tries_splitting), stages.split, size=1200),
    Stage(phase_one.is_needed, phase_one.find_feasible_point, size=3900),
    Stage(_is_first_attempt, stages.follow_path, repeats=True, size=2500),
    Stage(_if_running(choice.tries_conic), stages.follow_central_path, repeats=True, size=3200),
    Stage(_takes_main_path, stages.follow_path, repeats=True, size=2500),
    Stage(_takes_dense_path, stages.follow_dense_path, repeats=True, size=2500),
)


def size_of(structure: Structure, parts: int) -> int:
    """About how many operations are traced for a solver with these parts."""
    own = (stage.size for index, stage in enumerate(STAGES) if parts & _FIRST_STAGE << index)
    others = _REFUSAL_SIZE * bool(parts & _AFTER_REFUSAL) + _ENTRY_SIZE * any(structure.interior)
    return _BASE_SIZE + others + sum(own)


def _staged(
    task: Task, state: StageState, needed: Array, parts: int, repeating: bool
) -> tuple[StageState, Array]:
    """Apply the stages that repeat, or the others, and add those that apply to `needed`."""
    for index, stage in enumerate(STAGES):
        if stage.repeats == repeating:
            state, applies = stage.applied(task, state, bool(parts & _FIRST_STAGE << index))
            needed = needed | applies * (_FIRST_STAGE << index)
    return state, needed


def _set_up(
    functions: Functions,
    x0: Array,
    warm: WarmStart,
    solver: Solver,
    tol: float,
    max_steps: Array,
    log: Log,
) -> tuple[Task, StageState]:
    """Make the oracle that this solver needs, and `begin` with it."""
    oracle = choice.first_oracle(solver, functions, x0)
    keep_if_sparse(oracle, x0)
    return begin(oracle, x0, warm, solver, tol, max_steps, log)


def outcome_of(task: Task, state: StageState, parts: Array) -> Outcome:
    (best, result, ray, nonfinite), projected = state.judged, state.projected
    point = best.x, best.objective, best.multipliers.matrices, best.scales
    if projected is not None:
        projected = projected._replace(solved=projected.solved & (state.runs == 0))
    elif choice.tries_projection(task.solver, task.structure):  # the solve was cut short before it
        projected = Outcome.blank(task.structure, task.solver, 0).projected
    verdict = best.violation, best.dual_error, result, ray, nonfinite
    return Outcome._make((*point, *verdict, state.log, state.factor, task.units, projected, parts))


def _stopped_at(task: Task, state: StageState, best: BestPoint) -> Outcome:
    claim = xp.where(best.certified, Claim.MINIMUM, Claim.OUT_OF_TIME)
    state = state._replace(best=best, claim=claim)
    verdict = retry.verdict_on(task, state)
    if best.certified and verdict.result != CODE["successful"]:
        return _stopped_at(task, state, best._replace(certified=xp.array(False)))
    return outcome_of(
        task, state._replace(judged=retry.recorded(task, state, verdict)), xp.array(0)
    )


def cut_short(*arguments: Any) -> tuple[Oracle, Outcome]:
    """After the clock or Ctrl-C has stopped `minimise(*arguments, parts)`: the outcome at its last
    checkpoint, or at the start if there was none."""
    task, state = _set_up(*arguments)
    conclude = state.log.observer and state.log.observer.conclude
    best, log = conclude() if conclude else (state.best, state.log)
    return task.oracle, _stopped_at(task, state._replace(log=log), best)


def minimise(
    functions: Functions,
    x0: Array,
    warm: WarmStart,
    solver: Solver,
    tol: float,
    max_steps: Array,
    log: Log,
    parts: int,
) -> tuple[Oracle, Outcome]:
    """Solve with these parts of the solver. Every bit of -1 is set, so it stands for them all."""
    entry = domain.enter(functions, x0, tol, max_steps, log)
    log = log._replace(counts=entry.log.counts, methods=entry.log.methods)
    task, state = _set_up(functions, entry.x, warm, solver, tol, max_steps, log)
    state, needed = _staged(task, state, xp.array(0), parts, repeating=False)
    retries = bool(parts & _AFTER_REFUSAL)

    def attempt(loop: tuple[Array, StageState, Array]) -> tuple[Array, StageState, Array]:
        state, needed = _staged(task, *loop[1:], parts, repeating=True)
        verdict = retry.verdict_on(task, state, explains=retries)
        refused = (verdict.result != CODE["successful"]) & (needed & ~parts == 0)
        needed = needed | refused * _AFTER_REFUSAL
        if not retries:
            return xp.array(False), state._replace(judged=retry.as_judged(verdict)), needed
        state = retry.after(task, state, verdict)
        return (state.claim == RUNNING) & (needed & ~parts == 0), state, needed

    outcome = outcome_of(
        task, *repeat(lambda loop: loop[0], attempt, (entry.inside, state, needed))[1:]
    )
    if any(functions.structure.interior):
        outside = outcome._replace(
            result=entry.result, multipliers=entry.multipliers, violation=outcome.violation + xp.inf
        )
        outcome = select(entry.inside, outcome, outside)
    return task.oracle, outcome
