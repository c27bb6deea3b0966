"""A test of stability on the systems as the user gave them, not on a rounded or reduced copy."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._numerics.backend import xp
from .plant import Design, Plant
from .realisation import SAME_POLE


class Given(NamedTuple):
    """From u to y. In discrete time A stands for A - I, whose small entries survive rounding."""

    A: Any
    B: Any
    C: Any
    D: Any
    dropped: Any  # see `redundant_poles`


def is_stable(given: Given, K: Any, discrete: bool) -> Array:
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
