"""What the solver asks of a symmetric cone (Faraut and Koranyi, 1994).

Every element has `order` eigenvalues, and lies in the cone if none is negative. It can be read as a
symmetric matrix of that order, whose entries off the diagonal may be vectors, and the docstrings
use that notation. Elements are stored so that the sum of x * z over their entries is tr(XZ).

A *stack* is an array of elements, with the shape (count, *cone.shape). A *spectrum* has the shape
(count, order). A *basis* U stands for the elements u_i u_i', and is a *frame* if U is orthogonal.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Protocol

from jax import Array

from .._numerics.arrays import outer
from .._numerics.backend import xp
from .complementarity import Complementarity, NesterovTodd


class Rotation(Protocol):
    """A linear map dG -> U' dG V. Weights C on its entries give the form sum(C o (U' dG V)^2)."""

    def rotate(self, change: Array) -> Array:
        """U' dG V. The change dG may have leading axes."""

    def rotate_rows(self, rows: Array) -> Array:
        """`rotate` for an array with the axes (count, rows, *shape), by a few large products."""

    def restore(self, rotated: Array) -> Array:
        """The adjoint of `rotate`, up to a skew part."""

    def responder(self, weights: Array) -> Any:
        """A function dG -> restore(weights * rotate(dG)), for use in a long loop."""

    def entry_weights(self, weights: Array) -> Array:
        """An approximation to the diagonal of the quadratic form, as a weight for each entry of
        dG."""

    def expansion(self, weights: Array) -> tuple[Array, Array, Array]:
        """The form as diag(d) + sum_k c_k v_k v_k': d, the rows v, and c. See `update_rank`."""


class Pairing(Rotation, Protocol):
    """The rotation between the frames P and Q of a slack and its multiplier."""

    @property
    def overlap(self) -> Array:
        """P'Q, with the shape (count, order, order)."""

    def weights(self, pairs: Array) -> Array:
        """Weights for the rotated entries, from one for each pair of eigenvalues."""

    def to_left(self, rotated: Array) -> Array:
        """P' dG P, from P' dG Q."""

    def to_right(self, rotated: Array) -> Array:
        """The symmetric part of Q' P R: the element in the frame Q, for a rotated R."""

    def from_left_diagonal(self, spectrum: Array) -> Array:
        """diag(spectrum) P'Q: the rotated form of the element with that spectrum in the frame P."""

    def triple(self, right: Array, rotated: Array, spectrum: Array) -> Array:
        """The rotated sym(A B C), for A in the frame Q, B rotated, and C diagonal in P."""


class Scaling(Rotation, Protocol):
    """Nesterov and Todd's (1997) R, with R' S R = R^-1 Z R^-T diagonal: dS -> R' dS R."""

    @property
    def spectrum(self) -> Array:
        """The diagonal lambda of R' S R."""

    @property
    def inverse(self) -> Rotation:
        """dZ -> R^-1 dZ R^-T."""


@dataclasses.dataclass(frozen=True)
class Cone(abc.ABC):
    order: int
    shape: tuple[int, ...]  # of one element, as it is stored

    # <x, x> of a stored element, over that of the user's array. Multipliers are divided by it.
    metric: ClassVar[int] = 1
    # How many times a stored element repeats each eigenvalue of the user's array.
    copies: ClassVar[int] = 1
    # The rank r, if every quadratic form of this cone is a diagonal plus at most r outer products.
    # If it is None, each form must be tr(dG L dG R) on square matrices, and the Schur complement is
    # built from pairs of sparse entries.
    update_rank: ClassVar[int | None] = None
    # The name of the least eigenvalue in a printed `Solution`.
    margin: ClassVar[str] = "eigenvalue"

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """How many independent real numbers an element holds."""

    @property
    @abc.abstractmethod
    def rotation_cost(self) -> int:
        """Floating-point operations to rotate one element."""

    @property
    @abc.abstractmethod
    def given_size(self) -> int:
        """How many entries of the user's array make one element."""

    @abc.abstractmethod
    def pack(self, leaf: Array) -> Array:
        """The user's array as a stack."""

    @abc.abstractmethod
    def unpack(self, stack: Array) -> Array:
        """The inverse of `pack`, up to the shape."""

    @abc.abstractmethod
    def diagonal(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def from_diagonal(self, spectrum: Array) -> Array: ...

    @abc.abstractmethod
    def spread(self, pairs: Array) -> Array:
        """An array shaped as a stack, from a symmetric one with the shape (count, order, order)."""

    @abc.abstractmethod
    def magnitudes(self, x: Array) -> Array:
        """The size of each entry, with the shape (count, order, order)."""

    @abc.abstractmethod
    def eigh(self, x: Array) -> tuple[Array, Array]:
        """The ascending eigenvalues, and their frame."""

    @abc.abstractmethod
    def standard_frame(self, spectrum: Array) -> Array:
        """The frame in which diagonal elements are diagonal, for a stack with this shape of
        spectrum."""

    @abc.abstractmethod
    def compose(self, basis: Array, spectrum: Array) -> Array:
        """U diag(spectrum) U'."""

    @abc.abstractmethod
    def coordinates(self, basis: Array, x: Array) -> Array:
        """The diagonal of U' X U."""

    def diagonal_coordinates(self, basis: Array, spectrum: Array) -> Array:
        """The diagonal of U' diag(spectrum) U."""
        return self.coordinates(basis, self.from_diagonal(spectrum))

    @abc.abstractmethod
    def turned(self, frame: Array, inner: Array) -> Array:
        """The matrix product of two orthogonal frames."""

    @abc.abstractmethod
    def scaled_basis(self, congruence: Array, basis: Array) -> Array:
        """diag(congruence) U."""

    @abc.abstractmethod
    def jordan(self, x: Array, z: Array) -> Array:
        """(XZ + ZX) / 2."""

    @abc.abstractmethod
    def pairing(self, left: Array, right: Array, frames: Any = None) -> Pairing:
        """The map dG -> (T P)' dG (T Q). Without the `frames` P and Q, it is only a `Rotation`."""

    @abc.abstractmethod
    def nesterov_todd(self, s: Array, z: Array) -> Scaling: ...

    @abc.abstractmethod
    def quartic(self, x: Array) -> Array:
        """The paper's tr([X]_+^4) / 4, summed, with two derivatives in JAX."""

    @abc.abstractmethod
    def eigenvalues(self, x: Array) -> Array:
        """The eigenvalues, with a first derivative in JAX."""

    @property
    def rotated_size(self) -> int:
        """How many numbers a `Pairing` rotates one element into. A `Scaling` may give fewer."""
        return math.prod(self.shape)

    @property
    def is_large(self) -> bool:
        """Whether the cone is large enough for a `responder` to exploit a low rank. Its bases are
        then square matrices."""
        return False

    def complementarity(
        self, s: Array, z: Array, invertible: bool, careful: Array | bool
    ) -> Complementarity:
        """The linearisation of s o z = mu e. If `invertible`, its rotation is a `Scaling`.
        `careful` asks for a slower form with less rounding error."""
        return NesterovTodd(self, self.nesterov_todd(s, z))

    def identity(self, like: Array) -> Array:
        return self.from_diagonal(xp.ones_like(self.diagonal(like)))

    def column(self, flags: Any) -> Any:
        """Values of the shape (count, 1), reshaped so that they multiply a stack."""
        return flags.reshape(-1, *[1] * len(self.shape))

    def scaling(self, spectrum: Array) -> Array:
        """What to multiply X by, entry by entry, for diag(spectrum) X diag(spectrum)."""
        return self.spread(outer(spectrum))

    def is_interior(self, x: Array) -> Array:
        """Whether every element is positive definite."""
        return xp.all(self.eigh(x)[0][..., 0] > 0)

    def least_eigenvalues(self, x: Array) -> Array:
        return self.eigh(x)[0][..., 0]

    def symmetric(self, x: Array) -> Array:
        """The projection of a stored array onto the cone's space: for matrices, (X + X') / 2."""
        return x

    def independent(self, x: Array) -> Array:
        """x with zeros in the entries that repeat others: for matrices, the lower triangle."""
        return x
