"""The form for `Symmetric` variables X that are their own cones. It eliminates them.

Let u be the other variables, and B = [B_X, B_u] the Jacobian of the other constraints. H is zero in
X, so X's block of the matrix is its cone's scaling D, whose inverse is known. That leaves

    [ B_X D^-1 B_X' + W^-1    B_u  ] [ dm ]
    [ B_u'                   -H_uu ] [ du ]

with W the scaling of the other cones, and W^-1 = 0 for equations. Its first block is the Schur
complement of an SDP in standard form. The rotations must be a `Scaling`'s, with unit weights.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from .._model.cones import Cones, Layout
from .._model.curvature import QuadraticForm
from .._model.oracle import Evaluation, Oracle
from .._model.program import Program, Traced
from .._model.structure import Structure
from .._numerics.arrays import diagonal, eps, outer, piece
from .._numerics.backend import xp
from .._numerics.control import map_in_chunks, repeat_times
from .._numerics.linalg import lu_solver, rounding_on_diagonal
from .dense import DenseHessian
from .kkt import Factorisation, Factors
from .schur import SchurComplement, derivatives


class _Parts:
    """The eliminated stacks, and the entries of the other constraints as one vector."""

    def __init__(self, structure: Structure) -> None:
        self.own = [group.own for group in structure.layout.groups]
        self.others, self._structure = [True, *(not own for own in self.own)], structure
        shapes = list(itertools.compress(structure.shapes.arrays, self.others))
        self._sizes = [int(np.prod(array.shape)) for array in shapes]
        self.size = sum(self._sizes)

    def vector(self, cones: Cones) -> Array:
        leading, arrays = cones.eq.shape[:-1], itertools.compress(cones.arrays, self.others)
        parts = (a.reshape(*leading, size) for a, size in zip(arrays, self._sizes, strict=True))
        return xp.concatenate([part for part in parts if part.size], -1)

    def cones(self, vector: Array, own: Any = None) -> Cones:
        """The inverse of `vector`. The eliminated stacks are `own`, or zeros."""
        leading, shapes = vector.shape[:-1], self._structure.shapes
        starts = zip(itertools.accumulate(self._sizes, initial=0), self._sizes, strict=False)
        given, arrays = iter(own or ()), []
        for array, other in zip(shapes.arrays, self.others, strict=True):
            shape = (*leading, *array.shape)
            if other:
                arrays.append(piece(vector, *next(starts), -1).reshape(shape))
            else:
                arrays.append(xp.zeros(shape, vector.dtype) if own is None else next(given))
        return shapes.like(arrays[0], arrays[1:])


def _transposed(program: Program) -> Program:
    """The program whose variables are dm, and whose constraints are B_X' dm as matrices."""
    whole, traced = program.structure, program.traced
    chosen = [bool(spec.group and spec.group.own) for spec in whole.layout.specs]

    def arrays(dm: Array, data: Any) -> list[Array]:
        own = Program(traced, (None, data))
        origin = xp.zeros(whole.size, dm.dtype)
        push, pull = own.linearise(origin)
        return list(itertools.compress(whole.layout.arrays(push(pull(parts.cones(dm)))), chosen))

    def make() -> Traced:
        layout = Layout(None, tuple(itertools.compress(whole.layout.specs, chosen)))
        no = (False,) * sum(chosen)
        structure = Structure(layout, (parts.size,), True, True, no, no, True, True, True)
        return Traced(lambda dm, _: xp.zeros((), dm.dtype), arrays, structure)

    parts = _Parts(whole)
    return Program(traced.remembered("transposed", make), program.data)


class Eliminated(DenseHessian):
    def __init__(self, oracle: Oracle, at: Evaluation) -> None:
        super().__init__(oracle)
        structure = oracle.structure
        self.parts, self.kept = _Parts(structure), np.flatnonzero(~structure.eliminated_variables)
        transposed = Oracle(oracle.functions.derived(_transposed))
        self.origin = transposed.at(xp.zeros(self.parts.size, at.x.dtype))
        self.schur = SchurComplement(transposed, self.origin)
        self.coupling = xp.zeros((self.parts.size, 0), at.x.dtype)  # B_u
        if self.kept.size:
            self.coupling = derivatives(oracle, at, self.parts.vector, self.kept).T

    def spread(self, du: Array) -> Array:
        """A change in the kept variables u as a change in all variables, with zeros for X."""
        eliminated = self.oracle.structure.eliminated_variables
        padded = xp.concatenate([xp.zeros((*du.shape[:-1], 1), du.dtype), du], -1)
        return padded[..., np.cumsum(~eliminated) * ~eliminated]

    def hessian(self, at: Evaluation, multipliers: Cones) -> Array:
        """H_uu, the Hessian in the variables that are kept."""
        identity = xp.eye(len(self.kept), dtype=at.x.dtype)
        product = self.oracle.hessian_product(at)
        if self.oracle.structure.linear or not self.kept.size:
            return 0 * identity
        return map_in_chunks(lambda du: product(self.spread(du))[:, self.kept], identity, 16)

    def build(
        self, at: Evaluation, hessian: Array, form: QuadraticForm, factors: Factors
    ) -> "_EliminatedSystem":
        return _EliminatedSystem(self, at, hessian, form)


@dataclasses.dataclass(frozen=True)
class _EliminatedSystem:
    kkt: Eliminated
    at: Evaluation
    hessian: Array
    form: QuadraticForm

    @functools.cached_property
    def _inverse(self) -> QuadraticForm:
        return self.form._replace(rotations=tuple(r.inverse for r in self.form.rotations))

    def _own(self, items: Any) -> tuple[Any, ...]:
        return tuple(itertools.compress(items, self.kkt.parts.own))

    def _of_others(self, function: Any, vector: Array) -> Array:
        """`function(rotation, stack)` on the other cones, with the equations' part unchanged."""
        cones, parts = self.kkt.parts.cones(vector), self.kkt.parts
        stacks = zip(self._inverse.rotations, cones.stacks, parts.own, strict=True)
        return parts.vector(
            cones.like(cones.eq, (s if own else function(r, s) for r, s, own in stacks))
        )

    def _matrix(self) -> Array:
        """B_X D^-1 B_X' + W^-1."""
        kkt, kinds = self.kkt, self.kkt.origin.values.kinds
        rotations, ones = self._own(self._inverse.rotations), self._own(self.form.weights.stacks)
        weights = kkt.origin.values.like(
            kkt.origin.values.eq, (w / cone.metric**2 for cone, w in zip(kinds, ones, strict=True))
        )
        sides = tuple(
            r.restore(c.identity(w)) / c.metric
            for c, r, w in zip(kinds, rotations, ones, strict=True)
        )
        matrix = kkt.schur.of_cones(
            kkt.origin, QuadraticForm(weights, rotations), lambda: (sides, sides)
        )
        in_cones = xp.diag((xp.arange(len(matrix)) >= self.at.values.eq.size).astype(matrix.dtype))
        respond = lambda rows: self._of_others(lambda r, s: r.restore(r.rotate(s)), rows)
        return matrix + map_in_chunks(respond, in_cones, 1 + 2**22 // kkt.oracle.structure.entries)

    def _solver(self, matrix: Array, shift: Array, rounding: Array) -> Callable[[Array], Array]:
        """Both diagonal blocks become singular near a solution, so the factor needs pivoting.

        They are PSD by construction, so the inertia needs no test.
        """
        coupling, weights = self.kkt.coupling, self.form.weights.eq
        whole = xp.block([[matrix, coupling], [coupling.T, -self.hessian]])
        # An equation that no variable enters has a zero row, so its diagonal entry is made
        # positive.
        least = xp.concatenate(
            [eps(matrix) / weights, xp.zeros(len(matrix) - len(weights), matrix.dtype), -shift]
        )
        own = diagonal(whole)
        whole = whole + xp.diag(least + rounding * xp.sign(own) * rounding_on_diagonal(own))
        scale = repeat_times(
            3, lambda s: xp.sqrt(s / xp.max(xp.abs(whole) * s, 1)), xp.ones_like(own)
        )
        solve = lu_solver(whole * outer(scale))
        return lambda right: scale * solve(scale * right)

    def factorise(self, shift: Array, rounding: Array) -> Factorisation:
        kkt, parts, (push, pull) = self.kkt, self.kkt.parts, self.kkt.oracle.linearise(self.at)
        solver = self._solver(self._matrix(), shift[kkt.kept], rounding)
        kinds, inverses = self._own(self.form.weights.kinds), self._own(self._inverse.rotations)
        none = xp.zeros(parts.size, shift.dtype)

        def inverse_scaling(r: Array) -> Array:
            """D^-1 r_X, with zeros for u."""
            stacks = zip(kinds, inverses, self._own(push(r).stacks), strict=True)
            return pull(
                parts.cones(
                    none, [w.restore(w.rotate(s)) / cone.metric**2 for cone, w, s in stacks]
                )
            )

        def solve(r: Array, e: Array) -> tuple[Array, Array]:
            unmet = xp.pad(e, (0, parts.size - len(e))) - parts.vector(push(inverse_scaling(r)))
            found = solver(xp.concatenate([unmet, -r[kkt.kept]]))
            dm, du = found[: parts.size], piece(found, parts.size, len(kkt.kept))
            return inverse_scaling(r + pull(parts.cones(dm))) + kkt.spread(du), piece(dm, 0, len(e))

        return Factorisation(xp.array(True), solve)
