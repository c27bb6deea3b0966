"""The entry point for one problem."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._judge.results import NAMES, RESULTS, message_of
from .._methods.settings import AugmentedLagrangian, Solver
from .._model.problem import Problem
from .call import prepare_args
from .causes import violated
from .dispatch import dispatch_solve, mode_for
from .options import check_mode, check_options
from .run import prepare_start, with_box
from .solution import Interrupted, Solution, SolveError


def raise_on_failure(solution: Solution) -> Solution:
    """Raise now if the result is known, and when the compiled program runs if it is not."""
    (code,), advice = jax.tree.leaves(solution.result), solution._resume.advice
    if isinstance(code, jax.core.Tracer):
        failed = ~solution.success & (solution.result != RESULTS.acceptable)
        messages = [message_of(getattr(RESULTS, name)) for name in NAMES]
        messages += [f"{advice} {message}".strip() for message in messages]
        index = code + len(NAMES) * ~solution._resume.feasible
        return eqx.branched_error_if(solution, failed, index, messages)
    # The status codes are read in NumPy, which compiles nothing, unless other processes hold a part
    # of the batch.
    codes = np.asarray(code) if code.is_fully_addressable else code
    for name in (name for name in NAMES if name not in ("successful", "acceptable")):
        member = getattr(RESULTS, name)
        if (codes == jax.tree.leaves(member)[0]).any():
            message = message_of(member) if codes.ndim else _explained(solution)
            raise SolveError(f"{message} Pass `throw=False` to get the solution anyway.", solution)
    return solution


def _explained(solution: Solution) -> str:
    message, names = solution.message, ", ".join(violated(solution))
    return f"{message} Violated: {names}." if names and "Left violated" not in message else message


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
    compiled: bool | None = None,
    time_limit: float | None = None,
) -> Solution:
    """Find a local minimum of `problem`, checked to second order.

    `x0` is any pytree of arrays or numbers, feasible or not, or an earlier `Solution` for a warm
    start. `args` is passed to the problem's functions; new arrays of the same shapes compile
    nothing. `max_steps` bounds the inner steps of the whole solve: 10,000 by default, or 50,000
    with an optax optimiser. With `throw`, any result but `successful` or `acceptable` raises.

    On a CPU, by default, Python takes the steps at first, and only the problem's functions are
    compiled. Repeated calls compile the whole solver on another thread, and then switch to it. That
    holds under `jit` and `vmap` too. With `compiled=True`, and on an accelerator, the solver is one
    compiled program from the first call. With `False` it is always stepped. A stepped solve can be
    cut short, by `time_limit` in seconds or by Ctrl-C, and keeps its best point: see `Interrupted`.

    The solve works under `jit` and `vmap`. Its `x`, `objective` and `multipliers` have
    derivatives with respect to `args` and closed-over values.

    ```python
    problem = nsdp.Problem(lambda x, a: x, psd=lambda x, a: jnp.array([[x, a], [a, x]]))
    slope = jax.grad(lambda a: nsdp.solve(problem, 0.0, a).x)(2.0)  # 1
    ```
    """
    options, limit = check_options(problem, solver, max_steps, history, progress)
    check_mode(compiled, time_limit)
    start, solution = prepare_start(x0), None
    inputs = with_box(problem, start), start, prepare_args(args)
    try:
        solution = dispatch_solve(*inputs, options, mode_for(inputs, compiled, time_limit), limit)
        return raise_on_failure(solution) if throw else solution
    except Interrupted:
        raise
    except KeyboardInterrupt as interrupt:
        raise Interrupted(solution) from interrupt
