"""Tracing one solve: flatten the problem, run the loop, and restore the user's form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from . import _history
from ._compile import Workload
from ._inner.base import Inner
from ._inner.trust_region import TrustRegion, choose_inner, prefers_dense
from ._linalg import numerics
from ._loop import Loop, State
from ._optimality import curvature, first_order
from ._options import Options
from ._outer.augmented_lagrangian import AugmentedLagrangian, ShiftedPenalty
from ._outer.base import Frame, Outer
from ._outer.penalty_method import Algorithm1, PenaltyMethod
from ._outer.stopping import CODE
from ._problem import Problem
from ._program import Program
from ._progress import Bar
from ._projection import shortcut
from ._projection.derivative import Projected
from ._projection.geometry import may_be_projection
from ._results import NAMES, RESULTS
from ._scaling import find_units
from ._sensitivity import attach
from ._solution import Residuals, Resume, Solution
from ._stages import end_stage
from ._variables import Variables, as_arrays, unwrap


def prepare_start(x0: PyTree) -> PyTree:
    """Make numbers arrays, and drop from an earlier solution what a warm start does not use."""
    return Warm(x0.x, x0._resume) if isinstance(x0, Solution) else as_arrays(x0)


class Warm(NamedTuple):
    x: PyTree
    resume: Resume


def _set_up(
    options: Options, program: Program, x: Array, resume: Resume | None
) -> tuple[Inner, Outer]:
    solver, tol = options.solver, options.tol
    inner = choose_inner(solver.inner, program, x, shaped=isinstance(solver, AugmentedLagrangian))
    uniform = not inner.second_order or (not inner.dense and program.affine_constraints)

    def outer(warm: Frame | None) -> Outer:
        if isinstance(solver, PenaltyMethod):
            return Algorithm1(solver, tol, inner.second_order, warm)
        return ShiftedPenalty(program, tol, uniform, inner.second_order, warm)

    cold = outer(None)
    if resume is None or (resume.layout, resume.scheme) != (program.layout, cold.scheme):
        return inner, cold
    return inner, outer(lax.stop_gradient(resume.frame))


def _iterate(loop: Loop, options: Options, resume: Resume | None) -> tuple[State, Projected | None]:
    start, solver = loop.start(options.history_rows), options.solver
    # Whoever names an inner method gets that method.
    default = isinstance(solver, AugmentedLagrangian) and solver.inner == TrustRegion()
    if not (default and may_be_projection(loop.program)):
        return loop.run(start), None
    y = loop.program.zeros().eq
    if resume is not None and resume.layout == loop.program.layout:
        y = lax.stop_gradient(resume.y)
    return shortcut.run(loop, start, y)


def _result(state: State) -> RESULTS:
    blocked = (
        (state.result == CODE["stalled"]) & state.hit_nonfinite & jnp.isfinite(state.point.merit)
    )
    code = jnp.where(blocked, CODE["nonfinite"], state.result)
    # Whatever ends the polishing, a certified point stays certified.
    stands = state.monitor.best.certified & (code != CODE["not_symmetric"])
    result: Any = RESULTS.successful
    for name in NAMES:
        result = RESULTS.where((code == CODE[name]) & ~stands, getattr(RESULTS, name), result)
    return result


def run(
    problem: Problem, start: PyTree, args: PyTree, options: Options, max_steps: Array
) -> tuple[Solution, Workload]:
    """Trace one solve. `start` and `args` are prepared."""
    variables = start.resume.variables if isinstance(start, Warm) else Variables.of(start)
    like = start.x if isinstance(start, Warm) else unwrap(start)
    resume = start.resume if isinstance(start, Warm) else None
    with numerics():
        program = Program(problem, variables, like, args)
        fixed, x0 = program.frozen(), lax.stop_gradient(variables.pack(like))
        if prefers_dense(program):
            fixed = fixed.precomputed(x0)
        inner, outer = _set_up(options, fixed, x0, resume)
        bar = Bar("solve", " steps") if options.progress else None
        loop = Loop(fixed, inner, outer, x0, *find_units(fixed, x0), options.tol, max_steps, bar)
        end_stage()
        state, projected = _iterate(loop, options, resume)
        end_stage()

        best, result, last = state.monitor.best, _result(state), state.point
        success: Any = result == RESULTS.successful
        least = jnp.full((), jnp.nan, x0.dtype)
        if inner.second_order:
            least = curvature(fixed, best.x, best.multipliers, best.scales, inner.dense)
        found = best.x, best.multipliers, best.objective, best.scales, success, projected
        x, multipliers, objective = attach(program, *found, dense=inner.dense)

        unpack, layout = (lambda x: variables.unpack(x, like)), program.layout
        by_the_loop = success if projected is None else success & ~projected.solved
        frame = Frame(state.weights.mu, last.basis, last.excess, last.multipliers.eq, by_the_loop)
        y = jnp.where(success, best.multipliers.eq, 0)
        solution = Solution(
            x=unpack(x),
            objective=objective,
            result=result,
            multipliers=layout.unflatten(multipliers, dual=True),
            constraints=layout.unflatten(program.constraints(x)),
            residuals=Residuals(*first_order(fixed, best.x, best.multipliers), least),
            stats=state.stats,
            history=state.history and _history.finish(state.history, fixed, unpack),
            curvature_checked=inner.second_order,
            _resume=Resume(variables, layout, outer.scheme, best.scales.rows, frame, y),
        )
    return solution, program.workload
