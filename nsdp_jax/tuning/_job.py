"""One call of `tune` as functions of NumPy arrays: the plants' system matrices, and theta."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._api.progress import Bar
from .._judge.results import Findings
from .._numerics.backend import stepping
from .._numerics.compilation import spare_cpu
from .._numerics.control import OutOfTime
from .._numerics.threads import blas_threads
from ._derivatives import Sensitivity
from ._goals.base import Goal
from ._goals.poles import Poles
from ._plants import PlantData
from ._search.search import Search
from ._search.task import DesignPoint, Family, Requirement, TuningProblem
from ._search.watch import Recorder, Watch
from ._systems.given import is_stable
from ._systems.modes import movable_part, rescaled, why_unstable
from ._systems.ports import Ports


class Tuned(NamedTuple):
    theta: Any
    first: Any  # the parameters at the start, once they have been moved inside their bounds
    objective: Any
    values: tuple[Any, ...]  # what each goal reports: the soft ones, then the limits
    met: Any  # for each limit, whether it is met
    code: Any  # the status, as an index in `NAMES`
    steps: Any


class Job:
    def __init__(
        self,
        plants: list[PlantData],
        dt: Any,
        soft: Sequence[Goal],
        limits: Sequence[Goal],
        family: Family,
        order: int,
    ) -> None:
        self.plants, self.family, self.order, self._dt = plants, family, order, float(dt)
        self.ports = [Ports(plant.layout, plant.labels, dt) for plant in plants]
        self.soft, self.limits = (tuple(map(self._requirement, goals)) for goals in (soft, limits))
        self._states = max(plant.layout.states for plant in plants)
        # The last search's interrupt, and why it found no stabilising controller.
        self.interrupt: KeyboardInterrupt | None = None
        self.reason = ""

    def _requirement(self, goal: Goal) -> Requirement:
        try:
            return Requirement(goal, [goal.channels(ports) for ports in self.ports])
        except ValueError as error:
            raise ValueError(f"In {goal}: {error}") from None

    @contextlib.contextmanager
    def _on_host(self) -> Iterator[None]:
        """A context for NumPy work. The caller may be inside `jax.grad`, which must not trace these
        calls."""
        with (
            jax.core.eval_context(),
            jax.default_device(spare_cpu()),
            stepping(),
            blas_threads(self._states),
        ):
            yield

    def _task(self, matrices: list[Any], watch: Watch) -> tuple[TuningProblem, list[np.ndarray]]:
        """The tuning problem with balanced states, whatever units the user gave them; and each
        plant's scale factors."""
        extended = (
            ports.extended(np.asarray(S, float))
            for ports, S in zip(self.ports, matrices, strict=True)
        )
        plants, scales = map(list, zip(*map(rescaled, extended), strict=True))
        has_region = any(isinstance(limit.goal, Poles) for limit in self.limits)
        fixed = [movable_part(plant)[1] for plant in plants] if has_region else None
        return TuningProblem(
            plants, self.order, self.family, self.soft, self.limits, fixed, self._dt, watch
        ), scales

    def _result(
        self, point: DesignPoint | None, first: Any, findings: Findings, steps: int
    ) -> Tuned:
        """The result at a point. With no point, every goal has its worst possible value."""
        goals = [r.goal for r in self.soft + self.limits]
        stable = point is not None and point.is_stable
        measures = point.measures if point is not None and stable else [[]] * len(goals)
        values = tuple(goal.reported(m, self._dt) for goal, m in zip(goals, measures, strict=True))
        missed = point.missed if point is not None and stable else range(len(self.limits))
        met = np.array([index not in missed for index in range(len(self.limits))], bool)
        objective = np.inf if point is None else float(np.sqrt(point.values[0]))
        theta = first if point is None else point.theta
        return Tuned(theta, first, objective, values, met, int(findings.code), steps)

    def blank(self) -> Tuned:
        """The shapes of a result."""
        with stepping():
            return self._result(None, np.zeros(len(self.family.low)), Findings(), 0)

    def tuned(
        self, matrices: list[Any], theta: Any, restarts: int, time_limit: Any, progress: bool
    ) -> Tuned:
        watch = Recorder(time_limit, Bar("tune", " steps") if progress else None)
        theta, self.reason = np.asarray(theta, float), ""
        if not all(np.isfinite(a).all() for a in (*matrices, theta)):
            with stepping():
                return self._result(None, theta, Findings(nonfinite=True), 0)
        with self._on_host():
            search = Search(self._task(matrices, watch)[0], theta, True)
            try:
                point, findings = search.best(restarts)
            except (OutOfTime, KeyboardInterrupt) as stop:
                self.interrupt = stop if isinstance(stop, KeyboardInterrupt) else None
                best, findings = watch.best or search.start, Findings(max_time_reached=True)
                best.verify()
                point = min(best, search.start, key=lambda point: point.rank)
            watch.show(last=True)
            given = (g for plant in self.plants for g in plant.given)
            if not (point.is_stable and all(is_stable(g, point.K, bool(self._dt)) for g in given)):
                findings = Findings(max_time_reached=findings.max_time_reached)
                self.reason = why_unstable(point.task.plants) or NOT_STABILISED
            return self._result(point, search.start.theta, findings, watch.steps)

    def _sensitivity(self, matrices: list[Any], theta: Any) -> tuple[Sensitivity, list[Any]]:
        """The derivatives at theta; and each plant's L and R, for which the searched plant is L S R
        plus a constant."""
        task, scales = self._task(matrices, Watch())
        point, sides = Search(task, np.asarray(theta, float), True).start, []
        for (L, R, _), scale in zip((ports.factors() for ports in self.ports), scales, strict=True):
            of_rows, of_columns = np.ones(len(L)), np.ones(R.shape[1])
            of_rows[: len(scale)] = of_columns[: len(scale)] = scale  # only the states are scaled
            sides.append((L / of_rows[:, None], R * of_columns))
        return Sensitivity(point), sides

    def _if_valid(
        self, valid: Any, shape: tuple[int, ...], compute: Callable[[], Any]
    ) -> np.ndarray:
        with self._on_host():
            return compute() if valid else np.full(shape, np.nan)

    def objective_gradient(
        self, masks: list[np.ndarray], matrices: list[Any], theta: Any, valid: Any
    ) -> np.ndarray:
        """The objective's gradient in the entries of the system matrices that the masks select."""

        def compute() -> np.ndarray:
            sensitivity, sides = self._sensitivity(matrices, theta)
            parts = zip(sides, sensitivity.objective(), masks, strict=True)
            return np.concatenate([(L.T @ g @ R.T)[mask] for (L, R), g, mask in parts])

        return self._if_valid(valid, (sum(mask.sum() for mask in masks),), compute)

    def jacobian(
        self, masks: list[np.ndarray], matrices: list[Any], theta: Any, valid: Any
    ) -> np.ndarray:
        """The Jacobian of theta in the entries of the system matrices that the masks select."""

        def compute() -> np.ndarray:
            sensitivity, sides = self._sensitivity(matrices, theta)
            return sensitivity.parameters(sides, list(map(np.argwhere, masks)))

        return self._if_valid(valid, (len(theta), sum(mask.sum() for mask in masks)), compute)


NOT_STABILISED = "No controller of this form was found that stabilises every plant within `bounds`."
