"""The function that inner steps minimise: the paper's F, in scaled coordinates.

    merit(x) = f - <v, g> + <a, g^2> / 2 + (mu / 4) tr([diag(w) - S G S']_+^4)

Its gradient is that of the Lagrangian at y = v - a g and Z = mu S' [diag(w) - S G S']_+^3 S.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ._cones import Cones
from ._linalg import (
    all_finite,
    diagonal,
    diagonal_matrix,
    eigh,
    eps,
    from_basis,
    from_spectrum,
    into_basis,
    largest,
    matmul,
    total,
)
from ._program import Program
from ._spectral import cube_differences

Stacks = tuple[Array, ...]


class Weights(NamedTuple):
    """The parameters of the merit function. Tuples have an entry for each stack of matrices."""

    mu: Array
    congruence: Stacks  # S'
    shift: Stacks  # w
    eq_weight: Array  # a
    eq_shift: Array  # v


class Point(NamedTuple):
    """An x, with all that one eigendecomposition P diag(excess) P' says about it."""

    x: Array
    objective: Array
    values: Cones
    excess: Stacks  # eigenvalues of diag(w) - S G S'; the positive ones push
    basis: Stacks  # T = S' P
    slack: Stacks  # the diagonal of T' G T
    multipliers: Cones
    gradient: Array
    merit: Array  # NaN if anything here is not finite


class Reweighting(NamedTuple):
    """New weights, given in the eigenbasis of the current point."""

    mu: Array
    stretch: Stacks  # the factor by which each direction of T' G T grows
    shift: Stacks
    excess: Stacks  # the eigenvalues about which to expand the penalty for the next step
    eq_weight: Array
    eq_shift: Array


class Update(NamedTuple):
    """Asks for the multipliers at `point.x + step` to be updated, not computed afresh.

    A steep penalty magnifies rounding in g(x) and G(x) into noise in the multipliers that no step
    can remove. Moving them by the derivative along a tiny step is as accurate, and adds none.
    """

    wanted: Array
    point: Point
    step: Array
    matrices: bool  # False spares large problems a matrix product, and updates only y


def push(excess: Array) -> Array:
    """The eigenvalues of Z in the basis T, over mu."""
    return jnp.maximum(excess, 0) ** 3


def penalty_curvature(weights: Weights, point: Point) -> Cones:
    """The Hessian of the penalty with respect to g and T' G T, entry by entry."""
    stacks = tuple(weights.mu * cube_differences(e, e) for e in point.excess)
    return Cones(weights.eq_weight, stacks)


def _equation_terms(weights: Weights, g: Array) -> tuple[Array, Array]:
    merit = jnp.sum((weights.eq_weight * g / 2 - weights.eq_shift) * g)
    return merit, weights.eq_shift - weights.eq_weight * g


def evaluate(program: Program, weights: Weights, x: Array, update: Update | None = None) -> Point:
    """The merit function and its gradient, from one eigendecomposition of each matrix."""
    objective, values, gradient_at = program.at(x)
    eq_merit, y = _equation_terms(weights, values.eq)
    parts = values.psd, weights.congruence, weights.shift
    if update is not None and (update.matrices or y.size):
        wanted, point, step, matrices = update

        def updated() -> tuple[Array, tuple[Stacks, Stacks, Stacks]]:
            change = program.linearise(point.x)[0](step)
            moved = point.multipliers.eq - weights.eq_weight * change.eq
            return moved, (change.psd, point.basis, point.excess) if matrices else parts

        y, parts = lax.cond(wanted, updated, lambda: (y, parts))
    excess, basis, slack, duals = [], [], [], []
    for value, matrix, congruence, shift in zip(values.psd, *parts, strict=True):
        spectrum, vectors = eigh(diagonal_matrix(shift) - into_basis(congruence, matrix))
        t = matmul(congruence, vectors)
        excess.append(spectrum)
        basis.append(t)
        if update is None or not update.matrices:
            slack.append(jnp.sum(vectors * vectors * shift[..., None], -2) - spectrum)
        else:
            slack.append(jnp.sum(t * matmul(value, t), -2))
        duals.append(from_spectrum(t, weights.mu * push(spectrum)))
    multipliers = Cones(y, tuple(duals))
    gradient = gradient_at(multipliers)
    merit = objective + eq_merit + weights.mu / 4 * total(e * push(e) for e in excess)
    merit = jnp.where(all_finite((merit, values, gradient)), merit, jnp.nan)
    spectra = tuple(excess), tuple(basis), tuple(slack)
    return Point(x, objective, values, *spectra, multipliers, gradient, merit)


def reweight(program: Program, point: Point, change: Reweighting) -> tuple[Weights, Point, Array]:
    """Change the weights with no new eigendecomposition.

    The point returned holds the second-order expansion of the new penalty about
    `change.excess`. When that keeps the multipliers, the next step is a Newton step on the
    optimality conditions, which lands far closer than one from the true merit would. The flag
    says whether the expansion is the true merit, to rounding.
    """
    mu = change.mu
    basis = tuple(
        t * jnp.sqrt(s)[:, None, :] for t, s in zip(point.basis, change.stretch, strict=True)
    )
    weights = Weights(mu, basis, change.shift, change.eq_weight, change.eq_shift)
    slack, duals, pulls, errors, expanded, lower_bound = [], [], [], [], [], []
    for matrix, t, shift, excess in zip(
        point.values.psd, basis, change.shift, change.excess, strict=True
    ):
        scaled = into_basis(t, matrix)
        offset = scaled - diagonal_matrix(shift - excess)
        response = cube_differences(excess, excess) * offset
        slack.append(diagonal(scaled))
        duals.append(from_spectrum(t, mu * push(excess)))
        pulls.append(duals[-1] - mu * from_basis(t, response))
        errors.append(jnp.abs(response))
        expanded += [push(excess) * (excess / 4 - diagonal(offset)), response * offset / 2]
        lower_bound.append(jnp.maximum(shift - slack[-1], 0) ** 4 / 4)
    eq_merit, y = _equation_terms(weights, point.values.eq)
    exact = largest(errors) < eps(mu) ** 0.5
    expansion = point._replace(
        excess=change.excess,
        basis=basis,
        slack=tuple(slack),
        multipliers=Cones(jnp.where(exact, y, change.eq_shift), tuple(duals)),
        gradient=program.gradient(point.x, Cones(y, tuple(pulls))),
        merit=point.objective + eq_merit + mu * jnp.maximum(total(expanded), total(lower_bound)),
    )
    return weights, expansion, exact
