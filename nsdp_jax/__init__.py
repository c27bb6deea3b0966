"""Nonlinear semidefinite programming in JAX, checked to second order."""

from ._api.batch import multistart, solve_batch
from ._api.check import check_optimality
from ._api.solution import History, Interrupted, Residuals, Solution, SolveError, Stats
from ._api.solve import solve
from ._cones.second_order import norm_at_most
from ._judge.results import RESULTS
from ._methods.settings import AugmentedLagrangian, PenaltyMethod, TrustRegion
from ._model.penalty import exact_penalty, infeasibility, penalty, psd_penalty, quadratic_penalty
from ._model.problem import Constraints, Interior, Problem, Symmetric
from ._numerics.compilation import compiler_options

# These modules import the names above from this package, so they are imported last.
from . import polynomial, problems, spectral, training, tuning  # isort: skip

__all__ = [
    "RESULTS",
    "AugmentedLagrangian",
    "Constraints",
    "History",
    "Interior",
    "Interrupted",
    "PenaltyMethod",
    "Problem",
    "Residuals",
    "Solution",
    "SolveError",
    "Stats",
    "Symmetric",
    "TrustRegion",
    "check_optimality",
    "compiler_options",
    "exact_penalty",
    "infeasibility",
    "multistart",
    "norm_at_most",
    "penalty",
    "polynomial",
    "problems",
    "psd_penalty",
    "quadratic_penalty",
    "solve",
    "solve_batch",
    "spectral",
    "training",
    "tuning",
]
