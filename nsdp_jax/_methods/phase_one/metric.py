"""The metric M: which rows of each nonlinear matrix belong to which `Symmetric` variable.

A variable P of order d enters a matrix through terms E' P F + F' P E. Where E selects d adjacent
rows, the change in G along P = v v' has E' v in its range, for every v. That holds for A' P + P A,
for P - A P A', and for each of P's blocks in a Schur complement. It is tested for one generic v.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._model.oracle import Oracle
from ..._model.scaling import Units
from ..._model.structure import Structure
from ..._model.variables import Leaf
from ..._numerics.arrays import diagonal, diagonal_matrix, eps, matmul, outer, piece, tiny
from ..._numerics.backend import xp
from ..._numerics.control import map_rows, repeat_times
from ..._numerics.linalg import eigh
from ..._numerics.probes import generic

# A `Symmetric` variable that stacks more matrices than this is not examined, since each takes two
# products with the Jacobian.
_MOST_MATRICES = 64
# The derivatives are taken this many typical sizes to either side of the start. At the start itself
# a gain is often 0, which would hide the terms that it multiplies.
_OFFSET = 0.1


class Placement(NamedTuple):
    """The metric M of one constraint array. Entry by entry it is `constant` + `weights` *
    entries[`places`]."""

    constant: Array
    weights: Array
    places: Array

    def at(self, entries: Array) -> Array:
        """The value of M. `entries` are those of all the candidates, as one vector."""
        return self.constant + self.weights * entries[self.places]


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A `Symmetric` variable that may serve as the metric, as a stack of matrices."""

    start: int  # the variable's first index in the flat x
    leaf: Leaf

    @property
    def order(self) -> int:
        return self.leaf.shape[-1]

    @property
    def count(self) -> int:
        return math.prod(self.leaf.shape[:-2])

    def of(self, x: Array) -> Array:
        return self.leaf.unpack(piece(x, self.start, self.leaf.size)).reshape(
            -1, self.order, self.order
        )

    def packed(self, stacks: Any, like: Array) -> Array:
        """For each of some real stacks, the x in which the variable is that, and all else is 0."""
        flat = self.leaf.pack_real(stacks.reshape(len(stacks), *self.leaf.shape)).astype(like.dtype)
        return xp.pad(flat, ((0, 0), (self.start, like.size - self.start - self.leaf.size)))

    def directions(self, v: Array, like: Array) -> Array:
        """For each matrix of the stack, the x in which it alone is v v'."""
        return self.packed(np.eye(self.count)[..., None, None] * outer(v), like)


def shifted_arrays(structure: Structure) -> list[bool]:
    """Which of the user's arrays get the shift: the nonlinear matrices with no mark `Interior`."""
    flags = zip(structure.layout.specs, structure.curved, structure.interior, strict=True)
    return [spec.is_matrix and curved and not marked for spec, curved, marked in flags]


def candidates(structure: Structure) -> list[Candidate]:
    pairs = zip(structure.layout.specs, shifted_arrays(structure), strict=True)
    most = max(spec.shape[-1] for spec, shifted in pairs if shifted)
    starts = np.cumsum([0, *structure.lengths]).tolist()
    found = (
        Candidate(at, leaf)
        for at, leaf in zip(starts, structure.leaves, strict=False)
        if leaf.symmetric
    )
    return [c for c in found if 1 < c.order <= most and c.count <= _MOST_MATRICES]


def entries_of(chosen: list[Candidate], x: Array) -> Array:
    """All the candidates' entries as one vector, after a leading 0 for places that hold no
    variable."""
    return xp.concatenate([xp.zeros(1, x.dtype), *(c.of(x).ravel() for c in chosen)])


def _as_real(a: Array) -> Array:
    return xp.block([[a.real, -a.imag], [a.imag, a.real]]) if a.dtype.kind == "c" else a


def _scores(changes: Array, v: Array, rows: Array) -> Array:
    """For each variable, matrix and first row: 0 unless E' v is in the range of the change.

    `changes` has the axes (point, variable, matrix, row, column). A variable that multiplies
    another scores above 1, and otherwise the greater change scores more.
    """
    order, d, scale = rows.shape[-1], v.shape[-1], rows**-0.5
    changes = xp.nan_to_num(changes * outer(scale), posinf=0, neginf=0)
    values, vectors = eigh(_as_real(changes[0]))
    size = xp.max(xp.abs(values), -1, keepdims=True)
    span = vectors[..., :order, :] * (xp.abs(values) > eps(v) ** 0.7 * size)[..., None, :]
    within = np.arange(order) - np.arange(order - d + 1)[:, None]
    selected = (v[:, np.clip(within, 0, d - 1)] * ((within >= 0) & (within < d)))[:, None] * scale[
        :, None
    ]
    inside = xp.sum(matmul(selected, span) ** 2, -1) > (1 - eps(v) ** 0.4) * xp.sum(selected**2, -1)
    varies = xp.max(xp.abs(changes[0] - changes[1]), (-2, -1))[..., None] > eps(v) ** 0.5 * size
    return xp.pad(inside * (varies + size / (1 + size)), ((0, 0), (0, 0), (0, d - 1)))


def _placed(scores: Array, table: Any, entries: Array, rows: Array) -> tuple[Placement, Array]:
    """Blocks by falling score, where they overlap none so far; and which variables have one.

    `scores` has the axes (matrix, variable, first row). `table` has each variable's order and first
    entry. A block is scaled to the geometric mean of its rows' sizes.
    """
    (count, _, order), (orders, firsts) = scores.shape, map(xp.asarray, table)
    row = xp.arange(order)
    covers = (row >= row[:, None]) & (row < row[:, None] + orders[:, None, None])

    def add(state: tuple[Placement, Array]) -> tuple[Placement, Array]:
        (constant, weights, places), used = state
        overlaps = xp.any(covers & (diagonal(places) > 0)[:, None, None], -1)
        free = xp.where(overlaps, 0, scores).reshape(count, -1)
        variable, first = xp.divmod(xp.argmax(free, -1), order)
        found = xp.max(free, -1) > 0
        own, within = covers[variable, first] & found[:, None], row - first[:, None]
        new = (
            firsts[variable, None, None]
            + within[..., None] * orders[variable, None, None]
            + within[:, None]
        )
        places = xp.where(outer(own), new, places)
        ratios = xp.where(own, rows / xp.maximum(xp.real(entries)[diagonal(places)], tiny(rows)), 1)
        scale = xp.exp(xp.sum(xp.log(ratios), -1) / orders[variable])[:, None, None]
        used = used | xp.any((variable[:, None] == xp.arange(len(used))) & found[:, None], 0)
        return Placement(constant * ~outer(own), xp.where(outer(own), scale, weights), places), used

    first = identity(rows), xp.zeros(len(orders), bool)
    return repeat_times(order // int(min(table[0])), add, first)


def identity(rows: Array) -> Placement:
    """M = diag(rows): the identity, once each row is divided by its size."""
    constant = diagonal_matrix(rows)
    return Placement(constant, 0 * constant, xp.zeros(constant.shape, int))


def is_definite(stack: Array) -> Array:
    """For each matrix of the stack, whether it is positive definite by more than rounding."""
    scale = xp.where(xp.real(diagonal(stack)) > 0, xp.real(diagonal(stack)), 1) ** -0.5
    return eigh(_as_real(stack * outer(scale)))[0][:, 0] > eps(scale) ** 0.6


def find_metric(oracle: Oracle, x: Array, units: Units) -> tuple[list[Placement], list[Array]]:
    """M for each shifted array; and for each candidate, which of its matrices M holds."""
    structure = oracle.structure
    layout = oracle.structure.layout
    chosen = candidates(oracle.structure)
    shifted = [i for i, on in enumerate(shifted_arrays(structure)) if on]
    parts = list(layout.split(units.rows))
    sizes: Any = [parts[i][1][:, : layout.specs[i].shape[-1]] for i in shifted]  # type: ignore[index]
    if not chosen:
        return list(map(identity, sizes)), []

    vectors = [
        generic((c.count, c.order), x.dtype) * xp.abs(diagonal(c.of(x))) ** 0.5 for c in chosen
    ]
    along = xp.concatenate([c.directions(v, x) for c, v in zip(chosen, vectors, strict=True)])
    offset = _OFFSET * generic(x.shape, x.dtype) * units.typical

    def changes_at(x: Array) -> list[Array]:
        push = oracle.functions.linearise(x)[0]
        return map_rows(lambda h: [layout.arrays(push(h))[i] for i in shifted], along)

    changes = map_rows(changes_at, xp.stack([x + offset, x - offset]))
    entries = entries_of(chosen, x)
    ends = np.cumsum([0, *(c.count for c in chosen)])
    orders = np.repeat([c.order for c in chosen], np.diff(ends))
    table = (orders, 1 + np.cumsum(orders**2) - orders**2)
    definite = [is_definite(c.of(x)) for c in chosen]
    placements, used = [], xp.zeros(len(orders), bool)
    for change, rows in zip(changes, sizes, strict=True):
        change, scores = change.reshape(2, len(orders), *rows.shape, -1), []
        for c, v, on, first in zip(chosen, vectors, definite, ends, strict=False):
            fits = c.order <= rows.shape[-1]
            own = _scores(change[:, first : first + c.count], v, rows) if fits else 0 * rows
            scores.append(own * on[:, None, None])
        placement, here = _placed(xp.concatenate(scores).swapaxes(0, 1), table, entries, rows)
        placements.append(placement)
        used = used | here
    return placements, xp.split(used, ends[1:-1].tolist())
