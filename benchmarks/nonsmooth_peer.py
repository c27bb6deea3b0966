"""BFGS on the H-infinity norm itself, as in HIFOO (Burke, Henrion, Lewis and Overton, 2006)."""

import importlib
import time

import numpy as np

from . import judge


def _norm_and_gradient(plant: judge.Plant, K: np.ndarray) -> tuple[float, np.ndarray]:
    """The peak is from SLICOT's AB13DD."""
    A, B, C, D = judge.close_loop(plant, K)
    if not judge.is_stable(A):
        return np.inf, K
    sizes, identity = (len(A), B.shape[1], len(C)), np.eye(len(A))
    ab13dd = importlib.import_module("slycot").ab13dd
    peak, frequency = ab13dd("C", "I", "S", "D", *sizes, A, identity, B, C, D)
    resolvent = np.linalg.inv(1j * frequency * identity - A) if frequency < np.inf else 0 * A
    left, _, right = np.linalg.svd(C @ resolvent @ B + D)
    into, out_of = C @ resolvent @ plant[2] + plant[6], plant[4] @ resolvent @ B + plant[7]
    return peak, np.outer(left[:, 0].conj() @ into, out_of @ right[0].conj()).real


def bfgs(plant: judge.Plant, K: np.ndarray, time_limit: float) -> tuple[float, np.ndarray]:
    """The time and the gain at which no step descends, even after a restart, or time runs out."""
    since, inverse, fresh = time.perf_counter(), np.eye(K.size), True
    value, gradient = _norm_and_gradient(plant, K)
    while time.perf_counter() - since < time_limit:
        direction = -(inverse @ gradient.ravel()).reshape(K.shape)
        slope, low, high, length = np.vdot(gradient, direction), 0.0, np.inf, 1.0
        # Bisection for the weak Wolfe conditions, which can hold across a kink.
        for _ in range(60):
            new_value, new_gradient = _norm_and_gradient(plant, K + length * direction)
            if not new_value < value + 1e-4 * length * slope:
                high = length
            elif np.vdot(new_gradient, direction) < slope / 2:
                low = length
            else:
                break
            length = 2 * low if high == np.inf else (low + high) / 2
        else:
            if fresh:
                break
            inverse, fresh = np.eye(K.size), True
            continue
        step, change = length * direction.ravel(), (new_gradient - gradient).ravel()
        keep = np.eye(K.size) - np.outer(step, change) / (step @ change)
        inverse = keep @ inverse @ keep.T + np.outer(step, step) / (step @ change)
        K, value, gradient, fresh = K + length * direction, new_value, new_gradient, False
    return time.perf_counter() - since, K
