"""Tracing one solve: flatten the problem, minimise it, and restore the user's form."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .._derivatives.implicit import attach
from .._methods.choice import takes_dense_steps, tries_projection, uses_whole_jacobian
from .._methods.driver import Outcome, minimise
from .._methods.history import Log, Rows
from .._methods.outer.base import Warm
from .._methods.settings import TrustRegion
from .._model.cones import KINDS, Cones
from .._model.costs import sparsity_may_pay, working_numbers
from .._model.optimality import dense_curvature, first_order, lanczos_curvature
from .._model.problem import Audited, Problem
from .._model.program import Program, unbounded_rows
from .._model.results import CODE, NAMES, RESULTS
from .._model.variables import Variables, as_arrays, unwrap, working_dtype
from .._numerics.arrays import numerics, outer
from .options import Options
from .progress import Bar
from .solution import History, Residuals, Resume, Solution, Stats

# Up to this many variables, dense matrices cost next to nothing.
_SMALL = 50


class Earlier(NamedTuple):
    """What a warm start uses of an earlier solution."""

    x: PyTree
    resume: Resume


def prepare_start(x0: PyTree) -> PyTree:
    return Earlier(x0.x, x0._resume) if isinstance(x0, Solution) else as_arrays(x0)


def _warm(start: PyTree, program: Program, method: str, x: Array) -> Warm:
    zero = jnp.zeros((), x.dtype)
    if not isinstance(start, Earlier) or start.resume.layout != program.layout:
        return Warm(program.zeros(), zero, False, False)
    warm = lax.stop_gradient(start.resume.warm)
    known = jax.tree.map(lambda a: jnp.where(warm.near, a, 0).astype(x.dtype), warm[:2])
    return Warm(known[0], known[1] if start.resume.method == method else zero, warm.near, False)


def _warn_of_real_variables(variables: Variables, program: Program) -> None:
    leaves = [leaf for leaf in variables.leaves if leaf]
    data = filter(eqx.is_array, jax.tree.leaves(program))
    real = any(leaf.symmetric for leaf in leaves) and not any(leaf.complex for leaf in leaves)
    if real and any(map(jnp.iscomplexobj, data)):
        warnings.warn(
            "The data is complex but every variable is real, so each `Symmetric` matrix is sought "
            "among the real ones. For a Hermitian matrix, start from `jnp.eye(d, dtype=complex)`.",
            stacklevel=1,
        )


def _advice(problem: Problem, program: Program, x: Array) -> str:
    values = program.as_stated(x)
    paths = [
        k + jax.tree_util.keystr(p)
        for k in KINDS
        for p, _ in jax.tree.leaves_with_path(getattr(values, k))
    ]
    marked = [path for path, mark in zip(paths, program.structure.interior, strict=True) if mark]
    note = f"These must hold strictly, as `Interior`: {', '.join(marked)}." if marked else ""
    return f"{problem.advice} {note}".strip()


def _result(code: Array) -> RESULTS:
    result: Any = RESULTS.successful
    for name in NAMES:
        result = RESULTS.where(code == CODE[name], getattr(RESULTS, name), result)
    return result


def _history(rows: Rows, program: Program, unpack: Callable[[Array], PyTree]) -> History:
    multipliers = jax.vmap(lambda m: program.layout.unflatten(m, dual=True))(rows.multipliers)
    fields: Any = [*rows.figures.T, rows.inner_steps]
    return History(eqx.filter_vmap(unpack)(rows.x), multipliers, *fields)


def _without_absent_bounds(program: Program, outcome: Outcome) -> Outcome:
    """An infinite bound has no multiplier."""
    best = outcome.best
    stated = program.layout.flatten(program.arrays(best.x)).psd
    kept = (
        outer(~unbounded_rows(g)) * z for g, z in zip(stated, best.multipliers.psd, strict=True)
    )
    return outcome._replace(best=best._replace(multipliers=Cones(best.multipliers.eq, tuple(kept))))


def _audited(outcome: Outcome, holds: Array) -> Outcome:
    """A point that fails the builder's own check is not feasible, whatever the solver found."""
    solved = (outcome.result == CODE["successful"]) | (outcome.result == CODE["acceptable"])
    best = outcome.best._replace(violation=jnp.where(holds, outcome.best.violation, jnp.inf))
    result = jnp.where(solved & ~holds, CODE["stalled"], outcome.result)
    return outcome._replace(best=best, result=result)


def _variables(start: PyTree) -> tuple[Variables, PyTree]:
    if isinstance(start, Earlier):
        return start.resume.variables, start.x
    return Variables.of(start), unwrap(start)


def bytes_needed(problem: Problem, start: PyTree, args: PyTree, options: Options) -> int:
    """About the most memory that one member of a batch takes."""
    program = Program.of(problem, *_variables(start), args)
    numbers = working_numbers(program, takes_dense_steps(options.solver, program))
    numbers += options.history_rows * (program.size + program.entries)
    return numbers * working_dtype().itemsize


def run(
    problem: Problem, start: PyTree, args: PyTree, options: Options, max_steps: Array
) -> Solution:
    """Trace one solve. `start` and `args` are prepared."""
    (variables, like), solver = _variables(start), options.solver
    with numerics():
        program = Program.of(problem, variables, like, args)
        _warn_of_real_variables(variables, program)
        x0, dense = lax.stop_gradient(variables.pack(like)), uses_whole_jacobian(solver, program)
        fixed = program.frozen()
        method = f"{type(solver).__name__}, {type(solver.inner).__name__}, {dense}"
        log = Log.empty(
            fixed, x0, options.history_rows, Bar("solve", " steps") if options.progress else None
        )
        warm = _warm(start, fixed, method, x0)
        outcome = minimise(fixed, x0, solver, options.tol, max_steps, warm, log)
        outcome = _without_absent_bounds(fixed, outcome)
        unpack = lambda x: variables.unpack(x, like)
        if isinstance(problem, Audited):
            outcome = _audited(outcome, problem.audit(unpack(outcome.best.x), args)[1])
            unpack = lambda x: problem.audit(variables.unpack(x, like), args)[0]

        best, log, checked = outcome.best, outcome.log, isinstance(solver.inner, TrustRegion)
        found, least = (
            (fixed, best.x, best.multipliers, best.scales),
            jnp.full((), jnp.nan, x0.dtype),
        )
        if checked:
            # A convex problem that needed no whole Jacobian should not wait for a report that does.
            spared = tries_projection(solver, program) and x0.size > _SMALL
            exactly = dense and not (spared or (program.linear and sparsity_may_pay(program)))
            least = dense_curvature(*found) if exactly else lanczos_curvature(*found)[0]
        x, multipliers, objective = attach(
            program, outcome._replace(log=Log(log.counts, None, None)), dense=dense
        )
        success = outcome.result == CODE["successful"]
        warm = Warm(best.multipliers, outcome.penalty, success, jnp.array(False))
        advice, feasible = _advice(problem, fixed, x0), success | (best.violation == 0)
        return Solution(
            x=unpack(x),
            objective=objective,
            result=_result(outcome.result),
            multipliers=program.layout.unflatten(multipliers, dual=True),
            constraints=program.as_stated(x),
            residuals=Residuals(*first_order(fixed, best.x, best.multipliers), least),
            stats=Stats(*log.counts),
            history=log.rows and _history(log.rows, fixed, unpack),
            curvature_checked=checked,
            _resume=Resume(
                variables, program.layout, method, advice, best.scales.rows, warm, feasible
            ),
        )
