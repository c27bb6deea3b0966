"""One solve: flatten the problem, minimise it, and restore the user's form."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from .._host.computation import RunMode
from .._host.dispatch import perform
from .._linear.sparse.use import recognised
from .._methods import choice
from .._methods.outer.base import WarmStart
from .._methods.projection.proof import is_always_projection
from .._methods.settings import AugmentedLagrangian, Solver
from .._model.bounds import Box
from .._model.costs import working_numbers
from .._model.problem import Audited, Problem
from .._model.program import Program
from .._model.structure import Structure
from .._model.variables import Variables, as_arrays, unwrap
from .._numerics.backend import frozen, tracing, working_dtype
from .._numerics.compilation import platform_of
from .._numerics.control import typed_as
from .call import call
from .measuring import Measuring, operands_of
from .options import Options
from .report import (
    UserForm,
    audited_outcome,
    differentiable_answer,
    history_of,
    method_name,
    solution_of,
)
from .solution import Resume, Solution
from .solving import Solving


class EarlierSolution(NamedTuple):
    """What a warm start uses of an earlier solution."""

    x: PyTree
    resume: Resume


def prepare_start(x0: PyTree) -> PyTree:
    return EarlierSolution(x0.x, x0._resume) if isinstance(x0, Solution) else as_arrays(x0)


def variables_of(start: PyTree) -> tuple[Variables, PyTree]:
    """The variables and their values, in a form that is the same for a cold and a warm start."""
    if isinstance(start, EarlierSolution):
        return start.resume.variables, as_arrays(start.x)
    return Variables.of(start), unwrap(start, symmetrise=False)


def with_box(problem: Problem, start: PyTree) -> Problem:
    """The problem with its bounds parsed and checked. That needs their values, so it precedes
    tracing."""
    if problem.bounds is None:
        return problem
    return dataclasses.replace(problem, bounds=Box.of(problem.bounds, variables_of(start)[1]))


def _warn_of_real_variables(variables: Variables, program: Program) -> None:
    leaves = [leaf for leaf in variables.leaves if leaf]
    real = any(leaf.symmetric for leaf in leaves) and not any(leaf.complex for leaf in leaves)
    if real and any(map(jnp.iscomplexobj, jax.tree.leaves(program.data))):
        warnings.warn(
            "The data is complex but every variable is real, so each `Symmetric` matrix is sought "
            "among the real ones. For a Hermitian matrix, start from `jnp.eye(d, dtype=complex)`.",
            stacklevel=1,
        )


def flatten(
    problem: Problem, variables: Variables, like: PyTree, args: PyTree
) -> tuple[Program, Array]:
    """Trace the user's functions. This gives the program and its flat start."""
    with tracing():
        program, default = Program.of(problem, variables, like, args), AugmentedLagrangian()
        _warn_of_real_variables(variables, program)
        others = choice.tries_splitting, choice.has_dense_fallback
        if any(tries(default, program.structure) for tries in others) and is_always_projection(
            program
        ):
            program = program.knowing(projection=True)
        start = problem.adapt(like, args) if isinstance(problem, Audited) else like
        if problem.bounds is not None:
            start = problem.bounds.pushed_inside(start, variables)
        return program, lax.stop_gradient(variables.pack(start))


def form_of(problem: Problem, variables: Variables, like: PyTree, args: PyTree) -> UserForm:
    audit = (problem, args) if isinstance(problem, Audited) else None
    fixing = (problem, args) if problem.bounds and problem.bounds.has_fixed else None
    return UserForm(variables, like, problem.advice, audit, problem.bounds, fixing)


def warm_of(start: PyTree, structure: Structure, solver: Solver) -> WarmStart | None:
    """The multipliers and weight of an earlier solution, if its constraints have the same
    shapes."""
    if not isinstance(start, EarlierSolution) or start.resume.layout != structure.layout:
        return None
    warm, same = start.resume.warm, start.resume.method == method_name(solver, structure)
    return warm if same else warm._replace(factor=jnp.zeros((), warm.factor.dtype))


def with_sparsity(program: Program, x0: Array, options: Options) -> Program:
    """The program, marked `sparse` if a sparse factor suits it and the solve runs on one CPU."""
    on_cpu = platform_of((program, x0)) == "cpu" and jax.sharding.get_abstract_mesh().empty
    wanted = on_cpu and choice.is_default(options.solver)
    return recognised(program.frozen(), frozen(x0), program.data) if wanted else program


def solve_flat(
    form: UserForm,
    program: Program,
    x0: Array,
    warm: WarmStart | None,
    options: Options,
    mode: RunMode,
    max_steps: Array,
) -> Solution:
    """The whole solve, from the flat start to the `Solution`, as traceable JAX code."""
    with tracing():
        solver, structure = options.solver, program.structure
        operands = x0, lax.stop_gradient(warm), max_steps
        outcome = perform(Solving.of(options), mode, program.frozen(), *operands).outcome
        untimed = mode._replace(time_limit=math.inf)
        residuals = perform(Measuring.of(solver), untimed, program.frozen(), *operands_of(outcome))
        outcome = audited_outcome(form, outcome)
        answer = differentiable_answer(form, program, outcome, solver, mode.inlined)
        history = history_of(form, structure, outcome.log.rows)
        solution = solution_of(form, structure, solver, outcome, residuals, answer, history)
        # Weak types are removed from the solution's arrays, so that any solution can be the carry
        # of `lax.scan`.
        arrays, rest = eqx.partition(
            solution, lambda a: eqx.is_array(a) and jax.typeof(a).weak_type
        )
        return eqx.combine(typed_as(arrays, arrays), rest)


def run(
    problem: Problem, start: PyTree, args: PyTree, options: Options, mode: RunMode, max_steps: Array
) -> Solution:
    """Trace one solve, for a start from `prepare_start` and data from `prepare_args`."""
    variables, like = variables_of(start)
    program, x0 = call(flatten, problem, variables, like, args)
    program = with_sparsity(program, x0, options)
    warm = warm_of(start, program.structure, options.solver)
    return solve_flat(
        form_of(problem, variables, like, args), program, x0, warm, options, mode, max_steps
    )


def bytes_needed(problem: Problem, start: PyTree, args: PyTree, options: Options) -> int:
    """About the most memory that one member of a batch takes."""
    structure: Any = flatten(problem, *variables_of(start), args)[0].structure
    numbers = working_numbers(structure, choice.takes_dense_steps(options.solver, structure))
    history = options.history_rows * (structure.size + structure.entries)
    return (numbers + history) * working_dtype().itemsize
