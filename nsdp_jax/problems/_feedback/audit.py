"""The last check on a gain: that it stabilises the systems as the user gave them.

The solver sees a copy, which is rounded to JAX's precision and, for a transfer function, reduced.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.problem import Audited
from .inequalities import Tree, masked_gain
from .plant import Design, Plant
from .realisation import SAME_POLE


class Given(NamedTuple):
    """From u to y. In discrete time A stands for A - I, whose small entries survive rounding."""

    A: Any
    B: Any
    C: Any
    D: Any
    dropped: Any  # see `redundant_poles`


def _is_stable(given: Given, K: Array, discrete: bool) -> Array:
    A, B, C, D, dropped = given
    order = len(K) - B.shape[1]
    plant = Plant(A, B[:, :0], B, C[:0], C, D[:0, :0], D[:0], D[:, :0])
    A = Design(plant, D, discrete).widened(order).close(K)[0]
    A -= np.diag(discrete * (np.arange(len(A)) >= len(given.A))).astype(A.dtype)
    poles = jnp.linalg.eigvals(jnp.nan_to_num(A))
    growth = poles.real + discrete * jnp.abs(poles) ** 2 / 2  # (|1 + p|^2 - 1) / 2 if sampled
    noise = jnp.finfo(A.dtype).eps ** 0.75 * jnp.abs(poles).max()
    near = lambda others: jnp.abs(poles[:, None] - others) <= SAME_POLE * jnp.abs(others) + noise
    excused = jnp.sum(near(poles) & (growth >= 0), 1) <= jnp.sum(near(dropped), 1)
    return jnp.all((growth < 0) | excused) & jnp.isfinite(A).all()


def as_given(plant: Plant, D22: Any, discrete: bool) -> list[Given]:
    """For matrices in NumPy or in JAX, with or without a leading axis."""
    A, B, C = (m.reshape(-1, *m.shape[-2:]) for m in (plant.A, plant.B, plant.C))
    A, shape = A - discrete * np.eye(A.shape[-1], dtype=A.dtype), (len(A), *plant.gain_shape[::-1])
    D = np.zeros(shape, A.dtype) if D22 is None else D22.reshape(shape)
    return [Given(*m, np.zeros(0, A.dtype)) for m in zip(A, B, C, D, strict=True)]


class OutputFeedback(Audited):
    built: Any = None  # the builder's `args["plant"]` and `args["D22"]`
    given: Any = None  # the systems that those stand for, if they differ

    def audit(self, x: Tree, args: Tree) -> tuple[Tree, Array]:
        K, discrete = masked_gain(x, args), args["dt"] is not None
        present, frozen = jax.lax.stop_gradient(((args["plant"], args["D22"]), K))
        check = lambda systems: jnp.stack([_is_stable(s, frozen, discrete) for s in systems]).all()
        stable = check(as_given(*present, discrete))
        shapes = lambda tree: jax.tree.map(jnp.shape, tree)
        if self.given is not None and shapes(present) == shapes(self.built):
            same = jax.tree.leaves(jax.tree.map(jnp.array_equal, present, self.built))
            stable = jnp.where(jnp.stack(same).all(), check(self.given), stable)
        return x | {"K": K}, stable
