"""Derivatives of a solution with respect to the data, by the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._judge.results import CODE
from .._linear.sparse.use import called_back
from .._methods.driver import Outcome
from .._model.cones import Cones
from .._model.costs import dense_is_affordable
from .._model.oracle import Oracle
from .._model.program import Program
from .._model.scaling import Scales, Units, measure
from .._model.sensitivity import Pair
from .._numerics.arrays import ravel, total
from .._numerics.backend import tracing
from .._numerics.control import when_any
from .._numerics.poison import opaque_one, poison
from . import projection
from .active_set import settled_tangent

# The most that the multipliers of an `acceptable` point may be off, by bytes in a float.
_DUAL_ERROR = {8: 1e-4, 4: 1e-3}


def _solution_change(program: Program, outcome: Outcome, changes: Pair, dense: bool) -> Pair:
    """The change in x and the multipliers, for given changes in grad L and in the constraints.

    The solve is iterative, so it is posed as a linear solve, which JAX need not look into. With
    the multipliers negated, the map is its own transpose.
    """
    x, multipliers = outcome.x, outcome.multipliers
    negated = lambda pair: (pair[0], jax.tree.map(jnp.negative, pair[1]))
    flat, unravel = ravel(changes)

    def tangent(functions: Any, x: Array, multipliers: Cones, units: Units, given: Pair) -> Pair:
        # A problem that was marked sparse may have to do without.
        whole = dense or (program.structure.sparse and dense_is_affordable(functions.structure))
        oracle = Oracle(functions).keeping_jacobian(x) if whole else Oracle(functions)
        at = oracle.at(x)
        # No test is at stake here, so sizes have no cap, and follow the data into any units.
        scales: Scales = measure(oracle, at, units.natural, units.least_objective)[0]
        return settled_tangent(oracle, at, multipliers, scales, whole, given)

    def general(vector: Array) -> Pair:
        operands = x, multipliers, outcome.units, unravel(vector)
        if program.structure.sparse:
            return called_back(program, tangent, (x, multipliers), *operands)
        return tangent(program, *operands)

    def solve(_: object, vector: Array) -> Array:
        if outcome.projected is None:
            return ravel(negated(general(vector)))[0]
        found, valid = projection.tangent(Oracle(program), outcome.projected, *unravel(vector))
        # Under `vmap` it may run for a member that does not need it, and is quick only for a zero.
        found = when_any(~valid, lambda _: general(jnp.where(valid, 0, vector)), found)
        return ravel(negated(found))[0]

    return negated(unravel(lax.custom_linear_solve(lambda v: v, flat, solve, symmetric=True)))


@eqx.filter_custom_jvp
def attach(program: Program, outcome: Outcome, *, dense: bool) -> tuple[Array, Cones, Array]:
    """The x, multipliers and objective of a frozen solve, with derivatives to `program`'s data."""
    return outcome.x, outcome.multipliers, outcome.objective


@attach.def_jvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...], *, dense: bool) -> Any:
    program, outcome = primals
    out = x, multipliers, objective = attach(*primals, dense=dense)
    success = outcome.result == CODE["successful"]
    # dL/d(data) is the objective's derivative only if L is nearly stationary and complementary.
    supported = outcome.dual_error <= _DUAL_ERROR[x.dtype.itemsize]
    settled = success | ((outcome.result == CODE["acceptable"]) & supported)

    def change_in(function: Any, like: Any, valid: Array) -> Any:
        # Gating the input keeps the NaNs of a failed solve out of data shared across a batch.
        d_program = jax.tree.map(lambda t: jnp.where(valid, t, 0), tangents[0])
        found = eqx.filter_jvp(function, (program,), (d_program,))[1]
        fill = lambda t, value: jnp.zeros_like(value) if t is None else t
        return jax.tree.map(fill, found, like, is_leaf=lambda t: t is None)

    def finish(tangent: Array, valid: Array) -> Array:
        anything = total(jnp.real(t) for t in jax.tree.leaves(tangents[0])).astype(x.dtype)
        return jnp.where(valid, tangent, 0) + poison(anything, tangent.shape, valid)

    with tracing():
        d_objective = change_in(lambda p: p.lagrangian(x, multipliers), objective, settled)
        conditions = lambda p: (p.gradient(x, multipliers), p.constraints(x))
        changes = change_in(conditions, (x, multipliers), success)
        changes = _solution_change(program.frozen(), outcome, changes, dense)
        dx, d_multipliers = jax.tree.map(lambda t: finish(opaque_one(x) * t, success), changes)
        return out, (dx, d_multipliers, finish(d_objective, settled))
