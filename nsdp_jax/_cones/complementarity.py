"""Newton's equation for s o z = mu e, on one stack: dz = mu s^-1 - z - W ds - (a second-order term).

Its forms differ in how they make the product symmetric (Todd, Toh and Tutuncu, 1998).
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Protocol

from jax import Array

from .._numerics.backend import xp

if TYPE_CHECKING:
    from .base import Cone, Rotation, Scaling


class Complementarity(Protocol):
    @property
    def rotation(self) -> "Rotation":
        """W is its form, with unit weights."""

    @property
    def sides(self) -> tuple[Array, Array]:
        """For matrices, the L and R with W dS = sym(L dS R)."""

    @property
    def inverse_slack(self) -> Array: ...

    def respond(self, ds: Array) -> Array:
        """W ds."""

    def second_order_term(self, ds: Array, dz: Array) -> Array: ...

    def longest_step(self, ds: Array, dz: Array, limit: Array) -> Array:
        """About the greatest alpha <= limit that keeps s + alpha ds and z + alpha dz in the cone."""


@dataclasses.dataclass(frozen=True)
class NesterovTodd:
    """It treats s and z alike, so the inverse of W is known too."""

    cone: "Cone"
    rotation: "Scaling"

    def _diagonal(self, spectrum: Array) -> Array:
        return self.cone.symmetric(self.rotation.restore(self.cone.from_diagonal(spectrum)))

    @property
    def sides(self) -> tuple[Array, Array]:
        return (self._diagonal(xp.ones_like(self.rotation.spectrum)),) * 2

    @property
    def inverse_slack(self) -> Array:
        return self._diagonal(1 / self.rotation.spectrum)

    def respond(self, ds: Array) -> Array:
        return self.cone.symmetric(self.rotation.restore(self.rotation.rotate(ds)))

    def _scaled(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return self.rotation.rotate(ds), self._inverse.rotate(dz)

    @functools.cached_property
    def _inverse(self) -> "Rotation":
        return self.rotation.inverse

    def second_order_term(self, ds: Array, dz: Array) -> Array:
        spectrum = self.rotation.spectrum
        means = self.cone.spread(spectrum[..., None] + spectrum[:, None]) / 2
        return self.cone.symmetric(
            self.rotation.restore(self.cone.jordan(*self._scaled(ds, dz)) / means)
        )

    def longest_step(self, ds: Array, dz: Array, limit: Array) -> Array:
        scale = self.cone.scaling(self.rotation.spectrum**-0.5)
        return self.cone.longest_step(
            xp.concatenate([d * scale for d in self._scaled(ds, dz)]), limit
        )
