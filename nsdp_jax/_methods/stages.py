"""The stages of a solve. `driver.py` has their order."""

import functools
from typing import NamedTuple

from jax import Array

from .._model.assessment import assess_matrices, is_feasible
from .._model.costs import sparsity_may_pay
from .._model.optimality import passes_second_order
from .._model.oracle import Evaluation, Oracle
from .._model.results import CODE, RUNNING
from .._model.scaling import Scales, Units, measure
from .._model.structure import Structure
from .._model.units import find_units
from .._numerics.arrays import roundoff, total
from .._numerics.backend import xp
from .._numerics.control import one_at_a_time, select, when
from . import choice, lmi, splitting
from .history import Log
from .outer.base import Warm
from .projection import shortcut
from .projection.geometry import Projected
from .restoration import Course, Methods, Path, Run, follow
from .review import Goal
from .settings import Solver
from .start import nudged
from .stopping import Best, acceptable_error, passes_first_order
from .trend import has_grown
from .warm_start import newton_steps

# A dense solve takes about this many steps, and a product for each variable makes one's Hessian.
# Matrix-free steps may spend as much before dense ones take over.
_DENSE_STEPS = 30


class Task(NamedTuple):
    """What no stage changes."""

    oracle: Oracle
    solver: Solver
    tol: float
    max_steps: Array
    units: Units
    origin: Evaluation  # the user's start

    @property
    def structure(self) -> Structure:
        return self.oracle.structure


class State(NamedTuple):
    start: Evaluation  # where the next stage begins
    warm: Warm  # and what is known there
    ceiling: Array  # see `Best.ceiling`
    best: Best
    result: Array
    log: Log
    factor: Array  # the merit's last, for a later warm start; or 0
    last: Array  # the x at which the main loop ended
    projected: Projected | None = None


def begin(
    oracle: Oracle, x0: Array, warm: Warm, solver: Solver, tol: float, max_steps: Array, log: Log
) -> tuple[Task, State]:
    """The start itself is the point to beat."""
    given, zero = oracle.at(x0), xp.zeros((), x0.dtype)
    start = nudged(oracle, given)
    units = find_units(oracle, start)
    size, shrink = units.objective, xp.minimum(xp.min(units.floor / units.typical), 1)
    scales = Scales(units.typical, units.rows, size, xp.zeros_like(x0), size, size)
    feasible = is_feasible(given.values, units.rows.map(lambda r: r * shrink), tol, True)
    violation, multipliers = xp.where(feasible, zero, xp.inf), oracle.structure.zeros()
    errors = zero + xp.inf, zero + xp.inf
    best = Best(x0, given.objective, multipliers, scales, violation, *errors, xp.array(False))
    result = xp.where(given.is_finite, RUNNING, CODE["stalled"])
    task = Task(oracle, solver, tol, max_steps, units, given)
    return task, State(start, warm, best.ceiling, best, result, log, zero, x0)


def follow_with(
    task: Task,
    state: State,
    oracle: Oracle,
    methods: Methods,
    max_products: int | None = None,
    goal: Goal | None = None,
) -> State:
    course = Course(methods, oracle, task.units, task.tol, task.max_steps, max_products, goal)
    run = xp.where(state.result == RUNNING, Run.FIRST, Run.DONE)
    first = Path(run, state.start.x, state.best, state.result, state.log, state.factor)
    end = follow(course, state.warm, state.ceiling, first)
    return state._replace(
        best=end.best, result=end.result, log=end.log, factor=end.factor, last=end.last
    )


def for_dense_steps(oracle: Oracle, x: Array) -> Oracle:
    return oracle if sparsity_may_pay(oracle.structure) else oracle.keeping_jacobian(x)


def project(task: Task, state: State) -> State:
    """Solve the problem as a projection, if it is one."""
    wanted, y = state.result == RUNNING, state.warm.multipliers.eq
    settings = task.units, task.tol, task.max_steps
    best, log, projected = shortcut.attempt(
        task.oracle, *settings, state.best, y, state.log, wanted
    )
    result = xp.where(best.certified, CODE["successful"], state.result)
    return state._replace(
        best=best, ceiling=best.ceiling, log=log, result=result, projected=projected
    )


def _steps_left(task: Task, state: State) -> Array:
    """Under `vmap` a stage runs for every member, so one that has ended gets no steps."""
    return (state.result == RUNNING) * (task.max_steps - state.log.inner_steps)


def warm_newton(task: Task, state: State) -> State:
    """Follow a warm start to the new solution, if Newton steps on the KKT conditions can."""
    oracle, warm, units, tol = (
        task.oracle.keeping_jacobian(state.start.x),
        state.warm,
        task.units,
        task.tol,
    )
    start, wanted = oracle.differentiate(state.start), warm.near & (state.result == RUNNING)
    scales = measure(oracle, start, units.floor, units.least_objective)[0]
    aim = max(tol**1.5, 4 * roundoff(start.x))
    end = newton_steps(
        oracle, start, warm.multipliers, scales, aim, wanted * _steps_left(task, state)
    )
    at, log = end.best.at, state.log.counted(inner=end.steps, eighs=2 * end.steps + 3)

    found = assess_matrices(oracle, at, end.best.multipliers, units, tol)
    certified = wanted & passes_first_order(found, state.ceiling, tol)
    certified = certified & passes_second_order(oracle, at, found.multipliers, found.scales, tol)

    def solved(state: State) -> State:
        best, result = state.best.improved(found, certified, tol), xp.array(CODE["successful"])
        log = state.log.recorded(True, oracle, lambda: at, found.multipliers)
        return state._replace(best=best, result=result, log=log)

    return when(certified, solved, state._replace(log=log))


def split(task: Task, state: State) -> State:
    """Move the start by alternating steps, if they bring it near a solution that beats it."""
    oracle, warm, tol = task.oracle, state.warm, task.tol
    counted = lambda it: state.log.counted(inner=it.steps, eighs=it.steps, products=it.products)

    def watch(it: splitting.Iterate) -> None:
        found = lambda: assess_matrices(
            oracle, oracle.at(it.best.x), it.best.multipliers, task.units, tol
        )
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

    limit = task.max_steps * ((state.result == RUNNING) & xp.logical_not(state.warm.near))
    end = lmi.follow(oracle, state.start, units, tol, limit, state.log, watch)
    found, settled = end.assessed(oracle, units, tol), ~has_grown(end.earlier, end.at.x, units)
    # A linear problem has no curvature to check.
    certified = passes_first_order(found, state.ceiling, tol) & found.absolute.feasible
    certified = certified & found.absolute.complementary & settled
    kept = (limit > 0) & (certified | (end.log.inner_steps >= task.max_steps))
    best = select(kept, state.best.improved(found, certified, tol), state.best)
    result = xp.where(kept & certified, CODE["successful"], state.result)
    near = (limit > 0) & found.relative.feasible & (found.dual_error < acceptable_error(tol))
    closer = Warm(found.multipliers, state.warm.factor, near, xp.array(False))
    start, warm = select(near, (end.at, closer), (state.start, state.warm))
    return state._replace(start=start, warm=warm, best=best, result=result, log=end.log)


def follow_path(task: Task, state: State) -> State:
    """The main loop."""
    oracle, solver, structure = task.oracle, task.solver, task.structure
    if choice.keeps_jacobian(solver, structure):
        oracle = oracle.keeping_jacobian(state.start.x)
    budget = _DENSE_STEPS * structure.size if choice.has_dense_fallback(solver, structure) else None
    return follow_with(task, state, oracle, functools.partial(choice.methods, solver), budget)


def is_open(task: Task, state: State) -> Array:
    """Whether the solve has left the question open, with steps to spare."""
    unsolved = (
        state.result == CODE[name] for name in ("acceptable", "stalled", "max_steps_reached")
    )
    return (total(unsolved) > 0) & task.origin.is_finite & (state.log.inner_steps < task.max_steps)


def follow_dense_path(task: Task, state: State) -> State:
    """The main loop again from the same start, with dense steps where matrix-free ones failed."""

    def run(task: Task, state: State) -> State:
        return follow_with(
            task, state, for_dense_steps(task.oracle, state.start.x), choice.barrier_methods
        )

    # A batch of n x n matrices would take much memory, though few members need one.
    state = state._replace(result=xp.where(is_open(task, state), RUNNING, state.result))
    return one_at_a_time(run, task, state)._replace(factor=xp.zeros_like(state.factor))
