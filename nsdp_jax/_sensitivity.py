"""Derivatives of a solution with respect to the problem's data, by the implicit function theorem.

In the basis of `active_set`, the linearised optimality conditions are one symmetric system,

    [ H + J' sigma J   -J' ] [ dx ]   [ -d(grad L) - J' sigma dc ]
    [ -J               0   ] [ dm ] = [ dc                       ]   on the pinned entries,

where dc is the change that the data makes in the constraints and dm is the pinned part of the
change in the multipliers. Redundant constraints make it singular, so it is solved through a
regularised form and refined until the regularisation has no effect.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ._cones import Cones
from ._curvature import estimate_diagonal, gram, lagrangian_hessian, packed_jacobian, response
from ._krylov import truncated_cg
from ._linalg import (
    eigh,
    eps,
    from_basis,
    hermitian_part,
    into_basis,
    norm,
    numerics,
    outer,
    generic,
    select,
    total,
)
from ._optimality import ActiveSet, active_set
from ._program import Program, inner_product
from ._scaling import Scales

Pair = tuple[Array, Cones]

_REFINEMENTS = 30
_PRODUCT_LIMIT = 2_000
# The weight on pinned entries, as a power of 1 / eps. Each refinement gains about this factor.
# Conjugate gradients pay for it in conditioning, and so take less.
_DENSE_STIFFNESS, _MATRIX_FREE_STIFFNESS = 0.35, 0.18


def _poison(tangent: Array, healthy: Array) -> Array:
    """0 if healthy, else NaN. In reverse, a cotangent of exactly 0 still gives 0.

    That is what lets `jnp.where(sol.success, ...)` drop a failed solve. No linear function
    does this, so it is posed as a linear solve, whose two directions can be given apart.
    """
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        solve=lambda _, v: jnp.where(healthy, jnp.zeros_like(v), jnp.nan),
        transpose_solve=lambda _, v: jnp.where(healthy | (v == 0), jnp.zeros_like(v), jnp.nan),
    )


@jax.custom_jvp
def _frozen(constants: Any, x: Array) -> Any:
    """Pass on values that depend on x in a way not followed here: their derivative is NaN."""
    return constants


@_frozen.defjvp
def _frozen_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Any, Any]:
    spread = lambda c: _poison(jnp.broadcast_to(jnp.sum(tangents[1]), c.shape), jnp.array(False))
    return primals[0], jax.tree.map(spread, primals[0])


def _regularised_inverse(
    program: Program, x: Array, multipliers: Cones, basis: tuple[Array, ...], weights: Cones,
    scales: Scales, dense: bool,
) -> Callable[[Array], Array]:
    """r -> (H + J' W J)^-1 r, with no part along directions that have no curvature."""
    if dense:
        matrix = lagrangian_hessian(program, x, multipliers)
        matrix += gram(packed_jacobian(program.jacobian(x), basis), weights)
        values, vectors = eigh(matrix * outer(scales.variables))
        flat = eps(x) ** 0.6 * scales.objective + 10 * eps(x) * jnp.max(jnp.abs(values))
        vectors *= scales.variables[:, None]
        inverse = jnp.where(jnp.abs(values) > flat, 1 / values, 0)
        return lambda r: vectors @ (inverse * (r @ vectors))

    push, pull = program.linearise(x)
    lagrangian, respond = program.hessian_product(x, multipliers), response(basis, weights)
    units = scales.variables
    own = jnp.abs(lagrangian(generic(x.shape, x.dtype) * units) * units)
    diagonal = estimate_diagonal(pull, basis, weights, x.size)
    diagonal += (own + jnp.mean(own) + eps(x) ** 0.5 * scales.objective) / (2 * units**2)
    product = lambda h: lagrangian(h) + pull(respond(push(h)))
    tolerance = eps(x) ** _MATRIX_FREE_STIFFNESS / 10
    return lambda r: truncated_cg(product, -r, diagonal, tolerance=tolerance, limit=_PRODUCT_LIMIT)[0].step


def _solution_tangent(
    program: Program, x: Array, multipliers: Cones, scales: Scales, active: ActiveSet, dense: bool,
    d_gradient: Array, d_values: Cones,
) -> Pair:
    push, pull = program.linearise(x)
    lagrangian = program.hessian_product(x, multipliers)
    roots = jax.tree.map(jnp.sqrt, active.pinned)
    times = lambda a, b: jax.tree.map(jnp.multiply, a, b)
    mix = lambda a, weight, b: jax.tree.map(lambda u, v: u + weight * v, a, b)
    rotate = lambda c: Cones(
        c.eq, tuple(hermitian_part(into_basis(t, m)) for t, m in zip(active.basis, c.psd, strict=True))
    )
    restore = lambda c: Cones(
        c.eq, tuple(from_basis(t, hermitian_part(m)) for t, m in zip(active.basis, c.psd, strict=True))
    )
    dual_change = lambda change, dm: restore(mix(times(roots, dm), -1, times(active.sigma, change)))

    def system(unknowns: Pair) -> Pair:
        dx, dm = unknowns
        change = rotate(push(dx))
        pinned = jax.tree.map(lambda r, c: -r * c, roots, change)
        return lagrangian(dx) - pull(dual_change(change, dm)), pinned

    stiffness = scales.objective / eps(x) ** (_DENSE_STIFFNESS if dense else _MATRIX_FREE_STIFFNESS)
    weights = mix(active.sigma, stiffness, active.pinned)
    invert = _regularised_inverse(program, x, multipliers, active.basis, weights, scales, dense)
    adjoint = lambda c: pull(restore(times(roots, c)))

    def solve(_: Any, rhs: Pair) -> Pair:
        # Only the symmetric, pinned entries are equations.
        target = Cones(rhs[1].eq, tuple(r * hermitian_part(m) for r, m in zip(roots.psd, rhs[1].psd, strict=True)))
        size = lambda r: norm(r * scales.variables)
        reference = size(rhs[0]) + scales.objective * jnp.sqrt(inner_product(target, target))

        def refine(state: tuple[Pair, Pair, Array, Array, Array]) -> tuple[Pair, Pair, Array, Array, Array]:
            (dx, dm), (first, second), error, _, count = state
            step = invert(first - stiffness * adjoint(second))
            change = rotate(push(step))
            second = mix(second, 1, times(roots, change))
            correction = jax.tree.map(lambda r: -stiffness * r, second)
            first = first - lagrangian(step) + pull(dual_change(change, correction))
            new_error = size(first) + scales.objective * size(adjoint(second))
            return (dx + step, mix(dm, 1, correction)), (first, second), new_error, error, count + 1

        def improving(state: tuple[Pair, Pair, Array, Array, Array]) -> Array:
            *_, error, previous, count = state
            falling = (count < 3) | (error < 0.9 * previous)
            return (error > eps(x) ** 0.6 * reference) & falling & (count < _REFINEMENTS)

        zero = jax.tree.map(jnp.zeros_like, rhs)
        start = zero, (rhs[0], target), reference, reference, jnp.array(0)
        (dx, dm), (_, unmet), error, _, count = lax.while_loop(improving, refine, start)
        # What no dx can meet, as when duplicates disagree, was added at every refinement.
        clash = scales.objective * jnp.sqrt(inner_product(unmet, unmet)) > eps(x) ** 0.3 * reference
        dm = mix(dm, jnp.where(clash, count * stiffness, 0), unmet)
        solved = error <= eps(x) ** 0.35 * reference
        return jax.tree.map(lambda v: jnp.where(solved, v, jnp.nan), (dx, dm))

    moved = rotate(d_values)
    rhs = -d_gradient - pull(restore(times(active.sigma, moved))), times(roots, moved)
    dx, dm = lax.custom_linear_solve(system, rhs, solve, symmetric=True)
    return dx, dual_change(mix(rotate(push(dx)), 1, moved), dm)


@eqx.filter_custom_jvp
def attach(
    program: Program, x: Array, multipliers: Cones, objective: Array, scales: Scales,
    success: Array, *, dense: bool,
) -> tuple[Array, Cones, Array]:
    """Return a solution found with `program.frozen()`, with derivatives to `program`'s data."""
    return x, multipliers, objective


@attach.def_jvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...], *, dense: bool) -> Any:
    program, _, _, _, scales, success = primals
    out = x, multipliers, _ = attach(*primals, dense=dense)
    with numerics():
        # Gating the input keeps the NaNs of a failed solve out of data shared across a batch.
        d_program = jax.tree.map(lambda t: jnp.where(success, t, 0), tangents[0])
        terms = lambda p: (p.lagrangian(x, multipliers), p.gradient(x, multipliers), p.constraints(x))
        _, found = eqx.filter_jvp(terms, (program,), (d_program,))
        fill = lambda t, like: jnp.zeros_like(like) if t is None else t
        d_objective, d_gradient, d_values = jax.tree.map(
            fill, found, (out[2], x, multipliers), is_leaf=lambda t: t is None
        )
        values, duals = lax.stop_gradient((program.frozen().constraints(lax.stop_gradient(x)), multipliers))
        active = _frozen(active_set(values, duals, scales, 0.0), x)
        dx, d_multipliers = _solution_tangent(
            program, x, multipliers, scales, active, dense, d_gradient, d_values
        )
        anything = total(jnp.real(t) for t in jax.tree.leaves(tangents[0])).astype(x.dtype)
        finish = lambda t: select(success, t, jnp.zeros_like(t)) + _poison(
            jnp.broadcast_to(anything, t.shape), success
        )
        return out, jax.tree.map(finish, (dx, d_multipliers, d_objective))
