"""A test of stability on the systems as the user gave them, not on a rounded or reduced copy."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._numerics.backend import is_stepped, xp
from ..._numerics.compilation import by_target
from ..._numerics.control import repeat_times
from .plant import Plant, System
from .realisation import SAME_POLE

# Newton steps for the sign function. Each at least doubles the damping of the lightest mode.
_SIGN_STEPS = 64


class Given(NamedTuple):
    """A system from u to y, as the user gave it. In discrete time A stands for A - I, whose small
    entries survive rounding."""

    A: Any
    B: Any
    C: Any
    D: Any
    dropped: Any  # the poles that the solver's realisation leaves out; see `redundant_poles`


def is_stable(given: Given, K: Any, discrete: bool) -> Array:
    A, B, C, D, dropped = given
    order = len(K) - B.shape[1]
    plant = Plant(A, B[:, :0], B, C[:0], C, D[:0, :0], D[:0], D[:, :0])
    A = System(plant, D, discrete).widened(order).close(K)[0]
    A = A - np.diag(discrete * (np.arange(len(A)) >= len(given.A))).astype(A.dtype)
    by_poles = functools.partial(_by_poles, discrete=discrete)
    if is_stepped():
        return by_poles(A, dropped)
    like = jax.ShapeDtypeStruct((), bool)
    return by_target(by_poles, functools.partial(_by_sign, discrete=discrete), like, A, dropped)


def _by_sign(A: Array, dropped: Array, discrete: bool) -> Array:
    """A test of stability without `eigvals`, which cannot be exported for a GPU.

    The trace of the matrix sign function counts the unstable poles (Roberts, 1980). The line
    between them and the stable ones passes to the right of any dropped pole that is unstable only
    by rounding.
    """
    identity = xp.eye(len(A), dtype=A.dtype)
    if discrete:  # the Cayley transform
        A, dropped = A @ xp.linalg.inv(2 * identity + A), dropped / (2 + dropped)
    noise = xp.finfo(A.dtype).eps ** 0.75 * xp.abs(A).max()
    line = 2 * noise * xp.any(xp.abs(dropped.real) <= noise)

    def newton(S: Array) -> Array:
        inverse = xp.linalg.inv(S)
        factor = xp.sqrt(xp.linalg.norm(inverse) / xp.linalg.norm(S))
        return (factor * S + inverse / factor) / 2

    unstable = (len(A) + xp.trace(repeat_times(_SIGN_STEPS, newton, A - line * identity))) / 2
    return unstable < xp.sum(dropped.real > line) + 0.5


def _by_poles(A: Array, dropped: Array, discrete: bool) -> Array:
    poles = xp.linalg.eigvals(xp.nan_to_num(A))
    growth = poles.real + discrete * xp.abs(poles) ** 2 / 2  # (|1 + p|^2 - 1) / 2 if sampled
    noise = xp.finfo(A.dtype).eps ** 0.75 * xp.abs(poles).max()
    near = lambda others: xp.abs(poles[:, None] - others) <= SAME_POLE * xp.abs(others) + noise
    excused = xp.sum(near(poles) & (growth >= 0), 1) <= xp.sum(near(dropped), 1)
    return xp.all((growth < 0) | excused) & xp.isfinite(A).all()


def as_given(plant: Plant, D22: Any, discrete: bool) -> list[Given]:
    """The `Given` for matrices in NumPy or in JAX, with or without a leading axis."""
    A, B, C = (m.reshape(-1, *m.shape[-2:]) for m in (plant.A, plant.B, plant.C))
    A, shape = A - discrete * np.eye(A.shape[-1], dtype=A.dtype), (len(A), *plant.gain_shape[::-1])
    D = np.zeros(shape, A.dtype) if D22 is None else D22.reshape(shape)
    return [Given(*m, np.zeros(0, A.dtype)) for m in zip(A, B, C, D, strict=True)]
