"""How fast the constraints' Jacobian has been changing, as a part of the trust region's metric.

It stops steps whose first-order effects cancel while the second-order ones do not. The change is
sampled along a few random matrices, which costs far less than following every entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._cones import Cones
from .._curvature import Stacks
from .._linalg import eps, from_basis, outer, probes

# Samples at each step, the share of the form that each step keeps, and the weight of the new part.
_SAMPLES, _MEMORY, _WEIGHT = 8, 0.85, 0.3


class Bend(NamedTuple):
    form: Array  # n x n
    samples: Array  # rows of multipliers, flattened
    pulled: Array  # their products with the Jacobian at the last point
    seed: Array

    @classmethod
    def none(cls, x: Array, values: Cones) -> "Bend":
        entries = sum(leaf.size for leaf in jax.tree.leaves(values))
        samples, pulled = (jnp.zeros((_SAMPLES, size), x.dtype) for size in (entries, x.size))
        return cls(outer(jnp.zeros_like(x)), samples, pulled, jnp.array(0))

    def updated(self, jacobian: Cones, basis: Stacks, weights: Cones, moved: Array) -> "Bend":
        """After a step of length `moved`, in the norm that `weights` give to T' dG T."""
        noise = lambda w: probes(_SAMPLES, w.shape, w.dtype, self.seed) * jnp.sqrt(w)
        drawn = Cones(noise(weights.eq), tuple(map(from_basis, basis, map(noise, weights.psd))))
        samples = _rows(drawn)
        both = jnp.concatenate([self.samples, samples]) @ _rows(jacobian).T
        rate = (both[:_SAMPLES] - self.pulled) / moved
        blend = _MEMORY * self.form + _WEIGHT * rate.T @ rate
        form = jnp.where(moved > eps(rate) ** 0.5, blend, self.form)
        return Bend(form, samples, both[_SAMPLES:], self.seed + 1)


def _rows(cones: Cones) -> Array:
    parts = [leaf.reshape(len(leaf), leaf.size // len(leaf)) for leaf in jax.tree.leaves(cones)]
    return jnp.concatenate(parts, axis=1)
