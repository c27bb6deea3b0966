"""Positive semidefinite matrices, real and Hermitian.

A Hermitian matrix A + iB is stored as the real [[A, -B], [B, A]], which has the same eigenvalues,
each twice.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.arrays import (
    complex_of,
    diagonal,
    diagonal_matrix,
    eps,
    from_spectrum,
    hermitian_part,
    matmul,
    sparse_matmul,
)
from .._numerics.backend import xp
from .._numerics.control import either, repeat, switch
from .._numerics.linalg import cholesky, eigh, eigvalsh, inverse_of_factor, is_positive_definite
from .._numerics.quartic import quartic
from .base import Cone
from .complementarity import Complementarity

# Below this order of matrix, products that exploit a low rank of the weights are slower than the
# full products.
_LARGE_ORDER = 48
# From this order of matrix the HKM direction is used, since matrix products then take most of a
# conic step's time. Below it Nesterov and Todd's direction is used, which has less rounding error.
_HKM_ORDER = 120
# A step that leaves the cone is cut by this factor, then by its square, and so on.
_CUT = 0.95


def _low_rank_response(basis: Array, weights: Array) -> Callable[[Array], Array]:
    """dG -> U (C o U' dG U) U' up to a skew part, where C is 0 but in its first r rows and columns.

    Those are the active eigenvalues', so the four products need only r columns of U on one side.
    """
    order = basis.shape[-1]

    def with_rank(rank: int) -> Callable[[Array], Array]:
        def respond(change: Array) -> Array:
            active = basis[..., :rank]
            folded = weights[:, :rank] * xp.where(xp.arange(order) < rank, 1, 2)
            rotated = matmul(matmul(active.mT, change), basis)
            return matmul(active, matmul(folded.astype(change.dtype) * rotated, basis.mT))

        return respond

    if order < _LARGE_ORDER:
        return with_rank(order)
    # Shapes are static, so the rank is rounded up to one of a few.
    ranks = [order // 4**2, order // 4, order // 2, order]
    in_use = xp.any(xp.diagonal(weights, axis1=-2, axis2=-1) != 0, axis=0)
    needed = xp.max(xp.where(in_use, 1 + xp.arange(order), 0))
    branch = xp.sum(needed > xp.array(ranks))
    return lambda change: switch(branch, [with_rank(rank) for rank in ranks], change)


class TwoBases(NamedTuple):
    """The rotation dG -> left' dG right of a matrix. With `overlap` it is a `Pairing`, and with
    `spectrum` and `other` a `Scaling`."""

    left: Array
    right: Array
    overlap: Any = None
    spectrum: Any = None
    other: Any = None  # the basis of the inverse scaling

    @property
    def inverse(self) -> "TwoBases":
        return TwoBases(self.other, self.other)

    def rotate(self, change: Array) -> Array:
        return matmul(matmul(self.left.mT, change), self.right)

    def rotate_rows(self, rows: Array) -> Array:
        if rows.shape[-1] == 1:
            return rows * (self.left * self.right)[:, None]
        times = lambda a, t: matmul(a.reshape(len(t), -1, t.shape[-1]), t).reshape(a.shape)
        return times(times(rows, self.left).mT, self.right)

    def restore(self, rotated: Array) -> Array:
        return matmul(matmul(self.left, rotated), self.right.mT)

    def responder(self, weights: Array) -> Callable[[Array], Array]:
        if self.left is self.right:
            return _low_rank_response(self.left, weights)
        return lambda change: self.restore(weights * self.rotate(change))

    def entry_weights(self, weights: Array) -> Array:
        one_side = matmul(matmul(self.left**2, weights), (self.right**2).mT)
        return (one_side + one_side.mT) / (1 + xp.eye(weights.shape[-1], dtype=weights.dtype))

    def expansion(self, weights: Array) -> tuple[Array, Array, Array]:
        """The expansion for matrices of order 1, whose form is diagonal. Larger ones have none."""
        return weights * (self.left * self.right) ** 2, weights[:, :0], weights[:, 0, :0]

    def weights(self, pairs: Array) -> Array:
        return pairs

    def to_left(self, rotated: Array) -> Array:
        return matmul(rotated, self.overlap.mT)

    def to_right(self, rotated: Array) -> Array:
        return hermitian_part(matmul(self.overlap.mT, rotated))

    def from_left_diagonal(self, spectrum: Array) -> Array:
        return spectrum[..., None] * self.overlap

    def triple(self, right: Array, rotated: Array, spectrum: Array) -> Array:
        product = matmul(matmul(right, rotated.mT), self.from_left_diagonal(spectrum))
        return matmul(self.overlap, hermitian_part(product))


@dataclasses.dataclass(frozen=True)
class _Hkm:
    """The direction of Helmberg, Rendl, Vanderbei and Wolkowicz (1996): W dS = sym(S^-1 dS Z).

    It needs no eigenvalues, and under half the products of Nesterov and Todd's.
    """

    s: Array
    z: Array
    root: Array  # U with S^-1 = U U'
    inverse_slack: Array
    careful: Array | bool

    @functools.cached_property
    def rotation(self) -> TwoBases:
        return TwoBases(self.root, cholesky(self.z).mT)

    @property
    def sides(self) -> tuple[Array, Array]:
        return self.inverse_slack, self.z

    def respond(self, ds: Array) -> Array:
        rotation = self.rotation
        factored = lambda: hermitian_part(rotation.restore(rotation.rotate(ds)))
        return either(self.careful, factored, lambda: self.second_order_term(ds, self.z))

    def second_order_term(self, ds: Array, dz: Array) -> Array:
        return hermitian_part(sparse_matmul(self.inverse_slack, ds, dz))

    def longest_steps(self, ds: Array, dz: Array, limits: Array) -> Array:
        """One step length for both s and z, by backtracking until both have Cholesky factors."""
        limit = xp.min(limits)
        for x, dx in (self.z, dz), (self.s, ds):
            first = 1 / xp.maximum(-xp.min(diagonal(dx) / diagonal(x)) / _CUT, 1 / limit)
            outside = lambda s, x=x, dx=dx: (
                ~is_positive_definite(x + s[0] * dx) & (s[0] > eps(x) ** 0.25)
            )
            shorten = lambda search: (search[0] * search[1], xp.maximum(search[1] ** 2, 0.7))
            limit = repeat(outside, shorten, (first, xp.full_like(first, _CUT)))[0]
        return xp.full_like(limits, limit)


@dataclasses.dataclass(frozen=True)
class Semidefinite(Cone):
    @property
    def dimension(self) -> int:
        return self.order * (self.order + 1) // 2

    @property
    def rotation_cost(self) -> int:
        return 4 * self.order**3

    @property
    def given_size(self) -> int:
        return self.order**2

    @property
    def is_large(self) -> bool:
        return self.order >= _LARGE_ORDER

    def pack(self, leaf: Array) -> Array:
        return xp.real(leaf).reshape(-1, *self.shape)

    def unpack(self, stack: Array) -> Array:
        return stack

    def diagonal(self, x: Array) -> Array:
        return diagonal(x)

    def from_diagonal(self, spectrum: Array) -> Array:
        return diagonal_matrix(spectrum)

    def spread(self, pairs: Array) -> Array:
        return pairs

    def magnitudes(self, x: Array) -> Array:
        return xp.abs(x)

    def eigh(self, x: Array) -> tuple[Array, Array]:
        return eigh(x)

    def standard_frame(self, spectrum: Array) -> Array:
        return diagonal_matrix(xp.ones_like(spectrum))

    def compose(self, basis: Array, spectrum: Array) -> Array:
        return from_spectrum(basis, spectrum)

    def coordinates(self, basis: Array, x: Array) -> Array:
        return xp.sum(basis * matmul(x, basis), -2)

    def diagonal_coordinates(self, basis: Array, spectrum: Array) -> Array:
        return xp.sum(basis * basis * spectrum[..., None], -2)

    def turned(self, frame: Array, inner: Array) -> Array:
        return matmul(frame, inner)

    def scaled_basis(self, congruence: Array, basis: Array) -> Array:
        return congruence[..., None] * basis

    def jordan(self, x: Array, z: Array) -> Array:
        return hermitian_part(matmul(x, z))

    def pairing(self, left: Array, right: Array, frames: Any = None) -> TwoBases:
        return TwoBases(left, right, frames and matmul(frames[0].mT, frames[1]))

    def nesterov_todd(self, s: Array, z: Array) -> TwoBases:
        """Nesterov and Todd's scaling R = L V lambda^(-1/2), where Z = L L' and L' S L = V lambda^2
        V'."""
        lower = cholesky(z).mT
        pushed = matmul(s, lower)
        squares, vectors = eigh(matmul(lower.mT, pushed))
        spectrum = xp.sqrt(squares)
        basis = matmul(lower, vectors * spectrum[:, None] ** -0.5)
        return TwoBases(
            basis, basis, None, spectrum, matmul(pushed, vectors * spectrum[:, None] ** -1.5)
        )

    def quartic(self, x: Array) -> Array:
        return quartic(x)

    def eigenvalues(self, x: Array) -> Array:
        return jnp.linalg.eigvalsh(x)

    def is_interior(self, x: Array) -> Array:
        return is_positive_definite(x)

    def least_eigenvalues(self, x: Array) -> Array:
        return eigvalsh(x)[..., 0]

    def complementarity(
        self, s: Array, z: Array, invertible: bool, careful: Array | bool
    ) -> Complementarity:
        if invertible or self.order < _HKM_ORDER:
            return super().complementarity(s, z, invertible, careful)
        root = inverse_of_factor(cholesky(s))
        return _Hkm(s, z, root, matmul(root, root.mT), careful)

    def symmetric(self, x: Array) -> Array:
        return hermitian_part(x)

    def independent(self, x: Array) -> Array:
        return xp.tril(x)


@dataclasses.dataclass(frozen=True)
class Hermitian(Semidefinite):
    metric: ClassVar[int] = 2
    copies: ClassVar[int] = 2

    @property
    def dimension(self) -> int:
        return self.given_size

    @property
    def given_size(self) -> int:
        return (self.order // 2) ** 2

    def pack(self, leaf: Array) -> Array:
        real, imaginary = xp.real(leaf), xp.imag(leaf)
        return xp.block([[real, -imaginary], [imaginary, real]]).reshape(-1, *self.shape)

    def unpack(self, stack: Array) -> Array:
        d = self.order // 2
        real, imaginary = stack[:, :d, :d] + stack[:, d:, d:], stack[:, d:, :d] - stack[:, :d, d:]
        return complex_of(real, imaginary) / 2


def cone_of(name: str, leaf: Any) -> Cone:
    if leaf.ndim < 2 or leaf.shape[-1] != leaf.shape[-2]:
        raise ValueError(
            f"{name} must have shape (..., d, d), but has shape {leaf.shape}. "
            "Scalar conditions go in `ineq`."
        )
    kind, order = (
        (Hermitian, 2 * leaf.shape[-1])
        if jnp.iscomplexobj(leaf)
        else (Semidefinite, leaf.shape[-1])
    )
    return kind(order, (order, order))
