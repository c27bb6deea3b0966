"""The entry point: check the input, flatten it, run the loop, and restore the user's form."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from . import _history
from ._compile import is_plain_cpu_call, jitted
from ._inner.base import Inner
from ._inner.trust_region import TrustRegion, choose_inner
from ._linalg import numerics
from ._loop import Loop, State
from ._optimality import curvature, first_order
from ._outer.augmented_lagrangian import AugmentedLagrangian, ShiftedPenalty
from ._outer.base import Frame, Outer
from ._outer.penalty_method import Algorithm1, PenaltyMethod
from ._outer.stopping import CODE
from ._problem import Problem
from ._program import Program, prepare_args
from ._progress import Bar
from ._projection import shortcut
from ._projection.derivative import Projected
from ._projection.geometry import may_be_projection
from ._results import NAMES, RESULTS, message_of
from ._scaling import find_units
from ._sensitivity import attach
from ._solution import Residuals, Resume, Solution, SolveError
from ._variables import Variables, as_arrays, unwrap, working_dtype

Solver = AugmentedLagrangian | PenaltyMethod

_MAX_STEPS, _FIRST_ORDER_MAX_STEPS = 3_000, 50_000
# The default tolerance, and the least that rounding lets a solve reach, by bytes in a float.
_DEFAULT_TOL = {AugmentedLagrangian: {8: 1e-7, 4: 1e-4}, PenaltyMethod: {8: 5e-4, 4: 1e-2}}
_LEAST_TOL = {8: 1e-14, 4: 1e-5}
# A start with more numbers than this is not that of a tiny problem.
_FEW_NUMBERS = 50


class Options(NamedTuple):
    """Checked settings. A change in any of them compiles anew."""

    solver: Solver
    tol: float
    history_rows: int
    progress: bool


def tolerance(solver: Solver) -> float:
    width = working_dtype().itemsize
    tol = _DEFAULT_TOL[type(solver)][width] if solver.tol is None else float(solver.tol)
    if tol < (least := _LEAST_TOL[width]):
        advice = ', or call `jax.config.update("jax_enable_x64", True)` first' if width == 4 else ""
        raise ValueError(
            f"{working_dtype()} cannot reach tol={tol:g}. Use {least:g} or more{advice}."
        )
    return tol


def check_options(
    problem: Problem, solver: Solver, max_steps: int | None, history: bool, progress: bool
) -> tuple[Options, int]:
    """The options, and the step limit apart, so that a new limit compiles nothing."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a `Problem`, not {type(problem).__name__}. For a ready-made "
            "instance, write `solve(*instance)`."
        )
    if not isinstance(solver, Solver):
        raise TypeError("`solver` must be `AugmentedLagrangian()` or `PenaltyMethod()`.")
    if max_steps is None:
        max_steps = _MAX_STEPS if isinstance(solver.inner, TrustRegion) else _FIRST_ORDER_MAX_STEPS
    if int(max_steps) != max_steps or max_steps < 0:
        raise ValueError(f"`max_steps` must be a whole number, at least 0, but is {max_steps}.")
    rows = min(int(max_steps) + 1, _history.MOST_ROWS) if history else 0
    return Options(solver, tolerance(solver), rows, bool(progress)), int(max_steps)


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


def _flatten(problem: Problem, start: PyTree, args: PyTree) -> tuple[Program, Variables, PyTree]:
    variables = start.resume.variables if isinstance(start, Warm) else Variables.of(start)
    like = start.x if isinstance(start, Warm) else unwrap(start)
    with numerics():
        return Program(problem, variables, like, args), variables, like


def run(
    problem: Problem, start: PyTree, args: PyTree, options: Options, max_steps: Array
) -> Solution:
    """Trace one solve. `start` and `args` are prepared, and no error is raised on failure."""
    return _run_flat(*_flatten(problem, start, args), start, options, max_steps)


def _run_if_tiny(
    problem: Problem, start: PyTree, args: PyTree, options: Options, max_steps: Array
) -> Solution | None:
    flat = _flatten(problem, start, args)
    return _run_flat(*flat, start, options, max_steps) if flat[0].is_tiny else None


def _run_flat(
    program: Program,
    variables: Variables,
    like: PyTree,
    start: PyTree,
    options: Options,
    max_steps: Array,
) -> Solution:
    resume = start.resume if isinstance(start, Warm) else None
    with numerics():
        fixed, x0 = program.frozen(), lax.stop_gradient(variables.pack(like))
        inner, outer = _set_up(options, fixed, x0, resume)
        bar = Bar("solve", " steps") if options.progress else None
        loop = Loop(fixed, inner, outer, x0, *find_units(fixed, x0), options.tol, max_steps, bar)
        state, projected = _iterate(loop, options, resume)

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
        return Solution(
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


def raise_unless_successful(solution: Solution) -> Solution:
    """Raise now if the result is known, and when the compiled program runs if it is not."""
    (code,) = jax.tree.leaves(solution.result)
    if isinstance(code, jax.core.Tracer):
        return solution.result.error_if(solution, ~solution.success)
    # NumPy compiles nothing, but cannot see a batch that other processes share.
    codes = np.asarray(code) if code.is_fully_addressable else code
    for name in NAMES[1:]:
        member = getattr(RESULTS, name)
        if (codes == jax.tree.leaves(member)[0]).any():
            raise SolveError(
                f"{message_of(member)} Pass `throw=False` to get the solution anyway.", solution
            )
    return solution


def solve(
    problem: Problem,
    x0: PyTree,
    args: PyTree = None,
    *,
    solver: Solver = AugmentedLagrangian(),  # noqa: B008 (solvers are immutable)
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find a local minimum of `problem`, checked to second order.

    `x0` is any pytree of arrays or numbers, feasible or not, or an earlier `Solution` for a warm
    start. `args` is passed to the problem's functions; new arrays of the same shapes compile
    nothing. `max_steps` bounds the inner steps of the whole solve: 3,000 by default, or 50,000
    with an optax optimiser. With `throw`, any result but `successful` raises its message.

    The solve works under `jit` and `vmap`. Its `x`, `objective` and `multipliers` have
    derivatives with respect to `args` and closed-over values.

    ```python
    problem = nsdp.Problem(lambda x, a: x, psd=lambda x, a: jnp.array([[x, a], [a, x]]))
    slope = jax.grad(lambda a: nsdp.solve(problem, 0.0, a).x)(2.0)  # 1
    ```
    """
    options, limit = check_options(problem, solver, max_steps, history, progress)
    start = prepare_start(x0)
    inputs = problem, start, prepare_args(args), options, np.asarray(limit)
    # Only tracing can tell whether a problem is tiny. If it is not, that program is empty.
    unknowns = sum(leaf.size for leaf in jax.tree.leaves(start) if eqx.is_array(leaf))
    hopeful = is_plain_cpu_call() and unknowns <= _FEW_NUMBERS
    solution = jitted(_run_if_tiny, optimise=False)(*inputs) if hopeful else None
    if solution is None:
        solution = jitted(run)(*inputs)
    return raise_unless_successful(solution) if throw else solution
