"""The merit's quadratic model at a point, and the Newton step of the multipliers.

A multiplier estimate Z belongs to the slack at which the kernel would push with just that force.
The model's Hessian is the secant between that slack and the present one: the paper's divided
differences, taken between two eigenbases P and Q. Inside the barrier this is the HKM direction of
interior methods. With no estimate of its own, Q is P.
"""

import jax.numpy as jnp
from jax import Array

from .._numerics.arrays import (
    all_finite,
    diagonal,
    diagonal_matrix,
    eps,
    from_spectrum,
    hermitian_part,
    largest,
    matmul,
    outer,
    total,
)
from .._numerics.linalg import eigh, is_positive_definite
from .._numerics.transforms import repeat, when
from .cones import Cones, Stacks
from .curvature import Form
from .merit import Duals, Point, Weights, implied_duals, merit_gradient
from .program import Program

# A step goes at most this share of the way to a cone's boundary, unless mu has just fallen further.
_TO_BOUNDARY = 0.9
# It is shortened by this factor until it does. With no curvature to allow for, cuts start finer.
_SHORTEN, _FINEST = 0.8, 0.95


def _step_to_boundary(changes: Stacks, sizes: Stacks, fraction: Array, cut: float) -> Array:
    """About the largest share, up to 1, that keeps fraction diag(sizes) + share change PSD."""
    relative = [c / outer(jnp.sqrt(s)) / fraction for c, s in zip(changes, sizes, strict=True)]
    share = 1 / largest((-diagonal(r) for r in relative), 1.0).astype(fraction.dtype)
    matrices = [r for r in relative if r.shape[-1] > 1]

    def too_long(search: tuple[Array, Array]) -> Array:
        moved = (jnp.eye(r.shape[-1], dtype=r.dtype) + search[0] * r for r in matrices)
        inside = jnp.all(jnp.stack([jnp.all(is_positive_definite(m)) for m in moved]))
        return ~inside & (search[0] > eps(share))

    shorten = lambda search: (search[0] * search[1], jnp.maximum(search[1] * cut, _SHORTEN))
    return repeat(too_long, shorten, (share, jnp.full_like(share, cut)))[0] if matrices else share


class Model:
    """Changes in the constraints come as `form.rotate` gives them, P' T' dG T Q."""

    def __init__(
        self, program: Program, weights: Weights, point: Point, duals: Duals | None
    ) -> None:
        self.program, self.weights, self.point, self.duals = program, weights, point, duals
        self.gradient = merit_gradient(program, weights, point)
        self.implied = implied_duals(weights, point)
        self.stiffness = jnp.zeros_like(point.x)  # the damping's Hessian
        if weights.damping is not None:
            self.stiffness = weights.mu * weights.damping.stiffness(point.x)

        left = right = self.implied.basis(weights)
        others, net = point.spectra, implied_duals(weights, point, net=True)
        self.multipliers = net.multipliers(weights)  # those in the Hessian of L
        self.gap = program.order * weights.mu
        if duals is not None:
            pairs = zip(weights.kernels, duals.spectra, strict=True)
            right, others = duals.basis(weights), tuple(k.slack(z / weights.mu) for k, z in pairs)
            self._overlap = tuple(map(matmul, (p.mT for p in point.vectors), duals.vectors))
            faded = map(from_spectrum, left, map(jnp.subtract, self.implied.spectra, net.spectra))
            self.multipliers = Cones(
                duals.y, tuple(map(jnp.subtract, duals.multipliers(weights).psd, faded))
            )
            parts = zip(point.spectra, self._overlap, duals.spectra, strict=True)
            products = (jnp.abs(t)[..., None] * o * o * z[:, None] for t, o, z in parts)
            self.gap = jnp.maximum(self.gap, total(products))
        triples = zip(weights.kernels, point.spectra, others, strict=True)
        differences = tuple(weights.mu * k.differences(a, b) for k, a, b in triples)
        self.form = Form(Cones(weights.eq_weight, differences), left, right)
        self._others, self._cut = others, _FINEST if program.linear else _SHORTEN

    def factors(self) -> tuple[Stacks, Stacks]:
        """L and R such that a barrier's form is tr(dG L dG R)."""
        roots = lambda spectra: (
            k.root_curvature(t) for k, t in zip(self.weights.kernels, spectra, strict=True)
        )
        left = map(
            from_spectrum, self.form.left, (self.weights.mu * r for r in roots(self.point.spectra))
        )
        return tuple(left), tuple(map(from_spectrum, self.form.right, roots(self._others)))

    @property
    def fraction(self) -> Array:
        """The share of the way to a boundary that a step may go."""
        return jnp.maximum(_TO_BOUNDARY, 1 - self.program.order * self.weights.mu / self.gap / 2)

    def longest_share(self, change: Cones) -> Array:
        """Of a step, by the fraction-to-boundary rule."""
        if self.duals is None:
            return jnp.ones_like(self.gap)
        own = tuple(matmul(c, o.mT) for c, o in zip(change.psd, self._overlap, strict=True))
        room = (k.room(t) for k, t in zip(self.weights.kernels, self.point.spectra, strict=True))
        return _step_to_boundary(own, tuple(room), self.fraction, self._cut)

    def _dual_change(self, change: Cones) -> Stacks:
        """dZ in the basis Q."""
        assert self.duals is not None
        pushed = map(jnp.multiply, self.form.weights.psd, change.psd)
        parts = zip(self._overlap, self.implied.spectra, pushed, self.duals.spectra, strict=True)
        return tuple(
            hermitian_part(matmul(o.mT, force[..., None] * o - p)) - diagonal_matrix(z)
            for o, force, p, z in parts
        )

    def second_order_term(self, change: Cones) -> Cones:
        """Mehrotra's correction -dZ dG G^-1 to the multipliers, rotated as a change is."""
        weights, terms = self.weights, []
        parts = zip(self._dual_change(change), change.psd, self._overlap, strict=True)
        for (dz, dg, o), kernel, t in zip(parts, weights.kernels, self.point.spectra, strict=True):
            inverse = jnp.where(t > kernel.width, 1 / t, 0)[..., None]
            terms.append(-matmul(o, hermitian_part(matmul(matmul(dz, dg.mT), inverse * o))))
        return Cones(jnp.zeros_like(change.eq), tuple(terms))

    def next_duals(self, change: Cones, correction: Cones | None) -> tuple[Duals, Array]:
        """The multipliers after as much of their Newton step as keeps them PSD, and that share."""
        assert self.duals is not None
        duals, changes = self.duals, self._dual_change(change)
        if correction is not None:
            own = map(matmul, (o.mT for o in self._overlap), correction.psd)
            changes = tuple(map(jnp.add, changes, own))
        share = _step_to_boundary(changes, duals.spectra, self.fraction, self._cut)
        spectra, vectors = [], []
        for z, q, dz in zip(duals.spectra, duals.vectors, changes, strict=True):
            values, turn = eigh(diagonal_matrix(z) + share * dz)
            spectra.append(jnp.maximum(values, (1 - self.fraction) * z.min(-1, keepdims=True) / 2))
            vectors.append(matmul(q, turn))
        y = duals.y + share * (self.implied.y - self.weights.eq_weight * change.eq - duals.y)
        found = Duals(y, tuple(spectra), tuple(vectors))
        # On rare clustered spectra LAPACK fails to converge, and returns NaN.
        return when(~all_finite(found), lambda _: duals, found), share
