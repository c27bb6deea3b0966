"""H + J' C J as a sparse matrix: a small dense block for each element of a stack.

An element that depends on many variables would fill the matrix. Its rows of J are *kept apart*
instead: they become further rows of an augmented system. A long cone with an `update_rank` is first
split into a scalar for each entry, plus `update_rank` rows that are kept apart.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from ..._model.curvature import QuadraticForm
from ..._model.structure import Structure
from ..._numerics.arrays import matmul
from .factor import SparseMatrix, SymbolicFactor, Workspace
from .patterns import WIDE, NotSparse, Pattern

# A second-order cone with more entries than this is split into a diagonal and a low-rank update.
_LONG = 12
# For a convex problem the augmented matrix is quasi-definite, and so has an LDL' factor in any
# order of pivots. A scalar row with more variables than this is then kept apart, and the
# fill-reducing ordering decides when to eliminate it.
_NARROW = 6
# The most entries in the rows that are factorised as further rows of the augmented system, as a
# multiple of the Jacobian's entries.
_MOST_GROWTH = 50


class _ElementGroup(NamedTuple):
    """Elements of one stack with about equally many variables."""

    stack: int  # the stack's index in `Cones.arrays`
    scalar: bool  # whether each entry of the stack counts as an element of its own
    apart: bool
    elements: np.ndarray
    variables: np.ndarray  # each element's variables, ascending, and padded by repeating the last
    # For each (element, variable, entry): its index in the Jacobian's data, or past the end if 0.
    sources: np.ndarray

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = np.triu_indices(self.variables.shape[1])
        return self.variables[:, first].ravel(), self.variables[:, second].ravel()

    def rotated(
        self, data: np.ndarray, form: QuadraticForm, diagonals: dict[int, Any]
    ) -> tuple[Any, Any]:
        """The derivatives with the axes (element, variable, entry), and the entries' weights."""
        rows = data[self.sources]
        if self.scalar:
            return rows, diagonals[self.stack][self.elements, None]
        chosen = lambda a: a[self.elements]
        cone, rotation = form.weights.kinds[self.stack - 1], form.rotations[self.stack - 1]
        rows = jax.tree.map(chosen, rotation).rotate_rows(
            rows.reshape(*rows.shape[:2], *cone.shape)
        )
        return rows.reshape(*rows.shape[:2], -1), chosen(form.weights.arrays[self.stack]).reshape(
            len(rows), -1
        )


class _Update(NamedTuple):
    """The rows J' v of a stack of long cones: one for each k and each element."""

    stack: int
    places: np.ndarray  # the indices of the stack's entries in the Jacobian's data
    elements: np.ndarray  # for each of `places`: its element, its entry, and its index in a row
    entries: np.ndarray
    targets: np.ndarray
    keys: np.ndarray  # element * n + variable, ascending

    def data(self, jacobian: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
        terms = vectors[self.elements, :, self.entries].T * jacobian[self.places]
        return [np.bincount(self.targets, row, len(self.keys)) for row in terms]


def _groups(
    stack: int, size: int, own: Any, rows: Any, jacobian: Pattern, wide: int
) -> list[_ElementGroup]:
    """Group a stack's elements, of `size` entries each, by their numbers of variables. `own` are
    the places of their nonzeros in the Jacobian's data, and `rows` the rows of those."""
    (element, entry), n, groups = np.divmod(rows, size), jacobian.shape[1], []
    keys, pair = np.unique(element * n + jacobian.columns[own], return_inverse=True)
    widths = np.bincount(keys // n)
    starts = np.cumsum(widths) - widths
    classes = np.ceil(2 * np.log2(widths + 1)) * np.where(widths > wide, -1, 1)
    for each in np.unique(classes[widths > 0]):
        elements, inside = np.flatnonzero(classes == each), classes[element] == each
        slots = np.minimum(np.arange(widths[elements].max()), widths[elements, None] - 1)
        if slots.size * size > _MOST_GROWTH * len(jacobian.rows):
            raise NotSparse
        sources = np.full((*slots.shape, size), len(jacobian.rows))
        places = np.searchsorted(elements, element[inside]), (pair - starts[element])[inside]
        sources[*places, entry[inside]] = own[inside]
        variables = keys[starts[elements, None] + slots] % n
        groups.append(_ElementGroup(stack, size == 1, each < 0, elements, variables, sources))
    return groups


class Assembler:
    """Where each element's entries go, for one pattern of the Jacobian and of the Hessian of L."""

    def __init__(self, structure: Structure, jacobian: Pattern, hessian: Pattern) -> None:
        groups: list[_ElementGroup] = []
        self._updates: list[_Update] = []
        n, offset = structure.size, 0
        narrow = _NARROW if structure.is_conic else WIDE
        for stack, (array, cone) in enumerate(
            zip(structure.shapes.arrays, (None, *structure.kinds), strict=True)
        ):
            size, end = math.prod(array.shape[1:]), offset + math.prod(array.shape)
            own = np.arange(*np.searchsorted(jacobian.rows, [offset, end]))
            rows, offset = jacobian.rows[own] - offset, end
            if cone and cone.update_rank and size > _LONG:
                keys, targets = np.unique(
                    rows // size * n + jacobian.columns[own], return_inverse=True
                )
                self._updates.append(_Update(stack, own, *np.divmod(rows, size), targets, keys))
                size = 1
            groups = groups + _groups(
                stack, size, own, rows, jacobian, narrow if size == 1 else WIDE
            )
        self._blocks, self._apart = ([g for g in groups if g.apart == on] for on in (False, True))
        self._scalar = {g.stack for g in groups if g.scalar} | {u.stack for u in self._updates}

        counts, columns = self._further_rows(structure)
        self._indices = columns.astype(np.int32), np.append(0, np.cumsum(counts)).astype(np.int32)
        self._upper = np.flatnonzero(hessian.rows <= hessian.columns)
        pairs = [(hessian.rows[self._upper], hessian.columns[self._upper])]
        pairs = pairs + [group.pairs() for group in self._blocks]
        coupled = columns, n + np.repeat(np.arange(len(counts)), counts)
        first, second = map(np.concatenate, zip(*pairs, coupled, strict=True))
        self.symbolic = SymbolicFactor(first, second, n, len(counts), coupled)
        self._of_hessian, *self._targets = (self.symbolic.places(*pair) for pair in pairs)

    def _further_rows(self, structure: Structure) -> tuple[np.ndarray, np.ndarray]:
        """For the rows that are kept apart: the number of entries in each, and their columns."""
        counts, columns = [np.zeros(0, int)], [np.zeros(0, int)]
        for group in self._apart:
            cone = None if group.scalar else structure.kinds[group.stack - 1]
            rows = np.repeat(group.variables, cone.rotated_size if cone else 1, 0)
            counts.append(np.full(len(rows), rows.shape[1]))
            columns.append(rows.ravel())
        for update in self._updates:
            elements, variables = np.divmod(update.keys, structure.size)
            rank: Any = structure.kinds[update.stack - 1].update_rank
            counts.extend(
                [np.bincount(elements, minlength=structure.shapes.arrays[update.stack].shape[0])]
                * rank
            )
            columns.extend([variables] * rank)
        return np.concatenate(counts), np.concatenate(columns)

    def assemble(
        self, workspace: Workspace, J: Any, H: Any, form: QuadraticForm | None
    ) -> tuple[SparseMatrix, SparseMatrix]:
        """H + J' C J, and the part of it that the cones give. No `form` stands for C = 0."""
        data, count, n = np.append(J.data, 0), self.symbolic.count, self.symbolic.size
        parts: Any = [np.bincount(self._of_hessian, H.data[self._upper], count), np.zeros(count)]
        shape = len(self._indices[1]) - 1, n
        if form is None:
            rows = scipy.sparse.csr_array((0.0 * self._indices[0], *self._indices), shape)
            return (SparseMatrix(workspace, parts[0] + parts[1], rows, np.zeros(shape[0])),) * 2
        expansions = {
            stack: form.rotations[stack - 1].expansion(form.weights.arrays[stack])
            for stack in self._scalar - {0}
        }
        diagonals = {0: form.weights.eq} | {k: e[0].ravel() for k, e in expansions.items()}
        for group, targets in zip(self._blocks, self._targets, strict=True):
            rows, own = group.rotated(data, form, diagonals)
            first, second = np.triu_indices(rows.shape[1])
            products = matmul(rows * own[:, None], rows.mT)[:, first, second]
            parts[group.stack > 0] = parts[group.stack > 0] + np.bincount(
                targets, products.ravel(), count
            )
        entries, weights, in_cones = [np.zeros(0)], [np.zeros(0)], [np.zeros(0)]
        for group in self._apart:
            rows, own = group.rotated(data, form, diagonals)
            if not group.scalar:
                more = (0, form.weights.kinds[group.stack - 1].rotated_size - own.shape[1])
                rows, own = np.pad(rows, ((0, 0), (0, 0), more)), np.pad(own, ((0, 0), more))
            entries.append(rows.mT.ravel())
            weights.append(own.ravel())
            in_cones.append(own.ravel() * (group.stack > 0))
        for update in self._updates:
            _, vectors, factors = expansions[update.stack]
            entries.extend(update.data(data, vectors))
            weights.append(factors.T.ravel())
            in_cones.append(factors.T.ravel())
        rows = scipy.sparse.csr_array((np.concatenate(entries), *self._indices), shape)
        whole = SparseMatrix(workspace, parts[0] + parts[1], rows, np.concatenate(weights))
        return whole, SparseMatrix(workspace, parts[1], rows, np.concatenate(in_cones))
