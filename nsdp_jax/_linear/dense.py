"""The Newton system as a dense matrix, and the form that builds it from the whole Jacobian."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from .._model.cones import Cones
from .._model.curvature import QuadraticForm, gram, row_products
from .._model.oracle import Evaluation, Oracle
from .._numerics.arrays import combine, diagonal, eps, sum_of_squares, with_diagonal_added
from .._numerics.backend import xp
from .._numerics.linalg import (
    cholesky,
    is_positive_definite,
    rounding_of_entries,
    rounding_on_diagonal,
    solve_with_transpose,
    triangular_factor,
)
from .._numerics.pencil import CholeskyFactor, DensePencil
from .kkt import Condensed, Factorisation, Factors


def _factor(matrix: Array, shift: Any, rounding: Array) -> CholeskyFactor:
    shift = shift + rounding * rounding_on_diagonal(diagonal(matrix))
    return CholeskyFactor(cholesky(with_diagonal_added(matrix, shift)))


@dataclasses.dataclass(frozen=True)
class DenseSystem(Condensed):
    cones: Callable[[], Array]  # J' C J
    root: Callable[[], Array] | None = None  # the rows of C^(1/2) J, if they are at hand

    def _sum(self, cones: Array) -> Array:
        matrix, rows = self.hessian + cones, self.equations
        return matrix + (rows * self.form.weights.eq) @ rows.T if rows.size else matrix

    def pencil(self, weight: Array) -> DensePencil:
        return DensePencil(self._sum(cones := self.cones()), weight * cones)

    def _factor(self, shift: Array, rounding: Array) -> CholeskyFactor:
        """The Cholesky factor of K = H + J' C J + A' diag(a) A."""
        if self.root is None:
            return _factor(self._sum(self.cones()), shift, rounding)
        rows = xp.concatenate([self.root(), (self.equations * self.form.weights.eq**0.5).T])
        shift = shift + rounding * eps(shift) ** 1.5 * sum_of_squares(rows)
        return CholeskyFactor(
            triangular_factor(xp.concatenate([rows, _factor(self.hessian, shift, rounding).upper]))
        )

    def factorise(self, shift: Array, rounding: Array) -> Factorisation:
        """The range-space method (Nocedal and Wright, 2006, section 16.2): a factor of K,
        and one of A K^-1 A'."""
        first, rows = self._factor(shift, rounding), self.equations
        if not rows.size:
            return Factorisation(first.is_positive_definite, lambda r, e: (first.solve(r), e))
        half = solve_with_transpose(first.upper, rows)
        # An equation that no variable enters has a zero row, so its diagonal entry is made
        # positive.
        second = _factor(
            half.T @ half, ~xp.any(rows != 0, 0) * eps(shift) / self.form.weights.eq, rounding
        )

        def solve(r: Array, e: Array) -> tuple[Array, Array]:
            dx = first.solve(r + rows @ (self.form.weights.eq * e))
            dy = second.solve(e - dx @ rows)
            return dx + first.solve(rows @ dy), dy

        return Factorisation(first.is_positive_definite & second.is_positive_definite, solve)


@dataclasses.dataclass(frozen=True)
class DenseHessian:
    """The base class of the forms that hold the Hessian of L as a dense matrix."""

    oracle: Oracle

    def hessian(self, at: Evaluation, multipliers: Cones) -> Array:
        return self.oracle.hessian(at, multipliers)

    def is_semidefinite(self, at: Evaluation, hessian: Array) -> Array:
        return is_positive_definite(hessian + xp.diag(rounding_of_entries(diagonal(hessian))))


def gram_of_cones(rows: Cones, weights: Cones) -> Array:
    return gram(rows._replace(eq=rows.eq[:, :0]), weights._replace(eq=weights.eq[:0]))


class WholeJacobian(DenseHessian):
    """The form that rotates every variable's derivative, and gets J' C J from one matrix
    product."""

    def build(
        self, at: Evaluation, hessian: Array, form: QuadraticForm, factors: Factors
    ) -> DenseSystem:
        rows = form.rotate_rows(self.oracle.jacobian(at))
        push = lambda d: rows.map(lambda r: combine(d, r))
        pull = lambda rotated: row_products(rows, rotated.map(lambda r: r[None]))[:, 0]
        weighted = lambda: rows.each(
            lambda _, r, w: (r * w**0.5).reshape(len(r), -1).T, form.weights.stacks
        )
        root = lambda: xp.concatenate(weighted())
        return DenseSystem(
            form, hessian, rows.eq, push, pull, lambda: gram_of_cones(rows, form.weights), root
        )
