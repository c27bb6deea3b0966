"""A closed loop with an extra input v and output y, through which changes of its gain act.

With u = K y + v, let T, L, R and G be the maps w -> z, v -> z, w -> y and v -> y. A change E of
the gain closes v = E y, so that

    T(K + E) = T + L E (I - G E)^-1 R = T + L E R + L E G E R + ...

Every derivative in the tuner comes from this. In discrete time A stands for A - I.
"""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from .._systems.closed_loop import cayley
from .._systems.plant import Channel, Plant, System, joined, split

# The frequency response is computed from eigenvectors if no pole's condition number is above this.
_MODAL = 1e6


class FeedbackLoop:
    """One plant under one controller. `closed` is that loop as a plant whose control is v."""

    def __init__(self, design: System, K: np.ndarray) -> None:
        plant, self.discrete = design.plant, design.discrete
        D22 = np.zeros(K.T.shape) if design.D22 is None else design.D22
        into = np.linalg.inv(np.eye(len(K)) - K @ D22)
        out = np.eye(len(D22)) + D22 @ into @ K
        plant = plant._replace(A=design.motion(plant.A), B=plant.B @ into, D12=plant.D12 @ into)
        A, B1, C1, D11 = plant.close(K)
        A, _, _, scale, _ = scipy.linalg.lapack.dgebal(A, scale=1)
        left, C, D21 = scale[:, None], out @ plant.C, out @ plant.D21
        closed = Plant(A, B1 / left, plant.B / left, C1 * scale, C * scale, D11, plant.D12, D21)
        self.closed = System(closed, D22 @ into, self.discrete)
        self.poles, self.right = (m.astype(complex) for m in np.linalg.eig(A))

    @property
    def decays(self) -> np.ndarray:
        """-Re s for each pole; in discrete time, for each step."""
        p = self.poles
        if not self.discrete:
            return -p.real
        return -np.log1p(np.maximum(2 * p.real + np.abs(p) ** 2, np.finfo(float).eps - 1)) / 2

    @property
    def stable(self) -> bool:
        """Whether every pole decays by more than its rounding error."""
        return bool(self.decays.min() > 8 * np.finfo(float).eps * np.abs(self.poles).max())

    @functools.cached_property
    def left(self) -> np.ndarray:
        try:
            return np.linalg.inv(self.right)
        except np.linalg.LinAlgError:
            return np.linalg.pinv(self.right)

    @functools.cached_property
    def continuous(self) -> System:
        """`closed`, or its Cayley transform, which takes the same values on the boundary."""
        if not self.discrete:
            return self.closed
        return split(cayley(*joined(self.closed)), *self.closed.plant.gain_shape)

    @functools.cached_property
    def continuous_poles(self) -> np.ndarray:
        return self.poles / (2 + self.poles) if self.discrete else self.poles

    @functools.cached_property
    def _is_modal(self) -> bool:
        conditions = np.sum(np.abs(self.left) * np.abs(self.right.T), 1)
        return bool(conditions.min() > 0.5 and conditions.max() < _MODAL)

    def sweep(self, per_decade: int, band: tuple[float, float] = (0, np.inf)) -> np.ndarray:
        """Frequencies that span the poles, between the band's ends. A large one stands for
        infinity."""
        speeds = np.log10(np.abs(self.continuous_poles))
        low, high = speeds.min() - 1.3, speeds.max() + 1.3
        inner = np.logspace(low, high, int(per_decade * (high - low)) + 2)
        top = band[1] if band[1] < np.inf else 1e7 * max(inner[-1], band[0])
        inner = inner[(band[0] < inner) & (inner < top)]
        # A peak just inside an end of the band must have a sample on either side.
        nudge = min(1e-3, (1 - band[0] / top) / 3)
        beside = [end * (1 + side * nudge) for end, side in zip(band, (1, -1), strict=True)]
        inner = np.unique([*inner, *(w for w in beside if 0 < w < np.inf)])
        return np.concatenate([[band[0]], inner, [top]])

    def response(self, B: Any, C: Any, D: Any, w: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """C (jw - A)^-1 B + D in `continuous`, and on a leading axis its derivatives in w."""
        if self._is_modal:
            r, B, C = 1 / (1j * w[:, None] - self.continuous_poles), self.left @ B, C @ self.right
            powers = np.array([r, -1j * r**2, -2 * r**3][: derivatives + 1])
            rows = (powers[..., None, :] * B.T).reshape(-1, len(B)) @ C.T
            found = rows.reshape(*powers.shape[:2], *D.T.shape).mT
        else:
            A = self.continuous.plant.A
            shifted = 1j * w[:, None, None] * np.eye(len(A)) - A
            states = [np.linalg.solve(shifted, B[None])]
            for order in range(1, derivatives + 1):
                states.append(-1j * order * np.linalg.solve(shifted, states[-1]))
            found = C @ np.array(states)
        found[0] += D
        return found

    def ports(
        self, norm: Channel, w: np.ndarray, derivatives: int = 0
    ) -> tuple[Any, Any, Any, Any]:
        """The responses T, L, R and G."""
        own = self.continuous.channel(norm)
        whole, (z, k) = self.response(*joined(own)[1:], w, derivatives), own.plant.D11.shape
        return whole[..., :z, :k], whole[..., :z, k:], whole[..., z:, :k], whole[..., z:, k:]
