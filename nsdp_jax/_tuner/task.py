"""A tuning problem, and what is known of it at one value theta of the parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._systems.plant import Design
from .energy import Energy
from .loop import Loop, channel
from .peaks import Peaks
from .poles import Region
from .requirements import H2, Hinf, Norm, Requirement

# A squared norm aims this share below its bound, so that it is met when its slots nearly hold.
_MARGIN = 1e-7
# A norm meets its bound if it passes it by no more than this share, the accuracy of the norm
# itself. With an integrator, |T(0)| is exactly 1 for every controller.
ROUNDING = 1e-9
# A feedthrough this small against its own terms has been cancelled.
_CANCELLED = 1e-11

Measure = Peaks | Energy | Region


class Family(NamedTuple):
    """The controllers K(theta) = [[A, B], [C, D]], for low <= theta <= high."""

    gain: Callable[[np.ndarray], np.ndarray]
    # Both have a leading axis for each differentiation. An affine family has no second.
    first: Callable[[np.ndarray], np.ndarray]
    second: Callable[[np.ndarray], np.ndarray] | None
    low: np.ndarray
    high: np.ndarray


class Task(NamedTuple):
    plants: list[Design]
    order: int
    family: Family
    objective: Norm
    limits: tuple[Requirement, ...] = ()
    fixed: list[np.ndarray] | None = None  # each plant's poles that no controller moves
    dt: float = 0.0

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        return self.objective, *self.limits

    def feedthrough(self, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries that the H2 norms need to be zero, and their gradients in K."""
        values, slopes = [np.zeros(0)], [np.zeros((0, *K.shape))]
        norms = [norm for norm in self.requirements if isinstance(norm, H2) and not self.dt]
        own, padding = K[self.order :, self.order :], ((0, 0), (self.order, 0), (self.order, 0))
        for design in (channel(plant, norm) for plant in self.plants for norm in norms):
            (*_, D11, D12, D21), gain = design.plant, design.effective(own)
            D, terms = D11 + D12 @ gain @ D21, abs(D11) + abs(D12) @ abs(gain) @ abs(D21)
            each = np.einsum("zu,yw->zwuy", D12, D21).reshape(-1, *own.shape)
            values.append(np.where(abs(D) > _CANCELLED * terms, D, 0).ravel())
            slopes.append(np.pad(design.pulled_back(own, each), padding))
        return np.concatenate(values), np.concatenate(slopes)

    def admissible(self, theta: np.ndarray) -> np.ndarray:
        """theta within its bounds, after Gauss-Newton steps on any feedthrough."""
        family = self.family
        theta = np.clip(theta, family.low, family.high)
        for _ in range(8 * any(isinstance(norm, H2) for norm in self.requirements)):
            values, slopes = self.feedthrough(family.gain(theta))
            if not values.any() or not np.isfinite(values).all():
                break
            change = np.linalg.lstsq(
                np.tensordot(slopes, family.first(theta).T.swapaxes(0, 1)), values
            )[0]
            # What cancels to rounding is made exactly 0.
            theta = np.where(abs(theta - change) > _CANCELLED * abs(change), theta - change, 0)
            theta = np.clip(theta, family.low, family.high)
        return theta


class Point:
    """`measures` has a row for each requirement, with an entry for each plant.

    It is empty unless every loop is stable.
    """

    def __init__(self, task: Task, designs: list[Design], theta: np.ndarray, seeds: Any) -> None:
        self.task, self.designs, self.theta = task, designs, theta
        self.K, self.measures = task.family.gain(theta), list[list[Any]]()
        self.loops: list[Loop] = []
        if not np.isfinite(self.K).all():
            return
        try:
            self.loops = [Loop(design, self.K) for design in designs]
            if all(loop.stable for loop in self.loops) and not task.feedthrough(self.K)[0].any():
                self.measures = [self._row(wanted, seeds) for wanted in task.requirements]
        except np.linalg.LinAlgError:  # the loop is ill-posed
            pass

    def _row(self, wanted: Requirement, seeds: np.ndarray) -> list[Measure]:
        if isinstance(wanted, Hinf):
            return [Peaks(loop, wanted, seeds) for loop in self.loops]
        if isinstance(wanted, Norm):
            return [Energy(loop, wanted) for loop in self.loops]
        pairs = zip(self.loops, self.task.fixed or [], strict=True)
        return [Region(loop, wanted, fixed, self.task.dt) for loop, fixed in pairs]

    def moved_to(self, theta: np.ndarray, seeds: np.ndarray) -> "Point":
        theta = self.task.admissible(theta)
        return Point(self.task, self.designs, theta, np.append(seeds, self.peaks))

    def verify(self) -> bool:
        """Test each H-infinity norm over all frequencies. Gives whether none had missed a peak."""
        before = self.values
        check = lambda m: m.verified() if isinstance(m, Peaks) else m
        self.measures = [list(map(check, row)) for row in self.measures]
        return bool(np.all(self.values <= before + _MARGIN / 2 * abs(before)))

    def _of_peaks(self) -> list[Peaks]:
        return [m for row in self.measures for m in row if isinstance(m, Peaks)]

    @property
    def peaks(self) -> np.ndarray:
        return np.concatenate([[], *(m.frequencies for m in self._of_peaks())])

    @property
    def worst_frequencies(self) -> np.ndarray:
        return np.array([m.worst for m in self._of_peaks()])

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """What each limit's value is to stay under: its bound, less a margin if there is room."""

        def level(limit: Requirement, row: list[Any]) -> float:
            if not isinstance(limit, Norm):
                return 1
            ends = np.array([m.ends for m in row if isinstance(m, Peaks)])
            pinned = np.any(np.abs(ends / limit.bound**2 - 1) <= 2 * ROUNDING)
            return limit.bound**2 * (1 if pinned else 1 - _MARGIN)

        rows = self.measures[1:] or [[]] * len(self.task.limits)
        return np.array(list(map(level, self.task.limits, rows)))

    @property
    def values(self) -> np.ndarray:
        """Of each requirement on the worst plant. Norms are squared."""
        if not self.measures:
            return np.full(len(self.task.requirements), np.inf)
        found = np.array([[m.value for m in row] for row in self.measures]).max(1)
        return np.where(np.isnan(found), np.inf, found)

    @property
    def excess(self) -> float:
        """The greatest ratio of a limit's value to its level, or 1."""
        return float(np.max(self.values[1:] / self.levels, initial=1))

    @property
    def missed(self) -> list[int]:
        """The places in `task.limits` of those that do not hold as the user gave them."""
        holds = lambda limit, m: (
            m.holds if isinstance(m, Region) else m.value <= (limit.bound * (1 + ROUNDING)) ** 2
        )
        rows = enumerate(zip(self.task.limits, self.measures[1:], strict=True))
        return [i for i, (limit, row) in rows if not all(holds(limit, m) for m in row)]

    @property
    def feasible(self) -> bool:
        return bool(self.measures) and not self.missed

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible points come first."""
        return (
            (0, self.values[0]) if self.feasible else (1, self.excess if self.measures else np.inf)
        )
