"""The form that builds the dense matrix J' C J, the Schur complement, without the whole Jacobian.

Affine matrices go by the pairs of their sparse entries: see `pairs.py`. A cone whose form is a
diagonal plus a few outer products goes by the rows of its Jacobian: see `rows.py`. Curved
constraints, whose pattern changes, take a product for each variable.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from .._model.cones import Cones
from .._model.costs import chunk_size, dense_is_affordable, gram_cost
from .._model.curvature import QuadraticForm
from .._model.oracle import Evaluation, Oracle
from .._numerics.backend import is_stepped, xp
from .._numerics.control import either, map_in_chunks
from .._numerics.transforms import zeros_like_result
from . import pairs, tiled
from .compressed import Compressed
from .constant import sparse_jacobian
from .dense import DenseHessian, DenseSystem, gram_of_cones
from .kkt import Factors
from .rows import DenseRows, rows_of


def derivatives(oracle: Oracle, at: Evaluation, part: Callable[[Cones], Any], along: Any) -> Any:
    """A `part` of the constraints' derivative along each of some variables, on a leading axis."""
    push, every = oracle.linearise(at)[0], xp.arange(at.x.size)
    change = lambda chosen: part(push((chosen[:, None] == every).astype(at.x.dtype)))
    return map_in_chunks(change, xp.asarray(along), chunk_size(oracle.structure))


def _among(items: Sequence[Any], chosen: Sequence[bool]) -> Any:
    return tuple(itertools.compress(items, chosen))


class SchurComplement(DenseHessian):
    def __init__(self, oracle: Oracle, at: Evaluation) -> None:
        super().__init__(oracle)
        structure = oracle.structure
        if not structure.affine_constraints:
            return
        # A compiled solve has no sparse rows, so it treats scalar inequalities as 1 x 1 matrices.
        self._paired = [
            cone.update_rank is None or (cone.order == 1 and not is_stepped())
            for cone in structure.kinds
        ]
        self._expanded = [not paired for paired in self._paired]
        analyse = self._analyse_stepped if is_stepped() else self._analyse_compiled
        self._pattern, self._equations, self._rows = analyse(at)
        self._jacobian = None  # kept only if the whole Jacobian is cheaper than the pairs
        if self._pattern is not None and dense_is_affordable(structure):
            whole = lambda: _among(oracle.jacobian(at).stacks, self._paired)
            unused = lambda: None if is_stepped() else zeros_like_result(whole)
            self._jacobian = either(self._pattern.cost >= gram_cost(structure), whole, unused)

    def _analyse_stepped(self, at: Evaluation) -> tuple[Any, Any, list[Any]]:
        structure, jacobian = self.oracle.structure, sparse_jacobian(self.oracle, np.asarray(at.x))
        ends = np.cumsum([0, *(math.prod(array.shape) for array in structure.shapes.arrays)])
        equations, *stacks = (jacobian[a:b] for a, b in itertools.pairwise(ends))
        shapes, pattern = _among(structure.shapes.stacks, self._paired), None
        if shapes:
            matrices = [stack.T.tocsr() for stack in _among(stacks, self._paired)]
            pattern = Compressed(structure, matrices, [s.shape for s in shapes])
        return pattern, equations.T.toarray(), list(map(rows_of, _among(stacks, self._expanded)))

    def _analyse_compiled(self, at: Evaluation) -> tuple[Any, Any, list[Any]]:
        push, pattern = self.oracle.linearise(at)[0], None
        if any(self._paired):
            paired = lambda h: _among(push(h).stacks, self._paired)
            pattern = tiled.find_pattern(self.oracle.structure, paired, at.x)
        part = lambda change: (change.eq, _among(change.stacks, self._expanded))
        equations, stacks = derivatives(self.oracle, at, part, np.arange(at.x.size))
        return pattern, equations, [DenseRows(s.reshape(len(s), -1).T) for s in stacks]

    def _of_matrices(self, at: Evaluation, form: QuadraticForm, factors: Factors) -> Array:
        weights, paired = form.weights, self._paired
        alone = weights.like(weights.eq, map(xp.multiply, weights.stacks, paired))
        products = pairs.heavy_rows(*self.oracle.linearise(at), form._replace(weights=alone))
        sides = lambda: (_among(side, paired) for side in factors())
        by_pairs = lambda: self._pattern.schur_complement(products, *sides())

        def whole() -> Array:
            own = QuadraticForm(
                weights.like(weights.eq, _among(weights.stacks, paired)),
                _among(form.rotations, paired),
            )
            rows = own.rotate_rows(weights.like(self._equations, self._jacobian))
            return gram_of_cones(rows, own.weights)

        if self._jacobian is None:
            return by_pairs()
        return either(self._pattern.cost < gram_cost(self.oracle.structure), by_pairs, whole)

    def of_cones(self, at: Evaluation, form: QuadraticForm, factors: Factors) -> Array:
        """J' C J, without the equations' part."""
        structure = self.oracle.structure
        if not structure.affine_constraints:
            products = pairs.heavy_rows(*self.oracle.linearise(at), form)
            return pairs.by_products(structure, products, at.x)
        if self._pattern is None:
            matrix = xp.zeros(2 * at.x.shape, at.x.dtype)
        else:
            matrix = self._of_matrices(at, form, factors)
        stacks = _among(list(zip(form.rotations, form.weights.stacks, strict=True)), self._expanded)
        for rows, (rotation, weights) in zip(self._rows, stacks, strict=True):
            matrix = matrix + rows.gram(*rotation.expansion(weights))
        return matrix

    def build(
        self, at: Evaluation, hessian: Array, form: QuadraticForm, factors: Factors
    ) -> DenseSystem:
        if self.oracle.structure.affine_constraints:
            equations = self._equations
        elif at.values.eq.size:
            equations = derivatives(self.oracle, at, lambda c: c.eq, np.arange(at.x.size))
        else:
            equations = xp.zeros((at.x.size, 0), at.x.dtype)
        push, pull = self.oracle.linearise(at)
        rotated = lambda d: form.rotate(push(d)), lambda c: pull(form.restore(c))
        return DenseSystem(
            form, hessian, equations, *rotated, lambda: self.of_cones(at, form, factors)
        )
