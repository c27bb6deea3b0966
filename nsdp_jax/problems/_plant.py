"""A plant's eight matrices, checked."""

from typing import Any, NamedTuple

import numpy as np

from ._instance import real_and_finite


class Plant(NamedTuple):
    """dx/dt = A x + B1 w + B u, z = C1 x + D11 w + D12 u, y = C x + D21 w."""

    A: Any
    B1: Any
    B: Any
    C1: Any
    C: Any
    D11: Any
    D12: Any
    D21: Any

    def close(self, K: Any) -> tuple[Any, Any, Any, Any]:
        """(A, B, C, D) from w to z under u = K y, for NumPy or JAX arrays."""
        to_state, to_output = self.B @ K, self.D12 @ K
        return (
            self.A + to_state @ self.C,
            self.B1 + to_state @ self.D21,
            self.C1 + to_output @ self.C,
            self.D11 + to_output @ self.D21,
        )

    def transformed(self, T: Any, inverse: Any) -> "Plant":
        """The same plant with the state T x."""
        return self._replace(
            A=T @ self.A @ inverse,
            B1=T @ self.B1,
            B=T @ self.B,
            C1=self.C1 @ inverse,
            C=self.C @ inverse,
        )

    @property
    def gain_shape(self) -> tuple[int, int]:
        return self.B.shape[1], self.C.shape[0]


def from_matrices(*matrices: Any) -> Plant:
    if missing := [name for name, m in zip(Plant._fields, matrices, strict=True) if m is None]:
        raise TypeError(
            "Give (A, B1, B, C1, C, D11, D12, D21), or a python-control StateSpace with `nmeas` "
            f"and `ncon`. Missing: {', '.join(missing)}."
        )
    plant = Plant(*map(real_and_finite, Plant._fields, matrices))
    for name, matrix in plant._asdict().items():
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(f"{name} must be a non-empty matrix, but has shape {matrix.shape}.")
    n, w, z, (u, y) = len(plant.A), plant.B1.shape[1], len(plant.C1), plant.gain_shape
    shapes = (n, n), (n, w), (n, u), (z, n), (y, n), (z, w), (z, u), (y, w)
    for (name, matrix), shape in zip(plant._asdict().items(), shapes, strict=True):
        if matrix.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, but has shape {matrix.shape}.")
    return plant


def from_state_space(system: Any, nmeas: Any, ncon: Any) -> Plant:
    """Split a system whose last `ncon` inputs are u and last `nmeas` outputs are y."""
    if not all(hasattr(system, name) for name in "ABCD"):
        raise TypeError("The system must be a StateSpace. Convert it with `control.ss`.")
    if not system.isctime():
        raise ValueError(
            f"The system has dt={system.dt}. Only continuous time (dt=0) is supported, "
            "not discrete time."
        )
    A, B, C, D = (np.asarray(getattr(system, name)) for name in "ABCD")
    for name, count, available in (("nmeas", nmeas, len(C)), ("ncon", ncon, B.shape[1])):
        if not isinstance(count, int | np.integer) or not 0 < count < available:
            raise ValueError(f"`{name}` must be a whole number from 1 to {available - 1}: {count}.")
    z, w = len(C) - nmeas, B.shape[1] - ncon
    if D[z:, w:].any():
        raise ValueError(
            "D22, the feedthrough from the controls to the measurements, must be zero."
        )
    return from_matrices(A, B[:, :w], B[:, w:], C[:z], C[z:], D[:z, :w], D[:z, w:], D[z:, :w])
