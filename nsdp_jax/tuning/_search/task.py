"""A tuning problem, and what is known of it at one value theta of the parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._goals.base import ROUNDING, Goal
from .._goals.norms import H2
from .._measures.base import Measure, Setting
from .._measures.loop import FeedbackLoop
from .._measures.peaks import Peaks
from .._measures.region import Region
from .._systems.plant import Channel, System
from .watch import Watch

# The search aims this fraction below a squared norm's bound, so that the bound is met when the
# model's constraints nearly hold.
_MARGIN = 1e-7
# A feedthrough below this fraction of its terms' sizes counts as cancelled.
_CANCELLED = 1e-11


class Family(NamedTuple):
    """The controllers K(theta) = [[A, B], [C, D]], for low <= theta <= high."""

    gain: Callable[[np.ndarray], np.ndarray]
    # The first and second derivatives of the gain in the parameters, with a leading axis for each
    # differentiation. `second` is None if the gain is affine.
    first: Callable[[np.ndarray], np.ndarray]
    second: Callable[[np.ndarray], np.ndarray] | None
    low: np.ndarray
    high: np.ndarray


class Requirement(NamedTuple):
    """A goal, with its channels on each plant."""

    goal: Goal
    channels: list[list[Channel]]

    @classmethod
    def on_all_signals(cls, goal: Goal, plants: int) -> "Requirement":
        return cls(goal, [[Channel()]] * plants)


class TuningProblem(NamedTuple):
    plants: list[System]
    order: int
    family: Family
    soft: tuple[Requirement, ...]  # the objective is the worst of these, or 0 if there is none
    limits: tuple[Requirement, ...] = ()
    fixed: list[np.ndarray] | None = None  # each plant's poles that no controller moves
    dt: float = 0.0
    watch: Watch = Watch()

    @property
    def minimises_h2(self) -> bool:
        return bool(self.soft) and all(isinstance(r.goal, H2) for r in self.soft)

    @property
    def strictly_proper(self) -> list[System]:
        """The channels whose H2 norms are finite only without feedthrough."""
        norms = [r for r in self.soft + self.limits if isinstance(r.goal, H2) and not self.dt]
        return [
            plant.channel(r.channels[i][0]) for i, plant in enumerate(self.plants) for r in norms
        ]

    def feedthrough(self, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries that the H2 norms need to be zero, and their gradients in K."""
        values, slopes = [np.zeros(0)], [np.zeros((0, *K.shape))]
        own, padding = K[self.order :, self.order :], ((0, 0), (self.order, 0), (self.order, 0))
        for design in self.strictly_proper:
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
        for _ in range(8 * bool(self.strictly_proper)):
            values, slopes = self.feedthrough(family.gain(theta))
            if not values.any() or not np.isfinite(values).all():
                break
            jacobian = np.tensordot(slopes, family.first(theta).T.swapaxes(0, 1))
            change = np.linalg.lstsq(jacobian, values)[0]
            # A parameter that has cancelled to rounding error is made exactly 0.
            theta = np.where(abs(theta - change) > _CANCELLED * abs(change), theta - change, 0)
            theta = np.clip(theta, family.low, family.high)
        return theta


class DesignPoint:
    """The loops and the measures at one theta. `measures` has a list for each soft goal and then
    for each limit, over all the plants.

    It is empty unless every loop is stable.
    """

    def __init__(
        self, task: TuningProblem, designs: list[System], theta: np.ndarray, seeds: Any
    ) -> None:
        self.task, self.designs, self.theta = task, designs, theta
        self.K, self.measures = task.family.gain(theta), list[list[Measure]]()
        self.loops: list[FeedbackLoop] = []
        self.is_stable = False
        if not np.isfinite(self.K).all():
            return
        try:
            self.loops = [FeedbackLoop(design, self.K) for design in designs]
            if all(loop.stable for loop in self.loops) and not task.feedthrough(self.K)[0].any():
                self.measures = [self._measured(r, seeds) for r in task.soft + task.limits]
                self.is_stable = True
        except np.linalg.LinAlgError:  # the loop is ill-posed
            pass

    def _measured(self, requirement: Requirement, seeds: np.ndarray) -> list[Measure]:
        task, found = self.task, []
        for i, loop in enumerate(self.loops):
            setting = Setting(task.dt, task.fixed and task.fixed[i], seeds)
            found += requirement.goal.measures(loop, requirement.channels[i], setting)
        return found

    @property
    def rows(self) -> list[list[Measure]]:
        """The measures of the objective, and then those of each limit."""
        count = len(self.task.soft)
        return [[m for each in self.measures[:count] for m in each], *self.measures[count:]]

    def moved_to(self, theta: np.ndarray, seeds: np.ndarray) -> "DesignPoint":
        theta = self.task.admissible(theta)
        return DesignPoint(self.task, self.designs, theta, np.append(seeds, self.peaks))

    def verify(self) -> bool:
        """Test each H-infinity norm over all frequencies. Gives whether none had missed a peak."""
        before = self.values
        self.measures = [[m.verified() for m in each] for each in self.measures]
        return bool(np.all(self.values <= before + _MARGIN / 2 * abs(before)))

    def _of_peaks(self) -> list[Peaks]:
        return [m for each in self.measures for m in each if isinstance(m, Peaks)]

    @property
    def peaks(self) -> np.ndarray:
        return np.concatenate([[], *(m.frequencies for m in self._of_peaks())])

    @property
    def worst_frequencies(self) -> np.ndarray:
        return np.array([m.worst for m in self._of_peaks()])

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """What each limit's value is to stay under: its level, less a margin if there is room."""

        def level(limit: Requirement, row: list[Measure]) -> float:
            ends = np.array([m.ends for m in row if isinstance(m, Peaks)])
            pinned = np.any(np.abs(ends / limit.goal.level - 1) <= 2 * ROUNDING)
            # `_MARGIN` is not applied to a region of poles, which has a margin of its own.
            spared = pinned or any(isinstance(m, Region) for m in row)
            return limit.goal.level * (1 if spared else 1 - _MARGIN)

        rows = self.rows[1:] or [[]] * len(self.task.limits)
        return np.array(list(map(level, self.task.limits, rows)))

    @property
    def values(self) -> np.ndarray:
        """The values of the objective and of each limit, on the worst plant. Norms are squared."""
        if not self.is_stable:
            return np.full(1 + len(self.task.limits), np.inf)
        found = np.array([np.max([m.value for m in row] or 0.0) for row in self.rows])
        return np.where(np.isnan(found), np.inf, found)

    @property
    def excess(self) -> float:
        """The greatest ratio of a limit's value to its level, or 1."""
        return float(np.max(self.values[1:] / self.levels, initial=1))

    @property
    def missed(self) -> list[int]:
        """The indices in `task.limits` of the limits that do not hold as the user gave them."""
        rows = enumerate(zip(self.task.limits, self.rows[1:], strict=True))
        return [i for i, (limit, row) in rows if not all(map(limit.goal.holds, row))]

    @property
    def feasible(self) -> bool:
        return self.is_stable and not self.missed

    @property
    def rank(self) -> tuple[float, float]:
        """A key for sorting points: the feasible ones first, and then by their objective."""
        if self.feasible:
            return 0, self.values[0]
        return 1, self.excess if self.is_stable else np.inf
