"""Newton's equation for s o z = mu e: dz = mu s^-1 - z - W ds - (a second-order term).

Its forms differ in how they make the product symmetric (Todd, Toh and Tutuncu, 1998).
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Protocol

from jax import Array

from .._numerics.arrays import piece
from .._numerics.backend import xp

if TYPE_CHECKING:
    from .base import Cone, Rotation, Scaling


class Complementarity(Protocol):
    @property
    def rotation(self) -> "Rotation":
        """The map R with <dS, W dS> = |R dS|^2."""

    @property
    def sides(self) -> tuple[Array, Array]:
        """For matrices, the L and R with W dS = sym(L dS R)."""

    @property
    def inverse_slack(self) -> Array: ...

    def respond(self, ds: Array) -> Array:
        """W ds, for the scaling W in the linearised complementarity equation."""

    def second_order_term(self, ds: Array, dz: Array) -> Array: ...

    def longest_steps(self, ds: Array, dz: Array, limits: Array) -> Array:
        """About the greatest alpha and beta, up to the two limits, that keep s + alpha ds and
        z + beta dz in the cone."""


@dataclasses.dataclass(frozen=True)
class Product:
    """The `Complementarity` of several stacks, on flat vectors. The equations come first, with W =
    0."""

    count: int  # the number of equations
    shapes: Sequence[tuple[int, ...]]
    stacks: Sequence[Complementarity]
    order: int  # the number of eigenvalues in all the cones

    def equations(self, flat: Array) -> Array:
        return piece(flat, 0, self.count)

    def with_equations(self, equations: Array, flat: Array) -> Array:
        return xp.concatenate([equations, flat[self.count :]]) if self.count else flat

    @functools.cached_property
    def _places(self) -> list[tuple[slice, tuple[int, ...]]]:
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=self.count)
        return list(
            zip(itertools.starmap(slice, itertools.pairwise(ends)), self.shapes, strict=True)
        )

    def split(self, flat: Array) -> list[Array]:
        return [flat[place].reshape(shape) for place, shape in self._places]

    def _joined(self, stacks: Iterable[Array]) -> Array:
        parts = [stack.ravel() for stack in stacks]
        parts = [xp.zeros(self.count, parts[0].dtype), *parts] if self.count else parts
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)

    @property
    def inverse_slack(self) -> Array:
        return self._joined(stack.inverse_slack for stack in self.stacks)

    def respond(self, ds: Array) -> Array:
        return self._joined(w.respond(d) for w, d in zip(self.stacks, self.split(ds), strict=True))

    def second_order_term(self, ds: Array, dz: Array) -> Array:
        parts = zip(self.stacks, self.split(ds), self.split(dz), strict=True)
        return self._joined(w.second_order_term(*changes) for w, *changes in parts)

    def longest_steps(self, ds: Array, dz: Array, limits: Array) -> Array:
        for stack, first, second in zip(self.stacks, self.split(ds), self.split(dz), strict=True):
            limits = stack.longest_steps(first, second, limits)
        return limits


@dataclasses.dataclass(frozen=True)
class NesterovTodd:
    """Nesterov and Todd's (1997) direction. It is symmetric in s and z, so W^-1 is known too."""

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

    def longest_steps(self, ds: Array, dz: Array, limits: Array) -> Array:
        scale = self.cone.scaling(self.rotation.spectrum**-0.5)
        least = self.cone.least_eigenvalues(
            xp.concatenate([d * scale for d in self._scaled(ds, dz)])
        )
        return 1 / xp.maximum(-xp.min(least.reshape(2, -1), 1), 1 / limits)
