"""The squared H2 norm, tr(C X C') with A X + X A' + B B' = 0, and its expansion."""

import numpy as np

from ..._numerics.arrays import hermitian_part
from .._systems.modes import Lyapunov, gramian_coordinates
from .._systems.plant import Channel, Plant, System
from .base import Measure
from .blocks import QuadraticBlocks, Taylor, scalar_blocks
from .loop import FeedbackLoop


def _filtered(design: System) -> System:
    """The system with w filtered by sqrt(2) / (s + 1). Its Cayley transform then has the sampled
    loop's H2 norm."""
    A, B1, B, C1, C, D11, D12, D21 = design.plant
    identity = np.eye(B1.shape[1])
    A, B1 = np.block([[A, B1], [0 * B1.T, -identity]]), np.vstack([0 * B1, 2**0.5 * identity])
    B, C1, C = np.pad(B, ((0, len(identity)), (0, 0))), np.hstack([C1, D11]), np.hstack([C, D21])
    return design._replace(plant=Plant(A, B1, B, C1, C, 0 * D11, D12, 0 * D21))


class SquaredH2Norm(Measure):
    """The squared H2 norm. In continuous time it leaves out the feedthrough, which the caller keeps
    at zero."""

    def __init__(self, loop: FeedbackLoop, norm: Channel) -> None:
        self.loop, design = loop, loop.continuous.channel(norm)
        self._solve(_filtered(design) if loop.discrete else design)
        if self._equation.stable and (
            change := gramian_coordinates(self._X, self._design.plant.C1)
        ):
            self._solve(self._design.transformed(*change))
        plant = self._design.plant
        value = np.vdot(plant.C1 @ self._X, plant.C1)
        self.value = abs(value) if self._equation.stable else np.inf

    def _solve(self, design: System) -> None:
        self._design, self._equation = design, Lyapunov(design.plant.A)
        self._X = self._equation.solve(design.plant.B1 @ design.plant.B1.T)

    def blocks(
        self, E: np.ndarray, level: float, earlier: np.ndarray | None
    ) -> list[QuadraticBlocks]:
        (_, B1, B, C1, C, _, D12, D21), D22, _ = self._design
        X, P = self._X, self._equation.solve(C1.T @ C1, adjoint=True)
        U, V = B.T @ P + D12.T @ C1, C @ X + D21 @ B1.T
        gradient = 2 * (U @ X @ C.T + B.T @ P @ B1 @ D21.T)
        # For each direction, the change in the gradient that comes from the change in X. The other
        # half of the Hessian is its transpose.
        moved = np.array([U @ self._equation.solve(2 * hermitian_part(B @ e @ V)) @ C.T for e in E])
        direct = D12.T @ D12 @ E @ (C @ X @ C.T) + B.T @ P @ B @ E @ (D21 @ D21.T)
        changes = 2 * moved.reshape(E.shape) + direct + gradient @ E.mT @ D22.T
        second = np.tensordot(changes, E, ((1, 2), (1, 2)))
        term = Taylor(self.value, np.tensordot(E, gradient, 2), second, gradient)
        return scalar_blocks([term.affine(1 / level)])
