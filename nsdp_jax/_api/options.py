"""A solve's settings: their defaults, and the checks on them."""

import numbers
from typing import NamedTuple

from .._methods.settings import AugmentedLagrangian, PenaltyMethod, Solver, TrustRegion
from .._model.problem import Problem
from .._numerics.backend import working_dtype

_HISTORY_ROWS = 200
_MAX_STEPS, _FIRST_ORDER_MAX_STEPS = 10_000, 50_000
# The greatest `max_steps`, since steps are counted in 32 bits unless JAX's 64-bit mode is on.
_MOST_STEPS = 2**31 - 1
# The default tolerance, and the least one that rounding lets a solve reach. The keys are the number
# of bytes in a float.
DEFAULT_TOL = {AugmentedLagrangian: {8: 1e-7, 4: 1e-4}, PenaltyMethod: {8: 5e-4, 4: 1e-2}}
_LEAST_TOL = {8: 1e-14, 4: 1e-5}


class Options(NamedTuple):
    """The checked settings of a solve. A change in any of them compiles a new program."""

    solver: Solver
    tol: float
    history_rows: int
    progress: bool


def tolerance(solver: Solver) -> float:
    width = working_dtype().itemsize
    tol = DEFAULT_TOL[type(solver)][width] if solver.tol is None else float(solver.tol)
    if tol < (least := _LEAST_TOL[width]):
        advice = ', or call `jax.config.update("jax_enable_x64", True)` first' if width == 4 else ""
        raise ValueError(
            f"{working_dtype()} cannot reach tol={tol:g}. Use {least:g} or more{advice}."
        )
    return tol


def check_options(
    problem: Problem, solver: Solver, max_steps: int | None, history: bool, progress: bool
) -> tuple[Options, int]:
    """The checked `Options`, and the step limit. The limit is returned separately, so that a new
    one compiles nothing."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a `Problem`, not {type(problem).__name__}. For a ready-made "
            "instance, write `solve(*instance)`."
        )
    if not isinstance(solver, Solver):
        raise TypeError("`solver` must be `AugmentedLagrangian()` or `PenaltyMethod()`.")
    if max_steps is None:
        max_steps = _MAX_STEPS if isinstance(solver.inner, TrustRegion) else _FIRST_ORDER_MAX_STEPS
    if isinstance(max_steps, str) or not (
        max_steps >= _MOST_STEPS or 0 <= max_steps // 1 == max_steps
    ):
        raise ValueError(
            f"`max_steps` must be a whole number, at least 0, or infinity, but is {max_steps!r}."
        )
    max_steps = min(max_steps, _MOST_STEPS)
    rows = min(int(max_steps) + 1, _HISTORY_ROWS) if history else 0
    return Options(solver, tolerance(solver), rows, bool(progress)), int(max_steps)


def check_mode(compiled: bool | None, time_limit: float | None) -> None:
    if compiled is not None and not isinstance(compiled, bool):
        raise TypeError(f"`compiled` must be True, False or None, not {compiled!r}.")
    if time_limit is None:
        return
    if (
        isinstance(time_limit, bool)
        or not isinstance(time_limit, numbers.Real)
        or not time_limit >= 0
    ):
        raise ValueError(
            f"`time_limit` must be a number of seconds, at least 0, not {time_limit!r}."
        )
    if compiled:
        raise ValueError(
            "A compiled solve cannot be stopped, so `time_limit` rules out `compiled=True`."
        )
