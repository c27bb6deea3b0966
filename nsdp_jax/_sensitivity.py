"""Derivatives of a solution with respect to the data, by the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ._cones import Cones
from ._kkt import KktSystem
from ._linalg import numerics, total
from ._optimality import active_set
from ._program import Program
from ._projection import derivative
from ._projection.derivative import Projected
from ._scaling import Scales


def _poison(tangent: Array, shape: tuple[int, ...], healthy: Array) -> Array:
    """0 if healthy, else NaN. In reverse, a cotangent of exactly 0 still gives 0.

    That is what lets `jnp.where(sol.success, ...)` drop a failed solve. No linear function
    does this, so it is posed as a linear solve, whose two directions can be given apart.
    """
    if 0 in shape:
        return jnp.zeros(shape, tangent.dtype)
    return lax.custom_linear_solve(
        lambda v: v,
        jnp.broadcast_to(tangent, shape),
        solve=lambda _, v: jnp.where(healthy, jnp.zeros_like(v), jnp.nan),
        transpose_solve=lambda _, v: jnp.where(healthy | (v == 0), jnp.zeros_like(v), jnp.nan),
    )


@jax.custom_jvp
def _frozen(constants: Any, x: Array) -> Any:
    """Pass on values that depend on x in a way not followed here: their derivative is NaN."""
    return constants


@_frozen.defjvp
def _frozen_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Any, Any]:
    spread = lambda c: _poison(jnp.sum(tangents[1]), c.shape, jnp.array(False))
    return primals[0], jax.tree.map(spread, primals[0])


@eqx.filter_custom_jvp
def attach(
    program: Program,
    x: Array,
    multipliers: Cones,
    objective: Array,
    scales: Scales,
    success: Array,
    projected: Projected | None,
    *,
    dense: bool,
) -> tuple[Array, Cones, Array]:
    """Return a solution found with `program.frozen()`, with derivatives to `program`'s data."""
    return x, multipliers, objective


@attach.def_jvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...], *, dense: bool) -> Any:
    program, _, _, _, scales, success, projected = primals
    out = x, multipliers, _ = attach(*primals, dense=dense)
    with numerics():
        # Gating the input keeps the NaNs of a failed solve out of data shared across a batch.
        d_program = jax.tree.map(lambda t: jnp.where(success, t, 0), tangents[0])
        terms = lambda p: (
            p.lagrangian(x, multipliers),
            p.gradient(x, multipliers),
            p.constraints(x),
        )
        _, found = eqx.filter_jvp(terms, (program,), (d_program,))
        fill = lambda t, like: jnp.zeros_like(like) if t is None else t
        d_objective, d_gradient, d_values = jax.tree.map(
            fill, found, (out[2], x, multipliers), is_leaf=lambda t: t is None
        )

        def general(d_gradient: Array, d_values: Cones) -> tuple[Array, Cones]:
            values, duals = lax.stop_gradient(
                (program.frozen().constraints(lax.stop_gradient(x)), multipliers)
            )
            active = _frozen(active_set(values, duals, scales, 0.0), x)
            system = KktSystem(program, x, multipliers, scales, active, dense)
            return system.tangent(d_gradient, d_values)

        if projected is None:
            dx, d_multipliers = general(d_gradient, d_values)
        else:
            # Under `vmap`, what is frozen must be batched as x is.
            one = _frozen(jnp.where(x[0] > 0, 1, 1).astype(x.dtype), x)
            changes = derivative.tangent(projected, general, (d_gradient, d_values))
            dx, d_multipliers = jax.tree.map(lambda change: one * change, changes)

        anything = total(jnp.real(t) for t in jax.tree.leaves(tangents[0])).astype(x.dtype)
        finish = lambda t: jnp.where(success, t, 0) + _poison(anything, t.shape, success)
        return out, jax.tree.map(finish, (dx, d_multipliers, d_objective))
