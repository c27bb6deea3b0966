"""Descent on the H-infinity norm itself, as in HIFOO (Burke, Henrion, Lewis and Overton, 2006).

With n states a step costs n^3, where one of the solver's, which has P too, costs n^5 or more.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from .bfgs import bfgs
from .closed_loop import loop_of, peak_of
from .gains import GainSpace
from .plant import Design

# The norm's accuracy here, and the damping beyond which an eigenvalue is taken to be off the axis.
_ACCURACY, _DAMPING = 1e-6, 1e-7
# The steps in a round, the least share that it must gain, and the most rounds.
_STEPS, _GAIN, _ROUNDS = 30, 1e-3, 20


def _norm(design: Design, K: np.ndarray) -> tuple[float, np.ndarray]:
    """The norm's logarithm, and its gradient."""
    plant, loop = design.plant, loop_of(design, K)
    peak, frequency = peak_of(loop, _ACCURACY, _DAMPING) if loop.stable else (np.inf, 0)
    if not 0 < peak < np.inf:
        return np.inf, 0 * K
    A, B, C, D = loop
    if design.discrete:
        resolvent = np.linalg.inv(np.exp(2j * np.arctan(frequency)) * np.eye(len(A)) - A)
    elif frequency < np.inf:
        resolvent = np.linalg.inv(1j * frequency * np.eye(len(A)) - A)
    else:
        resolvent = 0 * A
    left, _, right = np.linalg.svd(C @ resolvent @ B + D)
    into = left[:, 0].conj() @ (C @ resolvent @ plant.B + plant.D12)
    out_of = (plant.C @ resolvent @ B + plant.D21) @ right[0].conj()
    return np.log(peak), design.pulled_back(K, np.outer(into, out_of).real / peak)


def lower_norm(designs: Sequence[Design], space: GainSpace, K: np.ndarray) -> np.ndarray:
    """From a stabilising gain, one near a local minimum of the worst norm."""

    def worst(sizes: np.ndarray, ratios: np.ndarray) -> tuple[float, np.ndarray]:
        K = space.gain(sizes * ratios)
        value, slope = max((_norm(design, K) for design in designs), key=lambda found: found[0])
        return value, sizes * space.slope(slope)

    theta = space.nearest(K - space.origin)
    # Good gains can be decades away, so each round measures its steps against the gain it has.
    for _ in range(_ROUNDS if theta.size else 0):
        sizes = np.abs(theta) + (np.abs(theta).mean() or 1)
        path = list(itertools.islice(bfgs(functools.partial(worst, sizes), theta / sizes), _STEPS))
        theta = sizes * path[-1].x
        if path[-1].value > path[0].value - _GAIN:
            break
    return space.gain(theta)
