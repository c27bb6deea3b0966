"""Poles and norms of a linear system, computed in NumPy and apart from the solver."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .plant import Design

# The H-infinity norm's relative accuracy. The iteration is quadratic, so the limit is not met.
_ACCURACY, _ITERATION_LIMIT = 1e-9, 100


class ClosedLoop(NamedTuple):
    """dx/dt = A x + B w, z = C x + D w. `control.ss(*loop)` makes it a python-control system."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @property
    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.A)

    @property
    def stable(self) -> bool:
        return bool(np.isfinite(self.A).all() and self.poles.real.max() < 0)

    @property
    def h2_norm(self) -> float:
        """Infinite if the loop is unstable or D is not zero."""
        if not self.stable or self.D.any():
            return np.inf
        A, B, C = self._balanced()
        gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
        return float(np.sqrt(max(np.trace(C @ gramian @ C.T), 0)))

    @property
    def hinf_norm(self) -> float:
        """The peak gain over all frequencies, or infinity if the loop is unstable.

        This is the level-set method of Boyd, Balakrishnan, Bruinsma and Steinbuch.
        """
        if not self.stable:
            return np.inf
        (A, B, C), D = self._balanced(), self.D

        def peak_among(frequencies: np.ndarray) -> float:
            shifted = 1j * frequencies[:, None, None] * np.eye(len(A)) - A
            return np.linalg.norm(C @ np.linalg.solve(shifted, B[None]) + D, 2, axis=(1, 2)).max()

        peak = max(peak_among(np.append(np.abs(self.poles), 0)), float(np.linalg.norm(D, 2)))
        for _ in range(_ITERATION_LIMIT if peak > 0 else 0):
            level = peak * (1 + _ACCURACY)
            weight = np.linalg.inv(level**2 * np.eye(D.shape[1]) - D.T @ D)
            F = A + B @ weight @ D.T @ C
            output = C.T @ (np.eye(len(D)) + D @ weight @ D.T) @ C
            # The gain crosses the level at the imaginary eigenvalues. Taking the imaginary part
            # of them all needs no threshold, and can only add frequencies.
            crossings = np.linalg.eigvals(np.block([[F, B @ weight @ B.T], [-output, -F.T]]))
            edges = np.unique(np.append(np.abs(crossings.imag), [0, np.abs(crossings).max()]))
            peak = max(peak, peak_among((edges[1:] + edges[:-1]) / 2))
            if peak <= level:
                break
        return float(peak)

    @property
    def continuous(self) -> "ClosedLoop":
        """A continuous-time loop with the same H-infinity norm and the same storage functions."""
        return self

    def _balanced(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        A, (scale, _) = scipy.linalg.matrix_balance(self.A, permute=False, separate=True)
        return A, self.B / scale[:, None], self.C * scale


class SampledLoop(ClosedLoop):
    """x[k + 1] = A x + B w, z = C x + D w. `control.ss(*loop, dt)` is the python-control system."""

    __slots__ = ()

    @property
    def stable(self) -> bool:
        return bool(np.isfinite(self.A).all() and np.abs(self.poles).max() < 1)

    @property
    def continuous(self) -> ClosedLoop:
        """By the Cayley transform."""
        A, B, C, D = self
        inverse = np.linalg.inv(np.eye(len(A)) + A)
        A = (A - np.eye(len(A))) @ inverse
        return ClosedLoop(A, 2**0.5 * inverse @ B, 2**0.5 * C @ inverse, D - C @ inverse @ B)

    @property
    def hinf_norm(self) -> float:
        return self.continuous.hinf_norm if self.stable else np.inf

    @property
    def h2_norm(self) -> float:
        if not self.stable:
            return np.inf
        A, B, *_ = self.continuous
        proper = ClosedLoop(A, B, self.C, 0 * self.D)
        return float(np.hypot(proper.h2_norm, np.linalg.norm(self.D)))


def loop_of(design: Design, K: np.ndarray) -> ClosedLoop:
    return (SampledLoop if design.discrete else ClosedLoop)(*design.close(K))
