"""A trust-region method on the requirements, from a stabilising controller.

It lowers the squared objective, with an exact penalty on the limits; or while `restoring`, the
greatest ratio of a limit to its level. Each step is accepted or refused by the loops' true norms
and poles. The use of a matrix inequality at each peak follows Apkarian and Noll (2006).
"""

from typing import NamedTuple

import numpy as np

from .chart import Chart
from .model import ModelProblem, ModelStep, solve_model
from .task import DesignPoint

# Relative reductions of the squared objective. Below `_CONVERGED` the descent ends. Below `_SLIGHT`
# it ends if the step would enlarge the gain or move a pole towards instability.
_CONVERGED, _SLIGHT = 3e-9, 1e-5
# The trust region's first radius, its least and its greatest.
_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 0.3, 1e-9, 1e3
# The most steps. A descent also ends once `_WINDOW` steps together reduce the objective by less
# than the fraction `_LEAST_REDUCTION`.
MOST_STEPS, _WINDOW, _LEAST_REDUCTION = 2000, 12, 2e-4
# While the controller's gain grows, it also ends once `_LONG_WINDOW` steps reduce the objective by
# less than `_LEAST_LONG_REDUCTION`.
_LONG_WINDOW, _LEAST_LONG_REDUCTION = 40, 2e-3
# Frequencies of earlier peaks that stay in the model, so that the steps do not zigzag between them.
_MEMORY = 6


class DescentResult(NamedTuple):
    point: DesignPoint
    best: DesignPoint  # the best point that the descent passed, by `DesignPoint.rank`
    penalty: float
    earlier: np.ndarray
    steps: int
    at_infinity: bool  # any further reduction needs ever larger parameters, or a slower pole


def _total_trace(multipliers: list[np.ndarray]) -> float:
    return sum(np.trace(Z, axis1=1, axis2=2).real.sum() for Z in multipliers)


def penalised_step(model: ModelProblem, radius: float, penalty: float) -> tuple[ModelStep, float]:
    """A step, and the exact penalty's weight that it used. That is raised while the limits'
    multipliers are near it."""
    step = solve_model(model, radius, penalty)
    if model.limits and _total_trace(step.multipliers.limits) > penalty / 2 and penalty < 1e6:
        return solve_model(model, radius, 5 * penalty), 5 * penalty
    return step, penalty


def _gain_diverges(reductions: list[float], sizes: list[float]) -> bool:
    """Whether the controller's gain has grown over the last steps, while they lowered the objective
    only a little."""
    if len(reductions) <= _LONG_WINDOW:
        return False
    return (
        sum(reductions[-_LONG_WINDOW:]) < _LEAST_LONG_REDUCTION
        and sizes[-1] > 1.05 * sizes[-_LONG_WINDOW]
    )


class Descent:
    def __init__(self, point: DesignPoint, restoring: bool, radius: float = _RADIUS) -> None:
        self.point = self.best = point
        self.restoring, self.radius, self.penalty = restoring, radius, 10.0
        self.earlier, self.guarded, self.growth = np.zeros(0), False, 0
        self.chart: Chart | None = None

    def _reduction(self, trial: DesignPoint) -> float:
        """The reduction of the merit, relative to its present value."""
        here = self.point
        if self.restoring:
            return 1 - trial.excess / here.excess if trial.is_stable else -np.inf
        if trial.excess > max(here.excess, 1.1):
            return -np.inf
        return 1 - trial.values[0] / here.values[0] + self.penalty * (here.excess - trial.excess)

    def _extended(self, trial: DesignPoint, change: np.ndarray, predicted: float) -> DesignPoint:
        """Double the step while the merit falls by more than the model predicted, as it does along
        a power law."""
        for doublings in range(1, 20):
            further = self.point.moved_to(self.point.theta + 2**doublings * change, self.earlier)
            more = self._reduction(further) - self._reduction(trial)
            if not more > max(predicted / 3 * (1 - self._reduction(trial)), _SLIGHT):
                break
            trial = further
        return trial

    def _propose(self) -> tuple[ModelStep, bool]:
        """The model's step, and whether a guard on a pole limits it."""
        self.chart = self.chart or Chart(self.point)
        guards = self.chart.guards(self.radius) if self.guarded else []
        model = self.chart.model(self.restoring, self.earlier)
        model = model._replace(hard=guards + self.chart.bounds(self.radius))
        step, self.penalty = penalised_step(model, self.radius, self.penalty)
        return step, _total_trace(step.multipliers.hard[: len(guards)]) > step.reduction / 10

    def _try(self, step: ModelStep) -> bool:
        """Take the step if it descends, and choose the next radius."""
        assert self.chart is not None
        here, change = self.point, self.chart.basis @ step.direction
        trial = here.moved_to(here.theta + change, self.earlier)
        ratio, length = self._reduction(trial) / step.reduction, np.linalg.norm(step.direction)
        self.guarded |= not trial.is_stable
        if not ratio > 0.25:
            self.radius = length / 3
        elif ratio > 0.7:
            self.radius = min(max(self.radius, 2 * length), _MOST_RADIUS)
        if not ratio > 0:
            self.earlier = np.append(trial.worst_frequencies, self.earlier)[:_MEMORY]
            return False
        if ratio > 1.1 and not (self.restoring and trial.feasible):
            trial = self._extended(trial, change, step.reduction)
        # An earlier frequency on the flank of a resonance is dropped, since it would only shorten
        # the next step.
        w, poles = np.append(here.worst_frequencies, self.earlier), trial.loops[0].continuous_poles
        self.earlier = w[np.abs(1j * w[:, None] - poles).min(1) > w / 10][:_MEMORY]
        grew = np.abs(trial.K).max() > 1.05 * np.abs(here.K).max()
        self.point, self.chart, self.growth = trial, None, (self.growth + 1) * grew
        self.best = min(self.best, trial, key=lambda point: point.rank)
        self.penalty = max(self.penalty / 2, 4 * _total_trace(step.multipliers.limits), 0.1)
        return True

    def _polish(self, step: ModelStep) -> None:
        """Take a last, tiny step, since the curvature is negative just beside a curved set of
        minima."""
        assert self.chart is not None
        trial = self.point.moved_to(
            self.point.theta + self.chart.basis @ step.direction, self.earlier
        )
        if self._reduction(trial) > 0:
            self.point, self.chart = trial, None

    def _is_over(self) -> bool:
        if self.point.feasible if self.restoring else not self.point.values[0] > 0:
            return True
        self.chart = self.chart or Chart(self.point)
        return not len(self.chart.directions)

    def run(self, enough: float = 0.0) -> DescentResult:
        """Descend from the point. It may end before convergence once a step predicts a
        reduction below `enough`."""
        reductions, sizes, at_infinity, steps = [], [], False, 0
        while steps < MOST_STEPS and not at_infinity:
            done = self._is_over()
            if not done:
                self.point.task.watch.note(self.point, True)
                steps, (step, held) = steps + 1, self._propose()
                done = abs(step.reduction) < _CONVERGED and step.solved
                if done:
                    self._polish(step)
            if done and self.point.verify():
                break
            if done:  # the full test of the norm found a peak that the search had missed
                self.chart, self.radius = None, max(self.radius, 0.01)
                continue
            here = self.point
            if not step.reduction > _CONVERGED:
                self.radius /= 10
            elif self._try(step):
                reductions.append(step.reduction)
                sizes.append(np.abs(self.point.K).max())
                at_infinity = step.reduction < _SLIGHT and (held or self.growth >= 3)
                at_infinity = at_infinity or _gain_diverges(reductions, sizes)
            slow = len(reductions) >= _WINDOW and sum(reductions[-_WINDOW:]) < _LEAST_REDUCTION
            settled = self.point is not here and max(reductions[-3:]) < enough
            if self.radius < _LEAST_RADIUS or slow or settled:
                break
        return DescentResult(self.point, self.best, self.penalty, self.earlier, steps, at_infinity)
