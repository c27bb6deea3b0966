"""What the model about the last point shows: how nearly optimal it is, and the multipliers."""

from typing import NamedTuple

import numpy as np

from ..._api.options import DEFAULT_TOL
from ..._judge.first_order import acceptable_error
from ..._judge.results import Findings
from ..._methods.settings import AugmentedLagrangian
from .chart import Chart
from .descent import MOST_STEPS, DescentResult, penalised_step
from .model import ModelStep
from .task import DesignPoint

# The relative error at which a design is `successful`: the default tolerance of `solve` in
# float64.
_TOL = DEFAULT_TOL[AugmentedLagrangian][8]
_ACCEPTABLE = acceptable_error(_TOL)
# The radii at which the model is solved. Only a minimum within the first rules out negative
# curvature.
_RADII = 0.03, 1e-3, 3e-5
# A norm below this fraction of the plant's own counts as zero, and so as a global minimum.
_ZERO = 1e-12


class Examination(NamedTuple):
    error: float  # the model's predicted reduction, or its slope if it has no minimum nearby
    second_order: bool
    step: ModelStep
    radius: float


def examine(chart: Chart, end: DescentResult, restoring: bool, guarded: bool) -> Examination:
    model, found = chart.model(restoring, end.earlier), []
    for radius in _RADII:
        hard = (chart.guards(radius) if guarded else []) + chart.bounds(radius)
        step, penalty = penalised_step(model._replace(hard=hard), radius, max(end.penalty, 10))
        if penalty > max(end.penalty, 10):
            step = penalised_step(model._replace(hard=hard), radius, 1e4 * penalty)[0]
        inside = np.linalg.norm(step.direction) < 0.9 * radius
        # The reduction is halved, since the model is of the squared norm.
        error = abs(step.reduction) / 2 / (1 if inside else radius)
        error += step.error / radius * (not step.solved)
        found.append(Examination(error, step.solved and radius == _RADII[0], step, radius))
        if error <= _TOL:
            break
    return min(found, key=lambda examination: examination.error)


def _is_zero(point: DesignPoint) -> bool:
    norm, plant = np.linalg.norm, point.task.plants[0].plant
    size = norm(plant.C1) * norm(plant.B1) / (norm(plant.A) or 1) + norm(plant.D11)
    return bool(point.values[0] <= (_ZERO * size) ** 2)


def findings_of(end: DescentResult) -> Findings:
    """The evidence for each status, at a point whose loops are stable and whose norms are
    verified."""
    point = end.point
    if point.feasible and _is_zero(point):
        return Findings(successful=True)
    chart, restoring = Chart(point), not point.feasible
    error, second_order = 0.0, True
    if len(chart.directions):
        error, second_order, *_ = examine(chart, end, restoring, False)
    minimum = error <= _TOL and second_order and not end.at_infinity
    if error > _ACCEPTABLE:
        error = examine(chart, end, restoring, True).error
    # A miss within the accuracy of the model shows no conflict.
    miss = point.excess - 1 if point.excess - 1 > 100 * _TOL else 0
    return Findings(
        successful=minimum and not restoring,
        locally_infeasible=restoring
        and miss > 0
        and (minimum or error <= _ACCEPTABLE * min(1, miss)),
        acceptable=not restoring and error <= _ACCEPTABLE,
        max_steps_reached=end.steps >= MOST_STEPS,
    )
