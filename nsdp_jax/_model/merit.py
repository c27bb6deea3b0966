"""The function that inner steps minimise. With `Quartic` kernels it is the paper's F.

    merit(x) = f - <v, g> + <a, g^2> / 2 + mu (tr kernel(T' G T - M) + damping(x))

Its gradient is that of the Lagrangian at y = v - a g and Z = mu T force(T' G T - M) T'.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.arrays import all_finite, from_spectrum, into_basis, largest, matmul, outer, total
from .._numerics.linalg import eigh
from .cones import Cones, Stacks
from .program import Program


class Damping(NamedTuple):
    """strength log(1 + |(x - centre) / sizes|^2) / 2.

    It holds a free scale against the barrier's push. Its pull on the logarithm of the distance
    never passes `strength`, so it cannot hide a far solution.
    """

    centre: Array
    sizes: Array
    strength: float

    def value(self, x: Array) -> Array:
        return self.strength / 2 * jnp.log1p(jnp.sum(((x - self.centre) / self.sizes) ** 2))

    def stiffness(self, x: Array) -> Array:
        """The k for which k (x - centre) is the gradient, and diag(k) a Hessian or more."""
        return self.strength / self.sizes**2 / (1 + jnp.sum(((x - self.centre) / self.sizes) ** 2))


class Weights(NamedTuple):
    """The parameters of the merit function. Tuples have an entry for each stack of matrices."""

    mu: Array
    kernels: tuple[Any, ...]
    congruence: Stacks  # T, or only its diagonal
    shift: Stacks | None  # M
    eq_weight: Array  # a
    eq_shift: Array  # v
    damping: Damping | None


class Point(NamedTuple):
    """An x, with the eigendecomposition of each T' G T - M."""

    x: Array
    objective: Array
    values: Cones
    spectra: Stacks
    vectors: Stacks

    def violation(self, eq_sizes: Array) -> Array:
        """As the merit sees it."""
        return largest([jnp.abs(self.values.eq) / eq_sizes, *(-t for t in self.spectra)])


class Duals(NamedTuple):
    """Multipliers, with each Z as T Q diag(spectrum) Q' T' for an orthogonal Q."""

    y: Array
    spectra: Stacks
    vectors: Stacks

    def basis(self, weights: Weights) -> Stacks:
        pairs = zip(weights.congruence, self.vectors, strict=True)
        return tuple(t[..., None] * q if t.ndim == 2 else matmul(t, q) for t, q in pairs)

    def multipliers(self, weights: Weights) -> Cones:
        return Cones(self.y, tuple(map(from_spectrum, self.basis(weights), self.spectra)))


def evaluate(program: Program, congruence: Stacks, shift: Stacks | None, x: Array) -> Point:
    values = program.constraints(x)
    pairs = zip(congruence, values.psd, strict=True)
    scaled = [outer(t) * g if t.ndim == 2 else into_basis(t, g) for t, g in pairs]
    parts = list(map(eigh, scaled if shift is None else map(jnp.subtract, scaled, shift)))
    spectra, vectors = (tuple(part[i] for part in parts) for i in (0, 1))
    # LAPACK can return finite eigenvalues for a matrix that holds a NaN.
    objective = jnp.where(all_finite((x, values)), program.objective(x), jnp.nan)
    return Point(x, objective, values, spectra, vectors)


def merit(weights: Weights, point: Point) -> Array:
    g = point.values.eq
    terms = [kernel.value(t) for kernel, t in zip(weights.kernels, point.spectra, strict=True)]
    terms += [] if weights.damping is None else [weights.damping.value(point.x)]
    equations = total([(weights.eq_weight * g / 2 - weights.eq_shift) * g])
    return point.objective + equations + weights.mu * total(terms)


def implied_duals(weights: Weights, point: Point, net: bool = False) -> Duals:
    """The multipliers at which the merit has the Lagrangian's gradient; exactly so with `net`."""
    pairs = zip(weights.kernels, point.spectra, strict=True)
    forces = tuple(weights.mu * (k.net_force if net else k.force)(t) for k, t in pairs)
    return Duals(weights.eq_shift - weights.eq_weight * point.values.eq, forces, point.vectors)


def merit_gradient(program: Program, weights: Weights, point: Point) -> Array:
    x, damping = point.x, weights.damping
    gradient = program.gradient(x, implied_duals(weights, point, net=True).multipliers(weights))
    if damping is None:
        return gradient
    return gradient + weights.mu * damping.stiffness(x) * (x - damping.centre)
