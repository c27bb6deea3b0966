"""`model.solve(method="nsdp")`: solve, and leave the results where CVXPY would."""

import dataclasses
import time
import warnings
import weakref
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from cvxpy import settings
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution as Result

from .. import Solution
from .. import solve as solve_problem
from ._conversion import Conversion, Tree

# These options choose among CVXPY's own reductions, and none of them applies here.
_IGNORED = "enforce_dpp", "ignore_dpp", "gp", "qcp", "nlp", "canon_backend"
# For each status of a solve: CVXPY's status for a DCP model, and for any other model, where a local
# test proves nothing global.
_STATUSES = {
    "successful": (settings.OPTIMAL, settings.OPTIMAL),
    "acceptable": (settings.OPTIMAL_INACCURATE, settings.OPTIMAL_INACCURATE),
    "locally_infeasible": (settings.INFEASIBLE, settings.INFEASIBLE_INACCURATE),
    "unbounded": (settings.UNBOUNDED, settings.UNBOUNDED_INACCURATE),
    "max_steps_reached": (settings.USER_LIMIT, settings.USER_LIMIT),
    "max_time_reached": (settings.USER_LIMIT, settings.USER_LIMIT),
}


@dataclasses.dataclass
class _Cache:
    """What is cached from one solve of a model to the next."""

    conversion: Conversion
    solution: Solution | None = None
    left: Tree | None = None  # the variables' values after that solution

    def start(self, args: Tree, warm_start: bool) -> Any:
        """The last solution, with its multipliers, unless the user has set a value since."""
        variables = self.conversion.variables()
        same = self.left is not None and jax.tree.all(
            jax.tree.map(np.array_equal, variables, self.left)
        )
        if same and warm_start:
            return self.solution
        return self.conversion.start(self.conversion.variables(False) if same else variables, args)


_caches: weakref.WeakKeyDictionary[Any, _Cache] = weakref.WeakKeyDictionary()


def _shaped(value: Any, variable: Any) -> Any:
    value = np.reshape(value, variable.shape)
    return value if value.ndim else value.item()


def _store(model: Any, conversion: Conversion, solution: Solution, status: str) -> None:
    value = conversion.sign * float(solution.objective)
    if status in settings.INF_OR_UNB:
        value = conversion.sign * np.inf * (1 if solution.status == "locally_infeasible" else -1)
    unknowns = conversion.unknowns.items()
    primal = {u.variable.id: u.for_cvxpy(solution.x[name]) for name, u in unknowns}
    result = Result(status, value, primal if status in settings.SOLUTION_PRESENT else {}, {}, {})
    model.unpack(result)
    if solution.status == "unbounded":
        return
    with np.errstate(all="ignore"):  # outside a cone's domain, its formulas give NaN
        duals = conversion.duals(solution)
    for constraint in model.constraints:
        for variable, dual in zip(constraint.dual_variables, duals[constraint.id], strict=False):
            whole = constraint if len(duals[constraint.id]) == 1 else variable
            variable.save_value(_shaped(dual, whole))
        result.dual_vars[constraint.id] = constraint.dual_value


def solve(model: Any, *, verbose: bool = False, warm_start: bool = True, **options: Any) -> float:
    """Solve the model, always in float64 as CVXPY does. The options go to `nsdp.solve`."""
    options = {k: v for k, v in options.items() if k not in _IGNORED and v is not None}
    began, cache = time.perf_counter(), _caches.get(model)
    with jax.enable_x64(True):
        if cache is not None:
            cache.conversion.args()  # this raises an error if a parameter has no value
        if cache is None or not cache.conversion.is_current:
            cache = _caches[model] = _Cache(Conversion(model))
        conversion, args = cache.conversion, cache.conversion.args()
        start, converted = cache.start(args, warm_start), time.perf_counter()
        options = {"progress": verbose, "throw": False} | options
        solution = solve_problem(conversion.problem, start, args, **options)
        ours = solution.status
        message = solution.message
        summary = repr(solution) if verbose else ""
        times = time.perf_counter() - converted, converted - began
        extra: Any = solution
        model._solver_stats = SolverStats("nsdp", *times, int(solution.stats.inner_steps), extra)
        if verbose:
            print(summary)
        if ours not in _STATUSES:
            raise cp.SolverError(f"{message} `model.solver_stats.extra_stats` has the last point.")
        status = _STATUSES[ours][not conversion.dcp]
        _store(model, conversion, solution, status)
    has_point = status in settings.SOLUTION_PRESENT
    cache.solution, cache.left = solution, conversion.variables() if has_point else None
    if status in settings.INACCURATE:
        warnings.warn(f"Solution may be inaccurate. {message}", stacklevel=3)
    return model.value
