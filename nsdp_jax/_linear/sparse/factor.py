"""Symmetric matrices U + A' diag(w) A on one sparse pattern, and their LDL' factors by QDLDL.

A holds the rows that would fill the matrix, such as a budget's. They are factorised as further
rows, [[U, A'], [A, -1 / w]]. A weight w may be negative.
"""

from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._numerics.linalg import rounding_on_diagonal
from .patterns import WIDE, NotSparse

# The most floating-point operations for one sparse factor; and the measured ratio of the operations
# per second in a dense Cholesky factor to those in QDLDL.
_MOST_FLOPS, _DENSE_SPEED = 4e10, 20


def _analysed(upper: Any) -> tuple[Any, float]:
    """QDLDL's solver for the pattern, and the operations that a factor takes."""
    size = upper.shape[0]
    dominant = scipy.sparse.csc_matrix(upper + scipy.sparse.eye_array(size) * 4.0 * size)
    solver = qdldl.Solver(dominant, upper=True)
    return solver, float(np.sum(np.diff(solver.factors()[0].indptr).astype(float) ** 2))


def _refuse_much_fill(upper: Any, budget: float) -> None:
    """Raise `NotSparse` if a factor would cost more than `budget`. QDLDL reports a factor's cost
    only after computing it. So unless the bandwidth bounds the cost, leading submatrices of growing
    size are factorised first."""
    whole = (upper + upper.T).tocsr()
    light = np.flatnonzero(np.diff(whole.indptr) <= 10 * WIDE)
    order = light[reverse_cuthill_mckee(whole[light][:, light], True)] if light.size else light
    whole = whole[order][:, order].tocsr()
    if not order.size:
        raise NotSparse
    band = np.arange(len(order)) - np.minimum.reduceat(whole.indices, whole.indptr[:-1])
    sizes = (
        np.geomspace(len(order) / 8, len(order), 6)[:-1] if band @ (1.0 * band) > 3 * budget else ()
    )
    for size in map(int, sizes):
        if _analysed(scipy.sparse.triu(whole[:size, :size]))[1] > budget:
            raise NotSparse


class SymbolicFactor:
    """The pattern of the upper triangle, from `rows` <= `columns`, with `extra` further rows.

    `coupled` are the places of A's entries among those, in the order of its data.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, size: int, extra: int, coupled: Any
    ) -> None:
        self.size, self._order = size, size + extra
        whole = np.arange(self._order)
        self._keys = np.unique(np.append(columns, whole) * self._order + np.append(rows, whole))
        columns, rows = np.divmod(self._keys, self._order)
        self._indices = (
            rows.astype(np.int32),
            np.searchsorted(columns, np.arange(self._order + 1)).astype(np.int32),
        )
        self.count, self.diagonal = len(rows), self.places(whole, whole)
        self.coupling, self.coupled_rows = self.places(*coupled), coupled[1] - size
        upper, budget = self.upper(np.ones(self.count)), min(_MOST_FLOPS, size**3 / _DENSE_SPEED)
        _refuse_much_fill(upper, budget)
        if (flops := _analysed(upper)[1]) > budget:
            raise NotSparse(flops)
        self.terms = 1 + (flops / size) ** 0.5  # about the number of products summed in one pivot

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, columns * self._order + rows)

    def upper(self, data: np.ndarray) -> Any:
        return scipy.sparse.csc_matrix((data, *self._indices), (self._order,) * 2)


class Workspace:
    """The numeric LDL' factor of one solve. It holds the factor of one matrix at a time."""

    def __init__(self, symbolic: SymbolicFactor) -> None:
        self.symbolic, self._held = symbolic, None
        self._solver = _analysed(symbolic.upper(np.ones(symbolic.count)))[0]

    def holding(self, upper: Any) -> Any:
        if self._held is not upper:
            self._held = upper
            self._solver.update(upper, upper=True)
        return self._solver


class SparseMatrix:
    """U + A' diag(w) A, with U's upper triangle in `data`, A in `rows` and w in `weights`."""

    def __init__(self, workspace: Workspace, data: Any, rows: Any, weights: Any) -> None:
        self.workspace, self.data, self.rows, self.weights = workspace, data, rows, weights
        self._symbolic = workspace.symbolic
        self._own = data[self._symbolic.diagonal[: self._symbolic.size]]
        self._halves: Any = None

    def diagonal(self) -> Any:
        terms = self.weights[self._symbolic.coupled_rows] * self.rows.data**2
        return self._own + np.bincount(self.rows.indices, terms, len(self._own))

    def rounding(self) -> Any:
        return rounding_on_diagonal(self.diagonal(), self._symbolic.terms)

    def __matmul__(self, v: np.ndarray) -> np.ndarray:
        if self._halves is None:
            self._halves = (upper := self._symbolic.upper(self.data)), upper.T
        padded = np.append(v, 0 * self.weights)
        both = (self._halves[0] @ padded + self._halves[1] @ padded)[: len(v)] - self._own * v
        return both + (self.weights * (self.rows @ v)) @ self.rows if self.weights.size else both

    def plus(self, factor: Any, other: "SparseMatrix") -> "SparseMatrix":
        """self + factor * other, for two matrices with the same A."""
        return SparseMatrix(
            self.workspace,
            self.data + factor * other.data,
            self.rows,
            self.weights + factor * other.weights,
        )

    def times(self, factor: Any) -> "SparseMatrix":
        return SparseMatrix(self.workspace, factor * self.data, self.rows, factor * self.weights)

    def padded(self, diagonal: Any) -> "SparseMatrix":
        data = self.data.copy()
        data[self._symbolic.diagonal[: self._symbolic.size]] = self._own + diagonal
        return SparseMatrix(self.workspace, data, self.rows, self.weights)

    def augmented(self) -> Any:
        """The upper triangle of [[U, A'], [A, -1 / w]], with the rows of A scaled so that |w| =
        1."""
        symbolic, data = self._symbolic, self.data.copy()
        if self.weights.size:
            entries = np.sqrt(np.abs(self.weights))[symbolic.coupled_rows] * self.rows.data
            data = data + np.bincount(symbolic.coupling, entries, len(data))
            data[symbolic.diagonal[symbolic.size :]] = np.where(self.weights < 0, 1, -1)
        return symbolic.upper(data)


class LdlFactor:
    """An LDL' factor of the augmented matrix. By Sylvester's law of inertia, U + A' diag(w) A is
    positive definite if and only if there is exactly one negative pivot for each w >= 0."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._matrix, self._upper = matrix, matrix.augmented()
        pivots = matrix.workspace.holding(self._upper).factors()[1]
        # The pivots are checked, since QDLDL stops at a zero pivot and leaves the later ones as
        # they were.
        counted = np.sum(pivots < 0) == np.sum(matrix.weights >= 0) and np.all(np.abs(pivots) > 0)
        self.is_positive_definite = np.bool_(counted and np.isfinite(pivots).all())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve for a vector, or for each row of a matrix."""
        if right.ndim > 1:
            return np.array(list(map(self.solve, right)))
        matrix, solver = self._matrix, self._matrix.workspace.holding(self._upper)
        once = lambda r: solver.solve(np.append(r, 0 * matrix.weights))[: len(r)]
        found = once(right)
        # One step of iterative refinement, since there is no pivoting and U may be nearly singular.
        return found + once(right - matrix @ found) if matrix.weights.size else found


class SparsePencil(NamedTuple):
    """The matrices H + shift M of a trust-region subproblem, in sparse form."""

    hessian: SparseMatrix
    metric: SparseMatrix

    @property
    def rounding(self) -> np.ndarray:
        return self.hessian.rounding()

    @property
    def diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.hessian.diagonal(), self.metric.diagonal()

    def hessian_product(self, v: np.ndarray) -> np.ndarray:
        return self.hessian @ v

    def metric_product(self, v: np.ndarray) -> np.ndarray:
        return self.metric @ v

    def padded(self, of_hessian: np.ndarray, of_metric: np.ndarray) -> "SparsePencil":
        return SparsePencil(self.hessian.padded(of_hessian), self.metric.padded(of_metric))

    def factorise(self, shift: float) -> LdlFactor:
        return LdlFactor(self.hessian.plus(shift, self.metric))

    def no_factor(self) -> "NoFactor":
        return NoFactor()


class NoFactor:
    """Stands in for a factor if no shift gave one, as when an entry is NaN. Its solutions are
    NaN."""

    def solve(self, right: np.ndarray) -> np.ndarray:
        return np.nan * right
