"""The entry point for one problem."""

import jax
import numpy as np
from jaxtyping import PyTree

from ._call import call
from ._options import Solver, check_options
from ._outer.augmented_lagrangian import AugmentedLagrangian
from ._problem import Problem
from ._program import prepare_args
from ._results import NAMES, RESULTS, message_of
from ._run import prepare_start, run
from ._solution import Solution, SolveError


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
    solution = call(run, problem, prepare_start(x0), prepare_args(args), options, np.asarray(limit))
    return raise_unless_successful(solution) if throw else solution
