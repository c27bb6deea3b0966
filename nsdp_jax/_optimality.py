"""First- and second-order optimality residuals, for a point from any solver."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ._cones import KINDS, Cones, evaluate_constraints, match
from ._curvature import (
    dense_is_affordable,
    estimate_diagonal,
    gram,
    lagrangian_hessian,
    pack_entries,
    packed_jacobian,
    response,
)
from ._krylov import least_eigenvalue, truncated_cg
from ._linalg import (
    all_finite,
    eigh,
    eps,
    generic,
    hermitian_part,
    into_basis,
    largest,
    matmul,
    norm,
    numerics,
    orthonormalise,
    outer,
    tiny,
    total,
)
from ._problem import Constraints, Problem
from ._program import Program, prepare_args
from ._scaling import Scales, entry_sizes, find_units, measure
from ._solution import Residuals
from ._variables import Variables, as_arrays, unwrap

# A scaled eigenvalue below this counts as zero, even where its multiplier is zero too.
_KERNEL_MARGIN = 1e-6
# Lanczos steps for the curvature of a large problem, and products for each projection.
_LANCZOS_STEPS = 60
_PROJECTION_LIMIT = 200


class ActiveSet(NamedTuple):
    """A basis T in which G and Z are both diagonal, and weights on the entries of T' dG T."""

    basis: tuple[Array, ...]
    pinned: Cones  # positive where the critical subspace requires a zero; 1 / size^2
    sigma: Cones  # the sigma-term: z_a / g_i between an active and an inactive direction


def active_set(values: Cones, multipliers: Cones, scales: Scales, margin: float) -> ActiveSet:
    """Split each matrix's space by the sign of G - Z, with both in their own units."""
    basis, pinned, sigma = [], [], []
    sizes = entry_sizes(scales.rows).psd
    for g, z, size, rows in zip(values.psd, multipliers.psd, sizes, scales.rows.psd, strict=True):
        spectrum, vectors = eigh(g / size - z * size / scales.objective)
        active = spectrum <= margin
        force = scales.objective * jnp.maximum(-spectrum, 0)
        ratio = force[:, :, None] / jnp.where(active, jnp.inf, spectrum)[:, None, :]
        basis.append(vectors / jnp.sqrt(rows)[:, :, None])
        pinned.append(outer(active.astype(g.dtype)))
        sigma.append(ratio + ratio.mT)
    return ActiveSet(
        tuple(basis),
        Cones(1 / scales.rows.eq**2, tuple(pinned)),
        Cones(jnp.zeros_like(values.eq), tuple(sigma)),
    )


def complementarity(program: Program, values: Cones, multipliers: Cones) -> Array:
    """The norm of the Jordan products (GZ + ZG) / 2, which CAKKT requires to vanish."""
    blocks = zip(values.psd, multipliers.psd, program.layout.groups, strict=True)
    squares = (
        hermitian_part(matmul(g, z)) ** 2 * (2 if is_complex else 1)
        for g, z, (_, is_complex) in blocks
    )
    return jnp.sqrt(total(squares))


def first_order(program: Program, x: Array, multipliers: Cones) -> tuple[Array, Array, Array]:
    """Stationarity, feasibility and complementarity, for multipliers that are PSD."""
    _, values, gradient_at = program.at(x)
    violation = largest([jnp.abs(values.eq), *(-eigh(g)[0] for g in values.psd)])
    found = (
        norm(gradient_at(multipliers)),
        jnp.where(all_finite(values), violation, jnp.nan),
        complementarity(program, values, multipliers),
    )
    return jax.tree.map(lambda residual: residual.astype(x.dtype), found)


def _dense_curvature(program: Program, x: Array, multipliers: Cones, active: ActiveSet) -> Array:
    packed = packed_jacobian(program.jacobian(x), active.basis)
    hessian = lagrangian_hessian(program, x, multipliers) + gram(packed, active.sigma)
    # A variable's pull on the active block counts against its pull on the whole constraint.
    everywhere = Cones(active.pinned.eq, tuple(map(jnp.ones_like, active.pinned.psd)))
    columns = jnp.sqrt((packed * packed) @ pack_entries(everywhere, off_diagonal=2.0))
    columns = jnp.where(columns > 0, columns, 1)
    strength, vectors = eigh(gram(packed / columns[:, None], active.pinned))
    free = strength < max(_KERNEL_MARGIN**2 * 100, 100 * eps(x))
    reduced = outer(free) * into_basis(orthonormalise(vectors / columns[:, None]), hessian)
    least = eigh(reduced + jnp.diag(~free * 2 * norm(reduced)))[0][0]
    return jnp.where(free[0], least, jnp.where(all_finite(strength), jnp.inf, jnp.nan))


def _lanczos_curvature(program: Program, x: Array, multipliers: Cones, scales: Scales) -> Array:
    lagrangian = program.hessian_product(x, multipliers)
    start = generic(x.shape, x.dtype)

    def on_critical_subspace() -> Array:
        active = active_set(program.constraints(x), multipliers, scales, _KERNEL_MARGIN)
        push, pull = program.linearise(x)
        sigma, pinned = response(active.basis, active.sigma), response(active.basis, active.pinned)
        normal = lambda h: pull(pinned(push(h)))
        # A uniform preconditioner keeps the projection orthogonal.
        level = jnp.mean(estimate_diagonal(pull, active.basis, active.pinned, x.size)) + tiny(x)

        def project(h: Array) -> Array:
            damped = lambda h: normal(h) + eps(x) ** 0.75 * level * h
            options: dict[str, Any] = {"tolerance": eps(x) ** 0.5, "limit": _PROJECTION_LIMIT}
            return h + truncated_cg(damped, normal(h), level, **options)[0].step

        full = lambda h: lagrangian(h) + pull(sigma(push(h)))
        inside = project(start)
        # Rounding leaves the subspace; outside it, the operator is given a harmless value.
        outside = jnp.sum(inside * full(inside)) / jnp.sum(inside * inside)

        def restricted(h: Array) -> Array:
            part = project(h)
            return project(full(part)) + outside * (h - part)

        least = least_eigenvalue(restricted, inside, _LANCZOS_STEPS)
        return jnp.where(norm(inside) > eps(x) ** 0.25 * norm(start), least, jnp.inf)

    if program.linear:
        return jnp.zeros((), x.dtype)
    # The sigma-term is PSD, so a Hessian of L that is PSD everywhere settles the question.
    bound = least_eigenvalue(lagrangian, start, _LANCZOS_STEPS)
    return lax.cond(bound < 0, on_critical_subspace, lambda: bound)


def curvature(program: Program, x: Array, multipliers: Cones, scales: Scales, dense: bool) -> Array:
    """The least eigenvalue of (Hessian of L + sigma-term) on the critical subspace."""
    if not dense:
        return _lanczos_curvature(program, x, multipliers, scales)
    active = active_set(program.constraints(x), multipliers, scales, _KERNEL_MARGIN)
    return _dense_curvature(program, x, multipliers, active)


@eqx.filter_jit
def _check(problem: Problem, x: PyTree, given: Constraints, args: PyTree) -> Residuals:
    with numerics():
        variables, like = Variables.of(x), unwrap(x)
        program = Program(problem, variables, like, args).frozen()
        flat = lax.stop_gradient(variables.pack(like))
        values = evaluate_constraints(problem, like, args)
        shaped = (match(f"multipliers.{k}", getattr(given, k), getattr(values, k)) for k in KINDS)
        multipliers = lax.stop_gradient(program.layout.flatten(Constraints(*shaped), dual=True))

        units, _ = find_units(program, flat, x_is_typical=False)
        scales, symmetric = measure(program, flat, units.floor, units)
        stationarity, feasibility, jordan = first_order(program, flat, multipliers)
        blocks = zip(multipliers.psd, program.layout.groups, strict=True)
        negative = largest(-eigh(z)[0] * (2 if is_complex else 1) for z, (_, is_complex) in blocks)
        return Residuals(
            stationarity,
            jnp.where(symmetric, feasibility, jnp.nan),
            jnp.maximum(jordan, negative),
            curvature(program, flat, multipliers, scales, dense_is_affordable(program)),
        )


def check_optimality(
    problem: Problem, x: PyTree, multipliers: Any, args: PyTree = None
) -> Residuals:
    """The four residuals of a point and its multipliers, from any solver.

    `multipliers` has `psd`, `eq` and `ineq` as attributes or keys; a missing one is zero. Wrap
    symmetric variables of `x` in `Symmetric`, as in `x0`. Feasibility is NaN if a constraint
    matrix is not symmetric.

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
    return _check(problem, as_arrays(x), Constraints(*prepare_args(parts)), prepare_args(args))
