"""The stepped solve: Python runs the method on NumPy, and only the problem is compiled."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import Array

from .._linear.sparse.use import on_host
from .._methods import driver
from .._methods.history import Log
from .._methods.outer.base import Warm
from .._methods.state import State, Task
from .._model.costs import factor_is_affordable
from .._model.host import HostFunctions
from .._model.oracle import Oracle
from .._model.program import Program
from .._model.structure import Structure
from .._numerics.backend import stepping, to_device, to_host, xp
from .._numerics.compilation import platform_of
from .._numerics.control import OutOfTime, deadline
from .._numerics.threads import blas_threads
from .call import call
from .options import Options
from .report import (
    Answer,
    Form,
    answer_of,
    differentiable_answer,
    history_of,
    reviewed,
    solution_of,
)
from .run import observer_of, usable
from .solution import Interrupted, Residuals, Solution

# With fewer unknowns and eigenvalues than this, BLAS uses no threads.
_THREADED = 32


def _blas_threads(structure: Structure) -> AbstractContextManager[Any]:
    orders = [cone.order for cone in structure.kinds]
    order = max([structure.size * factor_is_affordable(structure), *orders])
    return nullcontext() if structure.size + structure.order < _THREADED else blas_threads(order)


def _cut_short(task: Task, state: State) -> tuple[Oracle, driver.Outcome]:
    """The outcome at the last checkpoint, or at the start if there was none."""
    log = state.log
    conclude = log.observer and log.observer.conclude
    best, log = conclude() if conclude else (state.best, log)
    return task.oracle, driver.cut_short(task, state._replace(log=log), best)


def solve_stepped(
    form: Form,
    program: Program,
    x0: Array,
    warm: Warm | None,
    options: Options,
    max_steps: int,
    stop_at: float,
) -> Solution:
    """`stop_at` is a moment of `time.monotonic`. The program's data may be under a `grad`."""
    solver, structure, interrupt = options.solver, program.structure, None
    known, x, plain = to_host((warm, x0, form))

    def run(functions: HostFunctions) -> tuple[driver.Outcome, Residuals, Answer]:
        nonlocal interrupt
        log = Log.empty(structure, x, options.history_rows, observer_of(options))
        start, limit = usable(known, structure), xp.int64(max_steps)
        arguments = functions, x, start, solver, options.tol, limit, log
        try:
            with deadline(stop_at):
                oracle, outcome = driver.minimise(*arguments)
            outcome, residuals = reviewed(plain, oracle, outcome, solver)
        except (OutOfTime, KeyboardInterrupt) as stop:
            interrupt = stop if isinstance(stop, KeyboardInterrupt) else None
            oracle, outcome = _cut_short(*driver.begin(*arguments))
            outcome, residuals = reviewed(plain, oracle, outcome, solver, in_full=False)
        return (
            outcome,
            residuals,
            answer_of(plain, functions, outcome.x, outcome.multipliers, outcome.objective),
        )

    # A user's `grad` may be open, and these calls are no part of what it records.
    frozen, platform = program.frozen(), platform_of(x0)
    with jax.core.eval_context(), stepping(), _blas_threads(structure):
        outcome, residuals, answer = on_host(frozen, platform, run)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(program)):
        bare = to_device(outcome._replace(log=outcome.log.bare()), x0)
        answer = call(differentiable_answer, form, program, bare, solver)
    history = outcome.log.rows and call(history_of, form, structure, outcome.log.rows)
    with stepping():
        solution = solution_of(plain, structure, solver, outcome, residuals, answer, history)
    if interrupt is not None:
        raise Interrupted(to_device(solution, x0)) from interrupt
    return to_device(solution, x0)
