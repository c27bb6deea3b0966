"""The function that inner steps minimise. With `Quartic` kernels it is the paper's F.

    merit(x) = f - <v, g> + <a, g^2> / 2 + w (tr psi(T' G T - M) + damping(x))

Its gradient is that of the Lagrangian at y = v - a g and Z = -w T psi'(T' G T - M) T'. The factor w
is a barrier's mu, which falls, or a penalty's gamma, which rises.
"""

from typing import Any, NamedTuple

from jax import Array

from .._numerics.arrays import largest, total
from .._numerics.backend import xp
from .cones import Cones, Kinds, Stacks, composed
from .oracle import Evaluation, Oracle


class Damping(NamedTuple):
    """strength log(1 + |(x - centre) / sizes|^2) / 2.

    It keeps x bounded along directions in which the barrier falls and f is constant. Its derivative
    in log |x - centre| is at most `strength`, so a distant solution can still be reached.
    """

    centre: Array
    sizes: Array
    strength: float

    def value(self, x: Array) -> Array:
        return self.strength / 2 * xp.log1p(xp.sum(((x - self.centre) / self.sizes) ** 2))

    def stiffness(self, x: Array) -> Array:
        """The vector k with gradient k (x - centre). diag(k) is an upper bound on the Hessian."""
        return self.strength / self.sizes**2 / (1 + xp.sum(((x - self.centre) / self.sizes) ** 2))


class Weights(NamedTuple):
    """The parameters of the merit function. Tuples have an entry for each stack of matrices."""

    factor: Array  # w, the factor on the cones' terms
    kernels: tuple[Any, ...]  # psi, for each stack
    congruence: Stacks  # the diagonal of T
    shift: Stacks | None  # the shift M of the cones, if there is one
    eq_weight: Array  # a, the penalty weight of each equation
    eq_shift: Array  # v, the shift of each equation
    damping: Damping | None


class MeritPoint(NamedTuple):
    """An evaluation, with the eigendecomposition of each T' G T - M."""

    at: Evaluation
    spectra: Stacks
    vectors: Stacks

    @classmethod
    def of(cls, at: Evaluation, congruence: Stacks, shift: Stacks | None) -> "MeritPoint":
        scaled = at.values.each(lambda cone, g, t: cone.scaling(t) * g, congruence)
        shifted = scaled if shift is None else map(xp.subtract, scaled, shift)
        parts = [cone.eigh(g) for cone, g in zip(at.values.kinds, shifted, strict=True)]
        return cls(at, tuple(part[0] for part in parts), tuple(part[1] for part in parts))

    def violation(self, eq_sizes: Array) -> Array:
        """The greatest scaled residual of an equation, or negative eigenvalue of T' G T - M."""
        return largest([xp.abs(self.at.values.eq) / eq_sizes, *(-t for t in self.spectra)])


class Duals(NamedTuple):
    """Multipliers, with each Z as T Q diag(spectrum) Q' T' for an orthogonal Q."""

    y: Array
    spectra: Stacks
    vectors: Stacks

    def basis(self, kinds: Kinds, weights: Weights) -> Stacks:
        """The basis T Q of each multiplier."""
        parts = zip(kinds, weights.congruence, self.vectors, strict=True)
        return tuple(cone.scaled_basis(t, q) for cone, t, q in parts)

    def net(self, weights: Weights) -> Stacks:
        """The spectra of the problem's own multipliers: these, less the term of each kernel's
        `reach`."""
        pairs = zip(weights.kernels, self.spectra, strict=True)
        return tuple(weights.factor * kernel.net(z / weights.factor) for kernel, z in pairs)


def merit(weights: Weights, point: MeritPoint) -> Array:
    at = point.at
    terms = [kernel.value(t) for kernel, t in zip(weights.kernels, point.spectra, strict=True)]
    if weights.damping is not None:
        terms.append(weights.damping.value(at.x))
    equations = total([(weights.eq_weight * at.values.eq / 2 - weights.eq_shift) * at.values.eq])
    return at.objective + equations + weights.factor * total(terms)


def implied_duals(weights: Weights, point: MeritPoint) -> Duals:
    """The first-order multiplier estimates, y = v - a g and Z = -w T psi' T'."""
    pairs = zip(weights.kernels, point.spectra, strict=True)
    spectra = tuple(weights.factor * kernel.multiplier(t) for kernel, t in pairs)
    return Duals(weights.eq_shift - weights.eq_weight * point.at.values.eq, spectra, point.vectors)


class Slope(NamedTuple):
    """The merit's gradient at a point, with the multipliers from which it was computed."""

    gradient: Array
    implied: Duals
    basis: Stacks  # `implied.basis`
    multipliers: Cones  # those at which grad L is the merit's gradient without the damping
    stiffness: Array  # the damping's Hessian

    @classmethod
    def of(cls, oracle: Oracle, weights: Weights, point: MeritPoint) -> "Slope":
        x, implied = point.at.x, implied_duals(weights, point)
        basis = implied.basis(oracle.structure.kinds, weights)
        multipliers = composed(oracle.structure.kinds, implied.y, basis, implied.net(weights))
        gradient, stiffness = oracle.lagrangian_gradient(point.at, multipliers), xp.zeros_like(x)
        if weights.damping is not None:
            stiffness = weights.factor * weights.damping.stiffness(x)
            gradient = gradient + stiffness * (x - weights.damping.centre)
        return cls(gradient, implied, basis, multipliers, stiffness)
