"""BFGS for a few variables, in NumPy.

SciPy's line search asks for the strong Wolfe conditions, which fail at a kink. The weak ones do
not (Lewis and Overton, 2013).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The most trials in a line search, and the least change in value for which one is made.
_MOST_TRIALS, _RESOLUTION = 30, 1e-7


class BfgsIterate(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


def bfgs(function: Function, x: np.ndarray) -> Iterator[BfgsIterate]:
    """Yield the iterates of BFGS from x, until no step descends.

    `function` gives a value, which is infinite where it is not defined, and a gradient.
    """
    (value, gradient), inverse = function(x), np.eye(len(x))
    length = 1 / max(1, float(np.linalg.norm(gradient)))
    while True:
        yield BfgsIterate(x, value, gradient)
        direction, low, high, found = -inverse @ gradient, 0.0, np.inf, None
        slope = gradient @ direction
        for _ in range(_MOST_TRIALS):
            if not (length - low) * slope < -_RESOLUTION:
                break
            trial = function(x + length * direction)
            if trial[0] < value + 1e-4 * length * slope:
                low, found = length, trial
                if trial[1] @ direction >= slope / 2:
                    break
            else:
                high = length
            length = 2 * low if high == np.inf else (low + high) / 2
        if found is None:
            return
        step, change = low * direction, found[1] - gradient
        if (bend := change @ step) > 0:
            keep = np.eye(len(x)) - step[:, None] * change / bend
            inverse = keep @ inverse @ keep.T + step[:, None] * step / bend
        x, (value, gradient), length = x + step, found, min(1.0, 4 * low)
