"""How fast the constraints' Jacobian has been changing, as a part of the trust region's metric.

It stops steps whose first-order effects cancel while the second-order ones do not. The change is
sampled along a few random matrices, which costs far less than following every entry.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._cones import Cones
from .._curvature import Stacks
from .._linalg import eps, from_basis, outer, probes

# Samples at each step, the share of the form that each step keeps, and the weight of the new part.
_SAMPLES, _MEMORY, _WEIGHT = 8, 0.92, 0.12


class Bend(NamedTuple):
    form: Array  # n x n
    samples: Cones  # multipliers, along a leading axis
    pulled: Array  # their products with the Jacobian at the last point
    seed: Array

    @classmethod
    def none(cls, x: Array, values: Cones) -> "Bend":
        samples = jax.tree.map(lambda v: jnp.zeros((_SAMPLES, *v.shape), x.dtype), values)
        pulled = jnp.zeros((x.size, _SAMPLES), x.dtype)
        return cls(outer(jnp.zeros_like(x)), samples, pulled, jnp.array(0))

    def updated(self, jacobian: Cones, basis: Stacks, weights: Cones, moved: Array) -> "Bend":
        """After a step of length `moved`, in the norm that `weights` give to T' dG T."""
        noise = lambda w: probes(_SAMPLES, w.shape, w.dtype, self.seed) * jnp.sqrt(w)
        samples = Cones(noise(weights.eq), tuple(map(from_basis, basis, map(noise, weights.psd))))
        both = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), self.samples, samples)
        parts = zip(jax.tree.leaves(jacobian), jax.tree.leaves(both), strict=True)
        pulled = functools.reduce(jnp.add, (_rows(j) @ _rows(s).T for j, s in parts if j.size))
        rate = (pulled[:, :_SAMPLES] - self.pulled) / moved
        blend = _MEMORY * self.form + _WEIGHT * rate @ rate.T
        form = jnp.where(moved > eps(rate) ** 0.5, blend, self.form)
        return Bend(form, samples, pulled[:, _SAMPLES:], self.seed + 1)


def _rows(array: Array) -> Array:
    return array.reshape(len(array), -1)
