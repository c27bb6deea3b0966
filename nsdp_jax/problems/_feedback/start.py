"""A strictly feasible start for the control problems, found in NumPy.

The search runs in balanced coordinates, so the plant's own units do not matter.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .closed_loop import ClosedLoop, loop_of, peak_of
from .gains import GainSpace, instability, observer_based, random_dynamic, random_static
from .modes import SLIGHT, Lyapunov, balancing, rate
from .plant import Design
from .stabilise import lower_shift, push_poles
from .tuning import lower_norm

# Guesses to descend from. A controller with states has many minima, so it gets the best of a few.
_GUESSES, _COMPARED = 8, 4
# The start's bound, over the least that its storage function allows.
HEADROOM = 1.2
# From about this many states, tuning the gain alone takes less time than it saves the solver.
_MANY_STATES = 16


class Start(NamedTuple):
    K: np.ndarray
    P: np.ndarray  # a storage function for each plant, in its own coordinates, over `level`
    level: np.ndarray  # a bound on the worst H-infinity norm, or on the worst squared H2 norm


def _energy_certificate(loop: ClosedLoop, discrete: bool) -> tuple[np.ndarray, float]:
    A, B, C, D = loop
    equation = Lyapunov(A, discrete)
    seen, everything = (equation.solve(Q, adjoint=True) for Q in (C.T @ C, np.eye(len(A))))
    own, other = (np.trace(B.T @ W @ B) for W in (seen, everything))
    P = seen + everything * (own / other if own > 0 else 1)
    return P, np.trace(B.T @ P @ B) + discrete * np.sum(D**2) or 1.0


def _peak_certificate(loop: ClosedLoop) -> tuple[np.ndarray, float]:
    # The state joins the output, at the same gain, so the plant's own inequality is strict.
    A, B, C, D = loop.continuous
    identity = np.eye(len(A))
    norm = lambda C, D: peak_of(ClosedLoop(A, B, C, D), (HEADROOM - 1) / 10)[0]
    own, other = norm(C, D), norm(identity, 0 * B)
    C, D = np.vstack([C, identity * (own / other if own * other else 1)]), np.vstack([D, 0 * B])
    level = HEADROOM * norm(C, D) or 1.0
    C, D = C / level, D / level
    R = D.T @ D - np.eye(B.shape[1])
    return scipy.linalg.solve_continuous_are(A, B, C.T @ C, R, s=C.T @ D), level


def _certified(designs: Sequence[Design], K: np.ndarray, h2: bool) -> Start | None:
    """A point that satisfies the inequalities strictly, if K stabilises every plant."""
    # Rounding alone can put a pole on the stable side.
    if not instability(designs, K) < -(SLIGHT**2) * rate(designs[0]):
        return None
    loops = [loop_of(design, K) for design in designs]
    found = [
        _energy_certificate(loop, designs[0].discrete) if h2 else _peak_certificate(loop)
        for loop in loops
    ]
    level = np.asarray(max(level for _, level in found))
    P = np.stack([P for P, _ in found]) / (level if h2 else 1)
    np.linalg.cholesky(P)
    return Start(K, P, level)


def _guesses(
    first: Design, designs: Sequence[Design], space: GainSpace, rng: np.random.Generator | None
) -> Iterator[Callable[[], np.ndarray]]:
    order = len(designs[0].plant.A) - len(first.plant.A)
    if rng is None and order and space.directions[:, :order, :order].any(0).all():
        yield lambda: space.nearest(observer_based(first, order))
    elif rng is None and not order:
        yield lambda: np.zeros(len(space.directions))
        yield lambda: push_poles(designs, space)
    drawn = rng or np.random.default_rng(0)
    static = lambda: random_static(designs, space, drawn)
    dynamic = lambda: random_dynamic(designs[0], space, order, drawn)
    yield from itertools.repeat(dynamic if order else static)


def find_start(
    plants: Sequence[Design],
    mask: np.ndarray,
    h2: bool,
    bounded: bool,
    rng: np.random.Generator | None = None,
) -> tuple[Start, bool]:
    """A start, at random if there is an `rng`; and whether its gain stabilises every plant.

    If the gain is `bounded`, it is not tuned, since that tends to make it large.
    """
    order = len(mask) - plants[0].plant.gain_shape[0]
    designs = [plant.widened(order) for plant in plants]
    T = np.stack([balancing(design) for design in designs])
    designs = [d.transformed(t, np.linalg.inv(t)) for d, t in zip(designs, T, strict=True)]
    space = GainSpace.of(designs, mask, h2 and not designs[0].discrete)
    # For the H-infinity norm, a quadratic cost would waste a controller's poles on slow weights.
    polish = rng is None and (h2 or not order)
    found: list[Start] = []
    for guess in itertools.islice(_guesses(plants[0], designs, space, rng), _GUESSES):
        try:
            start = _certified(designs, lower_shift(designs, space, guess(), polish), h2)
        except ValueError:  # a factorisation failed, as it can on a barely stable loop
            continue
        found += [start] if start else []
        if len(found) == (_COMPARED if order and rng is None else 1):
            break
    if not found:
        return Start(space.origin, T.mT @ T, np.asarray(1.0)), False
    best = min(found, key=lambda start: float(start.level))
    if len(best.P[0]) >= _MANY_STATES and not (h2 or bounded):
        with contextlib.suppress(ValueError):
            best = _certified(designs, lower_norm(designs, space, best.K), h2) or best
    return best._replace(P=T.mT @ best.P @ T), True
