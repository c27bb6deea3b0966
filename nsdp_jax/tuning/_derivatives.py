"""Derivatives of a tuned design in the plant, from the optimality conditions.

A change of the plant is itself a gain, on further inputs and outputs. So each measure's expansion
in the gain gives its derivatives in the plant too. The objective's derivative is that of the
Lagrangian. The parameters' comes from the linearised conditions on the active eigenvalues of the
blocks (Bonnans and Shapiro, 2000, section 5.3.6).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._measures.base import Measure
from ._measures.blocks import QuadraticBlocks
from ._search.chart import Chart, loosened
from ._search.descent import DescentResult
from ._search.task import DesignPoint
from ._search.verdict import examine
from ._systems.plant import Plant, System

# The greatest relative error of a design at which its multipliers give a derivative, as in `solve`.
_SUPPORTED = 1e-4
# The solution has a kink where a slack and its multiplier are both 0. They count as such if they
# differ by less than `_SUPPORTED`, and the lesser is at least this fraction of the greater.
_KINK_RATIO = 1e-2
# A constraint whose gradient is this near the span of the active ones makes no kink. A frequency on
# the flank of an active peak gives such a constraint.
_SAME_GRADIENT = 1e-2
# In the linearised optimality conditions, a singular value below the fraction `_SINGULAR` counts as
# 0, and a relative residual above `_UNSOLVED` means that there is no solution.
_SINGULAR, _UNSOLVED = 1e-7, 1e-3
# The measures are expanded in this many of the plant's entries at a time, which bounds the memory.
_ENTRIES = 16


def _opened(design: System, rows: int, columns: int) -> System:
    """The plant with `rows` more controls, added to dx/dt, z and y; and `columns` more
    measurements, of x, w and u."""
    A, B1, B, C1, C, D11, D12, D21 = design.plant
    (n, w), (z, u), y = B1.shape, D12.shape, len(C)
    to_state, to_z, to_y = np.split(np.eye(n + z + y, rows), [n, n + z])
    of_state, of_w, of_u = np.split(np.eye(columns, n + w + u), [n, n + w], 1)
    own = np.zeros((y, u)) if design.D22 is None else design.D22
    D22 = np.block([[own, to_y], [of_u, np.zeros((columns, rows))]])
    B, D12 = np.hstack([B, to_state]), np.hstack([D12, to_z])
    C, D21 = np.vstack([C, of_state]), np.vstack([D21, of_w])
    return System(Plant(A, B1, B, C1, C, D11, D12, D21), D22, design.discrete)


def _opened_point(point: DesignPoint, rows: int, columns: int) -> DesignPoint:
    task, (gain, first, second, *_) = point.task, point.task.family
    pad = lambda M: np.pad(M, [(0, 0)] * (M.ndim - 2) + [(0, rows), (0, columns)])
    padded = lambda function: function and (lambda theta: pad(function(theta)))
    family = task.family._replace(gain=padded(gain), first=padded(first), second=padded(second))
    plants = [_opened(plant, rows, columns) for plant in task.plants]
    designs = [plant.widened(task.order) for plant in plants]
    return DesignPoint(
        task._replace(plants=plants, family=family), designs, point.theta, point.peaks
    )


class _Weighted(NamedTuple):
    """One measure, with the multipliers of its blocks."""

    measure: Measure
    plant: int
    is_limit: bool
    level: float
    multipliers: list[np.ndarray]


class _Conditions(NamedTuple):
    """The Hessian of the Lagrangian, and the gradients of the constraints, in some directions."""

    hessian: np.ndarray
    active: np.ndarray  # a row for each equation, whose last entry is its slope in the objective
    ambiguous: np.ndarray


def _is_kink(multipliers: np.ndarray, slacks: np.ndarray) -> np.ndarray:
    less, more = np.minimum(multipliers, slacks), np.maximum(multipliers, slacks)
    return (more - less < _SUPPORTED) & (np.abs(less) >= _KINK_RATIO * more)


def _conditions(
    blocks: QuadraticBlocks, Z: np.ndarray, bound: float, of_objective: bool
) -> _Conditions:
    """The conditions for blocks that are at most `bound`. The Hessian includes the sigma-term."""
    n = blocks.first.shape[-1]
    hessian, active, ambiguous = np.zeros((n, n)), [np.zeros((0, n + 1))], [np.zeros((0, n + 1))]
    for i, identity in enumerate(np.broadcast_to(np.eye(Z.shape[-1]), Z.shape)):
        values, U = np.linalg.eigh(Z[i] - (bound * identity - blocks.value[i]))
        F = np.einsum("ai,abk,bj->ijk", U.conj(), blocks.first[i], U)
        F = np.concatenate([F, -identity[..., None] * of_objective], -1)
        own = np.einsum("ai,ab,bi->i", U.conj(), Z[i], U).real
        kink = _is_kink(own, own - values)
        on = (values > 0) & ~kink
        ambiguous.append(np.einsum("iik->ik", F)[kink].real)
        if not on.any():
            continue
        if blocks.second is not None:
            hessian += 2 * np.tensordot(Z[i].conj(), blocks.second[i], 2).real
        slacks = np.where(kink, _SUPPORTED, -values)[~on]
        coupling = F[on][:, ~on, :n] * np.sqrt(values[on, None] / slacks)[..., None]
        hessian += 2 * np.tensordot(coupling.conj(), coupling, ((0, 1), (0, 1))).real
        block = F[on][:, on]
        active += [block[np.tril_indices(on.sum())].real, block[np.tril_indices(on.sum(), -1)].imag]
    return _Conditions(hessian, np.vstack(active), np.vstack(ambiguous))


def _joined(parts: list[_Conditions]) -> _Conditions:
    hessians, active, ambiguous = zip(*parts, strict=True)
    return _Conditions(sum(hessians), np.vstack(active), np.vstack(ambiguous))  # type: ignore[arg-type]


class Sensitivity:
    """The derivatives at one design, in the entries of each plant's [[A, B], [C, D]]. They are NaN
    unless the design is nearly stationary."""

    def __init__(self, point: DesignPoint) -> None:
        plants = [design.plant for design in point.task.plants]
        self._shapes = [tuple(np.add(p.A.shape, p.D11.shape) + p.gain_shape[::-1]) for p in plants]
        self._corner, self._point = point.K.shape, _opened_point(point, *np.max(self._shapes, 0))
        point, self._known = self._point, False
        if not (point.is_stable and point.values[0] > 0):
            return
        self._chart = Chart(point)
        if not len(self._chart.directions):
            return
        found = examine(
            self._chart, DescentResult(point, point, 10, np.zeros(0), 0, False), False, False
        )
        self._known, self._found = found.error <= _SUPPORTED, found
        self._weighted = list(self._with_multipliers(found.step.multipliers))
        self._gradients = np.zeros((len(plants), *point.K.shape))
        for each in self._weighted:
            blocks = self._blocks(each, self._chart.directions[:1])
            for part, Z in zip(blocks, each.multipliers, strict=True):
                self._gradients[each.plant] += np.tensordot(Z.conj(), part.gradient, 3).real
        self._balance_feedthrough()

    def _with_multipliers(self, multipliers: NamedTuple) -> Iterator[_Weighted]:
        point, each = self._point, iter([*multipliers[0], *multipliers[1]])
        for row, (measures, level) in enumerate(
            zip(point.rows, [point.values[0], *point.levels], strict=True)
        ):
            for measure, blocks in zip(
                measures, self._chart.blocks(row, level, np.zeros(0)), strict=True
            ):
                own = [next(each) for _ in blocks]
                yield _Weighted(measure, point.loops.index(measure.loop), row > 0, level, own)

    def _blocks(self, each: _Weighted, E: np.ndarray) -> list[QuadraticBlocks]:
        blocks = each.measure.blocks(E, each.level, None)
        return list(map(loosened, blocks)) if each.is_limit else blocks

    def _balance_feedthrough(self) -> None:
        """Add the terms of the equations that keep each H2 norm's feedthrough at 0. Their
        multipliers balance the remaining gradient."""
        point, task, equations = self._point, self._point.task, self._chart.equations
        free = (task.family.low < point.theta) & (point.theta < task.family.high)
        slope = np.tensordot(task.family.first(point.theta), self._gradients.sum(0), 2)
        self._of_feedthrough = np.linalg.lstsq(equations.T[free], -slope[free])[0]
        slopes = task.feedthrough(point.K)[1]
        self._plant_of_equation = np.repeat(
            np.arange(len(task.strictly_proper))
            * len(task.plants)
            // max(len(task.strictly_proper), 1),
            [own.plant.D11.size for own in task.strictly_proper],
        )
        np.add.at(
            self._gradients, self._plant_of_equation, self._of_feedthrough[:, None, None] * slopes
        )

    def objective(self) -> list[np.ndarray]:
        if not self._known:
            return [np.full(shape, np.nan) for shape in self._shapes]
        # The model's blocks are the squared norm divided by its value, so their gradient times norm
        # / 2 is that of the norm.
        (top, left), factor = self._corner, self._point.values[0] ** 0.5 / 2
        pairs = zip(self._gradients, self._shapes, strict=True)
        return [factor * g[top : top + rows, left : left + columns] for g, (rows, columns) in pairs]

    def _of_equations(self, E: np.ndarray, plant: int) -> _Conditions:
        """The conditions of the equations that set one plant's feedthrough D11 + D12 E (I - D22
        E)^-1 D21 to 0."""
        task, K, own = self._point.task, self._point.K, self._plant_of_equation == plant
        slopes = task.feedthrough(K)[1][own]
        gradient = np.tensordot(self._of_feedthrough[own], slopes, 1)
        half = np.tensordot(
            gradient @ E.mT @ self._point.loops[plant].closed.D22.T, E, ((1, 2), (1, 2))
        )
        rows = np.pad(np.tensordot(slopes, E, ((1, 2), (1, 2))), ((0, 0), (0, 1)))
        return _Conditions(half + half.T, rows, rows[:0])

    def _linearised(self, directions: np.ndarray, changes: np.ndarray, plant: int) -> _Conditions:
        """All the conditions, along the controller's directions and then along the changes of one
        plant."""
        parts = []
        for index in range(len(self._shapes)):
            E = np.concatenate([directions, changes * (index == plant)])
            parts.append(self._of_equations(E, index))
            for each in (each for each in self._weighted if each.plant == index):
                for blocks, Z in zip(self._blocks(each, E), each.multipliers, strict=True):
                    parts.append(_conditions(blocks, Z, 1, not each.is_limit))
        return _joined(parts)

    def _changes(self, sides: tuple[np.ndarray, np.ndarray], entries: np.ndarray) -> np.ndarray:
        left, right = sides[0].T[entries[:, 0]], sides[1][entries[:, 1]]
        found, (top, first) = np.zeros((len(entries), *self._point.K.shape)), self._corner
        found[:, top : top + left.shape[1], first : first + right.shape[1]] = (
            left[..., None] * right[:, None]
        )
        return found

    def parameters(
        self, sides: list[tuple[np.ndarray, np.ndarray]], entries: list[np.ndarray]
    ) -> np.ndarray:
        """The Jacobian of theta. Plant k is L S R plus a constant, for `sides[k]` = (L, R), and the
        columns are for the `entries[k]` of each S, as pairs of indices."""
        point, family = self._point, self._point.task.family
        unknown = np.full((len(point.theta), sum(map(len, entries))), np.nan)
        if not self._known:
            return unknown
        # The directions of `Chart` keep the feedthrough at 0, but a change of the plant may not.
        # The directions that restore it are found here.
        across = np.linalg.svd(self._chart.equations)[2][
            : len(point.theta) - self._chart.basis.shape[1]
        ]
        basis = np.hstack([self._chart.basis, across.T * np.linalg.norm(self._chart.basis, 2)])
        directions, n = np.tensordot(basis.T, family.first(point.theta), 1), basis.shape[1]
        own = self._linearised(directions, directions[:0], 0)
        hessian = own.hessian
        if family.second is not None:
            bend = np.tensordot(family.second(point.theta), self._gradients.sum(0), 2)
            hessian = hessian + basis.T @ bend @ basis
        held, undecided = self._held_by_bounds(basis)
        rows, doubtful = np.vstack([own.active, held]), np.vstack([own.ambiguous, undecided])
        if _leaves_span(doubtful, rows):
            return unknown
        matrix = np.block([[np.pad(hessian, (0, 1)), rows.T], [rows, np.zeros((len(rows),) * 2)]])
        right = [np.zeros((len(matrix), 0))]
        for plant, (pair, places) in enumerate(zip(sides, entries, strict=True)):
            for start in range(0, len(places), _ENTRIES):
                changes = self._changes(pair, places[start : start + _ENTRIES])
                found = self._linearised(directions, changes, plant)
                mixed = np.pad(found.hessian[:n, n:], ((0, 1), (0, 0)))
                right.append(
                    -np.vstack([mixed, found.active[:, n:-1], np.zeros((len(held), len(changes)))])
                )
        wanted = np.hstack(right)
        solution = np.linalg.lstsq(matrix, wanted, _SINGULAR)[0]
        residual, size = (np.linalg.norm(M, axis=0) for M in (matrix @ solution - wanted, wanted))
        return np.where(residual <= _UNSOLVED * size + _SINGULAR, basis @ solution[:n], np.nan)

    def _held_by_bounds(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the active bounds, and of those at a kink."""
        rows = np.pad(basis / np.linalg.norm(basis, axis=1, keepdims=True), ((0, 0), (0, 1)))
        places, slacks, _ = self._chart.near_bounds(self._found.radius)
        multipliers = np.concatenate([[], *map(np.ravel, self._found.step.multipliers.hard)])
        multipliers = multipliers.real / self._found.radius
        kink = _is_kink(multipliers, slacks)
        return rows[places[(multipliers > slacks) & ~kink]], rows[places[kink]]


def _leaves_span(rows: np.ndarray, others: np.ndarray) -> bool:
    """Whether some row is not nearly a combination of the others."""
    left = rows - np.linalg.lstsq(others.T, rows.T, _SINGULAR)[0].T @ others
    sizes = np.maximum(np.linalg.norm(rows, axis=1), 1)
    return bool(np.any(np.linalg.norm(left, axis=1) > _SAME_GRADIENT * sizes))
