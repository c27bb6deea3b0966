"""Dispatching a call of `solve`: run it from Python now, or make it part of the traced program."""

import math
import time
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._host.computation import Computation, RunMode
from .._host.dispatch import refuse_to_step
from .._host.runner import run_now
from .._host.stepped import run_stepped
from .._methods.outer.base import WarmStart
from .._model.problem import Problem
from .._model.program import Program
from .._model.structure import Structure
from .._numerics.backend import frozen, is_traced, stepping, to_host, working_dtype
from .._numerics.compilation import has_values, is_sharded, platform_of, spare_cpu, to_device
from .._numerics.control import deadline
from .call import call
from .measuring import Measuring, operands_of
from .options import Options
from .report import (
    UserForm,
    answer_of,
    audited_outcome,
    differentiable_answer,
    history_of,
    solution_of,
)
from .run import flatten, form_of, run, solve_flat, variables_of, warm_of, with_sparsity
from .solution import Interrupted, Solution
from .solving import CutShort, FlatSolution, Solving


def mode_for(inputs: PyTree, compiled: bool | None, time_limit: float | None = None) -> RunMode:
    """The solver is inlined unless the program is for one CPU device, which can call Python."""
    one_cpu = platform_of(inputs) == "cpu" and not is_sharded(inputs) and spare_cpu() is not None
    switches = compiled is not False and time_limit is None
    limit = math.inf if time_limit is None else float(time_limit)
    return RunMode(bool(compiled) or not one_cpu, switches, limit)


def _any_start(warm: WarmStart | None, structure: Structure) -> WarmStart:
    """The warm start as arrays, with zeros for a cold one, so that both share a compiled
    program."""
    dtype = working_dtype()
    if warm is None:
        with stepping():
            warm = jax.tree.map(np.asarray, WarmStart.cold(structure))
    return jax.tree.map(lambda a: a if a.dtype in (dtype, bool) else a.astype(dtype), warm)


def _run(
    computation: Computation, program: Program, operands: Any, x0: Array, mode: RunMode
) -> Any:
    if mode.inlined:  # Python takes the steps, and an accelerator evaluates the functions
        return run_stepped(computation, program.frozen(), operands, platform_of(x0))
    return run_now(computation, program.frozen(), operands, mode.switches)


def _reported(
    form: UserForm,
    program: Program,
    x0: Array,
    solved: FlatSolution,
    options: Options,
    mode: RunMode,
    interrupted: bool = False,
) -> Solution:
    """The `Solution`, from results in NumPy. It has derivatives if the data is traced by `grad`."""
    structure, solver, plain = program.structure, options.solver, to_host(form)
    operands = operands_of(solved.outcome, interrupted)
    residuals = _run(Measuring.of(solver), program, operands, x0, mode)
    with stepping():
        outcome = audited_outcome(plain, to_host(solved.outcome))
        point = outcome.x, outcome.multipliers, outcome.objective
        answer = answer_of(plain, structure.layout, solved.arrays, *point)
    if is_traced(program):
        bare = to_device(outcome._replace(log=outcome.log.bare()), x0)
        answer = call(differentiable_answer, form, program, bare, solver, mode.inlined)
    history = outcome.log.rows and call(history_of, form, structure, outcome.log.rows)
    with stepping():
        solution = solution_of(plain, structure, solver, outcome, residuals, answer, history)
    return to_device(solution, x0)


def dispatch_solve(
    problem: Problem, start: PyTree, args: PyTree, options: Options, mode: RunMode, max_steps: int
) -> Solution:
    stop_at = time.monotonic() + mode.time_limit
    inputs = (problem, start, args)
    limit = np.asarray(max_steps)
    refused = mode.inlined and not mode.switches
    if not has_values(inputs) or is_sharded(inputs):
        if refused:
            refuse_to_step(mode)
        return call(run, *inputs, options, mode, limit)

    variables, like = variables_of(start)
    program, x0 = call(flatten, problem, variables, like, args)
    program = with_sparsity(program, x0, options)
    form = form_of(problem, variables, like, args)
    warm = warm_of(start, program.structure, options.solver)
    if mode.inlined and mode.switches:
        warm = _any_start(warm, program.structure)
        return call(solve_flat, form, program, x0, warm, options, mode, limit)
    if not has_values(program):  # a function has closed over a member of a batch
        if refused:
            refuse_to_step(mode)
        return call(solve_flat, form, program, x0, warm, options, mode, limit)

    operands = jax.tree.map(frozen, (x0, warm, limit))
    try:
        with deadline(stop_at):
            solved = _run(Solving.of(options), program, operands, x0, mode)
    except CutShort as stop:
        solution = _reported(form, program, x0, stop.solved, options, mode, interrupted=True)
        raise Interrupted(solution) from stop
    return _reported(form, program, x0, solved, options, mode)
