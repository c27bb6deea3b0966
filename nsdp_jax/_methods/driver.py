"""A solve as a list of stages. Each runs if it applies and no earlier one has ended the solve."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._model.assessment import is_feasible
from .._model.evidence import Nonfinite, direction_of, keeps_falling
from .._model.oracle import Functions, Oracle
from .._model.results import CODE, RUNNING
from .._model.scaling import Units, sizes_along
from .._numerics.backend import xp
from .._numerics.control import first_true, select, when_any
from . import choice, fences, stages
from .history import Log
from .outer.base import Warm
from .projection.geometry import Projected
from .settings import Solver
from .stages import State, Task
from .stopping import Best
from .trend import has_diverged


class Outcome(NamedTuple):
    best: Best
    result: Array
    log: Log
    factor: Array  # for `Warm`
    units: Units
    projected: Projected | None
    ray: Array  # NaN unless the result is `unbounded`
    nonfinite: Nonfinite


class Stage(NamedTuple):
    applies: Callable[[Task, State], Array | bool]  # a Python bool is decided before compiling
    run: Callable[[Task, State], State]

    def applied(self, task: Task, state: State) -> State:
        state.log.checkpoint(lambda: state.best)
        return when_any(self.applies(task, state), lambda state: self.run(task, state), state)


def _if_running(suits: Callable[..., bool]) -> Callable[[Task, State], Array | bool]:
    return lambda task, state: suits(task.solver, task.structure) and state.result == RUNNING


def _is_warm(task: Task, state: State) -> Array | bool:
    if state.warm.near is False or not choice.tries_warm_newton(task.solver, task.structure):
        return False
    return state.warm.near & (state.result == RUNNING)


def _is_unsolved(task: Task, state: State) -> Array | bool:
    return choice.has_dense_fallback(task.solver, task.structure) and stages.is_open(task, state)


STAGES = (
    Stage(lambda task, _: choice.tries_projection(task.solver, task.structure), stages.project),
    Stage(_is_warm, stages.warm_newton),
    Stage(_if_running(choice.tries_splitting), stages.split),
    Stage(_if_running(choice.tries_cholesky_steps), stages.solve_lmi),
    Stage(_if_running(lambda *_: True), stages.follow_path),
    Stage(_is_unsolved, stages.follow_dense_path),
)


def begin(
    functions: Functions,
    x0: Array,
    warm: Warm,
    solver: Solver,
    tol: float,
    max_steps: Array,
    log: Log,
) -> tuple[Task, State]:
    """Evaluate the start, and find the units."""
    oracle, structure = Oracle(functions), functions.structure
    # A projection needs no Jacobian, so there it waits for the stages that do.
    if choice.keeps_jacobian(solver, structure) and not choice.tries_projection(solver, structure):
        oracle = oracle.keeping_jacobian(x0)
    return stages.begin(oracle, x0, warm, solver, tol, max_steps, log)


def outcome_of(task: Task, state: State) -> Outcome:
    """With the result that the last point gives evidence for, if the stages found none."""
    oracle, best, nothing = task.oracle, state.best, Nonfinite.nothing(task.oracle)

    def examine(_: tuple[Array, Nonfinite]) -> tuple[Array, Nonfinite]:
        at = oracle.at(state.last)
        nonfinite = Nonfinite.of(oracle, at)
        falling = has_diverged(at, task.origin.objective, task.units) & (best.violation == 0)
        falling = falling & keeps_falling(oracle, at, task.origin, task.units)
        feasible = is_feasible(
            at.values,
            sizes_along(oracle, at, xp.abs(at.x)).map(xp.maximum, task.units.rows),
            task.tol,
            False,
        )
        found = {CODE["unbounded"]: falling & feasible, CODE["nonfinite"]: nonfinite.any}
        return first_true(found, CODE["stalled"]), nonfinite

    result, nonfinite = when_any(state.result == CODE["stalled"], examine, (state.result, nothing))
    ray = xp.where(
        result == CODE["unbounded"],
        direction_of(state.last, task.origin.x, task.units, task.tol),
        xp.nan,
    )
    return Outcome(
        best, result, state.log, state.factor, task.units, state.projected, ray, nonfinite
    )


def minimise(
    functions: Functions,
    x0: Array,
    warm: Warm,
    solver: Solver,
    tol: float,
    max_steps: Array,
    log: Log,
) -> tuple[Oracle, Outcome]:
    entry = fences.enter(functions, x0, tol, max_steps, log)
    log = log._replace(counts=entry.counts)
    task, state = begin(functions, entry.x, warm, solver, tol, max_steps, log)
    if any(functions.structure.interior):
        best = state.best._replace(multipliers=entry.multipliers, violation=xp.inf + state.factor)
        outside = state._replace(best=best, result=entry.result)
        state = select(entry.result == RUNNING, state, outside)
    for stage in STAGES:
        state = stage.applied(task, state)
    return task.oracle, outcome_of(task, state)
