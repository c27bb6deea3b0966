"""The optimality residuals of a point and its multipliers, which may come from any solver."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jax import Array
from jaxtyping import PyTree

from .._model.cones import KINDS, Cones, match
from .._model.costs import dense_is_affordable
from .._model.host import HostFunctions
from .._model.optimality import dense_curvature, first_order, lanczos_curvature
from .._model.oracle import Functions, Oracle
from .._model.problem import Constraints, Problem
from .._model.program import Program
from .._model.scaling import measure
from .._model.units import find_units
from .._model.variables import as_arrays, is_number
from .._numerics.arrays import eps, largest
from .._numerics.backend import stepping, to_host, tracing, xp
from .._numerics.compilation import is_sharded, is_untransformed, platform_of, to_device
from .call import call, prepare_args
from .run import flatten, variables_of, with_box
from .solution import Residuals


def _flat(
    problem: Problem, x: PyTree, given: Constraints, args: PyTree
) -> tuple[Program, Array, Cones]:
    variables, like = variables_of(x)
    program = flatten(problem, variables, like, args)[0]
    with tracing():
        layout, flat = program.structure.layout, jax.lax.stop_gradient(variables.pack(like))
        if problem.bounds is not None and given.bounds is not None:
            net = match("multipliers.bounds", given.bounds, eqx.filter(like, is_number))
            given = dataclasses.replace(given, bounds=problem.bounds.split(net, like))
        values = jax.tree.unflatten(layout.structure, program.arrays(flat))
        shaped = (match(f"multipliers.{k}", getattr(given, k), getattr(values, k)) for k in KINDS)
        multipliers = jax.lax.stop_gradient(layout.flatten(Constraints(*shaped), dual=True))
    return program.frozen(), flat, multipliers


def _residuals(functions: Functions, x: Array, multipliers: Cones) -> Residuals:
    structure, oracle = functions.structure, Oracle(functions)
    dense = dense_is_affordable(structure)
    oracle = oracle.keeping_jacobian(x) if dense else oracle
    at = oracle.at(x)
    units = find_units(oracle, at, x_is_typical=False)
    scales, symmetric = measure(oracle, at, units.floor, units.least_objective)
    stationarity, feasibility, jordan = first_order(oracle, at, multipliers)
    negative = largest(multipliers.each(lambda cone, z: -cone.eigh(z)[0] * cone.metric))
    if dense:
        least = dense_curvature(oracle, at, multipliers, scales)
    else:
        # Lanczos gives an upper bound on the least eigenvalue. So a positive estimate that has not
        # converged proves nothing.
        least, error = lanczos_curvature(oracle, at, multipliers, scales)
        rounding = eps(x) ** 0.5 * xp.max(scales.objective / scales.variables**2)
        least = xp.where((least < -rounding) | (error <= least + 2 * rounding), least, xp.nan)
    feasibility = xp.where(symmetric, feasibility, xp.nan)
    return Residuals(stationarity, feasibility, xp.maximum(jordan, negative), least)


def _compiled(*inputs: Any) -> Residuals:
    with tracing():
        return _residuals(*_flat(*inputs))


def check_optimality(
    problem: Problem, x: PyTree, multipliers: Any, args: PyTree = None
) -> Residuals:
    """The four residuals of a point and its multipliers, from any solver.

    `multipliers` has `psd`, `eq`, `ineq`, `soc` and `bounds` as attributes or keys, by default 0.
    Wrap symmetric variables of `x` in `Symmetric`, as in `x0`. Feasibility is NaN if a constraint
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
        raise ValueError(
            "`multipliers` must have `psd`, `eq`, `ineq`, `soc` or `bounds` as attributes or keys."
        )
    inputs = (
        with_box(problem, x),
        as_arrays(x),
        Constraints(*prepare_args(parts)),
        prepare_args(args),
    )
    if not is_untransformed() or is_sharded(inputs) or platform_of(inputs) != "cpu":
        return call(_compiled, *inputs)
    program, flat, duals = call(_flat, *inputs)
    with stepping():
        return to_device(_residuals(HostFunctions(program, "cpu"), *to_host((flat, duals))), flat)
