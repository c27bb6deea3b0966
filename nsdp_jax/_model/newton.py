"""The merit's quadratic model at a point, and the Newton step of the multipliers.

A multiplier estimate Z belongs to the slack at which the kernel would imply just that multiplier.
The model's Hessian is the secant between that slack and the present one: the paper's divided
differences, taken between two eigenbases P and Q. Inside the barrier this is the HKM direction of
interior methods (Helmberg, Rendl, Vanderbei and Wolkowicz, 1996). With no estimate, Q is P.
"""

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
from .._numerics.backend import xp
from .._numerics.control import repeat, select
from .._numerics.linalg import eigh, is_positive_definite
from .cones import Cones, Stacks
from .curvature import Form
from .merit import Duals, Point, Slope, Weights
from .oracle import Oracle

# tau_min in the fraction-to-boundary rule (Waechter and Biegler, 2006, equation 8).
_LEAST_FRACTION = 0.9
# A step length is cut by the first factor until it meets that rule. A linear problem has no
# curvature to allow for, so its cuts start at the second and grow to the first.
_CUT, _FIRST_LINEAR_CUT = 0.8, 0.95


def _step_to_boundary(changes: Stacks, sizes: Stacks, fraction: Array, cut: float) -> Array:
    """About the largest alpha <= 1 for which fraction diag(sizes) + alpha change is PSD."""
    relative = [c / outer(xp.sqrt(s)) / fraction for c, s in zip(changes, sizes, strict=True)]
    alpha = 1 / largest((-diagonal(r) for r in relative), 1.0).astype(fraction.dtype)
    matrices = [r for r in relative if r.shape[-1] > 1]

    def too_long(search: tuple[Array, Array]) -> Array:
        moved = (xp.eye(r.shape[-1], dtype=r.dtype) + search[0] * r for r in matrices)
        inside = xp.all(xp.asarray([is_positive_definite(m) for m in moved]))
        return ~inside & (search[0] > eps(alpha))

    shorten = lambda search: (search[0] * search[1], xp.maximum(search[1] * cut, _CUT))
    return repeat(too_long, shorten, (alpha, xp.full_like(alpha, cut)))[0] if matrices else alpha


class Model:
    """Changes in the constraints come as `form.rotate` gives them, P' T' dG T Q."""

    def __init__(self, oracle: Oracle, weights: Weights, point: Point, duals: Duals | None) -> None:
        self.oracle, self.weights, self.point, self.duals = oracle, weights, point, duals
        slope = Slope.of(oracle, weights, point)
        self.gradient, self.implied, self.stiffness = slope.gradient, slope.implied, slope.stiffness
        self.multipliers = slope.multipliers  # those in the Hessian of L
        # m w, or <|G|, Z> if that is more, as it is just after mu has fallen.
        self.complementarity = self._target = oracle.structure.order * weights.factor

        right, self._slacks = slope.basis, point.spectra
        if duals is not None:
            right, pairs = duals.basis(weights), zip(weights.kernels, duals.spectra, strict=True)
            self._slacks = tuple(kernel.slack(z / weights.factor) for kernel, z in pairs)
            self._overlap = tuple(map(matmul, (p.mT for p in point.vectors), duals.vectors))
            self.multipliers = Cones(duals.y, tuple(map(from_spectrum, right, duals.net(weights))))
            parts = zip(point.spectra, self._overlap, duals.spectra, strict=True)
            products = (xp.abs(t)[..., None] * o * o * z[:, None] for t, o, z in parts)
            self.complementarity = xp.maximum(self._target, total(products))
        triples = zip(weights.kernels, point.spectra, self._slacks, strict=True)
        differences = tuple(weights.factor * k.differences(a, b) for k, a, b in triples)
        self.form = Form(Cones(weights.eq_weight, differences), slope.basis, right)
        self._cut = _FIRST_LINEAR_CUT if oracle.structure.linear else _CUT

    def factors(self) -> tuple[Stacks, Stacks]:
        """L and R such that a barrier's form is tr(dG L dG R)."""
        kernels, mu = self.weights.kernels, self.weights.factor
        roots = lambda spectra: (k.root_curvature(t) for k, t in zip(kernels, spectra, strict=True))
        left = map(from_spectrum, self.form.left, (mu * r for r in roots(self.point.spectra)))
        return tuple(left), tuple(map(from_spectrum, self.form.right, roots(self._slacks)))

    @property
    def _fraction(self) -> Array:
        """tau = max(tau_min, 1 - sigma / 2), for the centring sigma = m mu / <G, Z>."""
        return xp.maximum(_LEAST_FRACTION, 1 - self._target / self.complementarity / 2)

    def longest_step(self, change: Cones) -> Array:
        """The primal step length that the fraction-to-boundary rule allows."""
        own = tuple(matmul(c, o.mT) for c, o in zip(change.psd, self._overlap, strict=True))
        pairs = zip(self.weights.kernels, self.point.spectra, strict=True)
        distances = tuple(kernel.distance_to_boundary(t) for kernel, t in pairs)
        return _step_to_boundary(own, distances, self._fraction, self._cut)

    def _dual_change(self, change: Cones) -> Stacks:
        """dZ = sym(Z(x) - C o dG) - Z in the basis Q, for the implied multiplier Z(x)."""
        assert self.duals is not None
        pushed = map(xp.multiply, self.form.weights.psd, change.psd)
        parts = zip(self._overlap, self.implied.spectra, pushed, self.duals.spectra, strict=True)
        return tuple(
            hermitian_part(matmul(o.mT, implied[..., None] * o - p)) - diagonal_matrix(z)
            for o, implied, p, z in parts
        )

    def second_order_term(self, change: Cones) -> Cones:
        """Mehrotra's (1992) correction -dZ dG G^-1 to the multipliers, rotated as a change is."""
        weights, terms = self.weights, []
        parts = zip(self._dual_change(change), change.psd, self._overlap, strict=True)
        for (dz, dg, o), kernel, t in zip(parts, weights.kernels, self.point.spectra, strict=True):
            inverse = xp.where(t > kernel.width, 1 / t, 0)[..., None]
            terms.append(-matmul(o, hermitian_part(matmul(matmul(dz, dg.mT), inverse * o))))
        return Cones(xp.zeros_like(change.eq), tuple(terms))

    def next_duals(self, change: Cones, correction: Cones | None) -> tuple[Duals, Array]:
        """The multipliers after their Newton step, and its length by the same rule."""
        assert self.duals is not None
        duals, changes, fraction = self.duals, self._dual_change(change), self._fraction
        if correction is not None:
            own = map(matmul, (o.mT for o in self._overlap), correction.psd)
            changes = tuple(map(xp.add, changes, own))
        alpha = _step_to_boundary(changes, duals.spectra, fraction, self._cut)
        spectra, vectors = [], []
        for z, q, dz in zip(duals.spectra, duals.vectors, changes, strict=True):
            values, turn = eigh(diagonal_matrix(z) + alpha * dz)
            spectra.append(xp.maximum(values, (1 - fraction) * xp.min(z, -1, keepdims=True) / 2))
            vectors.append(matmul(q, turn))
        y = duals.y + alpha * (self.implied.y - self.weights.eq_weight * change.eq - duals.y)
        found = Duals(y, tuple(spectra), tuple(vectors))
        # On rare clustered spectra LAPACK fails to converge, and returns NaN.
        return select(all_finite((y, *spectra, *vectors)), found, duals), alpha
