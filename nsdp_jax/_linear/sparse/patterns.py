"""A sparse matrix from a few products with it (Curtis, Powell and Reid, 1974).

The pattern is found from products too, and is checked at every use. So it is found through any
operation, such as a batched Cholesky factor, and a change of pattern with the data is detected.
The library asdex reads patterns from the program instead, but takes a batched factorisation for
dense, and refuses operations that it does not know.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._numerics.arrays import eps, roundoff

# A row with more than `WIDE` entries is dense, and a sparse matrix may have `MOST_DENSE` such rows.
WIDE, MOST_DENSE = 128, 64
# Each round of the search for a pattern cuts every block of columns into this many parts.
_PARTS = 4


class NotSparse(Exception):
    """Raised when a sparse factor would cost more than a dense one or than matrix-free steps."""


class Products(NamedTuple):
    """The products with a matrix and with its transpose. Each applies to every row of its
    operand."""

    push: Callable[[Any], Any]
    pull: Callable[[Any], Any]


def _colours(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A greedy colouring in which no row has two columns of one colour. A set of colours is an
    int's bits."""
    pattern = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape)
    members, ends = pattern.indices.tolist(), pattern.indptr.tolist()
    used, colours = [0] * shape[0], []
    for start, end in zip(ends, ends[1:], strict=False):
        taken = 0
        for row in members[start:end]:
            taken = taken | used[row]
        free = ~taken & (taken + 1)
        for row in members[start:end]:
            used[row] = used[row] | free
        colours.append(free.bit_length() - 1)
    return np.array(colours)


def _weights(size: int, seed: int) -> np.ndarray:
    """Random weights with 53 random bits. With fewer, some of 100,000 differences would be 0 by
    chance."""
    return np.random.default_rng(seed).uniform(0.5, 1.5, size)


def _nonzeros(
    products: Products, shape: tuple[int, int], seed: int, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the nonzeros, by repeatedly splitting the blocks of columns that each
    row depends on."""
    (m, n), weights = shape, _weights(shape[1], 1 + seed)
    rows, blocks, dense = np.arange(m), np.zeros(m, int), np.zeros(m, bool)
    width = _PARTS ** int(np.ceil(np.log(n) / np.log(_PARTS) + 1e-9))
    colours, spent = np.zeros(1, int), 0
    while width > 1:
        colours = _colours(rows, blocks, (m, -(-n // width))) if spent else colours
        width, spent = width // _PARTS, spent + _PARTS * (colours.max() + 1)
        if spent > most:
            raise NotSparse
        parts = np.arange(n) // width
        groups = _PARTS * colours[parts // _PARTS] + parts % _PARTS
        hits = np.array(
            [
                products.push((groups == g) * weights) != 0
                for g in range(_PARTS * (colours.max() + 1))
            ]
        )
        pairs, part = np.nonzero(
            hits[_PARTS * colours[blocks, None] + np.arange(_PARTS), rows[:, None]]
        )
        rows, blocks = rows[pairs], _PARTS * blocks[pairs] + part
        inside = blocks * width < n
        dense = dense | (np.bincount(rows, minlength=m) > WIDE)
        if dense.sum() > MOST_DENSE:
            raise NotSparse
        rows, blocks = rows[inside & ~dense[rows]], blocks[inside & ~dense[rows]]
    own, columns = np.nonzero(_rows(products, np.flatnonzero(dense), shape))
    return np.append(rows, np.flatnonzero(dense)[own]), np.append(blocks, columns)


def _rows(products: Products, chosen: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    if not chosen.size:
        return np.zeros((0, shape[1]))
    return products.pull(1.0 * (chosen[:, None] == np.arange(shape[0])))


class Pattern:
    """The places of a matrix's entries, in SciPy's compressed rows."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.shape = shape
        (self.rows, self.columns) = np.divmod(np.unique(rows * shape[1] + columns), shape[1])
        counts = np.bincount(self.rows, minlength=shape[0])
        self._dense, self._in_dense = np.flatnonzero(counts > WIDE), counts[self.rows] > WIDE
        if len(self._dense) > MOST_DENSE:
            raise NotSparse
        colours = _colours(self.rows[~self._in_dense], self.columns[~self._in_dense], shape)
        self._directions = 1.0 * (np.arange(colours.max() + 1)[:, None] == colours)
        self._check = _weights(shape[1], 0)
        self._places = colours[self.columns] * shape[0] + self.rows
        self._indices = (
            self.columns.astype(np.int32),
            np.append(0, np.cumsum(counts)).astype(np.int32),
        )

    @classmethod
    def of(
        cls,
        products: Products,
        shape: tuple[int, int],
        known: "Pattern | None",
        seed: int,
        most: float = np.inf,
    ) -> "Pattern":
        """Search for the pattern with at `most` so many products, and add the entries of
        `known`."""
        rows, columns = (
            _nonzeros(products, shape, seed, most) if shape[0] else np.zeros((2, 0), int)
        )
        if known is not None:
            rows, columns = np.append(rows, known.rows), np.append(columns, known.columns)
        return cls(rows, columns, shape)

    @classmethod
    def exactly(
        cls,
        products: Products,
        shape: tuple[int, int],
        x: np.ndarray,
        guess: "Pattern | None",
    ) -> "Pattern":
        """The pattern that a search would find. The search is skipped if `guess` is exactly that
        pattern."""
        if guess is not None:
            matrix, fits = guess.filled(products, x)
            if fits and matrix.data.all():
                return guess
        return cls.of(products, shape, None, 0)

    def filled(self, products: Products, x: np.ndarray) -> tuple[Any, bool]:
        """The matrix, and whether it accounts for products that it was not read from.

        Each product must match to the rounding error of its own row's terms. One is along a vector
        of the size of x, so that a missing entry is noticed even if its variable is large and its
        derivative small.
        """
        checks = np.stack([self._check, self._check * np.where(x == 0, 1, np.abs(x))])
        found = products.push(np.vstack([self._directions, checks]))
        data, dense = found.take(self._places), self._in_dense
        if self._dense.size:
            rows = _rows(products, self._dense, self.shape)
            data[dense] = rows[np.searchsorted(self._dense, self.rows[dense]), self.columns[dense]]
        matrix = scipy.sparse.csr_array((data, *self._indices), self.shape)

        def fits(check: np.ndarray, product: np.ndarray) -> bool:
            sizes = np.bincount(self.rows, np.abs(data) * check[self.columns], self.shape[0])
            # A row may be a small difference of terms that are as large as those of an average row.
            usual = (sizes > 0) * sizes.sum() / max(len(sizes), 1)
            allowed = eps(data) ** 0.6 * sizes + roundoff(data) * usual
            # A NaN passes the check, so that the solve reports it as `nonfinite`.
            return not np.any(np.abs(matrix @ check - product) > allowed)

        return matrix, all(map(fits, checks, found[-2:]))


def by_colours(
    products: Products, x: np.ndarray, rows: int, most: float, memo: dict[Any, Any], name: str
) -> Any:
    """The matrix, or None if the search for its pattern takes more than `most` products. `memo`
    keeps the pattern under `name`."""
    if name in memo:
        matrix, fits = memo[name].filled(products, x)
        if fits and matrix.data.all():
            return matrix
    try:
        pattern = memo[name] = Pattern.of(products, (rows, len(x)), None, 0, most)
    except NotSparse:
        return None
    matrix, fits = pattern.filled(products, x)
    return matrix if fits else None
