"""Descent to a gain that stabilises every plant, in NumPy."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .bfgs import bfgs
from .gains import REGULARISATION, GainSpace, instability
from .modes import SLIGHT, Lyapunov, growth, rate
from .plant import Design

# Each round keeps this share of the gap between the shift and the worst pole.
_SHIFT_KEPT = 0.3
# The most rounds, and descent steps in each; and the slope at which a round ends.
_PATIENCE, _FLAT = 40, 1e-2
# The price of log(1 + |theta|^2), which keeps the gain finite where the cost has no minimum.
_PRICE = 0.1


def _energy(design: Design, K: np.ndarray, shift: float) -> tuple[float, np.ndarray]:
    """The regularised, squared H2 norm of the loop with its poles shifted, and its gradient."""
    plant, (A, B, C, D) = design.plant, design.close(K)
    identity = np.eye(len(A))
    A = A / (1 + shift) if design.discrete else A - shift * identity
    equation = Lyapunov(A, design.discrete)
    if not equation.stable:
        return np.inf, K
    floor = lambda M: REGULARISATION * (np.vdot(M, M) or 1) / len(A) * identity
    noise = B @ B.T + floor(plant.B1)
    P, X = equation.solve(C.T @ C + floor(plant.C1), adjoint=True), equation.solve(noise)
    moved, D = (P @ A / (1 + shift), D) if design.discrete else (P, 0 * D)
    slope = (plant.B.T @ moved + plant.D12.T @ C) @ X @ plant.C.T
    slope += (plant.B.T @ P @ B + plant.D12.T @ D) @ plant.D21.T
    return float(np.vdot(P, noise) + np.vdot(D, D)), 2 * design.pulled_back(K, slope)


def lower_shift(
    designs: Sequence[Design], space: GainSpace, theta: np.ndarray, polish: bool
) -> np.ndarray:
    """A gain from a quadratic cost on shifted poles, with the shift lowered to zero."""

    def cost(theta: np.ndarray, shift: float) -> tuple[float, np.ndarray]:
        K = space.gain(theta)
        values, slopes = zip(*(_energy(d, K, shift) for d in designs), strict=True)
        value, slope = sum(values), sum(slopes, 0 * K)
        if not 0 < value < np.inf:
            return np.inf, np.zeros_like(theta)
        size = 1 + REGULARISATION * theta @ theta
        gradient = space.slope(slope) / value + 2 * _PRICE * REGULARISATION * theta / size
        return np.log(value) + _PRICE * np.log(size), gradient

    def descend(theta: np.ndarray, shift: float) -> np.ndarray:
        for point in itertools.islice(bfgs(lambda theta: cost(theta, shift), theta), _PATIENCE):
            if np.abs(point.gradient).max() < _FLAT:
                break
        return point.x

    speed, worst = rate(designs[0]), instability(designs, space.gain(theta))
    shift = worst + max(abs(worst), speed / 10)
    for _ in range(_PATIENCE if theta.size else 0):
        if worst < -SLIGHT * speed:
            return space.gain(descend(theta, 0.0) if polish else theta)
        theta = descend(theta, shift)
        worst = instability(designs, space.gain(theta))
        shift = worst + _SHIFT_KEPT * (shift - worst)
    return space.gain(theta)


def push_poles(designs: Sequence[Design], space: GainSpace) -> np.ndarray:
    """theta from BFGS on the worst pole, which stops once that is stable.

    This moves an unstable mode that the quadratic cost hardly sees.
    """

    def worst_of(design: Design, K: np.ndarray) -> tuple[float, np.ndarray]:
        poles, left, right = scipy.linalg.eig(design.close(K)[0], left=True)
        index = growth(poles, design.discrete).argmax()
        pole, u, v = poles[index], left[:, index].conj(), right[:, index]
        slope = np.outer(u @ design.plant.B, design.plant.C @ v) / (u @ v or 1)
        slope = slope * np.exp(-1j * np.angle(pole) * design.discrete)
        return float(growth(pole, design.discrete)), space.slope(design.pulled_back(K, slope.real))

    worst = lambda t: max((worst_of(d, space.gain(t)) for d in designs), key=lambda w: w[0])
    enough = -SLIGHT * rate(designs[0])
    # With no slope past `enough`, the line search goes no further.
    clipped = lambda t: found if (found := worst(t))[0] >= enough else (found[0], 0 * t)
    *_, last = itertools.islice(bfgs(clipped, np.zeros(len(space.directions))), 5 * _PATIENCE)
    return last.x
