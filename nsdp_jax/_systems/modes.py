"""A plant's speeds, Gramians and hidden modes, in NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.linalg import lapack

from .plant import Design, Plant
from .realisation import reachable

# Against the plant's own speeds and Gramians, this much counts as none.
SLIGHT = 1e-6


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
    """How fast each mode grows. It is negative for a stable one."""
    return np.abs(poles) - 1 if discrete else poles.real


def rate(design: Design) -> float:
    """A typical speed of the plant."""
    speeds = np.abs(np.linalg.eigvals(design.motion(design.plant.A)))
    moving = speeds[speeds > SLIGHT * speeds.max()]
    return float(np.exp(np.log(moving).mean())) if moving.size else 1.0


def _unit(matrix: np.ndarray, axis: int | None = None) -> np.ndarray:
    size = np.linalg.norm(matrix, axis=axis, keepdims=True)
    return matrix / np.where(size > 0, size, 1)


def balancing(design: Design) -> np.ndarray:
    """Coordinates T x in which the states are as easy to drive as to see, the easiest first."""
    A = design.motion(design.plant.A)
    shifted = A - (max(np.linalg.eigvals(A).real.max(), 0) + rate(design)) * np.eye(len(A))
    T = np.diag(1 / scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0])
    # A floor lets hidden modes be balanced. It depends on the coordinates, hence the second pass.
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


def balanced(design: Design) -> Design:
    T = balancing(design)
    return design.transformed(T, np.linalg.inv(T))


def _hidden_mode(design: Design) -> str | None:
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


def movable_part(design: Design) -> tuple[Design, np.ndarray]:
    """A minimal form of the map from u to y; and the other poles, which no controller moves.

    In discrete time those are given less 1. The form's w and z are copies of u and y.
    """
    whole, B, C = design.motion(design.plant.A), design.plant.B, design.plant.C
    kept = _linked(whole, B) & _linked(whole.T, C.T)
    A, B, C = whole[kept][:, kept], B[kept], C[:, kept]
    if kept.any():
        A, _, _, scale, _ = lapack.dgebal(A, scale=1)
        B, C = B / scale[:, None], C * scale
        V = reachable(A, B, SLIGHT**2)
        V = V @ reachable((V.T @ A @ V).T, (C @ V).T, SLIGHT**2)
        A, B, C = V.T @ A @ V, V.T @ B, C @ V
    poles, zero = np.linalg.eigvals(whole), np.zeros((len(C), B.shape[1]))
    moved = scipy.optimize.linear_sum_assignment(np.abs(poles[:, None] - np.linalg.eigvals(A)))[0]
    plant = Plant(A + design.discrete * np.eye(len(A)), B, B, C, C, zero, zero, zero)
    return design._replace(plant=plant), np.delete(poles, moved)


def why_unstable(designs: Sequence[Design]) -> str | None:
    for index, design in enumerate(designs):
        if mode := _hidden_mode(design):
            name = f"plant {index}" if len(designs) > 1 else "the plant"
            return (
                f"No controller stabilises {name}: it has an {mode}. If the mode is a weight's, "
                "move that pole to where it is stable."
            )
    return None
