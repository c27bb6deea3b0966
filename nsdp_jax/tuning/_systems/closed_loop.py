"""Poles and norms of a linear system, computed in NumPy and apart from the solver."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .modes import gramian_coordinates
from .plant import System

# The relative accuracy of the H-infinity norm, and the most iterations. They converge
# quadratically, so a few suffice.
_ACCURACY, _ITERATION_LIMIT = 1e-9, 100


def cayley(A: Any, B: Any, C: Any, D: Any) -> tuple[Any, Any, Any, Any]:
    """The Cayley transform: the system in s = (z - 1) / (z + 1), for an A that stands for A - I."""
    inverse = np.linalg.inv(2 * np.eye(len(A)) + A)
    return A @ inverse, 2**0.5 * inverse @ B, 2**0.5 * C @ inverse, D - C @ inverse @ B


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
        """The H2 norm. It is infinite if the loop is unstable or D is not zero."""
        if not self.stable or self.D.any():
            return np.inf
        A, B, C = _balanced(self)
        gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
        if change := gramian_coordinates(gramian, C):
            A, B, C = change[0] @ A @ change[1], change[0] @ B, C @ change[1]
            gramian = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
        return float(np.sqrt(max(np.trace(C @ gramian @ C.T), 0)))

    @property
    def hinf_norm(self) -> float:
        """The peak gain over all frequencies, or infinity if the loop is unstable."""
        return peak_of(self, _ACCURACY)[0] if self.stable else np.inf

    @property
    def continuous(self) -> "ClosedLoop":
        """A continuous-time loop with the same H-infinity norm and the same storage functions."""
        return self


class SampledLoop(ClosedLoop):
    """x[k + 1] = A x + B w, z = C x + D w. `control.ss(*loop, dt)` is the python-control system."""

    __slots__ = ()

    @property
    def stable(self) -> bool:
        return bool(np.isfinite(self.A).all() and np.abs(self.poles).max() < 1)

    @property
    def continuous(self) -> ClosedLoop:
        """The continuous-time loop with the same H-infinity norm, by the Cayley transform."""
        A, B, C, D = self
        return ClosedLoop(*cayley(A - np.eye(len(A)), B, C, D))

    @property
    def h2_norm(self) -> float:
        if not self.stable:
            return np.inf
        A, B, *_ = self.continuous
        proper = ClosedLoop(A, B, self.C, 0 * self.D)
        return float(np.hypot(proper.h2_norm, np.linalg.norm(self.D)))


def _balanced(loop: ClosedLoop) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    A, _, _, scale, _ = scipy.linalg.lapack.dgebal(loop.A, scale=1)
    return A, loop.B / scale[:, None], loop.C * scale


def peak_of(loop: ClosedLoop, accuracy: float, damping: float = 1.0) -> tuple[float, float]:
    """The peak gain of a stable loop, and its frequency in `loop.continuous`.

    This is the level-set method of Boyd, Balakrishnan, Bruinsma and Steinbuch. The gain crosses a
    level at the imaginary eigenvalues of a Hamiltonian. Those with up to this `damping` count as
    such: 1 needs no threshold and can only add frequencies, while less is quicker.
    """
    loop = loop.continuous
    (A, B, C), D = _balanced(loop), loop.D
    identity, inputs, outputs = (np.eye(size) for size in (len(A), *D.shape[::-1]))
    near_axis = lambda values: values[np.abs(values.real) <= damping * np.abs(values)]

    def peak_among(frequencies: np.ndarray) -> tuple[float, float]:
        shifted = 1j * frequencies[:, None, None] * identity - A
        gains = np.linalg.svd(C @ np.linalg.solve(shifted, B[None]) + D, compute_uv=False)[:, 0]
        return float(gains.max()), float(frequencies[gains.argmax()])

    poles = np.linalg.eigvals(A)
    lightest = poles[np.argmax(poles.real / np.abs(poles))]
    best = peak_among(np.unique(np.abs([0, lightest, *near_axis(poles)])))
    best = max(best, (float(np.linalg.norm(D, 2)), np.inf))
    for _ in range(_ITERATION_LIMIT if best[0] > 0 else 0):
        level = best[0] * (1 + accuracy)
        weight = np.linalg.inv(level**2 * inputs - D.T @ D)
        F, output = A + B @ weight @ D.T @ C, C.T @ (outputs + D @ weight @ D.T) @ C
        crossings = np.linalg.eigvals(np.block([[F, B @ weight @ B.T], [-output, -F.T]]))
        edges = np.unique(np.abs([0, *near_axis(crossings).imag, np.abs(crossings).max()]))
        best = max(best, peak_among((edges[1:] + edges[:-1]) / 2))
        if best[0] <= level:
            break
    return best


def loop_of(design: System, K: np.ndarray) -> ClosedLoop:
    return (SampledLoop if design.discrete else ClosedLoop)(*design.close(K))
