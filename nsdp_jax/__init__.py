"""Nonlinear semidefinite programming in JAX, checked to second order."""

from ._batch import multistart, solve_batch
from ._inner.trust_region import TrustRegion
from ._optimality import check_optimality
from ._outer.augmented_lagrangian import AugmentedLagrangian
from ._outer.penalty_method import PenaltyMethod
from ._penalty import exact_penalty, infeasibility, penalty, psd_penalty, quadratic_penalty
from ._problem import Constraints, Problem, Symmetric
from ._results import RESULTS
from ._solution import History, Residuals, Solution, SolveError, Stats
from ._solve import solve

# The builders use the names above, so they come last.
from . import problems  # isort: skip

__all__ = [
    "RESULTS",
    "AugmentedLagrangian",
    "Constraints",
    "History",
    "PenaltyMethod",
    "Problem",
    "Residuals",
    "Solution",
    "SolveError",
    "Stats",
    "Symmetric",
    "TrustRegion",
    "check_optimality",
    "exact_penalty",
    "infeasibility",
    "multistart",
    "penalty",
    "problems",
    "psd_penalty",
    "quadratic_penalty",
    "solve",
    "solve_batch",
]
