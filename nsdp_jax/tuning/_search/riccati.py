"""Controllers of the plant's own order from two Riccati equations, as first guesses."""

from typing import Any

import numpy as np
import scipy.linalg

from .._systems.closed_loop import ClosedLoop, cayley, peak_of
from .._systems.modes import balanced, balancing, rate
from .._systems.plant import Plant, System, joined, split
from .guesses import REGULARISATION

Matrices = tuple[Any, Any, Any, Any]

# The H-infinity level ends this fraction above the least, since at the least level a pole of the
# controller goes to infinity.
_ABOVE = 2e-3
# A singular plant gets a weight on u, and noise on y, of this size relative to its other signals.
_REGULARISATION = 1e-3


def _regulator(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, discrete: bool
) -> np.ndarray:
    """The LQR gain for the output C x + D u, regularised so that a singular problem has a gain
    too."""
    Q = C.T @ C + REGULARISATION * (np.sum(C**2) or 1) / len(A) * np.eye(len(A))
    cheapest = np.sum(B**2, 0) * np.trace(Q) / (np.sum(A**2) or 1)
    R = D.T @ D + REGULARISATION * np.diag(np.where(cheapest > 0, cheapest, 1))
    if discrete:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=C.T @ D)
        return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + D.T @ C)
    P = scipy.linalg.solve_continuous_are(A, B, Q, R, s=C.T @ D)
    return -np.linalg.solve(R, B.T @ P + D.T @ C)


def _scaled(design: System) -> System:
    """The plant with its states scaled by powers of 2. A general transformation would round a slow
    weight's pole."""
    _, B, C, _ = joined(design)
    pooled = np.pad(np.abs(design.motion(design.plant.A)), (0, 1))
    pooled[:-1, -1], pooled[-1, :-1] = np.abs(B).sum(1), np.abs(C).sum(0)
    scale = scipy.linalg.lapack.dgebal(pooled, scale=1)[3]
    return design.transformed(np.diag(scale[-1] / scale[:-1]), np.diag(scale[:-1] / scale[-1]))


def observer_based(design: System) -> Matrices:
    """The LQG controller."""
    A, B1, B, C1, C, _, D12, D21 = balanced(design).plant
    F = _regulator(A, B, C1, D12, design.discrete)
    L = _regulator(A.T, C.T, B1.T, D21.T, design.discrete).T
    A = A + B @ F + L @ (C if design.D22 is None else C + design.D22 @ F)
    return A, -L, F, np.zeros((len(F), len(C)))


def _dual(plant: Plant) -> Plant:
    A, B1, B, C1, C, D11, D12, D21 = plant
    return Plant(A.T, C1.T, C.T, B1.T, B.T, D11.T, D21.T, D12.T)


def _regularised(plant: Plant, level: float) -> Plant:
    """The plant with a small weight on u, so that D12 has full rank."""
    A, _, B, C1, _, D11, D12, _ = plant
    if np.linalg.matrix_rank(D12) == B.shape[1]:
        return plant
    effects = np.linalg.norm(B, axis=0) * np.linalg.norm(C1) / (np.linalg.norm(A) or 1)
    weight = _REGULARISATION * np.diag(np.where(effects > 0, effects, level))
    grown = lambda M: np.pad(M, ((0, len(weight)), (0, 0)))
    return plant._replace(C1=grown(C1), D11=grown(D11), D12=np.vstack([D12, weight]))


def _completed_square(plant: Plant, level: float) -> Plant:
    """A plant r -> s with a square D12, in whose loops |s|^2 - |r|^2 = |z|^2 - level^2 |w|^2."""
    A, B1, B, C1, C, D11, D12, D21 = plant
    D, count = np.hstack([D11, D12]), B1.shape[1]
    R = D.T @ D - np.diag(level**2 * (np.arange(D.shape[1]) < count))
    both = np.hstack([B1, B])
    # If u can cancel z with stable dynamics, the Riccati solution X is exactly 0. That case is
    # tested first, since beside a slow weight rounding would hide it.
    square = D12.shape[0] == D12.shape[1]
    if square and np.linalg.eigvals(A - B @ np.linalg.solve(D12, C1)).real.max() < 0:
        X = np.zeros_like(A)
    else:
        X = scipy.linalg.solve_continuous_are(A, both, C1.T @ C1, R, s=C1.T @ D)
    worst, best = np.split(-np.linalg.solve(R, both.T @ X + D.T @ C1), [count])
    V = np.linalg.cholesky(R[count:, count:]).T
    mixed = np.linalg.solve(V.T, R[count:, :count])
    inverse = np.linalg.inv(np.linalg.cholesky(mixed.T @ mixed - R[:count, :count]).T)
    moved = A + B1 @ worst, B1 @ inverse, B, -V @ best, C + D21 @ worst
    return Plant(*moved, mixed @ inverse, V, D21 @ inverse)


def _central(plant: Plant, level: float) -> Matrices:
    """The central controller, by completing the square on each side (Green and Limebeer, 1995,
    chapter 8).

    Then an observer recovers r exactly from y, and u makes s zero.
    """
    A, B1, B, C1, C, D11, D12, D21 = _completed_square(_dual(_completed_square(plant, level)), 1)
    into = np.linalg.inv(D21)
    F, D = -np.linalg.solve(D12, C1 - D11 @ into @ C), -np.linalg.solve(D12, D11 @ into)
    return (A - B1 @ into @ C + B @ F).T, F.T, (B1 @ into + B @ D).T, D.T


def _meets(plant: Plant, level: float) -> Matrices | None:
    try:
        A, B, C, D = found = _central(
            _dual(_regularised(_dual(_regularised(plant, level)), level)), level
        )
        widened = System(plant, None, False).widened(len(A))
        loop = ClosedLoop(*widened.close(np.block([[A, B], [C, D]])))
        return (
            found if loop.stable and peak_of(loop, _ABOVE / 10)[0] < (1 + _ABOVE) * level else None
        )
    except ValueError:  # an equation has no stabilising solution at this level
        return None


def central_hinf(design: System) -> Matrices:
    """The central H-infinity controller, at a level found by bisection."""
    design = _scaled(design)
    system = design.motion(design.plant.A), *joined(design)[1:]
    plant, D22, _ = split(cayley(*system) if design.discrete else system, *design.plant.gain_shape)
    unit = np.linalg.norm(plant.C1) * np.linalg.norm(plant.B1) / (np.linalg.norm(plant.A) or 1)
    low, high, level, best = 0.0, np.inf, float(unit + np.linalg.norm(plant.D11)) or 1.0, None
    for _ in range(30):
        found = _meets(plant, level)
        low, high, best = (level, high, best) if found is None else (low, level, found)
        if high < (1 + _ABOVE) * low:
            break
        level = 4 * low if high == np.inf else (low * high) ** 0.5 or high / 4
    if best is None:
        raise ValueError("No level gave a stabilising controller.")
    A, B, C, D = _meets(plant, (1 + _ABOVE) * high) or best
    # The central controller is designed for y - D22 u, so D22 is absorbed into it.
    into = np.linalg.inv(np.eye(len(D)) + D @ D22)
    A, B, C, D = A - B @ D22 @ into @ C, B - B @ D22 @ into @ D, into @ C, into @ D
    if not design.discrete:
        return A, B, C, D
    inverse = np.linalg.inv(np.eye(len(A)) - A)
    return (
        2 * inverse - np.eye(len(A)),
        2**0.5 * inverse @ B,
        2**0.5 * C @ inverse,
        D + C @ inverse @ B,
    )


def fitted(controller: Matrices, design: System, order: int) -> np.ndarray:
    """The gain matrix K of a given controller, after it is balanced, and then truncated or padded
    to this order."""
    A, B, C, D = controller
    T = balancing(design._replace(plant=Plant(A, B, B, C, C, None, None, None)))
    inverse, kept = np.linalg.inv(T), slice(min(order, len(A)))
    K = scipy.linalg.block_diag(-(not design.discrete) * rate(design) * np.eye(order), D)
    K[kept, kept] = T[kept] @ A @ inverse[:, kept]
    K[kept, order:], K[order:, kept] = T[kept] @ B, C @ inverse[:, kept]
    return K
