"""The Schur complement of affine constraints from SciPy's sparse matrices, for a stepped solve.

With A holding each variable's entries, it is A K A', where K pairs the entries of one block:

    K[(i, j), (p, q)] = L_ip R_jq + L_iq R_jp + L_jp R_iq + L_jq R_ip
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._model.cones import Stacks
from .._model.costs import FETCH, chunk_size, product_cost
from .._model.structure import Structure
from .._numerics.krylov import Operator
from .pairs import may_have_cancelled, term_sizes

# A block with more nonzero places than this gets a dense matrix K of its own. The other blocks
# share a sparse one.
_LARGE = 64
# This many entries of K are formed at a time, so that they stay in a CPU's cache.
_CACHED = 2**15


class _Entries(NamedTuple):
    """The places in a stack's lower triangles at which some chosen variable has an entry."""

    block: np.ndarray  # the index of each place's block, in ascending order
    row: np.ndarray
    column: np.ndarray
    values: Any  # A: a column for each place, halved on the diagonal

    @classmethod
    def of(cls, jacobian: Any, shape: tuple[int, ...], variables: np.ndarray) -> "_Entries":
        chosen = (scipy.sparse.diags_array(1.0 * variables) @ jacobian).tocsc()
        chosen.eliminate_zeros()
        places = np.flatnonzero(np.diff(chosen.indptr))
        block, row, column = np.unravel_index(places, shape)
        lower = row >= column
        halved = scipy.sparse.diags_array(np.where(row == column, 0.5, 1)[lower])
        return cls(block[lower], row[lower], column[lower], chosen[:, places[lower]] @ halved)

    def among(self, kept: np.ndarray) -> "_Entries":
        block, row, column, values = self
        return _Entries(block[kept], row[kept], column[kept], values[:, kept].tocsr())

    @property
    def are_variables(self) -> bool:
        """Whether no variable has two entries, as in Lovasz's theta problem and in max-cut."""
        return bool(np.diff(self.values.tocsr().indptr).max() <= 1)

    @property
    def cost(self) -> float:
        counts = np.bincount(self.block).astype(float)
        nonzeros = np.diff(self.values.indptr)
        cost = FETCH * (counts @ counts + nonzeros @ counts[self.block] / 4) / 2
        return cost / 3 if counts.size == 1 and self.are_variables else cost


def _lower_rows(
    i: np.ndarray, j: np.ndarray, L: Any, R: Any, scale: Any
) -> Iterator[tuple[slice, np.ndarray]]:
    """K diag(scale), a few rows at a time, each as far as the end of its diagonal block."""
    Li, Lj, Ri, Rj = (M.take(columns, 1) for M in (L, R) for columns in (i, j))
    # If L = R, the second pair of terms repeats the first.
    pairs = [(2 * scale * Li, Rj)] if L is R else [(scale * Li, Rj), (scale * Lj, Ri)]
    rows = 1 + _CACHED // len(i)
    for start in range(0, len(i), rows):
        part, seen = slice(start, start + rows), slice(start + rows)
        p, q = i[part], j[part]
        terms = np.zeros((len(p), start + len(p)))
        for first, second in pairs:
            terms += first[p, seen] * second[q, seen]
            terms += first[q, seen] * second[p, seen]
        yield part, terms


class _LargeBlock:
    """A block with so many nonzero places that its matrix K is formed as a dense one."""

    def __init__(self, entries: _Entries) -> None:
        enters = np.diff(entries.values.indptr) > 0
        # Adding to scattered places of a matrix takes several times as long as adding to all of it.
        # So all variables are included if more than half of them enter the block.
        self._variables = np.flatnonzero(enters | (enters.mean() > 0.5))
        self._entries, self._values = entries, entries.values[self._variables]

    def add_to(self, matrix: np.ndarray, left: Any, right: Any) -> None:
        block, i, j, _ = self._entries
        half = np.zeros((len(i), len(i)))  # K = half + half'
        for part, terms in _lower_rows(i, j, *_sides(left, right, block[0]), 1):
            terms[:, part.start :] /= 2
            half[part, : part.stop] = terms
        found = self._values @ np.ascontiguousarray((self._values @ half).T)
        if len(self._variables) < len(matrix):
            matrix[np.ix_(self._variables, self._variables)] += found + found.T
        else:
            matrix += found
            matrix += found.T


class _BlockOfVariables:
    """A large block that most variables enter, each at one place. Then A K A' is K with its rows
    and columns scaled, and needs no product."""

    def __init__(self, entries: _Entries) -> None:
        self._block, self._scale = entries.block[0], entries.values.sum(1)
        places = entries.values.astype(bool) @ np.arange(len(entries.row))
        self._rows, self._columns = entries.row[places], entries.column[places]

    def add_to(self, matrix: np.ndarray, left: Any, right: Any) -> None:
        sides = _sides(left, right, self._block)
        for part, terms in _lower_rows(self._rows, self._columns, *sides, self._scale):
            terms *= self._scale[part, None]
            matrix[part, : part.stop] += terms
            matrix[: part.start, part] += terms[:, : part.start].T


def _sides(left: Any, right: Any, block: int) -> tuple[Any, Any]:
    L = left[block]
    return L, L if left is right else right[block]


def _large_block(entries: _Entries) -> _LargeBlock | _BlockOfVariables:
    most = 2 * entries.values.nnz > entries.values.shape[0]
    return _BlockOfVariables(entries) if most and entries.are_variables else _LargeBlock(entries)


class _SmallBlocks:
    def __init__(self, entries: _Entries, order: int) -> None:
        block, i, j, self._values = entries
        members = scipy.sparse.csr_array((np.ones(len(block)), (np.arange(len(block)), block)))
        self._pairs = (members @ members.T).tocsr()
        first = np.repeat(np.arange(len(block)), np.diff(self._pairs.indptr))
        second = self._pairs.indices
        self._places = [
            (block * order + a)[first] * order + b[second] for a in (i, j) for b in (i, j)
        ]

    def add_to(self, matrix: np.ndarray, left: Any, right: Any) -> None:
        corners = zip(self._places, self._places[::-1], strict=True)
        self._pairs.data = sum(left.take(a) * right.take(b) for a, b in corners)
        matrix += (self._values @ self._pairs @ self._values.T).toarray()


class Compressed:
    """The sparse Jacobian of affine matrices. Each variable is taken by pairs of its entries or by
    a product with the whole constraint, whichever costs fewer operations."""

    def __init__(self, structure: Structure, stacks: list[Any], shapes: list[Any]) -> None:
        """Each of `stacks` is a Jacobian, with a row for each variable."""
        self._chunk, widths = chunk_size(structure), np.sum([np.diff(s.indptr) for s in stacks], 0)
        product = product_cost(structure) + FETCH * np.sum(widths) / 8

        def split(limit: int) -> tuple[float, np.ndarray, list[_Entries]]:
            light = [
                _Entries.of(a, s, widths <= limit) for a, s in zip(stacks, shapes, strict=True)
            ]
            return (
                sum(e.cost for e in light) + product * np.sum(widths > limit),
                widths > limit,
                light,
            )

        limits = np.unique(4 ** np.ceil(np.log2(np.maximum(widths, 1)) / 2))
        self.cost, self.heavy, self._entries = min(map(split, [0, *limits]), key=lambda s: s[0])
        self._parts = [self._by_size(e, s[-1]) for e, s in zip(self._entries, shapes, strict=True)]

    @staticmethod
    def _by_size(entries: _Entries, order: int) -> list[Any]:
        large = np.flatnonzero(np.bincount(entries.block) > _LARGE)
        parts: list[Any] = [_large_block(entries.among(entries.block == b)) for b in large]
        small = ~np.isin(entries.block, large)
        return [*parts, _SmallBlocks(entries.among(small), order)] if small.any() else parts

    def schur_complement(self, rows: Operator, left: Stacks, right: Stacks) -> Any:
        n = len(self.heavy)
        matrix: Any = np.zeros((n, n))
        sizes: Any = np.zeros(n)
        for entries, parts, L, R in zip(self._entries, self._parts, left, right, strict=True):
            for part in parts:
                part.add_to(matrix, L, R)
            sizes += (abs(entries.values) @ term_sizes(entries[:3], L, R)) ** 2
        again = np.flatnonzero(self.heavy | may_have_cancelled(matrix, sizes))
        for chosen in (
            np.split(again, range(self._chunk, len(again), self._chunk)) if again.size else ()
        ):
            found = rows(1.0 * (chosen[:, None] == np.arange(n)))
            matrix[chosen], matrix[:, chosen] = found, found.T
        return matrix
