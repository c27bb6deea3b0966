"""The entry point: check the input, flatten it, run the loop, and restore the user's form."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ._inner.base import Inner
from ._inner.trust_region import TrustRegion, choose_inner
from ._linalg import numerics
from ._loop import Loop, State
from ._optimality import curvature, first_order
from ._outer.augmented_lagrangian import AugmentedLagrangian, Multipliers
from ._outer.base import Frame, Outer
from ._outer.penalty_method import Algorithm1, PenaltyMethod
from ._outer.stopping import CODE
from ._problem import Problem
from ._program import Program, prepare_args
from ._progress import Bar
from ._results import NAMES, RESULTS
from ._scaling import find_units
from ._sensitivity import attach
from ._solution import Residuals, Resume, Solution, SolveError
from ._variables import Variables, as_arrays, unwrap, working_dtype

Solver = AugmentedLagrangian | PenaltyMethod

_MAX_STEPS, _FIRST_ORDER_MAX_STEPS = 3_000, 50_000
_HISTORY_ROWS = 200
# The default tolerance, and the least that rounding lets a solve reach, by bytes in a float.
_DEFAULT_TOL = {AugmentedLagrangian: {8: 1e-7, 4: 1e-4}, PenaltyMethod: {8: 5e-4, 4: 1e-2}}
_LEAST_TOL = {8: 1e-14, 4: 1e-5}


class Options(NamedTuple):
    """Checked settings. A change in any of them compiles anew."""

    solver: Solver
    tol: float
    max_steps: int
    history: bool
    progress: bool


def check_options(
    problem: Problem, solver: Solver, max_steps: int | None, history: bool, progress: bool
) -> Options:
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
    width = working_dtype().itemsize
    tol = _DEFAULT_TOL[type(solver)][width] if solver.tol is None else float(solver.tol)
    if tol < _LEAST_TOL[width]:
        advice = ', or call `jax.config.update("jax_enable_x64", True)` first' if width == 4 else ""
        raise ValueError(
            f"{working_dtype()} cannot reach tol={tol:g}. Use at least {_LEAST_TOL[width]:g}{advice}."
        )
    return Options(solver, tol, int(max_steps), bool(history), bool(progress))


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
        return Multipliers(program, tol, uniform, inner.second_order, warm)

    cold = outer(None)
    if resume is None or (resume.layout, resume.scheme) != (program.layout, cold.scheme):
        return inner, cold
    return inner, outer(lax.stop_gradient(resume.frame))


def _result(state: State) -> RESULTS:
    blocked = (state.result == CODE["stalled"]) & state.hit_nonfinite
    code = jnp.where(blocked, CODE["nonfinite"], state.result)
    code = jnp.where(state.monitor.best.certified & (code != CODE["not_symmetric"]), 0, code)
    result = RESULTS.successful
    for name in NAMES:
        result = RESULTS.where(code == CODE[name], getattr(RESULTS, name), result)
    return result  # type: ignore[return-value]


def run(
    problem: Problem, start: PyTree, args: PyTree, options: Options, max_steps: Array
) -> Solution:
    """Trace one solve. `start` and `args` are prepared, and no error is raised on failure."""
    with numerics():
        resume = start.resume if isinstance(start, Warm) else None
        variables = resume.variables if resume else Variables.of(start)
        like = start.x if resume else unwrap(start)
        program = Program(problem, variables, like, args)
        fixed, x0 = program.frozen(), lax.stop_gradient(variables.pack(like))
        inner, outer = _set_up(options, fixed, x0, resume)
        rows = max(1, min(options.max_steps, _HISTORY_ROWS)) if options.history else 0
        bar = Bar("solve", " steps") if options.progress else None
        state = Loop(
            fixed, inner, outer, x0, *find_units(fixed, x0), options.tol, max_steps, rows, bar
        ).run()

        best, result, last = state.monitor.best, _result(state), state.point
        success: Any = result == RESULTS.successful
        found = (
            curvature(fixed, best.x, best.multipliers, best.scales)
            if inner.second_order
            else jnp.nan
        )
        residuals = Residuals(
            *first_order(fixed, best.x, best.multipliers), jnp.asarray(found, x0.dtype)
        )
        x, multipliers, objective = attach(
            program,
            best.x,
            best.multipliers,
            best.objective,
            best.scales,
            success,
            dense=inner.dense,
        )

        layout, history = program.layout, state.history
        if history is not None:
            unpack = eqx.filter_vmap(lambda x: variables.unpack(x, like))
            unflatten = jax.vmap(lambda m: layout.unflatten(m, dual=True))
            history = eqx.tree_at(
                lambda h: (h.x, h.multipliers),
                history,
                (unpack(history.x), unflatten(history.multipliers)),
            )
        frame = Frame(state.weights.mu, last.basis, last.excess, last.multipliers.eq, success)
        return Solution(
            x=variables.unpack(x, like),
            objective=objective,
            result=result,
            multipliers=layout.unflatten(multipliers, dual=True),
            constraints=layout.unflatten(program.constraints(x)),
            residuals=residuals,
            stats=state.stats,
            history=history,
            curvature_checked=inner.second_order,
            _resume=Resume(variables, layout, outer.scheme, best.scales.rows, frame),
        )


_run = eqx.filter_jit(run)


def raise_unless_successful(solution: Solution) -> Solution:
    """Raise now if the result is known, and when the compiled program runs if it is not."""
    failed = ~solution.success
    if not isinstance(failed, jax.core.Tracer):
        for name in NAMES[1:]:
            member = getattr(RESULTS, name)
            if jnp.any(solution.result == member):
                raise SolveError(
                    f"{RESULTS[member]} Pass `throw=False` to get the solution anyway.", solution
                )
        return solution
    return solution.result.error_if(solution, failed)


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
    options = check_options(problem, solver, max_steps, history, progress)
    # Only the history's length depends on the limit, so without one a new limit compiles nothing.
    limit, options = (
        jnp.asarray(options.max_steps),
        options._replace(max_steps=min(options.max_steps, _HISTORY_ROWS) * history),
    )
    solution = _run(problem, prepare_start(x0), prepare_args(args), options, limit)
    return raise_unless_successful(solution) if throw else solution
