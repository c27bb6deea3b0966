"""Inequalities that keep poles in a region.

Where two poles meet, neither is differentiable, but their sum and product are. So a close pair is
bounded through those, as in the Routh-Hurwitz and Jury tests.
"""

from typing import Any

import numpy as np
import scipy.optimize

from .._systems.realisation import SAME_POLE
from .base import Measure, Setting
from .blocks import QuadraticBlocks, Taylor, scalar_blocks
from .loop import FeedbackLoop

# The region is narrowed by this fraction, so that the poles are inside it when the blocks nearly
# hold.
_MARGIN = 1e-6
# Two poles are expanded as a pair if they are apart by less than this fraction of their distance to
# instability.
_CLOSE = 0.8
# The most poles in a model, for each kind of bound. A pole that decays `_FAR` times faster than
# required is left out.
_MOST, _FAR = 8, 5.0
# One step must leave a pole at least this fraction of its distance to instability.
_LEFT = 0.1
# The relative error to expect in a pole. A further error is its square times the fastest pole.
_ROUNDING = 1e-7


def _clusters(loop: FeedbackLoop, among: np.ndarray) -> list[list[int]]:
    """The slowest poles, alone or in close pairs. One of a conjugate pair stands for both."""
    poles, decays = loop.poles, loop.decays
    clusters: list[list[Any]] = []
    waiting = list(among[np.argsort(decays[among], kind="stable")])
    while waiting and len(clusters) < _MOST:
        i = waiting.pop(0)
        reach = _CLOSE * abs(np.expm1(-decays[i]) if loop.discrete else decays[i])
        fits = (j for j in waiting if (poles[i] + poles[j]).imag == 0)
        j = min(fits, key=lambda j: abs(poles[j] - poles[i].conjugate()), default=None)
        positive = not loop.discrete or poles[i].real > reach - 1
        close = j is not None and abs(poles[i] - poles[j]) < reach and positive
        if j is not None and (close or poles[i].imag):
            waiting.remove(j)
        clusters.append([i, j] if close else [i])
    return clusters


def _expanded(
    loop: FeedbackLoop, cluster: list[int], E: np.ndarray
) -> tuple[list[Taylor], np.ndarray]:
    """The diagonal of the cluster's own matrix, and the product of its other two entries."""
    plant, terms = loop.closed.plant, []
    b, c = loop.left @ plant.B, plant.C @ loop.right
    coupling = b[cluster] @ E @ c[:, cluster]
    for place, i in enumerate(cluster):
        apart = loop.poles[i] - loop.poles
        apart[cluster] = np.inf
        apart[np.abs(apart) <= 1e-9 * abs(loop.poles[i])] = np.inf
        second = b[i] @ E @ (loop.closed.D22 + c / apart @ b) @ (E @ c[:, i]).T
        gradient = np.outer(b[i], c[:, i])
        terms.append(Taylor(loop.poles[i], coupling[:, place, place], second, gradient))
    return terms, np.outer(coupling[:, 0, -1], coupling[:, -1, 0])


def _decay_terms(
    loop: FeedbackLoop, cluster: list[int], E: np.ndarray, decay: float
) -> list[Taylor]:
    """Expansions that are at most 0 where the cluster has the required decay, and 1 at the edge of
    stability."""
    terms, cross = _expanded(loop, cluster, E)
    one, other = terms if len(terms) == 2 else (terms[0], terms[0].conjugate())
    cross, total = cross * (len(terms) - 1), one.plus(other)
    if loop.discrete:  # |z|^2 - 1 is the poles' sum plus their product
        edge, room = np.expm1(-decay), -np.expm1(-2 * decay)
        found = [total.plus(one.times(other, cross)).affine(1 / room, 1)]
    else:
        edge, found = -decay, [total.affine(0.5 / decay, 1)]
    if len(terms) == 2:
        product = one.affine(1, -edge).times(other.affine(1, -edge), cross)
        found.append(product.affine(-(edge**-2)))
    return found


def guards(loop: FeedbackLoop, E: np.ndarray, radius: float) -> list[QuadraticBlocks]:
    """Blocks, to be at most 0, that keep a step from making a pole unstable. Such a pole need not
    show as a peak."""
    terms, decays = [], loop.decays
    for cluster in _clusters(loop, np.arange(len(decays))):
        for term in _decay_terms(loop, cluster, E, _LEFT * decays[cluster[0]]):
            term = term.affine(1 / abs(term.value))
            terms += [term] * bool(radius * np.abs(term.first.real).sum() > 0.5)
    return scalar_blocks(terms)


def _unmoved(poles: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The places of the poles that are still at one of the `fixed`, to rounding.

    Rounding splits k equal poles by the k-th root of its size.
    """
    apart = np.abs(poles[:, None] - fixed)
    rows, columns = scipy.optimize.linear_sum_assignment(apart)
    copies = np.sum(apart[:, columns] <= SAME_POLE * np.abs(fixed[columns]), 0).clip(1)
    allowed = _ROUNDING ** (1 / copies) * np.abs(fixed[columns])
    return rows[apart[rows, columns] <= allowed + _ROUNDING**2 * np.abs(poles).max()]


class Region(Measure):
    """The measure for a region of poles. `value` is at most 1 if the poles are inside. Poles that
    match `fixed` ones are left out."""

    def __init__(self, loop: FeedbackLoop, decay: float, damping: float, setting: Setting) -> None:
        self.loop, self._least_decay, self._least_damping = loop, decay, damping
        self._dt, fixed = setting.dt or 1.0, setting.fixed
        self._movable = np.delete(np.arange(len(loop.poles)), _unmoved(loop.poles, fixed))
        angles = np.angle(1 + loop.poles) if loop.discrete else loop.poles.imag
        self._rates = (1j * angles - loop.decays)[self._movable] / self._dt
        self.decay = float(np.min(-self._rates.real, initial=np.inf))
        self.damping = float(np.min(-self._rates.real / np.abs(self._rates), initial=1))
        nowhere = np.zeros((0, *loop.closed.plant.gain_shape))
        self.value = max((term.value.real for term in self._terms(nowhere)), default=0.0)

    def _terms(self, E: np.ndarray) -> list[Taylor]:
        loop = self.loop
        terms: list[Any] = []
        if decay := self._least_decay * self._dt * (1 + _MARGIN):
            for cluster in _clusters(loop, self._movable):
                if not terms or loop.decays[cluster[0]] < _FAR * decay:
                    terms += [term.affine(1, 1) for term in _decay_terms(loop, cluster, E, decay)]
        if self._least_damping:
            widest, angles = np.arccos(self._least_damping), np.angle(-self._rates.conj())
            worst = np.argsort(-angles)[:_MOST]
            # A pole is included only if its angle from the negative real axis is above a third of
            # the greatest allowed angle. Near the real axis the angle is not smooth.
            for i in self._movable[worst[angles[worst] > widest / 3]]:
                s = _expanded(loop, [i], E)[0][0]
                if loop.discrete:
                    z = 1 + s.value
                    s = s.mapped(np.log(z), 1 / z, -(z**-2))
                logarithm = s.mapped(np.log(-s.value), 1 / s.value, -(s.value**-2))
                terms.append(logarithm.affine(1j, 1 - widest * (1 - _MARGIN)))
        return terms

    def blocks(
        self, E: np.ndarray, level: float, earlier: np.ndarray | None
    ) -> list[QuadraticBlocks]:
        return scalar_blocks([term.affine(1 / level) for term in self._terms(E)])
