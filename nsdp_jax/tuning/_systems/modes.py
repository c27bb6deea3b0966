"""A plant's speeds, Gramians and hidden modes, in NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.linalg import lapack

from .plant import Plant, System
from .realisation import reachable

# Relative to the plant's own rates and Gramians, a value below this counts as 0.
SLIGHT = 1e-6
# The most sweeps of balancing. Each about halves the imbalance, in logarithms.
_SWEEPS = 200


class Lyapunov:
    """Both Lyapunov equations of a matrix, from one Schur form."""

    def __init__(self, A: np.ndarray, discrete: bool = False) -> None:
        self._inverse = None
        if discrete:
            self._inverse = np.linalg.inv(np.eye(len(A)) + A)
            A = (A - np.eye(len(A))) @ self._inverse
        self._form, _, real, _, self._basis, _, failed = lapack.dgees(lambda *_: False, A)
        self.stable = not failed and real.max() < 0

    def solve(self, Q: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """X with A X + X A' + Q = 0, or A X A' + Q = X. With `adjoint`, A' stands for A."""
        U = self._basis
        if self._inverse is not None:
            inverse = self._inverse.T if adjoint else self._inverse
            Q = 2 * inverse @ Q @ inverse.T
        sides = ("T", "N") if adjoint else ("N", "T")
        X, scale, _ = lapack.dtrsyl(self._form, self._form, -U.T @ Q @ U, *sides)
        return U @ (X + X.T) @ U.T / (2 * scale)


def growth(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """The growth rate of each mode. It is negative for a stable one."""
    return np.abs(poles) - 1 if discrete else poles.real


def rate(design: System) -> float:
    """A typical speed of the plant."""
    speeds = np.abs(np.linalg.eigvals(design.motion(design.plant.A)))
    moving = speeds[speeds > SLIGHT * speeds.max()]
    return float(np.exp(np.log(moving).mean())) if moving.size else 1.0


def _unit(matrix: np.ndarray, axis: int | None = None) -> np.ndarray:
    size = np.linalg.norm(matrix, axis=axis, keepdims=True)
    return matrix / np.where(size > 0, size, 1)


def state_sizes(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Powers of 2, in units of which each state is driven about as strongly as it acts.

    This balances [[A, B], [C, 0]] (Osborne, 1960), so it undoes any units that the states had. A
    state that only drives, or is only driven, is sized so that it does that at the plant's fastest
    rate.
    """
    speed = np.abs(np.linalg.eigvals(A)).max() or 1.0
    links = np.block([[np.abs(A), np.abs(B).sum(1)[:, None]], [np.abs(C).sum(0), 0]])
    np.fill_diagonal(links, 0)
    scale = np.ones(len(links))
    for _ in range(_SWEEPS):
        before = scale.copy()
        for i in range(len(links)):
            driven, acts = links[i] @ scale, links[:, i] @ (1 / scale)
            if driven or acts:
                both = driven and acts
                scale[i] = (driven / acts) ** 0.5 if both else driven / speed or speed / acts
        if np.all(np.abs(np.log(scale / before * before[-1] / scale[-1])) < 0.05):
            break
    return 2.0 ** np.round(np.log2(scale[:-1] / scale[-1]))


def rescaled(design: System) -> tuple[System, np.ndarray]:
    """The same plant, exactly, with its states in the units of `state_sizes`; and those sizes."""
    _, B1, B, C1, C, *_ = design.plant
    scale = state_sizes(design.motion(design.plant.A), np.hstack([B1, B]), np.vstack([C1, C]))
    return design.transformed(np.diag(1 / scale), np.diag(scale)), scale


def gramian_coordinates(X: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """T and its inverse with T X T' near I, if the terms of tr(C X C') cancel; else None.

    With two close modes C is large, and that trace loses twice as many digits as C T^-1 does.
    """
    if np.vdot(np.abs(C) @ np.abs(X), np.abs(C)) * SLIGHT <= abs(np.vdot(C @ X, C)):
        return None
    sizes = np.sqrt(np.where(X.diagonal() > 0, X.diagonal(), 1))
    values, vectors = np.linalg.eigh(X / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(values, SLIGHT**2))
    return (vectors / roots).T / sizes, sizes[:, None] * vectors * roots


def balancing(design: System) -> np.ndarray:
    """Balanced coordinates T x, in which the controllability and observability Gramians are equal
    and diagonal, with the greatest entry first."""
    A = design.motion(design.plant.A)
    shifted = A - (max(np.linalg.eigvals(A).real.max(), 0) + rate(design)) * np.eye(len(A))
    T = np.diag(1 / lapack.dgebal(A, scale=1)[3])
    # The Gramians get a small floor, so that hidden modes can be balanced too. That floor depends
    # on the coordinates, so balancing is done twice.
    for _ in range(2):
        inverse = np.linalg.inv(T)
        now, equation = design.plant.transformed(T, inverse), Lyapunov(T @ shifted @ inverse)
        B = np.hstack([_unit(now.B1), _unit(now.B, 0)])
        C = np.vstack([_unit(now.C1), _unit(now.C, 1)])
        drive, see = (
            np.linalg.cholesky(_unit(W) + SLIGHT * np.eye(len(A)))
            for W in (equation.solve(B @ B.T), equation.solve(C.T @ C, adjoint=True))
        )
        left, singular, _ = np.linalg.svd(see.T @ drive)
        T = (left / np.sqrt(singular)).T @ see.T @ T
    return T


def balanced(design: System) -> System:
    T = balancing(design)
    return design.transformed(T, np.linalg.inv(T))


def _hidden_mode(design: System) -> str | None:
    """In words, a mode that is not stable and that no controller can move, by Hautus's test."""
    (A, _, B, _, C, *_), speed = balanced(design).plant, rate(design)
    poles = np.linalg.eigvals(A)
    for pole in poles[growth(poles, design.discrete) >= -SLIGHT * speed]:
        shifted = (A - pole * np.eye(len(A))) / speed
        tests = {
            "unstabilisable mode at {}, which the controls do not reach": [shifted, _unit(B, 0)],
            "undetectable mode at {}, which the measurements miss": [shifted.T, _unit(C, 1).T],
        }
        for words, blocks in tests.items():
            if scipy.linalg.svdvals(np.hstack(blocks))[-1] < SLIGHT:
                pole = pole * (abs(pole) > SLIGHT * speed) + 0.0
                return words.format(f"{pole if pole.imag else pole.real:.4g}")
    return None


def _linked(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The states to which a path of nonzero entries leads from an input."""
    reached: Any = B.any(1)
    while not np.array_equal(reached, more := reached | A[:, reached].any(1)):
        reached = more
    return reached


def movable_part(design: System) -> tuple[System, np.ndarray]:
    """A minimal form of the map from u to y; and the other poles, which no controller moves.

    In discrete time those are given less 1. The form's w and z are copies of u and y.
    """
    whole, B, C = design.motion(design.plant.A), design.plant.B, design.plant.C
    kept = _linked(whole, B) & _linked(whole.T, C.T)
    A, B, C = whole[kept][:, kept], B[kept], C[:, kept]
    if kept.any():
        scale = state_sizes(A, B, C)
        A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
        V = reachable(A, B, SLIGHT**2)
        V = V @ reachable((V.T @ A @ V).T, (C @ V).T, SLIGHT**2)
        A, B, C = V.T @ A @ V, V.T @ B, C @ V
    poles, zero = np.linalg.eigvals(whole), np.zeros((len(C), B.shape[1]))
    moved = scipy.optimize.linear_sum_assignment(np.abs(poles[:, None] - np.linalg.eigvals(A)))[0]
    plant = Plant(A + design.discrete * np.eye(len(A)), B, B, C, C, zero, zero, zero)
    return design._replace(plant=plant), np.delete(poles, moved)


def why_unstable(designs: Sequence[System]) -> str | None:
    for index, design in enumerate(designs):
        if mode := _hidden_mode(design):
            name = f"plant {index}" if len(designs) > 1 else "the plant"
            return (
                f"No controller stabilises {name}: it has an {mode}. If the mode is a weight's, "
                "move that pole to where it is stable."
            )
    return None
