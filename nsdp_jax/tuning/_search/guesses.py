"""The gains that a controller's form allows, and first guesses among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._systems.modes import growth, rate
from .._systems.plant import System
from .task import TuningProblem

# The quadratic cost adds this fraction of the plant's own weights on every state and input.
REGULARISATION = 1e-3
# The number of random gains that are tried for each random start, and the number of decades that
# their sizes span.
_SAMPLE, _DECADES = 200, 3
# A random gain counts as stabilising if its modes decay at this fraction of the plant's speed.
_DECAY = 1e-3


class GainSpace(NamedTuple):
    """Coordinates phi for a search. The parameters are centre + basis phi, reflected into their
    bounds, and phi is in the units of `natural_gains`."""

    task: TuningProblem
    centre: np.ndarray
    basis: np.ndarray
    origin: np.ndarray  # K at the centre
    directions: np.ndarray  # the derivatives of K in phi

    @classmethod
    def of(cls, task: TuningProblem, design: System, centre: np.ndarray) -> "GainSpace":
        origin, first = task.family.gain(centre), task.family.first(centre)
        effects = np.max(np.abs(first) / natural_gains(design), (1, 2), initial=0)
        sizes = 1 / np.where(effects > 0, effects, 1)
        # K is not affine in the parameters, so their sizes are also limited by its curvature.
        if task.family.second is not None:
            bends = np.abs(task.family.second(centre).diagonal() / natural_gains(design)[..., None])
            sizes = sizes / np.maximum(1, np.sqrt(bends.max((0, 1))) * sizes)
        basis = np.diag(np.minimum(sizes, task.family.high - task.family.low))
        equations = np.tensordot(task.feedthrough(origin)[1], first, ((1, 2), (1, 2)))
        if equations.any():
            basis = basis @ scipy.linalg.null_space(equations @ basis)
        return cls(task, centre, basis, origin, np.tensordot(basis.T, first, 1))

    def _mirrored(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters reflected into their bounds, and the sign of their change. Clipping them
        would leave no gradient."""
        theta, low, high = self.centre + self.basis @ phi, *self.task.family[-2:]
        mirrored = np.where(
            theta < low, 2 * low - theta, np.where(theta > high, 2 * high - theta, theta)
        )
        inside = (low <= mirrored) & (mirrored <= high)
        return mirrored, np.where(mirrored == theta, 1, -1) * inside

    def parameters(self, phi: np.ndarray) -> np.ndarray:
        return self.task.admissible(self._mirrored(phi)[0])

    def gain(self, phi: np.ndarray) -> np.ndarray:
        return self.task.family.gain(self.parameters(phi))

    def slope(self, phi: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Convert a gradient in K to one in phi."""
        first = self.task.family.first(self.parameters(phi))
        return (self._mirrored(phi)[1] * np.tensordot(first, gradient, 2)) @ self.basis

    def nearest(self, changes: np.ndarray) -> np.ndarray:
        """The phi of a change in K, or of each of a stack, to first order."""
        rows = self.directions.reshape(len(self.directions), self.origin.size)
        return changes.reshape(*changes.shape[:-2], -1) @ np.linalg.pinv(rows)


def natural_gains(design: System) -> np.ndarray:
    """For each entry of K, the size at which it moves poles about as fast as they are."""
    B, C = design.plant.B, design.plant.C
    sizes = np.outer(np.linalg.norm(B, axis=0), np.linalg.norm(C, axis=1))
    return rate(design) / np.where(sizes > 0, sizes, 1)


def instability(designs: Sequence[System], K: np.ndarray) -> float:
    """The growth rate of the least stable mode of any loop."""
    try:
        return max(growth(np.linalg.eigvals(d.close(K)[0]), d.discrete).max() for d in designs)
    except np.linalg.LinAlgError:  # the loop is ill-posed, or K is not finite
        return np.inf


def random_static(
    designs: Sequence[System], space: GainSpace, rng: np.random.Generator
) -> np.ndarray:
    """phi for a random gain: a stabilising one, if a sample holds any.

    Descent from unstable gains tends to end in one place, so stable ones make better starts.
    Good high gains are often close to rank one, and half the sample is drawn near those.
    """
    rows, columns = (rng.normal(size=(_SAMPLE, count)) for count in space.origin.shape)
    rank_one = rows[:, :, None] * columns[:, None, :] * (np.arange(_SAMPLE) % 2)[:, None, None]
    phis = space.nearest(rank_one * np.abs(space.directions).sum(0))
    phis *= 10 ** rng.uniform(0, _DECADES)
    phis += rng.normal(size=phis.shape) * 10 ** rng.uniform(-1, _DECADES / 2, (_SAMPLE, 1))
    least = _DECAY * rate(designs[0])
    # Small gains near a stable plant are plentiful and alike, so large ones are preferred.
    ordered = phis[np.argsort(-np.linalg.norm(phis, axis=1))]
    return next((t for t in ordered if instability(designs, space.gain(t)) < -least), phis[0])


def random_dynamic(
    design: System, space: GainSpace, order: int, rng: np.random.Generator
) -> np.ndarray:
    """The phi of a random controller with stable, weakly coupled states. Uncoupled states would
    have no gradient."""
    K = natural_gains(design) * rng.normal(size=space.origin.shape) * 10 ** rng.uniform(-2, 0)
    # The controller's poles start at or above the plant's speed, since a pole that starts slow
    # tends to stay slow and to have little effect.
    poles = -rate(design) * 10 ** rng.uniform(0, 1, order)
    K[:order, :order] = np.diag(np.exp(poles) if design.discrete else poles)
    return space.nearest(K - space.origin)


def random_nearby(space: GainSpace, rng: np.random.Generator) -> np.ndarray:
    """The phi of random parameters within a factor of 20 of the centre's. One that is 0 at the
    centre gets its natural size."""
    size, (low, high) = len(space.centre), space.task.family[-2:]
    natural = np.abs(space.basis).sum(1) * rng.normal(size=size) * 10 ** rng.uniform(-2, 0.5)
    scaled = space.centre * 10 ** rng.uniform(-1.3, 1.3, size)
    theta = np.where(space.centre == 0, natural, scaled)
    anywhere = low + (high - low) * rng.uniform(size=size)
    theta = np.where(np.isfinite(anywhere) & (rng.uniform() < 0.3), anywhere, theta)
    return np.linalg.lstsq(space.basis, theta - space.centre)[0]
