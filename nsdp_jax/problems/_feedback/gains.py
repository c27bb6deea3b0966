"""The gains that a controller's form allows, and first guesses among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .modes import balancing, growth, rate
from .plant import Design, Plant

# Every state and input is weighed by this much of the plant's own weights.
REGULARISATION = 1e-3
# Random gains tried for each random start, whose sizes span this many decades.
_SAMPLE, _DECADES = 200, 3
# Such a gain counts as stabilising if its modes decay at this share of the plant's speed.
_DECAY = 1e-3


class GainSpace(NamedTuple):
    """The gains origin + sum(theta_i directions_i). Each direction is of natural size."""

    origin: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, designs: Sequence[Design], mask: np.ndarray, no_feedthrough: bool) -> "GainSpace":
        sizes = natural_gains(designs[0])
        directions = np.zeros((mask.sum(), *mask.shape))
        directions[np.arange(len(directions)), *np.nonzero(mask)] = sizes[mask]
        if not no_feedthrough or not len(directions):
            return cls(np.zeros(mask.shape), directions)
        plants = [design.plant for design in designs]
        effect = np.hstack(
            [(p.D12 @ directions @ p.D21).reshape(len(directions), -1) for p in plants]
        )
        cancel = np.linalg.lstsq(effect.T, -np.ravel([p.D11 for p in plants]))[0]
        free = scipy.linalg.null_space(effect.T).T if effect.any() else np.eye(len(directions))
        return cls(np.tensordot(cancel, directions, 1), np.tensordot(free, directions, 1))

    @property
    def _rows(self) -> np.ndarray:
        return self.directions.reshape(len(self.directions), self.origin.size)

    def gain(self, theta: np.ndarray) -> np.ndarray:
        return self.origin + (theta @ self._rows).reshape(self.origin.shape)

    def slope(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in K, as one in theta."""
        return self._rows @ gradient.ravel()

    def nearest(self, changes: np.ndarray) -> np.ndarray:
        """The theta of a change in K, or of each of a stack."""
        return changes.reshape(*changes.shape[:-2], -1) @ np.linalg.pinv(self._rows)


def natural_gains(design: Design) -> np.ndarray:
    """For each entry of K, the size at which it moves poles about as fast as they are."""
    B, C = design.plant.B, design.plant.C
    sizes = np.outer(np.linalg.norm(B, axis=0), np.linalg.norm(C, axis=1))
    return rate(design) / np.where(sizes > 0, sizes, 1)


def instability(designs: Sequence[Design], K: np.ndarray) -> float:
    """The growth of the worst mode of any loop."""
    return max(growth(np.linalg.eigvals(d.close(K)[0]), d.discrete).max() for d in designs)


def random_static(
    designs: Sequence[Design], space: GainSpace, rng: np.random.Generator
) -> np.ndarray:
    """theta for a random gain: a stabilising one, if a sample holds any.

    Descent from unstable gains tends to end in one place, so stable ones make better starts.
    Good high gains are often close to rank one, and half the sample is drawn near those.
    """
    rows, columns = (rng.normal(size=(_SAMPLE, count)) for count in space.origin.shape)
    rank_one = rows[:, :, None] * columns[:, None, :] * (np.arange(_SAMPLE) % 2)[:, None, None]
    thetas = space.nearest(rank_one * np.abs(space.directions).sum(0))
    thetas *= 10 ** rng.uniform(0, _DECADES)
    thetas += rng.normal(size=thetas.shape) * 10 ** rng.uniform(-1, _DECADES / 2, (_SAMPLE, 1))
    least = _DECAY * rate(designs[0])
    # Small gains near a stable plant are plentiful and alike, so large ones are preferred.
    ordered = thetas[np.argsort(-np.linalg.norm(thetas, axis=1))]
    return next((t for t in ordered if instability(designs, space.gain(t)) < -least), thetas[0])


def random_dynamic(
    design: Design, space: GainSpace, order: int, rng: np.random.Generator
) -> np.ndarray:
    """theta for stable controller states, weakly coupled. Uncoupled ones would have no gradient."""
    K = natural_gains(design) * rng.normal(size=space.origin.shape) * 10 ** rng.uniform(-2, 0)
    # A pole that starts slow tends to stay so, and then does little.
    poles = -rate(design) * 10 ** rng.uniform(0, 1, order)
    K[:order, :order] = np.diag(np.exp(poles) if design.discrete else poles)
    return space.nearest(K)


def _regulator(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, discrete: bool
) -> np.ndarray:
    """The LQR gain for the output C x + D u, regularised so that a singular one has a gain too."""
    Q = C.T @ C + REGULARISATION * (np.sum(C**2) or 1) / len(A) * np.eye(len(A))
    cheapest = np.sum(B**2, 0) * np.trace(Q) / (np.sum(A**2) or 1)
    R = D.T @ D + REGULARISATION * np.diag(np.where(cheapest > 0, cheapest, 1))
    if discrete:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=C.T @ D)
        return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + D.T @ C)
    P = scipy.linalg.solve_continuous_are(A, B, Q, R, s=C.T @ D)
    return -np.linalg.solve(R, B.T @ P + D.T @ C)


def observer_based(design: Design, order: int) -> np.ndarray:
    """K for the LQG controller, balanced, and then cut or padded to this order."""
    T = balancing(design)
    A, B1, B, C1, C, _, D12, D21 = design.plant.transformed(T, np.linalg.inv(T))
    F = _regulator(A, B, C1, D12, design.discrete)
    L = _regulator(A.T, C.T, B1.T, D21.T, design.discrete).T
    A = A + B @ F + L @ (C if design.D22 is None else C + design.D22 @ F)
    T = balancing(design._replace(plant=Plant(A, L, L, F, F, None, None, None)))
    inverse, kept = np.linalg.inv(T), slice(min(order, len(A)))
    K = np.zeros((order + len(F), order + len(C)))
    K[:order, :order] = 0 if design.discrete else -rate(design) * np.eye(order)
    K[kept, kept] = T[kept] @ A @ inverse[:, kept]
    K[kept, order:], K[order:, kept] = -T[kept] @ L, F @ inverse[:, kept]
    return K
