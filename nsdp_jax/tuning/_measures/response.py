"""The greatest value of a step response after a given time, and its expansion.

The response is y = y_inf + c x, with dx/dt = A x. Its maximum is found by bisection, with bounds
that hold between the samples. On an interval of length h, y is within h^2 sup |y''| / 8 of its
chord. And for g = y - y_inf or g = y'', sup |g|^2 <= 2 |g|_2 |g'|_2 over all later times (Agmon's
inequality), where the observability Gramian gives the norms. In discrete time A stands for A - I,
and differences stand for derivatives.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy.linalg

from .._systems.modes import Lyapunov
from .._systems.plant import Channel
from .base import Measure
from .blocks import QuadraticBlocks, Taylor, scalar_blocks
from .loop import FeedbackLoop

# The accuracy of the step response's maximum, as a fraction of the bound on the response.
_ACCURACY = 1e-10
# An interval of time is split until its error bound is at most this fraction of its distance below
# the response's maximum.
_RESOLUTION = 0.05
# The shortest interval of time, as a fraction of the fastest time constant; and the most intervals
# of one length.
_SHORTEST, _MOST_INTERVALS = 2.0**-20, 20_000
# The most local maxima in a model. One below this fraction of the greatest is left out.
_MOST_MAXIMA, _LOW = 4, 0.2
# The step of the complex-step derivative (Squire and Trapp, 1998).
_TINY = 1e-30


class StepResponse:
    """The step response from one entry of w to one entry of z."""

    def __init__(self, loop: FeedbackLoop, signals: Channel) -> None:
        self.loop, self._closed = loop, loop.closed.channel(signals)
        A, b, _, c, _, d, *_ = self._closed.plant
        self._A, self._c, self._first = A, c[0], np.linalg.solve(A, b[:, 0])
        self.final = float(d[0, 0] - self._c @ self._first)
        equation = Lyapunov(A + loop.discrete * np.eye(len(A)), loop.discrete)
        self._gramian = equation.solve(c.T @ c, adjoint=True)
        self.unit = 1.0 if loop.discrete else _SHORTEST / np.abs(loop.poles).max()
        M = A * self.unit
        # Entry j is the transition matrix over 2^j units of time, less I.
        self._changes = [A if loop.discrete else M + M @ M / 2 + M @ M @ M / 6]

    def _transition(self, M: Any, time: float) -> Any:
        if self.loop.discrete:
            return np.linalg.matrix_power(np.eye(M.shape[-1]) + M, int(time))
        return scipy.linalg.expm(M * time)

    def _advanced(self, states: np.ndarray, level: int) -> np.ndarray:
        while len(self._changes) <= level:
            self._changes.append(2 * self._changes[-1] + self._changes[-1] @ self._changes[-1])
        return states + states @ self._changes[level].T

    def _suprema(self, states: np.ndarray) -> np.ndarray:
        """Bounds on |y - y_inf| and on |y''| from now on, for the rows x, A x, A^2 x and A^3 x."""
        energies = np.abs(np.sum(states @ self._gramian * states, -1))
        return (4 * energies[..., ::2] * energies[..., 1::2]) ** 0.25

    def _first_states(self, start: float) -> np.ndarray:
        x = self._transition(self._A, start) @ self._first if start else self._first
        rows = [x]
        for _ in range(3):
            rows.append(self._A @ rows[-1])
        return np.array(rows)

    def samples(self, slope: float, start: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Times from `start` on, slope (y - y_inf) at them, and a bound on that at all such
        times."""
        knots = [self._first_states(start)]
        height = lambda states: slope * states[..., 0, :] @ self._c
        # Knot k > 0 lies at 2^(k - 1) units of time. Knots are added until the bound on the tail is
        # below the maximum.
        top, tail = max(height(knots[0]), 0), np.inf
        while tail > _RESOLUTION * top + _ACCURACY and len(knots) < 200:
            knots.append(self._advanced(knots[-1], max(len(knots) - 2, 0)))
            top, tail = max(top, height(knots[-1])), abs(slope) * self._suprema(knots[-1])[0]
        offsets = np.append(0, 2.0 ** np.arange(len(knots) - 1))
        heights = [height(np.array(knots))]
        times, bound = [offsets], max(top, tail)
        # For the remaining intervals of 2^level units of time: where each starts, its state there,
        # and the response at its end.
        starts, states, ends = offsets[:0], np.zeros((0, *knots[0].shape)), offsets[:0]
        for level in range(len(knots) - 3, -1, -1):
            starts = np.append(starts, offsets[level + 1])
            ends = np.append(ends, heights[0][level + 2])
            states = np.concatenate([states, knots[level + 1][None]])
            higher = np.maximum(height(states), ends)
            error = abs(slope) * (self.unit * 2.0**level) ** 2 / 8 * self._suprema(states)[:, 1]
            error = error * (level > 0 or not self.loop.discrete)
            split = error > np.maximum(_RESOLUTION * (top - higher), _ACCURACY)
            split = split & (level > 0) & (len(split) < _MOST_INTERVALS)
            bound = np.max(higher + error, where=~split, initial=bound)
            starts, states, ends = starts[split], states[split], ends[split]
            if len(starts):
                middles = self._advanced(states, level - 1)
                times.append(starts + 2.0 ** (level - 1))
                heights.append(height(middles))
                top = max(top, heights[-1].max())
                starts, ends = np.append(starts, times[-1]), np.append(heights[-1], ends)
                states = np.concatenate([states, middles])
        order = np.argsort(every := np.concatenate(times))
        return start + self.unit * every[order], np.concatenate(heights)[order], float(bound)

    @functools.cached_property
    def _with_step(self) -> tuple[np.ndarray, ...]:
        """A, B, c and C with the step as one more state, and the direct term from v to y."""
        A, b, B, c, C, d, d12, d21 = self._closed.plant
        pad = lambda M: np.pad(M, ((0, 1), (0, 0)))
        return pad(np.hstack([A, b])), pad(B), np.append(c, d), np.hstack([C, d21]), d12[0]

    def peak_near(self, time: float, low: float, high: float) -> float:
        """The time of a local maximum between two samples, by Newton's method on y' = 0."""
        A, _, c, _, _ = self._with_step
        for _ in range(2):
            rate = A @ self._transition(A, time)[:, -1]
            time = np.clip(time - np.nan_to_num(c @ rate / (c @ A @ rate)), low, high)
        return time

    def expanded(self, time: float, E: np.ndarray, at_peak: bool) -> Taylor:
        """y(time) under the gain E. If `at_peak`, the time moves so that y' stays 0.

        The gradient comes from the derivative of the exponential (Van Loan, 1978), and the Hessian
        from a complex step in that gradient.
        """
        (A, B, c, C, d12), n = self._with_step, len(self._with_step[0])
        feedback = 1j * _TINY * E @ C
        moved, outputs = A + B @ feedback, c + d12 @ feedback
        # The off-diagonal block is scaled to the size of A, so that it does not add to the work of
        # the matrix exponential.
        size = np.abs(A).max() / (np.abs(c).max() or 1)
        block = np.zeros((len(E), 2 * n, 2 * n), complex)
        block[:, :n, :n] = block[:, n:, n:] = moved
        block[:, n - 1, n:] = size * outputs
        whole = self._transition(block, time)
        states = whole[:, :n, n - 1]
        gradients = (C @ whole[:, :n, n:] @ B).mT / size + d12[:, None] * (states @ C.T)[:, None]
        gradient, state = gradients[0].real, states[0].real
        changes = gradients.imag / _TINY / 2 + gradient @ E.mT @ self._closed.D22.T
        second = np.tensordot(changes, E, ((1, 2), (1, 2)))
        if at_peak and (bend := c @ A @ A @ state) != 0:
            mixed = np.einsum("ki,kij,kj->k", outputs, moved, states).imag / _TINY
            second = second - np.outer(mixed, mixed) / (2 * bend)
        return Taylor(c @ state, np.tensordot(E, gradient, 2), second, gradient)

    def expanded_limit(self, E: np.ndarray) -> Taylor:
        """The expansion of the final value y_inf in the change E of the gain."""
        A, b, B, c, C, _, d12, d21 = self._closed.plant
        right, left = d21[:, 0] - C @ self._first, np.linalg.solve(A, B)
        row, G = d12[0] - c[0] @ left, self._closed.D22 - C @ left
        return Taylor(
            self.final, row @ E @ right, row @ E @ G @ (E @ right).T, np.outer(row, right)
        )


class Excursion(Measure):
    """The square of the greatest r = slope y + offset from the time `start` on, or 0 if r < 0."""

    def __init__(self, response: StepResponse, slope: float, offset: float, start: float) -> None:
        self.response, self.loop, self._slope, self._offset = response, response.loop, slope, offset
        self._limit = slope * response.final + offset
        self._times, self._heights, bound = response.samples(slope, start)
        self.greatest = self._limit + bound
        self.value = max(self.greatest, 0) ** 2 if math.isfinite(bound) else math.inf

    def blocks(
        self, E: np.ndarray, level: float, earlier: np.ndarray | None
    ) -> list[QuadraticBlocks]:
        """The expansions of the response at the start time, at its highest local maxima, and in the
        limit."""
        response, times, r = self.response, self._times, self._limit + self._heights
        # Samples that differ by rounding alone would each count as a maximum.
        kept = np.append(True, np.abs(np.diff(r)) > _ACCURACY / 100)
        times, r, low = times[kept], r[kept], _LOW * level**0.5
        tops = np.flatnonzero((r >= np.append(-np.inf, r[:-1])) & (r > np.append(r[1:], np.inf)))
        terms = [response.expanded_limit(E)]
        for i in tops[np.argsort(-r[tops])][: _MOST_MAXIMA * (r.max() > low)]:
            if r[i] < low:
                break
            if self.loop.discrete:
                around = {times[i], times[i] + 1, max(times[i] - 1, times[0])}
                terms += [response.expanded(time, E, False) for time in sorted(around)]
            else:
                time = response.peak_near(*times[[i, i - 1, i + 1]]) if i else times[0]
                terms.append(response.expanded(time, E, time > times[0]))
        ratios = [term.affine(self._slope, self._offset) for term in terms]
        # r^2 has no slope at r = 0, so below `low` it is replaced by its tangent at `low`.
        squares = [r.times(r) if r.value > low else r.affine(2 * low, -(low**2)) for r in ratios]
        return scalar_blocks([square.affine(1 / level) for square in squares])
