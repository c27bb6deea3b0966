"""The residuals of a point from any solver."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._model.cones import KINDS, match
from .._model.costs import dense_is_affordable
from .._model.optimality import dense_curvature, first_order, lanczos_curvature
from .._model.problem import Constraints, Problem
from .._model.program import Program
from .._model.scaling import find_units, measure
from .._model.variables import Variables, as_arrays, unwrap
from .._numerics.arrays import eps, largest, numerics
from .._numerics.linalg import eigh
from .call import call, prepare_args
from .solution import Residuals


def _check(problem: Problem, x: PyTree, given: Constraints, args: PyTree) -> Residuals:
    with numerics():
        variables, like = Variables.of(x), unwrap(x)
        program = Program.of(problem, variables, like, args).frozen()
        flat = lax.stop_gradient(variables.pack(like))
        values = program.as_stated(flat)
        shaped = (match(f"multipliers.{k}", getattr(given, k), getattr(values, k)) for k in KINDS)
        multipliers = lax.stop_gradient(program.layout.flatten(Constraints(*shaped), dual=True))

        units = find_units(program, flat, x_is_typical=False)
        scales, symmetric = measure(program, flat, units.floor, units.faint)
        stationarity, feasibility, jordan = first_order(program, flat, multipliers)
        blocks = zip(multipliers.psd, program.layout.groups, strict=True)
        negative = largest(-eigh(z)[0] * (2 if is_complex else 1) for z, (_, is_complex) in blocks)
        if dense_is_affordable(program):
            least = dense_curvature(program, flat, multipliers, scales)
        else:
            # A Ritz value is an upper bound. A positive one that has not converged shows nothing.
            least, error = lanczos_curvature(program, flat, multipliers, scales)
            rounding = eps(flat) ** 0.5 * jnp.max(scales.objective / scales.variables**2)
            least = jnp.where((least < -rounding) | (error <= least + 2 * rounding), least, jnp.nan)
        return Residuals(
            stationarity,
            jnp.where(symmetric, feasibility, jnp.nan),
            jnp.maximum(jordan, negative),
            least,
        )


def check_optimality(
    problem: Problem, x: PyTree, multipliers: Any, args: PyTree = None
) -> Residuals:
    """The four residuals of a point and its multipliers, from any solver.

    `multipliers` has `psd`, `eq` and `ineq` as attributes or keys; a missing one is zero. Wrap
    symmetric variables of `x` in `Symmetric`, as in `x0`. Feasibility is NaN if a constraint
    matrix is not symmetric. Curvature is NaN if the problem is large and Lanczos cannot settle it.

    ```python
    residuals = nsdp.check_optimality(problem, 1.0, {"psd": jnp.array([[1, -1], [-1, 1]]) / 2})
    ```
    """
    if isinstance(multipliers, dict):
        known = set(multipliers) <= set(KINDS)
        parts = [multipliers.get(kind) for kind in KINDS]
    else:
        known = multipliers is None or any(hasattr(multipliers, kind) for kind in KINDS)
        parts = [getattr(multipliers, kind, None) for kind in KINDS]
    if not known:
        raise ValueError("`multipliers` must have `psd`, `eq` and `ineq` as attributes or keys.")
    return call(
        _check, problem, as_arrays(x), Constraints(*prepare_args(parts)), prepare_args(args)
    )
