"""Coordinates d about a point, in which a unit step changes the loop by about its own size.

A change E of the gain is measured by |L E R|, against |T|, and by |E G|, on which the expansion in
`loop.py` rests. So the steps are the same in any units of the parameters and of the signals.
"""

import numpy as np
import scipy.linalg

from .._goals.base import ROUNDING
from .._measures.blocks import QuadraticBlocks
from .._measures.region import guards
from .._systems.plant import Channel
from .model import ModelProblem
from .task import DesignPoint

# The least eigenvalue of the trust region's metric, once it is scaled to a unit diagonal.
_FLOOR = 1e-6
# The resonance of a pole with less damping than this could fall between the sweep's frequencies, so
# its own frequency is added.
_LIGHT = 0.1
# The scale of each control stays within this factor of the scale that balances the loop gain.
_IMBALANCE = 64
# `loosened` scales a block until its slope is at least this.
_LEAST_SLOPE = 0.03


def _gram(changes: np.ndarray) -> np.ndarray:
    """The mean inner products over frequency, for the axes (frequency, direction, row, column)."""
    rows = changes.swapaxes(0, 1).reshape(changes.shape[1], -1)
    return (rows @ rows.conj().T).real / len(changes)


def _port_sizes(EG: np.ndarray, effects: np.ndarray, on_norms: np.ndarray) -> np.ndarray:
    """For each entry of u, the size at which it has a unit effect on z.

    An entry with almost no effect, such as the state behind a zero gain, gets the size that
    balances E G.
    """
    sizes = (effects + 1e-12 * effects.sum() + 1e-300) ** -0.5
    squares = np.mean(np.abs(EG * sizes / sizes[:, None]) ** 2, 0)
    invariants = on_norms + np.sum(np.sqrt(squares * squares.mT), (1, 2))
    pooled = np.sqrt(np.tensordot(np.where(invariants > 0, 1 / invariants, 0), squares, 1))
    np.fill_diagonal(pooled, 0)
    change = scipy.linalg.lapack.dgebal(np.nan_to_num(pooled), scale=1)[3]
    change = change / change[effects.argmax()]
    return sizes * change / np.clip(change, 1 / _IMBALANCE, _IMBALANCE)


def _metric(point: DesignPoint, E: np.ndarray) -> np.ndarray:
    metric, driven = np.zeros((len(E), len(E))), E.any((0, 2))
    requirements = point.task.soft + point.task.limits
    for i, loop in enumerate(point.loops * bool(driven.any())):
        channels = [(own, r.goal.level) for r in requirements for own in r.channels[i]]
        poles = loop.continuous_poles
        w = np.append(loop.sweep(2), poles.imag[poles.imag > -poles.real / _LIGHT])
        own, effects = np.zeros_like(metric), np.zeros(driven.sum())
        for signals, level in channels or [(Channel(), 0)]:
            T, L, R, G = (response[0] for response in loop.ports(signals, w))
            size = max(np.sum(np.abs(T) ** 2, (1, 2)).max(), level) or 1
            own += _gram(L[:, None] @ E @ R[:, None]) / size
            effects += np.sum(np.abs(L[..., driven]) ** 2, (0, 1)) / size
        EG = E[:, driven] @ G[:, None, :, driven]
        sizes = _port_sizes(EG, effects, own.diagonal())
        metric += (own + _gram(EG * sizes / sizes[:, None])) / len(point.loops)
    return metric


def loosened(blocks: QuadraticBlocks) -> QuadraticBlocks:
    """Rescale the blocks of a limit that every controller meets exactly at one frequency, as |T(0)|
    = 1 does.

    That block has no interior, so it gets the value 0. Those beside it have slopes that vanish with
    their distance, and so multipliers that grow without limit. They are scaled up about their
    level.
    """
    slopes = np.abs(blocks.first).max(-1, initial=0)
    pinned = (slopes <= ROUNDING) & (np.abs(blocks.value - 1) <= 2 * ROUNDING)
    if not pinned.any():
        return blocks
    factor = np.maximum(_LEAST_SLOPE / np.maximum(slopes.max((1, 2)), ROUNDING), 1)
    factor, identity = np.where(pinned.any((1, 2)), 1, factor), np.eye(blocks.value.shape[-1])
    moved = blocks._replace(value=np.where(pinned, 0, blocks.value) - identity)
    value, *rest = ((part.T * factor).T for part in moved)
    return QuadraticBlocks(value + identity, *rest)


class Chart:
    """Local coordinates d about a design. The parameters theta + basis d + bend[d, d] keep the H2
    norms' feedthrough at zero, to second order."""

    def __init__(self, point: DesignPoint) -> None:
        self.point, theta, task = point, point.theta, point.task
        first = task.family.first(theta)
        metric = _metric(point, first)
        idle = ~(metric.diagonal() > 0)
        metric = metric + np.diag(idle / np.maximum(np.abs(theta), 1) ** 2)
        scale = metric.diagonal() ** -0.5
        slopes = task.feedthrough(point.K)[1]
        self.equations = np.tensordot(slopes, first, ((1, 2), (1, 2)))
        free = np.diag(scale)
        if self.equations.any():
            free = free @ scipy.linalg.null_space(self.equations * scale, 1e-12)
            free = np.where(np.abs(free) > 1e-14 * scale[:, None], free, 0)
        values, vectors = np.linalg.eigh(free.T @ metric @ free)
        self.basis = free @ vectors / np.sqrt(np.maximum(values, _FLOOR))
        self.directions = np.tensordot(self.basis.T, first, 1)
        # Half the second derivative of K in d, with the axes (*K.shape, n, n).
        self.bend = None
        if task.family.second is not None:
            self.bend = (
                self.basis.T @ task.family.second(theta).transpose(2, 3, 0, 1) @ self.basis / 2
            )
            if self.equations.any():
                undo = np.tensordot(np.linalg.pinv(self.equations), slopes, 1)
                self.bend -= np.tensordot(first, np.tensordot(undo, self.bend, 2), (0, 0))

    def _chained(self, blocks: QuadraticBlocks) -> QuadraticBlocks:
        if self.bend is None:
            return blocks
        return blocks._replace(second=blocks.second + np.tensordot(blocks.gradient, self.bend, 2))

    def blocks(self, row: int, level: float, earlier: np.ndarray) -> list[list[QuadraticBlocks]]:
        """The blocks of each measure of the objective, or of one limit."""
        found = (m.blocks(self.directions, level, earlier) for m in self.point.rows[row])
        chained = [list(map(self._chained, parts)) for parts in found]
        return [list(map(loosened, parts)) for parts in chained] if row else chained

    def near_bounds(self, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bounds that a step could reach: their parameters' indices, and their slacks and
        slopes in d."""
        theta, family = self.point.theta, self.point.task.family
        rows = np.vstack([self.basis, -self.basis])
        room, reach = np.append(family.high - theta, theta - family.low), np.abs(rows).sum(1)
        near = np.flatnonzero(room < radius * reach)
        return near % len(theta), room[near] / reach[near], rows[near] / reach[near, None]

    def bounds(self, radius: float) -> list[QuadraticBlocks]:
        _, slacks, slopes = self.near_bounds(radius)
        blocks = QuadraticBlocks(
            -slacks[:, None, None] / radius, slopes[:, None, None] / radius, None
        )
        return [blocks] * bool(slacks.size)

    def guards(self, radius: float) -> list[QuadraticBlocks]:
        found = (guards(loop, self.directions, radius) for loop in self.point.loops)
        return [self._chained(blocks) for parts in found for blocks in parts]

    def model(self, restoring: bool, earlier: np.ndarray) -> ModelProblem:
        """The model problem, without the hard blocks, which depend on the radius."""
        point, flat = self.point, lambda rows: [s for parts in rows for s in parts]
        levels = point.levels * (point.excess if restoring else 1)
        limits = flat(flat(self.blocks(1 + i, level, earlier)) for i, level in enumerate(levels))
        if restoring:
            return ModelProblem(limits, [], [])
        return ModelProblem(flat(self.blocks(0, point.values[0], earlier)), limits, [])
