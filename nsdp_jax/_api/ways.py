"""Which way a call of `solve` runs: stepped from Python, or compiled whole."""

import math
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._methods import choice
from .._methods.outer.base import Warm
from .._model.costs import gram_cost
from .._model.problem import Problem
from .._model.structure import Structure
from .._numerics.backend import stepping, working_dtype
from .._numerics.compilation import has_values, is_sharded, platform_of
from .call import call
from .options import Options
from .run import flatten, form_of, run, solve_flat, variables_of, warm_of, with_sparsity
from .solution import Solution
from .stepped import solve_stepped

# Compiling takes about as long as Python's share of 2,000 steps. Once a problem has taken a quarter
# of that it is compiled, so no number of calls takes much longer than compiling at once would.
_STEPS_BEFORE_COMPILING = 500
# A call's start and report cost as much as this many steps, and a step as this many products.
_STEPS_IN_A_CALL, _PRODUCTS_IN_A_STEP = 3, 10
# Past this many floating-point operations in a step, Python's share is too small to repay anything.
_MOST_FLOPS = 2e8


def _work(solution: Solution, options: Options, structure: Structure) -> int:
    """Python's share of a stepped solve, in steps. Counting it keeps scripts repeatable."""
    if structure.sparse or gram_cost(structure) + structure.size**3 > _MOST_FLOPS:
        return 0
    steps, products = int(solution.stats.inner_steps), int(solution.stats.hessian_products)
    iterative = not choice.takes_dense_steps(options.solver, structure)
    return _STEPS_IN_A_CALL + steps + iterative * products // _PRODUCTS_IN_A_STEP


def _any_start(warm: Warm | None, structure: Structure) -> Warm:
    """As arrays of one type for a cold and a warm start, so that they share a compiled program."""
    dtype = working_dtype()
    if warm is None:
        with stepping():
            warm = jax.tree.map(np.asarray, Warm.cold(structure))
    return jax.tree.map(lambda a: a if a.dtype in (dtype, bool) else a.astype(dtype), warm)


def _refuse_to_step(time_limit: float | None) -> None:
    what = "`compiled=False`" if time_limit is None else "`time_limit`"
    raise ValueError(
        f"{what} needs Python to take the steps, which it cannot under `jit` or `vmap`, or on "
        "sharded arrays. Leave it out there; `max_steps` bounds the work."
    )


def solve_either_way(
    problem: Problem,
    start: PyTree,
    args: PyTree,
    options: Options,
    max_steps: int,
    compiled: bool | None,
    time_limit: float | None,
) -> Solution:
    stop_at = math.inf if time_limit is None else time.monotonic() + time_limit
    must_step, inputs = compiled is False or time_limit is not None, (problem, start, args)
    if not has_values(inputs) or is_sharded(inputs):
        if must_step:
            _refuse_to_step(time_limit)
        return call(run, *inputs, options, np.asarray(max_steps))

    variables, like = variables_of(start)
    program, x0 = call(flatten, problem, variables, like, args)
    program = with_sparsity(program, x0, options)
    structure, memo = program.structure, program.traced.memo
    form, warm = form_of(problem, variables, like, args), warm_of(start, structure, options.solver)
    # A function may have closed over a member of a batch.
    can_step = has_values(program)
    if must_step and not can_step:
        _refuse_to_step(time_limit)
    if compiled or (compiled is None and not must_step and platform_of(inputs) != "cpu"):
        warm = _any_start(warm, structure)
        return call(solve_flat, form, program, x0, warm, options, np.asarray(max_steps))
    # Warm starts are counted apart. Their stage would add half to the time of compiling.
    key: Any = "work", warm is None, *jax.tree.leaves(options)
    if not must_step and (not can_step or memo.get(key, 0) >= _STEPS_BEFORE_COMPILING):
        return call(solve_flat, form, program, x0, warm, options, np.asarray(max_steps))
    solution = solve_stepped(form, program, x0, warm, options, max_steps, stop_at)
    if not must_step:
        memo[key] = memo.get(key, 0) + _work(solution, options, structure)
    return solution
