"""The Schur complement tr(F_i L F_j R), for the derivatives F_i of G: what its forms share.

As in Fujisawa, Kojima and Nakata (1997), there are two formulas. The row of a *light* variable,
which has few entries, is summed over the pairs of nonzero entries that share a block. The row of a
*heavy* variable comes from a product with the whole constraint.
"""

from typing import Any

from jax import Array

from .._model.costs import chunk_size
from .._model.curvature import QuadraticForm
from .._model.program import Pull, Push
from .._model.structure import Structure
from .._numerics.arrays import diagonal, eps, materialised
from .._numerics.backend import xp
from .._numerics.control import map_in_chunks
from .._numerics.krylov import Operator

# A row of the Schur complement is computed again, by a product with the whole constraint, if
# cancellation may have cost it this fraction of its digits.
_DIGITS = 0.5


def heavy_rows(push: Push, pull: Pull, form: QuadraticForm) -> Operator:
    """The map from unit vectors to those rows of the Schur complement. It works in the eigenbases,
    since the products of a dense F_i with L and R cancel badly."""
    matrices = form._replace(weights=form.weights._replace(eq=0 * form.weights.eq))
    return lambda directions: pull(matrices.respond(push(directions)))


def by_products(structure: Structure, rows: Operator, like: Array) -> Array:
    """The whole Schur complement, from one product with the constraints for each variable."""
    matrix = map_in_chunks(rows, xp.eye(like.size, dtype=like.dtype), chunk_size(structure))
    # If XLA fused the transpose into each use, it would read the matrix by columns several times.
    return materialised((matrix + matrix.T) / 2)


def term_sizes(places: Any, left: Array, right: Array) -> Array:
    """For entries at (block, i, j), factors t. With b_u the sum of t |entry| over variable u's, the
    terms of the matrix's entry (u, v) add up to at most b_u b_v in size.

    That holds since no entry of a PSD matrix exceeds the geometric mean of two on its diagonal.
    """
    L, R = (xp.sqrt(xp.abs(diagonal(M))) for M in (left, right))
    block, i, j = places
    return L[block, i] * R[block, j] + L[block, j] * R[block, i]


def may_have_cancelled(matrix: Array, squared_sizes: Array) -> Array:
    """The rows of the Schur complement that may have lost digits by cancellation, and so must be
    found again by products."""
    return ~(eps(matrix) ** _DIGITS * squared_sizes <= diagonal(matrix))
