"""The objective's derivative in the plant: that of the Lagrangian, with the controller held fixed.

A change of the plant is itself a gain, on further ports. So the slots' gradients in K give it.
"""

import numpy as np

from .._systems.plant import Design, Plant
from .chart import Chart
from .descent import End
from .task import Point
from .verdict import examine

# The most error at which the multipliers give a derivative, as in `solve`.
_SUPPORTED = 1e-4


def _opened(design: Design, rows: int, columns: int) -> Design:
    """With `rows` more controls, on dx/dt, z and y; and `columns` more measurements: x, w, u."""
    A, B1, B, C1, C, D11, D12, D21 = design.plant
    (n, w), (z, u), y = B1.shape, D12.shape, len(C)
    to_state, to_z, to_y = np.split(np.eye(n + z + y, rows), [n, n + z])
    of_state, of_w, of_u = np.split(np.eye(columns, n + w + u), [n, n + w], 1)
    own = np.zeros((y, u)) if design.D22 is None else design.D22
    D22 = np.block([[own, to_y], [of_u, np.zeros((columns, rows))]])
    B, D12 = np.hstack([B, to_state]), np.hstack([D12, to_z])
    C, D21 = np.vstack([C, of_state]), np.vstack([D21, of_w])
    return Design(Plant(A, B1, B, C1, C, D11, D12, D21), D22, design.discrete)


def _opened_point(point: Point, rows: int, columns: int) -> Point:
    task, (gain, first, second, *_) = point.task, point.task.family
    pad = lambda M: np.pad(M, [(0, 0)] * (M.ndim - 2) + [(0, rows), (0, columns)])
    padded = lambda function: function and (lambda theta: pad(function(theta)))
    family = task.family._replace(gain=padded(gain), first=padded(first), second=padded(second))
    plants = [_opened(plant, rows, columns) for plant in task.plants]
    designs = [plant.widened(task.order) for plant in plants]
    return Point(task._replace(plants=plants, family=family), designs, point.theta, point.peaks)


def plant_gradients(end: End) -> list[np.ndarray]:
    """In each plant's [[A, B], [C, D]]. They are NaN unless the point is nearly stationary."""
    plants = [design.plant for design in end.point.task.plants]
    shapes = [np.add(p.A.shape, p.D11.shape) + p.gain_shape[::-1] for p in plants]
    point = _opened_point(end.point, *np.max(shapes, 0))
    if not (end.point.feasible and point.measures and point.values[0] > 0):
        return [np.full(shape, np.nan) for shape in shapes]
    chart, task = Chart(point), point.task
    if not len(chart.directions):
        return [np.full(shape, np.nan) for shape in shapes]
    error, _, step = examine(chart, end, False, False)
    multipliers = iter(step.multipliers.goals + step.multipliers.limits)
    gradients = np.zeros((len(plants), *point.K.shape))
    for row, level in enumerate([point.values[0], *point.levels]):
        for gradient, parts in zip(gradients, chart.slots(row, level, end.earlier), strict=True):
            for slots in parts:
                gradient += np.tensordot(next(multipliers).conj(), slots.gradient, 3).real
    if chart.equations.any():  # the multipliers of the feedthrough balance the slope that is left
        free = (task.family.low < point.theta) & (point.theta < task.family.high)
        slope = np.tensordot(task.family.first(point.theta), gradients.sum(0), 2)
        weights = np.linalg.lstsq(chart.equations.T[free], -slope[free])[0]
        terms = weights[:, None, None] * task.feedthrough(point.K)[1]
        gradients += terms.reshape(len(plants), -1, *point.K.shape).sum(1)
    # The slots are of the norm's square, over its value.
    factor, (top, left) = point.values[0] ** 0.5 / 2, end.point.K.shape
    gradients = gradients[:, top:, left:] * (factor if error <= _SUPPORTED else np.nan)
    return [g[:rows, :columns] for g, (rows, columns) in zip(gradients, shapes, strict=True)]
