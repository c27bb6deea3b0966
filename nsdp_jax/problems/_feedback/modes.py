"""A plant's speeds, Gramians and hidden modes, in NumPy."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .plant import Design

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


def hidden_mode(design: Design) -> str | None:
    """In words, a mode that is not stable and that no controller can move, by Hautus's test."""
    T, speed = balancing(design), rate(design)
    A, _, B, _, C, *_ = design.plant.transformed(T, np.linalg.inv(T))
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
