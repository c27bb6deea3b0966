"""The stages of a solve. `driver.py` has their order."""

import functools

from jax import Array

from .._judge.first_order import Assessment, Multipliers, acceptable_error, assess
from .._model.costs import sparsity_may_pay
from .._model.oracle import Oracle
from .._model.scaling import measure
from .._numerics.arrays import roundoff
from .._numerics.backend import xp
from .._numerics.control import one_at_a_time, select
from . import choice, lmi, splitting
from .outer.base import Warm
from .polishing import gap_tolerance
from .projection import shortcut
from .restoration import Course, Methods, Path, Run, follow
from .review import Goal
from .state import State, Task
from .stopping import RUNNING
from .trend import has_grown
from .warm_start import newton_steps

# A dense solve takes about this many steps, and a product for each variable makes one's Hessian.
# Matrix-free steps may spend as much before dense ones take over.
_DENSE_STEPS = 30


def follow_with(
    task: Task,
    state: State,
    oracle: Oracle,
    methods: Methods,
    max_products: int | None = None,
    goal: Goal | None = None,
) -> State:
    course = Course(methods, oracle, state.units, task.tol, task.max_steps, max_products, goal)
    run = xp.where(state.claim == RUNNING, Run.FIRST, Run.DONE)
    first = Path(run, state.start.x, state.best, state.claim, state.log, state.factor)
    end = follow(course, state.warm, state.ceiling, first)
    return state._replace(
        best=end.best,
        claim=end.claim,
        log=end.log,
        factor=end.factor,
        last=end.last,
        runs=state.runs + 1,
    )


def for_dense_steps(oracle: Oracle, x: Array) -> Oracle:
    return oracle if sparsity_may_pay(oracle.structure) else oracle.keeping_jacobian(x)


def project(task: Task, state: State) -> State:
    """Solve the problem as a projection, if it is one."""
    wanted, y = state.claim == RUNNING, state.warm.multipliers.eq
    settings = task.units, task.tol, task.max_steps
    at, multipliers, log, projected = shortcut.attempt(
        task.oracle, *settings, state.best, y, state.log, wanted
    )
    return state._replace(log=log, projected=projected).proposing(projected.solved, at, multipliers)


def _steps_left(task: Task, state: State) -> Array:
    """Under `vmap` a stage runs for every member, so one that has ended gets no steps."""
    return (state.claim == RUNNING) * (task.max_steps - state.log.inner_steps)


def warm_newton(task: Task, state: State) -> State:
    """Follow a warm start to the new solution, if Newton steps on the KKT conditions can."""
    oracle, warm, units, tol = (
        task.oracle.keeping_jacobian(state.start.x),
        state.warm,
        task.units,
        task.tol,
    )
    start, wanted = oracle.differentiate(state.start), warm.near & (state.claim == RUNNING)
    scales = measure(oracle, start, units.floor, units.least_objective)[0]
    aim = max(tol**1.5, 4 * roundoff(start.x))
    end = newton_steps(
        oracle, start, warm.multipliers, scales, aim, wanted * _steps_left(task, state), tol
    )
    at, log = end.best.at, state.log.counted(inner=end.steps, eighs=end.steps + 2)

    converged = wanted & (end.best.error < acceptable_error(tol))
    multipliers = Multipliers.of(end.best.multipliers, scales.rows)
    log = log.recorded(converged, oracle, lambda: at, multipliers.matrices)
    return state._replace(log=log).proposing(converged, at, multipliers)


def split(task: Task, state: State) -> State:
    """Move the start by alternating steps, if they bring it near a solution that beats it."""
    oracle, warm, tol = task.oracle, state.warm, task.tol
    counted = lambda it: state.log.counted(inner=it.steps, eighs=it.steps, products=it.products)

    def watch(it: splitting.Iterate) -> None:
        def found() -> Assessment:
            multipliers = Multipliers.of(it.best.multipliers, task.units.rows)
            return assess(oracle, oracle.at(it.best.x), multipliers, task.units, tol)

        counted(it).checkpoint(lambda: state.best.improved(found(), xp.array(False), tol))

    limits = task.units, tol**1.5, _steps_left(task, state)
    end = splitting.alternate(oracle, state.start, warm.multipliers, *limits, watch)
    reached, (_, multipliers, error) = oracle.at(end.best.x), end.best
    near = (error < tol**0.25) & (reached.objective <= state.ceiling)
    closer = Warm(multipliers, warm.factor, near, error <= tol**1.5)
    start, warm = select(near, (reached, closer), (state.start, warm))
    return state._replace(start=start, warm=warm, log=counted(end))


def solve_lmi(task: Task, state: State) -> State:
    """By steps that need no eigenvalues. Their answer counts only if it passes every test.

    One that comes near is the main loop's start, since that copes with worse conditioning.
    """
    oracle, units, tol = task.oracle, task.units, task.tol

    def watch(it: lmi.Iterate) -> None:
        found = lambda: it.assessed(oracle, units, tol)
        it.log.checkpoint(lambda: state.best.improved(found(), xp.array(False), tol))

    limit = task.max_steps * ((state.claim == RUNNING) & xp.logical_not(state.warm.near))
    end = lmi.follow(oracle, state.start, units, tol, limit, state.log, watch)
    found, settled = end.assessed(oracle, units, tol), ~has_grown(end.earlier, end.at.x, units)
    closed = found.duality_gap <= gap_tolerance(task.structure, found, tol)
    solved = (limit > 0) & found.relative.all & found.feasible & closed & settled
    spent = (limit > 0) & (end.log.inner_steps >= task.max_steps)
    best = select(spent, state.best.improved(found, xp.array(False), tol), state.best)
    near = (limit > 0) & found.relative.feasible & (found.dual_error < acceptable_error(tol))
    closer = Warm(found.multipliers, state.warm.factor, near, xp.array(False))
    start, warm = select(near, (end.at, closer), (state.start, state.warm))
    state = state._replace(start=start, warm=warm, best=best, log=end.log)
    return state.proposing(solved, end.at, found.factored)


def follow_path(task: Task, state: State) -> State:
    """The main loop."""
    oracle, solver, structure = task.oracle, task.solver, task.structure
    if choice.keeps_jacobian(solver, structure):
        oracle = oracle.keeping_jacobian(state.start.x)
    budget = _DENSE_STEPS * structure.size if choice.has_dense_fallback(solver, structure) else None
    return follow_with(task, state, oracle, functools.partial(choice.methods, solver), budget)


def follow_dense_path(task: Task, state: State) -> State:
    """The main loop again from the same start, with dense steps where matrix-free ones failed."""

    def run(task: Task, state: State) -> State:
        return follow_with(
            task, state, for_dense_steps(task.oracle, state.start.x), choice.barrier_methods
        )

    # A batch of n x n matrices would take much memory, though few members need one.
    return one_at_a_time(run, task, state)._replace(factor=xp.zeros_like(state.factor))
