"""What the rules for atoms and constraints write to: new variables, and constraint arrays."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .. import Symmetric, norm_at_most

KINDS = "psd", "eq", "ineq", "soc"
# An epigraph variable starts above its atom by this fraction of the atom's mean size.
_HEADROOM = 0.1


def raised(value: Array) -> Array:
    """A value strictly above the given one. Outside an atom's domain the given one is NaN, and 1 is
    used."""
    value = jnp.where(jnp.isfinite(value), value, 1)
    size = jnp.mean(jnp.abs(value))
    return value + jnp.where(size > 0, _HEADROOM * size, 1)


class Statement:
    """Collects the variables and the cones that the atoms' rules add. The rules first run without
    `given`, to find the new variables and their starts."""

    def __init__(self, given: list[Array] | None) -> None:
        self._given = None if given is None else iter(given)
        self.starts: list[Any] = []
        self.arrays: dict[str, list[Any]] = {kind: [] for kind in KINDS}
        self.psd, self.eq, self.ineq = (self.arrays[kind].append for kind in KINDS[:3])

    def variable(self, start: Callable[[], Array], symmetric: bool = False) -> Array:
        if self._given is not None:
            return next(self._given)
        value = start()
        self.starts.append(Symmetric(value) if symmetric else value)
        return value

    def above(self, value: Callable[[], Array]) -> Array:
        """A new variable that starts above the value."""
        return self.variable(lambda: raised(value()))

    def norm(self, u: Array, t: Array) -> None:
        """|u| <= t, along u's last axis."""
        self.arrays["soc"].append(norm_at_most(u, t))

    def rotated_norm(self, u: Array, a: Array, b: Array) -> None:
        """|u|^2 <= a b, with a and b nonnegative."""
        half = jnp.broadcast_to((a - b) / 2, u.shape[:-1])
        self.norm(jnp.concatenate([half[..., None], u], -1), (a + b) / 2)
