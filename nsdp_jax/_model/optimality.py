"""First- and second-order optimality residuals, for a point from any solver."""

from typing import Any, NamedTuple

from jax import Array

from .._cones import Cone
from .._numerics.arrays import (
    all_finite,
    eps,
    into_basis,
    largest,
    norm,
    outer,
    tiny,
    total,
)
from .._numerics.backend import xp
from .._numerics.control import either
from .._numerics.krylov import conjugate_gradients, least_eigenvalue
from .._numerics.linalg import eigh, orthonormalise
from .._numerics.probes import generic
from .cones import Cones, Stacks
from .curvature import QuadraticForm, estimate_diagonal, gram
from .oracle import Evaluation, Oracle
from .scaling import Scales, entry_sizes

# A scaled eigenvalue below this counts as zero, even where its multiplier is zero too.
_KERNEL_MARGIN = 1e-5
# Lanczos steps for the curvature of a large problem, and products for each projection.
_KRYLOV_STEPS = 100
# With a sparse factor: the Lanczos steps on the inverse, and the penalty weight on the active
# constraints as a multiple of f's size.
_INVERSE_STEPS, _ACTIVE_PENALTY = 15, 1e6


class ActiveSet(NamedTuple):
    """A basis T in which G and Z are both diagonal, and weights on the entries of T' dG T."""

    basis: Stacks
    rotations: tuple[Any, ...]  # dG -> T' dG T
    # 1 / size^2 on the *pinned* entries, which the critical subspace requires to be 0.
    pinned: Cones
    sigma: Cones  # the sigma-term: z_a / g_i, for an active direction a and an inactive one i
    spectra: Stacks  # the eigenvalues of G - Z

    def form(self, weights: Cones) -> QuadraticForm:
        return QuadraticForm(weights, self.rotations)


def active_set(values: Cones, multipliers: Cones, scales: Scales, margin: float) -> ActiveSet:
    """Split each matrix's space by the sign of G - Z, with both in their own units."""

    def of_stack(cone: Cone, g: Array, z: Array, size: Array, rows: Array) -> tuple[Any, ...]:
        spectrum, vectors = cone.eigh(g / size - z * size / scales.objective)
        active, basis = spectrum <= margin, cone.scaled_basis(rows**-0.5, vectors)
        force = scales.objective * xp.maximum(-spectrum, 0)
        ratio = force[:, :, None] / xp.where(active, xp.inf, spectrum)[:, None, :]
        rotation = cone.pairing(basis, basis)
        pinned = rotation.weights(outer(active.astype(g.dtype)))
        return basis, rotation, pinned, rotation.weights(ratio + ratio.mT), spectrum

    rows = scales.rows
    parts = values.each(of_stack, multipliers.stacks, entry_sizes(rows).stacks, rows.stacks)
    basis, rotations, pinned, sigma, spectra = (tuple(part[i] for part in parts) for i in range(5))
    pins, sigmas = values.like(1 / rows.eq**2, pinned), values.like(xp.zeros_like(values.eq), sigma)
    return ActiveSet(basis, rotations, pins, sigmas, spectra)


def complementarity(values: Cones, multipliers: Cones) -> Array:
    """The norm of the Jordan products (GZ + ZG) / 2, which CAKKT requires to vanish."""
    squares = values.each(
        lambda cone, g, z: cone.jordan(g, z) ** 2 * cone.metric, multipliers.stacks
    )
    return xp.sqrt(total(squares))


def first_order(oracle: Oracle, at: Evaluation, multipliers: Cones) -> tuple[Array, Array, Array]:
    """Stationarity, feasibility and complementarity, for multipliers that are PSD."""
    values = at.values
    violation = largest([xp.abs(values.eq), *values.each(lambda cone, g: -cone.eigh(g)[0])])
    found = (
        norm(oracle.lagrangian_gradient(at, multipliers)),
        xp.where(all_finite(values), violation, xp.nan),
        complementarity(values, multipliers),
    )
    stationarity, feasibility, jordan = (residual.astype(at.x.dtype) for residual in found)
    return stationarity, feasibility, jordan


def dense_curvature(oracle: Oracle, at: Evaluation, multipliers: Cones, scales: Scales) -> Array:
    """The least eigenvalue of (Hessian of L + sigma-term) on the critical subspace."""
    active = active_set(at.values, multipliers, scales, _KERNEL_MARGIN)
    rows = active.form(active.sigma).rotate_rows(oracle.jacobian(at))
    hessian = oracle.hessian(at, multipliers) + gram(rows, active.sigma)
    # Each variable is scaled by the norm of its whole derivative, so that the rank of the active
    # rows does not depend on its units.
    squares = [rows.eq**2 * active.pinned.eq, *(r * r for r in rows.stacks)]
    columns = xp.sqrt(sum(xp.sum(s, tuple(range(1, s.ndim))) for s in squares))
    columns = xp.where(columns > 0, columns, 1)
    strength, vectors = eigh(gram(rows, active.pinned) / outer(columns))
    free = strength < max(_KERNEL_MARGIN**2, eps(at.x) ** 0.75)
    reduced = outer(free) * into_basis(orthonormalise(vectors / columns[:, None]), hessian)
    least = eigh(reduced + xp.diag(~free * 2 * norm(reduced)))[0][0]
    return xp.where(free[0], least, xp.where(all_finite(strength), xp.inf, xp.nan))


def sparse_curvature(oracle: Oracle, at: Evaluation, multipliers: Cones, scales: Scales) -> Array:
    """An estimate of `dense_curvature`, by Lanczos on an inverse. A penalty stands in for the
    critical subspace."""
    active, x = active_set(at.values, multipliers, scales, _KERNEL_MARGIN), at.x
    weights = active.sigma.map(
        lambda s, pin: s + _ACTIVE_PENALTY * scales.objective * pin, active.pinned
    )
    functions: Any = oracle.functions
    whole = functions.assemble(x, functions.sparse_hessian(x, multipliers), active.form(weights))[0]
    own, factorise = whole.diagonal(), functions.factoriser(whole)
    least = 1e-15 * xp.max(xp.abs(own)) + tiny(x)
    for shift in (0, *(least * 10.0 ** xp.arange(17))):
        if (factor := factorise(shift + 0 * x)).is_positive_definite:
            negated = lambda h, factor=factor: -factor.solve(h)
            return (
                -1 / least_eigenvalue(negated, generic(x.shape, x.dtype), _INVERSE_STEPS)[0] - shift
            )
    return xp.full((), xp.nan)


def lanczos_curvature(
    oracle: Oracle, at: Evaluation, multipliers: Cones, scales: Scales
) -> tuple[Array, Array]:
    """An estimate from above of `dense_curvature`, and its uncertainty.

    The sigma-term is PSD, so where the Hessian of L shows no negative curvature, its own least
    eigenvalue is estimated instead.
    """
    x = at.x
    if oracle.structure.linear:
        return xp.zeros((), x.dtype), xp.zeros((), x.dtype)
    lagrangian, start = oracle.hessian_product(at, multipliers), generic(x.shape, x.dtype)

    def on_critical_subspace() -> tuple[Array, Array]:
        active = active_set(at.values, multipliers, scales, _KERNEL_MARGIN)
        push, pull = oracle.linearise(at)
        sigma, pinned = active.form(active.sigma).respond, active.form(active.pinned).respond
        normal = lambda h: pull(pinned(push(h)))
        # A uniform preconditioner keeps the projection orthogonal.
        level = xp.mean(estimate_diagonal(pull, active.form(active.pinned))) + tiny(x)

        def project(h: Array) -> Array:
            damped = lambda h: normal(h) + eps(x) ** 0.75 * level * h
            end = conjugate_gradients(
                damped, normal(h), level, tolerance=eps(x) ** 0.5, limit=2 * _KRYLOV_STEPS
            )
            return h + end.step

        full = lambda h: lagrangian(h) + pull(sigma(push(h)))
        inside = project(start)
        # Rounding errors leave the subspace. Outside it the operator is a Rayleigh quotient times
        # I, which cannot lower the least eigenvalue.
        outside = xp.sum(inside * full(inside)) / xp.sum(inside * inside)

        def restricted(h: Array) -> Array:
            part = project(h)
            return project(full(part)) + outside * (h - part)

        least, error = least_eigenvalue(restricted, inside, _KRYLOV_STEPS)
        empty = norm(inside) <= eps(x) ** 0.25 * norm(start)
        return xp.where(empty, xp.inf, least), xp.where(empty, 0, error)

    whole = least_eigenvalue(lagrangian, start, _KRYLOV_STEPS)
    rounding = eps(x) ** 0.75 * norm(lagrangian(start)) / norm(start)
    return either(
        whole[0] < -rounding, on_critical_subspace, lambda: (xp.maximum(whole[0], 0), whole[1])
    )
