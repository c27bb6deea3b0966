"""The H-infinity norm, as the inequality T(jw)* T(jw) <= level I at each peak of the response."""

from typing import Any

import numpy as np
import scipy.linalg

from ..._numerics.arrays import adjoint
from .._systems.plant import Channel
from .base import Measure
from .blocks import QuadraticBlocks
from .loop import FeedbackLoop

# The number of frequencies in a decade of the grid; and the most rounds in which the grid's peaks
# are refined.
_DENSITY, _ROUNDS = 6, 14
# A model has about `_FREQUENCIES` frequencies. At each it includes the singular values whose square
# is at least `_NEAR` times the level. A frequency whose greatest square is below `_LOW` times the
# level is left out.
_FREQUENCIES, _NEAR, _LOW = 16, 0.6, 0.02
# A peak's relative curvature in frequency counts as at least this, over its squared distance to the
# nearest pole. That limits how far the model moves the peak's frequency.
_FLATTEST = 0.03
# The relative accuracy to which the test over all frequencies fixes the squared norm.
_ACCURACY = 2e-9


def _by_pairs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The products left[:, k] @ right[:, l], with the axes (block, row, column, k, l)."""
    m, n, r, _ = left.shape
    products = left.reshape(m, n * r, -1) @ right.swapaxes(1, 2).reshape(m, -1, n * r)
    return products.reshape(m, n, r, n, r).transpose(0, 2, 4, 1, 3)


class Peaks(Measure):
    """The squared peak gain in `band`, as found by a search that starts from the poles and from
    `seeds`."""

    def __init__(
        self,
        loop: FeedbackLoop,
        norm: Channel,
        seeds: np.ndarray,
        band: tuple[float, float] = (0, np.inf),
    ) -> None:
        self.loop, self._norm, self._plant = loop, norm, loop.continuous.channel(norm).plant
        poles, self._band, self._sweep = loop.continuous_poles, band, loop.sweep(_DENSITY, band)
        light = poles[poles.imag > -2 * poles.real]
        beside = light.imag + np.outer([-1, 0, 1], light.real)
        grid = np.unique(np.concatenate([self._sweep, self._in_band(np.append(beside, seeds))]))
        grid = grid[np.append(True, np.diff(grid) > 1e-13 * grid[1:])]
        heights = self._heights(grid)
        self._swept, middle = np.interp(self._sweep, grid, heights), heights[1:-1]
        is_top = (middle > heights[:-2]) & (middle >= heights[2:]) & (middle > _LOW * heights.max())
        tops = 1 + np.flatnonzero(is_top)
        around: Any = tops[np.argsort(-heights[tops])[: 2 * _FREQUENCIES], None] + [-1, 0, 1]
        self.frequencies, self._tops = self._refined(grid[around], heights[around])
        every = np.append(self._tops, heights)
        self.value, self.worst = every.max(), np.append(self.frequencies, grid)[every.argmax()]

    def _in_band(self, w: np.ndarray) -> np.ndarray:
        return w[(self._band[0] <= w) & (w <= self._band[1])]

    @property
    def ends(self) -> np.ndarray:
        """The squared gain at the ends of the band."""
        return self._swept[[0, -1]]

    def _heights(self, w: np.ndarray) -> np.ndarray:
        T = self.loop.response(self._plant.B1, self._plant.C1, self._plant.D11, w)[0]
        if 1 in T.shape[1:]:
            return np.sum(T.real**2 + T.imag**2, (1, 2))
        T = T if T.shape[1] > T.shape[2] else T.mT
        return np.linalg.eigvalsh(T.conj().mT @ T)[:, -1]

    def _refined(self, w: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Narrow each bracket of a peak by a parabola through 1 / (squared gain), which is exact at
        a resonance."""
        rows = np.arange(len(w))[:, None]
        for _ in range(_ROUNDS):
            if np.all(h.min(1) > (1 - 1e-8) * h[:, 1]):
                break
            (a, b, c), (left, right) = w.T, (np.diff(1 / h) / np.diff(w)).T
            vertex = (a + b) / 2 - left * (c - a) / (2 * (right - left))
            vertex = np.where(np.isfinite(vertex), vertex, b)
            spread = np.abs(vertex - b) / 30 + 1e-5 * np.minimum(b - a, c - b)
            new = [vertex - spread, vertex + spread / 9, vertex + spread, (a + b) / 2, (b + c) / 2]
            trials = np.clip(new, a, c).T
            w = np.hstack([w, trials])
            h = np.hstack([h, self._heights(trials.ravel()).reshape(trials.shape)])
            order = np.argsort(w, 1)
            best = 1 + h[rows, order][:, 1:-1].argmax(1)
            kept = order[rows, best[:, None] + [-1, 0, 1]]
            w, h = w[rows, kept], h[rows, kept]
        return w[:, 1], h[:, 1]

    def _crossings(self, level: float) -> np.ndarray:
        """Frequencies that include all those at which a singular value equals `level`. They come
        from the eigenvalues of a Hamiltonian matrix (Boyd, Balakrishnan and Kabamba, 1989)."""
        A, B, _, C, _, D, *_ = self._plant
        even = (np.linalg.norm(C) / level / (np.linalg.norm(B) or 1)) ** 0.5 or 1
        B, C, D = B * even, C / level / even, D / level
        states = scipy.linalg.block_diag(A, -A.T)
        into, out = scipy.linalg.block_diag(B, -C.T), scipy.linalg.block_diag(C, B.T)
        through = np.block([[D, -np.eye(len(D))], [-np.eye(len(D.T)), D.T]])
        if np.linalg.norm(D, 2) < 0.999:
            roots = np.linalg.eigvals(states - into @ np.linalg.solve(through, out))
        else:  # the same eigenvalues from a matrix pencil, since `through` is nearly singular
            mass = np.diag(np.repeat([1.0, 0], [len(states), len(through)]))
            roots = scipy.linalg.eigvals(np.block([[states, into], [out, through]]), mass)
        return np.unique(np.append(0, np.abs(roots[np.isfinite(roots)].imag)))

    def verified(self) -> "Peaks":
        """The measure with any peak that the search missed, which lies between two crossings of the
        level."""
        found = self
        while found.value > 0:
            level = found.value * (1 + _ACCURACY)
            edges = np.unique(
                np.append(found._crossings(level**0.5), [w for w in self._band if w < np.inf])
            )
            between = self._in_band(np.append((edges[1:] + edges[:-1]) / 2, 2 * edges[-1]))
            above = between[found._heights(between) > level]
            higher = Peaks(self.loop, self._norm, np.append(above, found.frequencies), self._band)
            if not above.size or not higher.value > found.value:
                break
            found = higher
        return found

    def _chosen(self, level: float, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The blocks' frequencies, and which of them follow a peak.

        Peaks and the two ends come first, then `earlier` peaks, then the highest of the sweep.
        """
        earlier = self._in_band(earlier)
        w = np.concatenate([self.frequencies, self._sweep, earlier])
        heights = np.concatenate([self._tops, self._swept, np.full(len(earlier), 0.75 * level)])
        moving = np.arange(len(w)) < len(self._tops)
        plain = (
            (np.arange(len(w)) < len(w) - len(earlier))
            & (w > self._sweep[0])
            & (w < self._sweep[-1])
        )
        # Where the response is flat, every fourth point of the sweep is preferred, so that the
        # chosen ones span the band.
        spread = 0.2 + 0.02 * np.gcd(np.arange(len(w)), 4)
        rank = heights * np.where(plain & ~moving, spread, 1)
        # A controller with more inputs, outputs or states can make more peaks equally high.
        count = (
            _FREQUENCIES + 2 * min(self._plant.gain_shape) + 2 * np.sum(self._tops > _NEAR * level)
        )
        best = np.argsort(-rank)[:count]
        best = best[(heights[best] > _LOW * level) | (best == best[0])]
        return w[best], moving[best]

    def blocks(
        self, E: np.ndarray, level: float, earlier: np.ndarray | None
    ) -> list[QuadraticBlocks]:
        """The expansion of T*T / level on its leading singular vectors, at frequencies that move
        with the step."""
        w, moving = self._chosen(level, np.zeros(0) if earlier is None else earlier)
        T, L, R, G = self.loop.ports(self._norm, w, 2)
        values, V = np.linalg.eigh(adjoint(T[0]) @ T[0] / level)
        values, V = values[:, ::-1], V[..., ::-1] / level**0.5
        highest = max(1, values.max())
        T, R, n, r = T @ V, R @ V, len(E), max(1, np.sum(values > _NEAR * highest, 1).max())
        # The frequency is variable number n. J is the derivative of T, and F that of T*T.
        ER, seen = E @ R[0][:, None], adjoint(T[0][..., :r]) @ L
        J = np.concatenate([L[0][:, None] @ ER, T[1][:, None]], 1)
        F = adjoint(T[0])[:, None] @ J[..., :r] + adjoint(J) @ T[0][:, None, :, :r]
        # The other singular vectors enter through a Schur complement.
        gaps = np.sqrt(highest - values[:, None, r:, None])
        tall = np.concatenate([J[..., :r], F[:, :, r:] / gaps], 2)
        Y, pushed = _by_pairs(adjoint(tall), tall), seen[:2, :, None] @ E
        mixed = pushed[1] @ R[0][:, None, :, :r] + pushed[0] @ R[1][:, None, :, :r]
        Y[..., :n, :n] += 2 * _by_pairs(pushed[0] @ G[0][:, None], ER[..., :r])
        Y[..., :n, n] += 2 * np.moveaxis(mixed, 1, -1)
        Y[..., n, n] += adjoint(T[0][..., :r]) @ T[2][..., :r]
        Y = Y + Y.conj().swapaxes(1, 2)
        Y, F = (Y + Y.mT) / 4, np.moveaxis(F[:, :, :r], 1, -1)

        drift = moving[:, None] * self._drift(w, values[:, :r], F, Y, earlier is None)
        lift = np.concatenate([np.broadcast_to(np.eye(n), (len(w), n, n)), drift[:, None]], 1)
        second = lift.mT[:, None, None] @ Y @ lift[:, None, None]
        half = np.einsum("mau,myb->mabuy", seen[0], R[0][..., :r])
        gradient = half + half.conj().swapaxes(1, 2)
        return [
            QuadraticBlocks(values[:, :r, None] * np.eye(r), F @ lift[:, None], second, gradient)
        ]

    def _drift(self, w: np.ndarray, values: np.ndarray, F: Any, Y: Any, exact: bool) -> np.ndarray:
        """The derivative dw / dd of a peak's frequency, which keeps the greatest eigenvalue
        stationary in w."""
        gaps = np.maximum(values[:, :1] - values[:, 1:], 1e-9)[..., None]
        row = (Y[:, 0, 0, -1] + np.sum(F[:, 1:, 0, -1:].conj() * F[:, 1:, 0] / gaps, 1)).real
        width = np.abs(1j * w[:, None] - self.loop.continuous_poles).min(1)
        return (
            row[:, :-1]
            / np.maximum(-row[:, -1], (_ACCURACY if exact else _FLATTEST) / width**2)[:, None]
        )
