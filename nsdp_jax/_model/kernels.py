"""The scalar functions that the merit applies to each eigenvalue t of a scaled constraint.

`force` is minus the derivative, so it gives the multiplier's eigenvalues. `differences(a, b)`
are the Hessian's weights between two eigenbases: the divided differences of minus the force, or
a product that stands in for them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.quartic import cube_differences


class Quartic(NamedTuple):
    """The paper's [-t]_+^4 / 4."""

    def value(self, t: Array) -> Array:
        return jnp.maximum(-t, 0) ** 4 / 4

    def force(self, t: Array) -> Array:
        return jnp.maximum(-t, 0) ** 3

    def net_force(self, t: Array) -> Array:
        return self.force(t)

    def differences(self, a: Array, b: Array) -> Array:
        return cube_differences(-a, -b)


class RelaxedBarrier(NamedTuple):
    """-log t above `width`, continued below it by the paper's quartic with the shift 4 `width`.

    The two pieces meet with two derivatives (Hauser and Saccon, 2006). A width of 0 leaves the
    plain barrier. The value also has the term log(t + `reach`), so that the net force fades beyond
    the reach, as the quartic's ends: a barrier alone would push every slack to infinity.
    """

    width: Array  # a column, with a row for each matrix of the stack
    reach: Array

    def _depth(self, t: Array) -> Array:
        """How far t lies within the quartic, whose force is depth^3 / width; at least 1."""
        return 1 + jnp.maximum(self.width - t, 0) / jnp.where(self.width > 0, 3 * self.width, 1)

    def value(self, t: Array) -> Array:
        s = jnp.maximum(t, self.width)
        below = (t - s) / (s + self.reach) + 3 / 4 * (self._depth(t) ** 4 - 1)
        return jnp.log1p(self.reach / s) + below

    def force(self, t: Array) -> Array:
        return self._depth(t) ** 3 / jnp.maximum(t, self.width)

    def net_force(self, t: Array) -> Array:
        return self.force(t) - 1 / (jnp.maximum(t, self.width) + self.reach)

    def slack(self, force: Array) -> Array:
        """The inverse of `force`."""
        quartic = self.width * (4 - 3 * jnp.cbrt(force * self.width))
        return jnp.where(force * self.width > 1, quartic, 1 / force)

    def room(self, t: Array) -> Array:
        """How far t may fall in one step: to the boundary, or as far again into the quartic."""
        return jnp.abs(t) + 3 * self.width

    def root_curvature(self, t: Array) -> Array:
        """The square root of minus the force's derivative."""
        return self._depth(t) / jnp.maximum(t, self.width)

    def differences(self, a: Array, b: Array) -> Array:
        """The geometric mean of the curvatures at both ends, which for the logarithm is exact.

        As a product of two factors, it lets the Hessian be formed from sparse derivatives.
        """
        return self.root_curvature(a)[..., None] * self.root_curvature(b)[..., None, :]
