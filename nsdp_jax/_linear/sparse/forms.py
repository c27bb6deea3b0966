"""A `Form` in the constraints as a sparse matrix: the sum of a small dense one for each block."""

from typing import Any, NamedTuple

import numpy as np

from ..._model.curvature import Form
from ..._model.structure import Structure
from ..._numerics.arrays import matmul
from .factor import Matrix, Symbolic, Workspace
from .patterns import MOST_DENSE, WIDE, NotSparse, Pattern


class _Group(NamedTuple):
    """Blocks of one stack with about equally many variables. Equations are blocks of order 1."""

    stack: int  # its place in `Cones.arrays`
    blocks: np.ndarray
    variables: np.ndarray  # for each block, ascending, and padded with its last
    sources: np.ndarray  # (block, variable, d, d): places in the Jacobian's data, or past its end

    @property
    def is_dense(self) -> bool:
        return self.variables.shape[1] > WIDE

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        first, second = np.triu_indices(self.variables.shape[1])
        return self.variables[:, first].ravel(), self.variables[:, second].ravel()

    def rotated(self, data: np.ndarray, form: Form) -> tuple[Any, Any]:
        """Each variable's U' dG V as a row, and the weights of its entries."""
        rows, (count, width, d, _) = data[self.sources], self.sources.shape
        if self.stack:
            U, V = (basis[self.stack - 1][self.blocks] for basis in (form.left, form.right))
            times = lambda a, T: matmul(a.reshape(count, width * d, d), T).reshape(a.shape)
            rows = times(times(rows, U).mT, V)
        weights = form.weights.arrays[self.stack][self.blocks]
        return rows.reshape(count, width, d * d), weights.reshape(count, 1, d * d)


def _groups(structure: Structure, jacobian: Pattern) -> list[_Group]:
    groups, offset, n = [], 0, structure.size
    for stack, array in enumerate(structure.shapes.arrays):
        count, d = array.shape[0], array.shape[-1] if stack else 1
        own = np.flatnonzero((offset <= jacobian.rows) & (jacobian.rows < offset + count * d * d))
        block, entry = np.divmod(jacobian.rows[own] - offset, d * d)
        offset = offset + count * d * d
        keys, pair = np.unique(block * n + jacobian.columns[own], return_inverse=True)
        widths = np.bincount(keys // n, minlength=count)
        starts = np.cumsum(widths) - widths
        # Each dense block is a group of its own.
        kinds = np.where(widths > WIDE, -1 - np.arange(count), np.ceil(2 * np.log2(widths + 1)))
        for kind in np.unique(kinds[widths > 0]):
            blocks, inside = np.flatnonzero(kinds == kind), kinds[block] == kind
            slots = np.minimum(np.arange(widths[blocks].max()), widths[blocks, None] - 1)
            sources = np.full((*slots.shape, d * d), len(jacobian.rows))
            places = np.searchsorted(blocks, block[inside]), (pair - starts[block])[inside]
            sources[*places, entry[inside]] = own[inside]
            variables = keys[starts[blocks, None] + slots] % n
            groups.append(_Group(stack, blocks, variables, sources.reshape(*slots.shape, d, d)))
    return groups


class Assembler:
    """Where each block's entries go, for one pattern of the Jacobian and of the Hessian of L."""

    def __init__(self, structure: Structure, jacobian: Pattern, hessian: Pattern) -> None:
        groups, n = _groups(structure, jacobian), structure.size
        self._light, self._dense = ([g for g in groups if g.is_dense == on] for on in (False, True))
        rows = [g.variables[0] for g in self._dense for _ in range(g.sources[0, 0].size)]
        if len(rows) > 4 * MOST_DENSE:
            raise NotSparse
        self._upper = np.flatnonzero(hessian.rows <= hessian.columns)
        pairs = [(hessian.rows[self._upper], hessian.columns[self._upper])]
        pairs = pairs + [group.pairs() for group in self._light]
        coupled = [(variables, np.full(len(variables), n + i)) for i, variables in enumerate(rows)]
        first, second = map(np.concatenate, zip(*pairs, *coupled, strict=True))
        self.symbolic = Symbolic(first, second, n, len(rows))
        self._of_hessian, *self._targets = (self.symbolic.places(*pair) for pair in pairs)

    def assemble(self, workspace: Workspace, J: Any, H: Any, form: Form) -> tuple[Matrix, Matrix]:
        """The whole Hessian, H + J' form J; and the part that the matrices give."""
        data, count, n = np.append(J.data, 0), self.symbolic.count, self.symbolic.size
        parts: Any = [np.bincount(self._of_hessian, H.data[self._upper], count), np.zeros(count)]
        for group, targets in zip(self._light, self._targets, strict=True):
            rows, own = group.rotated(data, form)
            first, second = np.triu_indices(rows.shape[1])
            products = matmul(rows * own, rows.mT)[:, first, second]
            parts[group.stack > 0] = parts[group.stack > 0] + np.bincount(
                targets, products.ravel(), count
            )
        dense, weights, in_cones = [np.zeros((0, n))], [np.zeros(0)], [np.zeros(0)]
        for group in self._dense:
            rows, own = group.rotated(data, form)
            dense.append(np.zeros((own.size, n)))
            dense[-1][:, group.variables[0]] = rows[0].T
            weights.append(own.ravel())
            in_cones.append(own.ravel() * (group.stack > 0))
        A = np.vstack(dense)
        whole = Matrix(workspace, parts[0] + parts[1], A, np.concatenate(weights))
        return whole, Matrix(workspace, parts[1], A, np.concatenate(in_cones))
