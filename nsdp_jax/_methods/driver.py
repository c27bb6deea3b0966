"""Running the methods on a flat problem, from the start to the outcome."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.assessment import feasibility
from .._model.costs import factor_is_affordable
from .._model.program import Program
from .._model.results import CODE, RUNNING
from .._model.scaling import Scales, Units, find_units, measure
from .._numerics.arrays import all_finite, select, total
from .._numerics.linalg import is_positive_definite
from .._numerics.transforms import one_at_a_time, repeat, when
from .choice import is_default, methods, tries_projection, uses_whole_jacobian, with_fallback
from .history import Log
from .inner.dense import Dense
from .inner.matrix_free import MatrixFree
from .loop import Loop
from .outer.barrier import Barrier
from .outer.base import Warm
from .projection import shortcut
from .projection.geometry import Projected
from .settings import AugmentedLagrangian, Solver
from .splitting import alternate
from .start import nudged
from .stopping import Best
from .warm_start import newton_steps

_UNSOLVED = "acceptable", "stalled", "max_steps_reached"


class Start(NamedTuple):
    x: Array
    warm: Warm
    ceiling: Array  # see `Best.ceiling`


class Outcome(NamedTuple):
    best: Best
    result: Array
    log: Log
    penalty: Array  # for `Warm`
    units: Units
    projected: Projected | None = None


def _first_outcome(program: Program, x: Array, units: Units, tol: float, log: Log) -> Outcome:
    """The start itself, as the point to beat."""
    objective, values, zero = program.objective(x), program.constraints(x), jnp.zeros((), x.dtype)
    size = units.objective
    scales = Scales(units.typical, units.rows, size, jnp.zeros_like(x), size, size)
    rows = jax.tree.map(lambda r: r * jnp.min(units.floor / units.typical).clip(max=1), units.rows)
    violation = jnp.where(feasibility(values, rows, tol)[1], zero, jnp.inf)
    best = Best(x, objective, program.zeros(), scales, violation, zero + jnp.inf, jnp.array(False))
    usable = all_finite((x, objective, values))
    return Outcome(best, jnp.where(usable, RUNNING, CODE["nonfinite"]), log, zero, units)


def _inside(
    fences: Program, x: Array, tol: float, max_steps: Array, log: Log
) -> tuple[Array, Array, Log]:
    """x, moved strictly inside the constraints if it is not; whether it is now; and the counts."""

    def is_inside(x: Array) -> Array:
        return total(~is_positive_definite(g) for g in fences.constraints(x).psd) == 0

    def search(found: tuple[Array, Array]) -> tuple[Array, Array]:
        units, dense = find_units(fences, x), factor_is_affordable(fences)
        pair = (
            Dense(fences, True) if dense else MatrixFree(fences),
            Barrier(fences, units, tol, True, False),
        )
        first = _first_outcome(fences, x, units, tol, Log(log.counts, None, None))
        loop = Loop(fences, *pair, units, tol, max_steps, first.best.objective, is_inside)
        cold = Warm(fences.zeros(), first.penalty, False, False)
        end = loop.run(x, cold, first.best, first.penalty + jnp.inf, first.log)
        return end.problem.point.x, end.log.counts.at[0].set(0)

    x, counts = when(~is_inside(x), search, (x, log.counts))
    return x, is_inside(x), dataclasses.replace(log, counts=counts)


def _continued(
    program: Program, x: Array, warm: Warm, first: Outcome, tol: float, max_steps: Array
) -> tuple[Array, Warm, Outcome]:
    """A warm start, after Newton steps on the optimality conditions if they converge."""
    scales, aim = measure(program, x, first.units.floor, first.units.faint)[0], tol**1.5
    end = newton_steps(program, x, warm.multipliers, scales, aim, max_steps * warm.near)
    exact = warm.near & (end.error <= aim)
    x, multipliers = select(exact, (end.x, end.multipliers), (x, warm.multipliers))
    first = first._replace(log=first.log.counted(inner=end.steps, eighs=2 * end.steps + 1))
    return x, warm._replace(multipliers=multipliers, exact=exact), first


def _split(
    program: Program, x: Array, warm: Warm, first: Outcome, tol: float, max_steps: Array
) -> tuple[Array, Warm, Outcome]:
    """A start, after alternating steps if they bring it near a solution that beats it."""
    end = alternate(program, x, warm.multipliers, first.units, tol**1.5, max_steps)
    found = end.best
    near = (found.error < tol**0.25) & (program.objective(found.x) <= first.best.ceiling)
    closer = Warm(found.multipliers, warm.penalty, near, found.error <= tol**1.5)
    log = first.log.counted(inner=end.steps, eighs=end.steps, products=end.products)
    return *select(near, (found.x, closer), (x, warm)), first._replace(log=log)


def _approach(solver: Solver, loop: Loop, warm: Warm) -> Callable[..., Any] | None:
    """A quicker way than the loop's to come near a solution, if the problem has one."""
    program = loop.program
    if isinstance(loop.outer, Barrier):
        newton = uses_whole_jacobian(solver, program) and not any(program.structure.interior)
        return _continued if newton and warm.near is not False else None
    has_matrix = any(stack.shape[-1] > 1 for stack in program.shapes.psd)
    return _split if is_default(solver) and has_matrix and not program.linear else None


def _iterated(loop: Loop, solver: Solver, start: Start, first: Outcome) -> Outcome:
    """A solve that stalls after it has seen a feasible point starts once more from there."""
    x, warm, ceiling = start
    retry = Warm(loop.program.zeros(), jnp.zeros_like(warm.penalty), True, False)

    def unfinished(state: tuple[Outcome, Array]) -> Array:
        outcome, attempts = state
        lost = (outcome.result == CODE["stalled"]) & (outcome.best.violation == 0) & (attempts == 1)
        return (outcome.result == RUNNING) | (lost & isinstance(solver, AugmentedLagrangian))

    def attempt(state: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        outcome, attempts = state
        origin, known = select(attempts > 0, (outcome.best.x, retry), (x, warm))
        end = loop.run(origin, known, outcome.best, ceiling, outcome.log)
        found = Outcome(end.monitor.best, end.result, end.log, end.problem.weights.mu, loop.units)
        return found, attempts + 1

    return repeat(unfinished, attempt, (first, jnp.array(0)))[0]


def _recovered(dense: Loop, solver: Solver, start: Start, first: Outcome) -> Outcome:
    """The `dense` loop's outcome, from the same start, if the first loop left the question open."""
    unsolved = total(first.result == CODE[name] for name in _UNSOLVED) > 0
    again = unsolved & (first.log.inner_steps < dense.max_steps)
    first = first._replace(result=jnp.where(again, RUNNING, first.result))
    # A batch of n x n matrices would take memory even if no member came to need them.
    outcome = one_at_a_time(_iterated, dense, solver, start, first)
    return outcome._replace(penalty=jnp.where(again, 0, outcome.penalty))


def minimise(
    program: Program, x0: Array, solver: Solver, tol: float, max_steps: Array, warm: Warm, log: Log
) -> Outcome:
    inside, fenced = jnp.array(True), any(program.structure.interior)
    if fenced:
        x0, inside, log = _inside(program.fences(), x0, tol, max_steps, log)
    x = nudged(program, x0)
    units = find_units(program, x)
    first = _first_outcome(program, x0, units, tol, log)
    late = log.inner_steps >= max_steps
    outside = jnp.where(late, CODE["max_steps_reached"], CODE["locally_infeasible"])
    first = first._replace(result=jnp.where(inside, first.result, outside))
    inner, outer = methods(solver, program, units, tol)
    loop, projected = Loop(program, inner, outer, units, tol, max_steps, first.best.objective), None

    if tries_projection(solver, program):
        usable = first.result == RUNNING
        best, log, projected = shortcut.attempt(loop, first.best, warm.multipliers.eq, log, usable)
        result = jnp.where(best.certified, CODE["successful"], first.result)
        first = first._replace(best=best, log=log, result=result)
    if approach := _approach(solver, loop, warm):
        # Under `vmap` the branch runs regardless, so a member that has ended gets no steps.
        running = first.result == RUNNING
        closer = lambda s: approach(program, *s, tol, running * (max_steps - log.inner_steps))
        x, warm, first = when(running, closer, (x, warm, first))
    start, (loop, fallback) = Start(x, warm, first.best.ceiling), with_fallback(solver, loop)
    outcome = _iterated(loop, solver, start, first)
    if fallback is not None:
        outcome = _recovered(fallback, solver, start, outcome)
    best = outcome.best
    outcome.log.show(jnp.array(True), last=True, objective=best.objective, violation=best.violation)
    return outcome._replace(projected=projected)
