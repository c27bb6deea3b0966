"""The kernels psi that the merit applies to each eigenvalue t of a scaled constraint.

`multiplier(t)` is -psi'(t), the eigenvalue of Z that a unit factor implies. `differences(a, b)`
are the Hessian's weights between two eigenbases: the divided differences of psi', or a product
that stands in for them.
"""

from typing import NamedTuple

from jax import Array

from .._numerics.backend import xp
from .._numerics.quartic import cube_differences


class Quartic(NamedTuple):
    """The paper's kernel psi(t) = [-t]_+^4 / 4."""

    def value(self, t: Array) -> Array:
        return xp.maximum(-t, 0) ** 4 / 4

    def multiplier(self, t: Array) -> Array:
        return xp.maximum(-t, 0) ** 3

    def net(self, multiplier: Array) -> Array:
        return multiplier

    def differences(self, a: Array, b: Array) -> Array:
        return cube_differences(-a, -b)


class RelaxedBarrier(NamedTuple):
    """psi(t) = -log t for t >= delta, and below it the paper's quartic with the shift 4 delta:

        psi(t) = (3 / 4) (((4 delta - t) / (3 delta))^4 - 1) - log delta.

    The pieces meet with two derivatives (Hauser and Saccon, 2006), and delta = 0 leaves the plain
    barrier. `value` adds log(t + `reach`), so that psi tends to 0 for t >> `reach`. The logarithm
    alone is unbounded below, and would make every slack that can grow do so without limit.
    """

    width: Array  # delta: a column, with a row for each matrix of the stack
    reach: Array

    def _depth(self, t: Array) -> Array:
        """(4 delta - t) / (3 delta) within the quartic, and 1 above it."""
        return 1 + xp.maximum(self.width - t, 0) / xp.where(self.width > 0, 3 * self.width, 1)

    def value(self, t: Array) -> Array:
        s = xp.maximum(t, self.width)
        below = (t - s) / (s + self.reach) + 3 / 4 * (self._depth(t) ** 4 - 1)
        return xp.log1p(self.reach / s) + below

    def multiplier(self, t: Array) -> Array:
        return self._depth(t) ** 3 / xp.maximum(t, self.width)

    def net(self, multiplier: Array) -> Array:
        """The multiplier of the whole kernel: that of -log t, less 1 / (t + `reach`) at the same
        slack t."""
        fading = 1 / (xp.maximum(1 / multiplier, self.width) + self.reach)
        return xp.maximum(multiplier - fading, 0)

    def slack(self, multiplier: Array) -> Array:
        """The inverse of `multiplier`."""
        quartic = self.width * (4 - 3 * xp.cbrt(multiplier * self.width))
        return xp.where(multiplier * self.width > 1, quartic, 1 / multiplier)

    def distance_to_boundary(self, t: Array) -> Array:
        """How far t may fall in one step: to 0 for a barrier, and by |t| + 3 delta for a relaxed
        one."""
        return xp.abs(t) + 3 * self.width

    def root_curvature(self, t: Array) -> Array:
        """The square root of psi''(t)."""
        return self._depth(t) / xp.maximum(t, self.width)

    def differences(self, a: Array, b: Array) -> Array:
        """The geometric mean of psi'' at both ends, which for the logarithm is exact.

        As a product of two factors, it lets the Hessian be formed from sparse derivatives.
        """
        return self.root_curvature(a)[..., None] * self.root_curvature(b)[..., None, :]
