"""The search for the best local minimum, by descents from the user's start and a few others."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..._judge.results import Findings
from .._goals.poles import Poles
from .._systems.modes import balanced, movable_part
from .._systems.plant import System
from . import guesses, riccati
from .descent import Descent, DescentResult
from .guesses import GainSpace
from .scales import rescaled_starts
from .stabilise import lower_shift, push_poles
from .task import DesignPoint, TuningProblem
from .verdict import findings_of

Guess = Callable[[], np.ndarray]

# The most guesses tried for one stabilising controller; and the number of first points compared for
# a full controller with states, which has many local minima.
_GUESSES, _COMPARED = 8, 4
# Rescaled starts are drawn at `_SCALES` crossover frequencies, and the best `_RESCALED` of them are
# improved. None is drawn if the squared objective at the user's start is within the factor `_NEAR`
# of the minimum that it leads to.
_SCALES, _RESCALED, _NEAR = 60, 2, 1.2
# A descent that ends early for a growing gain is resumed up to this many times, until its point is
# acceptable.
_RESUMPTIONS = 4
# First points are compared once their steps reduce the objective by less than this fraction.
ROUGHLY = 1e-3
# The first radius when restoring a slight violation, as a multiple of that violation.
_RESTORING_RADIUS = 10.0


def _shifted(design: System, decay: float) -> System:
    """A plant whose loops are stable exactly when this one's decay at the given rate."""
    plant, factor = design.plant, np.exp(decay)
    if design.discrete:
        return design._replace(plant=plant._replace(A=factor * plant.A, B=factor * plant.B))
    return design._replace(plant=plant._replace(A=plant.A + decay * np.eye(len(plant.A))))


def improve(point: DesignPoint, enough: float = 0.0) -> DescentResult:
    """Meet the limits, then lower the objective. A feasible point is never made worse."""
    steps = 0
    if not point.feasible:
        end = Descent(point, True).run()
        if not end.point.feasible:
            return end
        point, steps = end.point, end.steps
    end = Descent(point, False).run(enough)
    last, steps = end.point, steps + end.steps
    last.verify()
    if not last.feasible:
        back = Descent(last, True, min(_RESTORING_RADIUS * (last.excess - 1), 0.1)).run()
        last, steps = back.point, steps + back.steps
    others = [other for other in (end.best, point) if other.rank < last.rank]
    for other in others:
        other.verify()
    # An earlier point replaces the last only if it is better by more than rounding, since only the
    # last has been shown to be stationary.
    passed = [
        other
        for other in others
        if other is point or other.rank[1] < last.rank[1] * (1 - 1e-6) or not last.feasible
    ]
    return end._replace(point=min([last, *passed], key=lambda point: point.rank), steps=steps)


class Search:
    """The search from one start. `own` says whether the start is a user's, and not merely zero."""

    def __init__(self, task: TuningProblem, theta: np.ndarray, own: bool) -> None:
        self.task, self._own = task, own
        self.designs = [plant.widened(task.order) for plant in task.plants]
        self.start = self._at(task.admissible(theta))
        self.start.verify()

    def _at(self, theta: np.ndarray) -> DesignPoint:
        return DesignPoint(self.task, self.designs, theta, np.zeros(0))

    @functools.cached_property
    def _balanced(self) -> list[System]:
        """The plants in balanced coordinates, in which the quadratic cost does not depend on the
        states' units."""
        return list(map(balanced, self.designs))

    @functools.cached_property
    def _space(self) -> GainSpace:
        return GainSpace.of(self.task, self._balanced[0], self.start.theta)

    @functools.cached_property
    def _shifted_for_decay(self) -> list[System]:
        """The plants shifted by the decay rate that a `Poles` goal requires, or none if there is no
        such goal."""
        task = self.task
        decay = max((r.goal.decay for r in task.limits if isinstance(r.goal, Poles)), default=0)
        parts = [movable_part(plant)[0] for plant in task.plants] if decay else []
        widened = (part.widened(task.order) for part in parts if len(part.plant.A))
        return [balanced(_shifted(design, decay * (task.dt or 1))) for design in widened]

    @property
    def _has_free_states(self) -> bool:
        order, affine = self.task.order, self.task.family.second is None
        return bool(order and affine and self._space.directions[:, :order, :order].any(0).all())

    def _first_guesses(self) -> Iterator[Guess]:
        task, space, plant = self.task, self._space, self.task.plants[0]
        if self._has_free_states:
            methods = [riccati.central_hinf] * (not task.minimises_h2)
            K = lambda method: riccati.fitted(method(plant), plant, task.order)
            nearest = lambda method: space.nearest(K(method) - space.origin)
            for method in [*methods, riccati.observer_based]:
                yield functools.partial(nearest, method)
        if self._own or not task.order:
            yield lambda: np.zeros(len(space.directions))
            yield lambda: push_poles(self._balanced, space)

    def _random_guesses(self, rng: np.random.Generator) -> Iterator[Guess]:
        task, space, designs = self.task, self._space, self._balanced
        draws: list[Guess] = [lambda: guesses.random_nearby(space, rng)] * self._own
        if not task.order and task.family.second is None:
            draws.insert(0, lambda: guesses.random_static(designs, space, rng))
        elif not self._own or self._has_free_states:
            draws.insert(0, lambda: guesses.random_dynamic(designs[0], space, task.order, rng))
        return itertools.cycle(draws)

    def _stabilised(self, phi: np.ndarray, polish: bool) -> DesignPoint:
        phi = lower_shift(self._balanced, self._space, phi, polish)
        point = self._at(self._space.parameters(phi))
        if self._shifted_for_decay and not point.feasible:
            faster = lower_shift(self._shifted_for_decay, self._space, phi, False)
            point = min(point, self._at(self._space.parameters(faster)), key=lambda p: p.rank)
        return point

    def _points(self, source: Iterable[Guess], count: int, polish: bool) -> list[DesignPoint]:
        found: list[DesignPoint] = []
        for guess in itertools.islice(source, _GUESSES + count - 1):
            self.task.watch.check()
            # A factorisation can fail on a barely stable loop, or a Riccati equation.
            with contextlib.suppress(ValueError):
                point = self._stabilised(guess(), polish)
                found += [point] * bool(np.isfinite(point.values).all())
            if len(found) == count:
                break
        return found

    def first_points(self) -> list[DesignPoint]:
        """Stabilising points to descend from. The start comes first, if it stabilises."""
        own = [self.start] * bool(np.isfinite(self.start.values).all())
        if not len(self._space.directions):
            return own
        source = itertools.chain(
            self._first_guesses(), self._random_guesses(np.random.default_rng(0))
        )
        # For the H-infinity norm, the minimum of a quadratic cost is a poor start, since slow
        # weights dominate it.
        polish = not self.task.order or self.task.minimises_h2
        count = _COMPARED if self.task.order and not self._own else 1
        found = self._points(source, count, polish)
        return own + [p for p in found if not (own and np.array_equal(p.theta, self.start.theta))]

    def random_points(self, rng: np.random.Generator, count: int) -> list[DesignPoint]:
        movable = count and len(self._space.directions)
        return self._points(self._random_guesses(rng), count, False) if movable else []

    def best_after_descent(self, points: list[DesignPoint], enough: float) -> DesignPoint:
        """The best of the points, after each is improved. A tie goes to the first."""
        ends = [improve(point, enough) for point in points]
        best = min(ends, key=lambda end: end.point.rank).point
        ties = lambda point: point.rank <= (best.rank[0], best.rank[1] * (1 + enough))
        return next(end.point for end in ends if ties(end.point))

    def _rescaled_points(self) -> list[DesignPoint]:
        """The best few of `rescaled_starts`, for a controller whose states have a fixed
        structure."""
        found = []
        if self.task.order and not self._has_free_states and len(self.start.theta):
            with contextlib.suppress(ValueError):  # a response at a pole, or one that is not finite
                for theta in rescaled_starts(self.task, self.start.theta, _SCALES):
                    self.task.watch.check()
                    if np.isfinite(theta).all():
                        found.append(self._at(self.task.admissible(theta)))
        stabilising = (point for point in found if np.isfinite(point.values).all())
        return sorted(stabilising, key=lambda point: point.rank)[:_RESCALED]

    def _is_near(self, point: DesignPoint) -> bool:
        """Whether the start was already about as good as this point, as when retuning."""
        ratio = self.start.values[0] * self.start.excess / (point.values[0] * point.excess)
        return point.feasible and not ratio > _NEAR

    def best(self, restarts: int) -> tuple[DesignPoint, Findings]:
        """The best end of all the descents, and the evidence for its status. It is the start if no
        point stabilises every plant."""
        if self.task.feedthrough(self.start.K)[0].any():
            raise ValueError(
                "An H2 norm is infinite: no parameters were found that make its channel's "
                "feedthrough, D11 + D12 K(inf) D21, zero. Give the channel a strictly proper "
                "weight, or use `Hinf`."
            )
        self.task.watch.note(self.start, False)
        points = self.first_points() + self.random_points(np.random.default_rng(1), restarts)
        if len(points) > 1 or (points and self.task.order):
            points = [self.best_after_descent(points, ROUGHLY)]
        if not (points and self._is_near(points[0])) and (more := self._rescaled_points()):
            points = [self.best_after_descent(points + more, ROUGHLY)]
        if not points:
            return self.start, Findings()
        point = points[0]
        for _ in range(1 + _RESUMPTIONS):
            end = improve(point)
            end.point.verify()
            point = min(end.point, self.start, key=lambda point: point.rank)
            findings = findings_of(end._replace(point=point))
            if not (end.at_infinity and end.point.feasible) or findings.acceptable:
                break
        return point, findings
