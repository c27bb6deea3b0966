"""The stages of a solve. `driver.py` has their order."""

import functools
from collections.abc import Callable

from jax import Array

from .._judge.first_order import Assessment, Multipliers, acceptable_error, assess
from .._linear.forms import name_of_form
from .._model.oracle import Oracle
from .._model.scaling import measure
from .._numerics.arrays import roundoff
from .._numerics.backend import xp
from .._numerics.control import one_at_a_time, select
from . import choice, splitting
from .conic.stage import solve_conic
from .outer.base import WarmStart
from .projection import shortcut
from .restoration import Methods, RunKind, RunSettings, RunState, follow
from .review import Goal
from .state import StageState, Task
from .stopping import RUNNING
from .warm_start import newton_steps

# A solve with dense steps takes about this many steps, and each forms its Hessian from n products.
# So matrix-free steps get this many times n products before dense ones take over.
_DENSE_STEPS = 30
# The most steps of restoration after phase one has failed.
_LAST_RESTORATION_STEPS = 200


def follow_with(
    task: Task,
    state: StageState,
    oracle: Oracle,
    methods: Methods,
    max_products: int | None = None,
    goal: Goal | None = None,
) -> StageState:
    last_try = xp.where(
        state.infeasible, state.log.inner_steps + _LAST_RESTORATION_STEPS, task.max_steps
    )
    limits = task.max_steps, xp.minimum(last_try, task.max_steps), max_products
    course = RunSettings(methods, oracle, state.units, task.tol, *limits, goal)
    run = xp.where(
        state.claim == RUNNING,
        xp.where(state.infeasible, RunKind.RESTORE, RunKind.FIRST),
        RunKind.DONE,
    )
    first = RunState(run, state.start.x, state.best, state.claim, state.log, state.factor)
    end = follow(course, state.warm, state.ceiling, first)
    return state._replace(
        best=end.best,
        claim=end.claim,
        log=end.log,
        factor=end.factor,
        last=end.last,
        runs=state.runs + 1,
        infeasible=state.infeasible & (end.best.violation > 0),
    )


def project(task: Task, state: StageState) -> StageState:
    """Solve the problem as a projection, if it is one."""
    wanted, y = state.claim == RUNNING, state.warm.multipliers.eq
    settings = task.units, task.tol, task.max_steps
    at, multipliers, log, projected = shortcut.attempt(
        task.oracle, *settings, state.best, y, state.log, wanted
    )
    log = log.noting("projection", ran=log.outer_steps > state.log.outer_steps)
    return state._replace(log=log, projected=projected).proposing(projected.solved, at, multipliers)


def _steps_left(task: Task, state: StageState) -> Array:
    """The steps that remain; or 0 if the solve has ended, since under `vmap` a stage runs for every
    member."""
    return (state.claim == RUNNING) * (task.max_steps - state.log.inner_steps)


def warm_newton(task: Task, state: StageState) -> StageState:
    """Follow a warm start to the new solution, if Newton steps on the KKT conditions can."""
    oracle = task.oracle.keeping_jacobian(state.start.x)
    warm = state.warm
    units = task.units
    tol = task.tol
    start, wanted = oracle.differentiate(state.start), warm.near & (state.claim == RUNNING)
    scales = measure(oracle, start, units.floor, units.least_objective)[0]
    aim = max(tol**1.5, 4 * roundoff(start.x))
    end = newton_steps(
        oracle, start, warm.multipliers, scales, aim, wanted * _steps_left(task, state), tol
    )
    at, log = end.best.at, state.log.counted(inner=end.steps, eighs=end.steps + 2)
    log = log.noting("warm", "sparse" if task.structure.sparse else "dense", wanted)

    converged = wanted & (end.best.error < acceptable_error(tol))
    multipliers = Multipliers.of(end.best.multipliers, scales.rows)
    log = log.recorded(converged, oracle, lambda: at, multipliers.matrices)
    return state._replace(log=log).proposing(converged, at, multipliers)


def split(task: Task, state: StageState) -> StageState:
    """Replace the start by the result of ADMM, if that is near a solution and no worse than a
    feasible start."""
    oracle, warm, tol = task.oracle, state.warm, task.tol
    counted = lambda it: state.log.counted(inner=it.steps, eighs=it.steps, products=it.products)

    def watch(it: splitting.AdmmIterate) -> None:
        def found() -> Assessment:
            multipliers = Multipliers.of(it.best.multipliers, task.units.rows)
            return assess(oracle, oracle.at(it.best.x), multipliers, task.units, tol)

        counted(it).checkpoint(lambda: state.best.improved(found(), xp.array(False), tol))

    limits = task.units, tol**1.5, _steps_left(task, state)
    end = splitting.alternate(oracle, state.start, warm.multipliers, *limits, watch)
    reached, (_, multipliers, error) = oracle.at(end.best.x), end.best
    near = (error < tol**0.25) & (reached.objective <= state.ceiling)
    closer = WarmStart(multipliers, warm.factor, near, error <= tol**1.5)
    start, warm = select(near, (reached, closer), (state.start, warm))
    return state._replace(
        start=start, warm=warm, log=counted(end).noting("splitting", ran=end.steps > 0)
    )


def follow_central_path(task: Task, state: StageState) -> StageState:
    if choice.has_dense_fallback(task.solver, task.structure):
        return _as_fallback(solve_conic, task, state)
    return solve_conic(task, state)


def _as_fallback(
    run: Callable[[Task, StageState], StageState], task: Task, state: StageState
) -> StageState:
    """Run a stage for one member of a batch at a time, so that only one n x n matrix is held."""
    return one_at_a_time(run, task, state)._replace(factor=xp.zeros_like(state.factor))


def follow_path(task: Task, state: StageState) -> StageState:
    """Run the main loop, with the inner and the outer method that `choice.methods` gives."""
    oracle, solver, structure = task.oracle, task.solver, task.structure
    if choice.keeps_jacobian(solver, structure):
        oracle = oracle.keeping_jacobian(state.start.x)
    budget = _DENSE_STEPS * structure.size if choice.has_dense_fallback(solver, structure) else None
    state = state._replace(log=state.log.noting(*choice.names_of_methods(solver, oracle)))
    return follow_with(task, state, oracle, functools.partial(choice.methods, solver), budget)


def follow_dense_path(task: Task, state: StageState) -> StageState:
    """The main loop again from the same start, with dense steps where matrix-free ones failed."""

    def run(task: Task, state: StageState) -> StageState:
        oracle = choice.for_dense_steps(task.oracle, state.start.x)
        state = state._replace(log=state.log.noting("barrier", name_of_form(oracle)))
        return follow_with(task, state, oracle, choice.barrier_methods)

    return _as_fallback(run, task, state)
