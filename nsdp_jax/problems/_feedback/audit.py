"""The last check on a gain: that it stabilises the systems as the user gave them.

The solver sees a copy, which is rounded to JAX's precision and, for a transfer function, reduced.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._model.problem import Audited
from ..._numerics.backend import frozen, xp
from .inequalities import Tree, change_of_scale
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
    A = A - np.diag(discrete * (np.arange(len(A)) >= len(given.A))).astype(A.dtype)
    poles = xp.linalg.eigvals(xp.nan_to_num(A))
    growth = poles.real + discrete * xp.abs(poles) ** 2 / 2  # (|1 + p|^2 - 1) / 2 if sampled
    noise = xp.finfo(A.dtype).eps ** 0.75 * xp.abs(poles).max()
    near = lambda others: xp.abs(poles[:, None] - others) <= SAME_POLE * xp.abs(others) + noise
    excused = xp.sum(near(poles) & (growth >= 0), 1) <= xp.sum(near(dropped), 1)
    return xp.all((growth < 0) | excused) & xp.isfinite(A).all()


def as_given(plant: Plant, D22: Any, discrete: bool) -> list[Given]:
    """For matrices in NumPy or in JAX, with or without a leading axis."""
    A, B, C = (m.reshape(-1, *m.shape[-2:]) for m in (plant.A, plant.B, plant.C))
    A, shape = A - discrete * np.eye(A.shape[-1], dtype=A.dtype), (len(A), *plant.gain_shape[::-1])
    D = np.zeros(shape, A.dtype) if D22 is None else D22.reshape(shape)
    return [Given(*m, np.zeros(0, A.dtype)) for m in zip(A, B, C, D, strict=True)]


class OutputFeedback(Audited):
    built: Any = None  # the builder's `args["plant"]` and `args["D22"]`
    given: Any = None  # the systems that those stand for, if they differ

    def adapt(self, x0: Tree, args: Tree) -> Tree:
        """The builder's own gamma, and no other, follows a replaced plant's units."""
        if "gamma" not in x0:
            return x0
        drive, see, speed = change_of_scale(args).T
        own = x0["gamma"] == args["first_gamma"]
        return x0 | {"gamma": x0["gamma"] * xp.where(own, xp.max(drive * see / speed), 1)}

    def tidy(self, x: Tree, args: Tree) -> Tree:
        return x if args["pattern"] is None else x | {"K": xp.where(args["pattern"], x["K"], 0)}

    def holds(self, x: Tree, args: Tree) -> Array:
        present, K = jax.tree.map(frozen, ((args["plant"], args["D22"]), x["K"]))
        discrete = args["dt"] is not None
        check = lambda systems: xp.stack([_is_stable(s, K, discrete) for s in systems]).all()
        stable = check(as_given(present[0], present[1], discrete))
        shapes = lambda tree: jax.tree.map(xp.shape, tree)
        if self.given is not None and shapes(present) == shapes(self.built):
            same = jax.tree.leaves(jax.tree.map(xp.array_equal, present, self.built))
            stable = xp.where(xp.stack(same).all(), check(self.given), stable)
        return stable
