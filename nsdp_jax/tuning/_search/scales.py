"""First points at the loop's own scales of time and gain, for a controller with a fixed structure.

The parameters of most controllers have dimensions. Multiplying each theta_j by w^e_j turns K(s)
into K(s / w), and multiplying it by g^f_j multiplies one row of K(s) by g. For a PID with the
parameters (kp, ki, kd, tf), e = (0, 1, -1, -1) and f = (1, 1, 1, 0). Differentiating at w = g = 1
gives linear equations for the exponents, so they are found for any controller, by least squares.
"""

from collections.abc import Iterator

import numpy as np

from .._systems.plant import System, joined
from .task import TuningProblem

# Each draw multiplies every parameter by a factor within this many decades of 1.
_SHAPE = 0.8
# Crossover frequencies are drawn from `_BELOW` decades below the plant's slowest pole, to `_ABOVE`
# decades above its fastest.
_BELOW, _ABOVE = 1.0, 1.5
# Crossover frequencies are always drawn up to at least this, since a plant of integrators has all
# its poles at 0.
_LEAST_TOP = 10.0


def _response(K: np.ndarray, order: int, point: complex) -> tuple[np.ndarray, ...]:
    """K(s); and the factors l and r of its derivative, which is l dK r."""
    (A, B), (C, D) = (np.hsplit(rows, [order]) for rows in np.vsplit(K, [order]))
    inverse = np.linalg.inv(point * np.eye(order) - A)
    left = np.hstack([C @ inverse, np.eye(len(D))])
    right = np.vstack([inverse @ B, np.eye(len(D.T))])
    return C @ inverse @ B + D, left, right


def _point(w: float, dt: float) -> complex:
    return np.exp(1j * w * dt) if dt else 1j * w


def _exponents(task: TuningProblem, theta: np.ndarray, w: float) -> tuple[np.ndarray, np.ndarray]:
    """e, and an f for each row of K(s), from frequencies about w. They are rounded to halves."""
    K, changes = task.family.gain(theta), task.family.first(theta) * theta[:, None, None]
    rows, sides = [], []
    for frequency in w * np.geomspace(0.1, 3, 8):
        value, left, right = _response(K, task.order, _point(frequency, task.dt))
        nearby = _response(K, task.order, _point(frequency * (1 - 1e-6), task.dt))[0]
        size = np.linalg.norm(value, axis=1, keepdims=True) + 1e-300
        by_rows = np.eye(len(value))[..., None] * value
        rows.append((left @ changes @ right / size).reshape(len(theta), -1))
        sides.append(
            (np.concatenate([(nearby - value)[None] * 1e6, by_rows]) / size).reshape(
                1 + len(value), -1
            )
        )
    real = lambda parts: np.hstack([np.hstack(parts).real, np.hstack(parts).imag]).T
    found = np.round(2 * np.linalg.lstsq(real(rows), real(sides), 1e-6)[0].T) / 2
    return found[0].clip(-4, 4), found[1:].clip(-4, 4)


def _frequencies(task: TuningProblem) -> tuple[float, float]:
    """The logarithms of the least and the greatest crossover frequency."""
    poles = np.concatenate([np.linalg.eigvals(p.motion(p.plant.A)) for p in task.plants])
    speeds = np.abs(poles) / (task.dt or 1)
    moving = speeds[speeds > 1e-9 * speeds.max()]
    low, high = np.log10([moving.min(), moving.max()] if moving.size else [1, 1]) + [
        -_BELOW,
        _ABOVE,
    ]
    high = max(high, np.log10(_LEAST_TOP)) if len(moving) < len(speeds) else high
    high = min(high, np.log10(1 / task.dt)) if task.dt else high
    return min(low, high - 1), high


def _from_controls(plant: System, point: complex) -> np.ndarray:
    (A, B, C, D), (ncon, nmeas) = joined(plant), plant.plant.gain_shape
    states = np.linalg.solve(point * np.eye(len(A)) - A, B[:, -ncon:])
    return C[-nmeas:] @ states + D[-nmeas:, -ncon:]


def rescaled_starts(task: TuningProblem, start: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Parameters for which each loop has a gain near 1, at frequencies across the plant's range."""
    rng, (low, high), family = np.random.default_rng(0), _frequencies(task), task.family
    signs = np.where((start < 0) | (family.high <= 0), -1.0, 1.0)
    # In discrete time the exponents hold only well below the Nyquist frequency.
    unit = 0.03 / task.dt if task.dt else 1.0
    shape = np.where(start == 0, signs, start) if task.dt else signs
    e, f = _exponents(task, shape * rng.uniform(0.7, 1.4, len(start)), unit)
    # A parameter with no dimension keeps the size that the user gave it.
    base = np.where((e == 0) & ~f.any(0) & (start != 0), start, signs)
    for w in 10 ** np.linspace(low, high, count):
        theta = base * w**e * 10 ** rng.uniform(-_SHAPE, _SHAPE, len(start))
        point = _point(w, task.dt)
        K = _response(family.gain(theta), task.order, point)[0]
        loops = np.diagonal(K @ _from_controls(task.plants[0], point))
        theta = theta * np.prod((10 ** rng.uniform(-0.7, 0.3) / np.abs(loops))[:, None] ** f, 0)
        flips = rng.choice([-1.0, 1], len(f))[:, None] ** np.round(f)
        yield from (theta, theta * (-1.0) ** np.round(f.sum(0)), theta * flips.prod(0))[
            : 2 + (len(f) > 1)
        ]
