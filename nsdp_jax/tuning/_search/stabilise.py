"""Descent to a gain that stabilises every plant, in NumPy."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .._systems.modes import SLIGHT, Lyapunov, growth, rate
from .._systems.plant import System
from .bfgs import bfgs
from .guesses import REGULARISATION, GainSpace, instability

# Each round keeps this fraction of the gap between the shift and the worst pole.
_SHIFT_KEPT = 0.3
# The search stops at an unstable local minimum once the gap between the shift and the worst pole is
# only this fraction of that pole's growth rate.
_LEAST_GAP = 1e-4
# The most rounds of shifting, and the most descent steps in each; and the slope at which a round
# ends.
_MOST_STEPS, _FLAT = 40, 1e-2
# The weight of log(1 + |phi|^2), which keeps the gain finite where the cost has no minimum.
_GAIN_WEIGHT = 0.1


def _shifted_h2(design: System, K: np.ndarray, shift: float) -> tuple[float, np.ndarray]:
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
    designs: Sequence[System], space: GainSpace, phi: np.ndarray, polish: bool
) -> np.ndarray:
    """phi from a quadratic cost on shifted poles, with the shift lowered to zero.

    To `polish` is to go on to a minimum at zero. A stable start then takes the shift too, since it
    smooths the false minima that lightly damped modes make.
    """

    def cost(phi: np.ndarray, shift: float) -> tuple[float, np.ndarray]:
        space.task.watch.check()
        K = space.gain(phi)
        if not np.isfinite(K).all():
            return np.inf, np.zeros_like(phi)
        values, slopes = zip(*(_shifted_h2(d, K, shift) for d in designs), strict=True)
        value, slope = sum(values), sum(slopes, 0 * K)
        if not 0 < value < np.inf:
            return np.inf, np.zeros_like(phi)
        size = 1 + REGULARISATION * phi @ phi
        gradient = space.slope(phi, slope) / value + 2 * _GAIN_WEIGHT * REGULARISATION * phi / size
        return np.log(value) + _GAIN_WEIGHT * np.log(size), gradient

    def descend(phi: np.ndarray, shift: float) -> np.ndarray:
        for point in itertools.islice(bfgs(lambda phi: cost(phi, shift), phi), _MOST_STEPS):
            if np.abs(point.gradient).max() < _FLAT:
                break
        return point.x

    speed, worst = rate(designs[0]), instability(designs, space.gain(phi))
    shift, stable = worst + max(abs(worst), speed / 10), phi if worst < -SLIGHT * speed else None
    for _ in range(_MOST_STEPS if phi.size and (polish or stable is None) else 0):
        phi = descend(phi, shift)
        worst = instability(designs, space.gain(phi))
        shift = worst + _SHIFT_KEPT * (shift - worst)
        if worst < -SLIGHT * speed:
            stable = phi
            break
        if shift < worst * (1 + _LEAST_GAP):
            break
    if stable is None:
        return phi
    return descend(stable, 0.0) if polish and phi.size else stable


def push_poles(designs: Sequence[System], space: GainSpace) -> np.ndarray:
    """phi from BFGS on the worst pole, which stops once that is stable.

    This moves an unstable mode that the quadratic cost hardly sees.
    """

    def worst_of(design: System, phi: np.ndarray) -> tuple[float, np.ndarray]:
        K = space.gain(phi)
        poles, left, right = scipy.linalg.eig(design.close(K)[0], left=True)
        index = growth(poles, design.discrete).argmax()
        pole, u, v = poles[index], left[:, index].conj(), right[:, index]
        slope = np.outer(u @ design.plant.B, design.plant.C @ v) / (u @ v or 1)
        slope = slope * np.exp(-1j * np.angle(pole) * design.discrete)
        slope = space.slope(phi, design.pulled_back(K, slope.real))
        return float(growth(pole, design.discrete)), slope

    worst = lambda t: max((worst_of(d, t) for d in designs), key=lambda w: w[0])
    enough = -SLIGHT * rate(designs[0])
    # The gradient is set to 0 once the worst pole is below `enough`, so that the line search stops
    # there.
    clipped = lambda t: found if (found := worst(t))[0] >= enough else (found[0], 0 * t)
    *_, last = itertools.islice(bfgs(clipped, np.zeros(len(space.directions))), 5 * _MOST_STEPS)
    return last.x
