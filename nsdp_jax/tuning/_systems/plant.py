"""A plant's matrices, checked, and the loop that a controller closes around them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._inputs import real_and_finite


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
        return self.B.shape[-1], self.C.shape[-2]


class Channel(NamedTuple):
    """Some entries of w and of z. None stands for all."""

    inputs: tuple[int, ...] | None = None
    outputs: tuple[int, ...] | None = None


class System(NamedTuple):
    """A plant with its D22 and its kind of time, continuous or discrete. The arrays are NumPy's or
    JAX's."""

    plant: Plant
    D22: Any  # the feedthrough from u to y; None if it is zero
    discrete: bool

    def widened(self, order: int) -> "System":
        """The plant with a controller's states s added, so that [[A_K, B_K], [C_K, D_K]] is a
        static gain from (s, y)."""
        if not order:
            return self
        A, B1, B, C1, C, D11, D12, D21 = self.plant
        xp, before, after, none = A.__array_namespace__(), (order, 0), (0, order), (0, 0)
        B, C = xp.pad(B, (after, before)), xp.pad(C, (before, after))
        plant = Plant(
            xp.pad(A, after),
            xp.pad(B1, (after, none)),
            B + xp.eye(*B.shape, -len(A), dtype=A.dtype),
            xp.pad(C1, (none, after)),
            C + xp.eye(*C.shape, len(A), dtype=A.dtype),
            D11,
            xp.pad(D12, (none, before)),
            xp.pad(D21, (before, none)),
        )
        return System(plant, None if self.D22 is None else xp.pad(self.D22, before), self.discrete)

    def channel(self, signals: Channel) -> "System":
        """The plant with only the given entries of w and z."""
        A, B1, B, C1, C, D11, D12, D21 = self.plant
        w, z = (slice(None) if part is None else list(part) for part in signals)
        return self._replace(plant=Plant(A, B1[:, w], B, C1[z], C, D11[z][:, w], D12[z], D21[:, w]))

    def transformed(self, T: Any, inverse: Any) -> "System":
        return self._replace(plant=self.plant.transformed(T, inverse))

    def effective(self, K: Any) -> Any:
        """The gain that closes the same loop without D22: (I - K D22)^-1 K."""
        if self.D22 is None:
            return K
        xp = K.__array_namespace__()
        return xp.linalg.solve(xp.eye(len(K), dtype=K.dtype) - K @ self.D22, K)

    def pulled_back(self, K: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Convert a gradient in the effective gain to one in K."""
        if self.D22 is None:
            return slope
        effective = self.effective(K)
        slope = slope + (effective @ self.D22).T @ slope
        return slope + slope @ (self.D22 @ effective).T

    def close(self, K: Any) -> tuple[Any, Any, Any, Any]:
        return self.plant.close(self.effective(K))

    def motion(self, A: Any) -> Any:
        """The matrix that gives the state's change: A itself, or A - I in discrete time."""
        return A - A.__array_namespace__().eye(*A.shape, dtype=A.dtype) if self.discrete else A


def joined(design: System) -> tuple[Any, Any, Any, Any]:
    """(A, B, C, D) from (w, u) to (z, y)."""
    A, B1, B, C1, C, D11, D12, D21 = design.plant
    D22 = np.zeros(design.plant.gain_shape[::-1]) if design.D22 is None else design.D22
    D = np.vstack([np.hstack([D11, D12]), np.hstack([D21, D22])])
    return A, np.hstack([B1, B]), np.vstack([C1, C]), D


def split(system: Any, ncon: int, nmeas: int, discrete: bool = False) -> System:
    """The inverse of `joined`."""
    A, B, C, D = system
    z, w = len(C) - nmeas, B.shape[1] - ncon
    plant = Plant(A, B[:, :w], B[:, w:], C[:z], C[z:], D[:z, :w], D[:z, w:], D[z:, :w])
    return System(plant, D[z:, w:], discrete)


def from_matrices(*matrices: Any) -> tuple[Plant, Any]:
    """The plant from eight matrices, and D22 from the ninth. If any matrix has a leading axis, then
    all get it."""
    given = dict(zip((*Plant._fields, "D22"), matrices, strict=True))
    if missing := [name for name in Plant._fields if given[name] is None]:
        raise TypeError(
            "Give (A, B1, B, C1, C, D11, D12, D21), or a python-control system with `nmeas` "
            f"and `ncon`. Missing: {', '.join(missing)}."
        )
    found = {name: _matrices(name, value) for name, value in given.items() if value is not None}
    n, z, y = (found[name].shape[-2] for name in ("A", "C1", "C"))
    w, u = (found[name].shape[-1] for name in ("B1", "B"))
    shapes = (n, n), (n, w), (n, u), (z, n), (y, n), (z, w), (z, u), (y, w), (y, u)
    for (name, matrix), shape in zip(found.items(), shapes, strict=False):
        if matrix.shape[-2:] != shape:
            raise ValueError(f"{name} must have shape {shape}, but has shape {matrix.shape[-2:]}.")
    counts = {name: len(matrix) for name, matrix in found.items() if matrix.ndim == 3}
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"The leading axes of the shapes count unequal numbers of plants: {counts}."
        )
    leading = tuple(set(counts.values()))
    found = {name: jnp.broadcast_to(m, leading + m.shape[-2:]) for name, m in found.items()}
    return Plant(*(found[name] for name in Plant._fields)), found.get("D22")


def _matrices(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and len(shapes := {np.shape(m) for m in value}) > 1:
        raise ValueError(f"{name} holds arrays of unequal shapes: {sorted(shapes)}.")
    matrix = real_and_finite(name, value)
    if matrix.ndim not in (2, 3) or matrix.size == 0:
        raise ValueError(
            f"{name} must be a non-empty matrix, or a stack of them, but has shape {matrix.shape}."
        )
    return matrix
