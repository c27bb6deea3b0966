"""The merit's quadratic model at a point, and the Newton step of the multipliers.

For a multiplier estimate Z, define the slack S by Z = -w psi'(S). The model's Hessian is the secant
of psi' between S and the present T' G T: the paper's divided differences, taken between their two
eigenbases Q and P. Inside the barrier this is the HKM direction of interior methods (Helmberg,
Rendl, Vanderbei and Wolkowicz, 1996). With no estimate, S is T' G T.
"""

from typing import Any

from jax import Array

from .._cones import Cone, Pairing
from .._numerics.arrays import (
    all_finite,
    eps,
    largest,
    total,
)
from .._numerics.backend import xp
from .._numerics.control import repeat, select
from .cones import Cones, Stacks, composed
from .curvature import QuadraticForm
from .merit import Duals, MeritPoint, Slope, Weights
from .oracle import Oracle

# tau_min in the fraction-to-boundary rule (Waechter and Biegler, 2006, equation 8).
_LEAST_FRACTION = 0.9
# A step length is cut by this factor until it meets that rule.
_CUT = 0.8


def _step_to_boundary(changes: Cones, sizes: Stacks, fraction: Array) -> Array:
    """About the largest alpha <= 1 for which fraction diag(sizes) + alpha change is PSD."""
    stacks = changes.each(lambda cone, c, s: c / cone.scaling(xp.sqrt(s)) / fraction, sizes)
    relative = changes.like(changes.eq, stacks)
    alpha = 1 / largest((-r for r in relative.diagonals.stacks), 1.0).astype(fraction.dtype)
    matrices = [(cone, r) for cone, r in zip(changes.kinds, stacks, strict=True) if cone.order > 1]

    def too_long(alpha: Array) -> Array:
        inside = [cone.is_interior(cone.identity(r) + alpha * r) for cone, r in matrices]
        return ~xp.all(xp.asarray(inside)) & (alpha > eps(alpha))

    return repeat(too_long, lambda alpha: _CUT * alpha, alpha) if matrices else alpha


class QuadraticModel:
    """The gradient and the Hessian's weights. Its methods take a change dG in the rotated form P'
    T' dG T Q."""

    def __init__(
        self, oracle: Oracle, weights: Weights, point: MeritPoint, duals: Duals | None
    ) -> None:
        self.oracle, self.weights, self.point, self.duals = oracle, weights, point, duals
        slope = Slope.of(oracle, weights, point)
        self.gradient, self.implied, self.stiffness = slope.gradient, slope.implied, slope.stiffness
        self.multipliers = slope.multipliers  # the multipliers in the Hessian of L
        # The barrier gap m w; or <|G|, Z> if that is more, as it is just after mu has fallen.
        self.complementarity = self._target = oracle.structure.order * weights.factor

        kinds, right, self._slacks = oracle.structure.kinds, slope.basis, point.spectra
        frames: Any = [None] * len(kinds)
        if duals is not None:
            right = duals.basis(kinds, weights)
            pairs = zip(weights.kernels, duals.spectra, strict=True)
            self._slacks = tuple(kernel.slack(z / weights.factor) for kernel, z in pairs)
            self.multipliers = composed(kinds, duals.y, right, duals.net(weights))
            frames = zip(point.vectors, duals.vectors, strict=True)
        bases = zip(kinds, slope.basis, right, frames, strict=True)
        self._pairings = tuple(cone.pairing(*arguments) for cone, *arguments in bases)
        if duals is not None:
            parts = zip(point.spectra, self._pairings, duals.spectra, strict=True)
            products = (
                xp.abs(t)[..., None] * p.overlap * p.overlap * z[:, None] for t, p, z in parts
            )
            self.complementarity = xp.maximum(self._target, total(products))
        stacks = zip(self._pairings, weights.kernels, point.spectra, self._slacks, strict=True)
        differences = tuple(
            p.weights(weights.factor * k.differences(a, b)) for p, k, a, b in stacks
        )
        self.form = QuadraticForm(Cones(weights.eq_weight, differences, kinds), self._pairings)
        self._bases = slope.basis, right

    def factors(self) -> tuple[Stacks, Stacks]:
        """L and R such that a barrier's form is tr(dG L dG R)."""
        kernels, mu = self.weights.kernels, self.weights.factor
        roots = lambda spectra: (k.root_curvature(t) for k, t in zip(kernels, spectra, strict=True))
        left, right = (mu * r for r in roots(self.point.spectra)), roots(self._slacks)
        kinds, none = self.form.weights.kinds, self.weights.eq_weight
        return composed(kinds, none, self._bases[0], left).stacks, composed(
            kinds, none, self._bases[1], right
        ).stacks

    @property
    def _fraction(self) -> Array:
        """tau = max(tau_min, 1 - sigma / 2), for the centring sigma = m mu / <G, Z>."""
        return xp.maximum(_LEAST_FRACTION, 1 - self._target / self.complementarity / 2)

    def longest_step(self, change: Cones) -> Array:
        """The primal step length that the fraction-to-boundary rule allows."""
        own = change.like(change.eq, change.each(lambda _, c, p: p.to_left(c), self._pairings))
        pairs = zip(self.weights.kernels, self.point.spectra, strict=True)
        distances = tuple(kernel.distance_to_boundary(t) for kernel, t in pairs)
        return _step_to_boundary(own, distances, self._fraction)

    def _dual_change(self, change: Cones) -> Stacks:
        """dZ = sym(Z(x) - C o dG) - Z in the basis Q, for the implied multiplier Z(x)."""
        assert self.duals is not None

        def of_stack(
            cone: Cone, dg: Array, w: Array, p: Pairing, implied: Array, z: Array
        ) -> Array:
            return p.to_right(p.from_left_diagonal(implied) - w * dg) - cone.from_diagonal(z)

        spectra = self.implied.spectra, self.duals.spectra
        return change.each(of_stack, self.form.weights.stacks, self._pairings, *spectra)

    def second_order_term(self, change: Cones) -> Cones:
        """Mehrotra's (1992) correction -dZ dG G^-1 to the multipliers, rotated as a change is."""

        def of_stack(_: Cone, dg: Array, dz: Array, p: Pairing, kernel: Any, t: Array) -> Array:
            return -p.triple(dz, dg, xp.where(t > kernel.width, 1 / t, 0))

        others = self._dual_change(change), self._pairings, self.weights.kernels, self.point.spectra
        return change.like(xp.zeros_like(change.eq), change.each(of_stack, *others))

    def next_duals(self, change: Cones, correction: Cones | None) -> tuple[Duals, Array]:
        """The multipliers after their Newton step, and its length by the same rule."""
        assert self.duals is not None
        duals, changes, fraction = self.duals, self._dual_change(change), self._fraction
        if correction is not None:
            own = correction.each(lambda _, c, p: p.to_right(c), self._pairings)
            changes = tuple(map(xp.add, changes, own))
        alpha = _step_to_boundary(change.like(change.eq, changes), duals.spectra, fraction)
        spectra, vectors = [], []
        for cone, z, q, dz in zip(change.kinds, duals.spectra, duals.vectors, changes, strict=True):
            values, turn = cone.eigh(cone.from_diagonal(z) + alpha * dz)
            spectra.append(xp.maximum(values, (1 - fraction) * xp.min(z, -1, keepdims=True) / 2))
            vectors.append(cone.turned(q, turn))
        y = duals.y + alpha * (self.implied.y - self.weights.eq_weight * change.eq - duals.y)
        found = Duals(y, tuple(spectra), tuple(vectors))
        # On rare clustered spectra LAPACK fails to converge, and returns NaN.
        return select(all_finite((y, *spectra, *vectors)), found, duals), alpha
