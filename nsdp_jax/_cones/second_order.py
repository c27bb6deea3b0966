"""Second-order cones: rows (t, u) with |u| <= t. Each operation's time is linear in u's length.

The eigenvalues are t - |u| and t + |u| (Alizadeh and Goldfarb, 2003). A row is stored as

    (a, b, w) = (t - u_1, t + u_1, sqrt(2) u_2, sqrt(2) u_3, ...),

which behaves as the matrix [[a, w' / sqrt(2)], [w / sqrt(2), b]]. A frame is the direction p of u.
A basis is stored as (s_1, s_2, p), and is diag(s) times that frame.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._numerics.arrays import matmul, tiny
from .._numerics.backend import xp
from .._numerics.linalg import eigh
from .base import Cone, Rotation
from .nonnegative import Nonnegative

_ROOT_2 = math.sqrt(2)


def _dot(a: Array, b: Array) -> Array:
    return xp.sum(a * b, -1, keepdims=True)


def _stored(t: Array, u: Array) -> Array:
    return xp.concatenate([t - u[..., :1], t + u[..., :1], _ROOT_2 * u[..., 1:]], -1)


def _given(x: Array) -> tuple[Array, Array]:
    a, b = x[..., :1], x[..., 1:2]
    return (a + b) / 2, xp.concatenate([(b - a) / 2, x[..., 2:] / _ROOT_2], -1)


def _scaled(s: Array, x: Array) -> Array:
    """diag(s) X diag(s)."""
    return xp.concatenate([s * s * x[..., :2], s[..., :1] * s[..., 1:] * x[..., 2:]], -1)


def _reflected(p: Array, x: Array) -> Array:
    """X in the frame p, and back: the Householder reflection of u that swaps p and e_1."""
    (t, u), sign = _given(x), xp.where(p[..., :1] < 0, -1, 1).astype(p.dtype)
    v = xp.concatenate([p[..., :1] + sign, p[..., 1:]], -1)
    return _stored(t, sign * (v * (_dot(v, u) / (1 + sign * p[..., :1])) - u))


def _spectral(x: Array) -> tuple[Array, Array]:
    """The eigenvalues, and the direction p of u. The one of smaller size is computed as the
    determinant over the other, which avoids cancellation in t - |u|."""
    t, u = _given(x)
    radius = xp.sqrt(_dot(u, u))
    far = t + xp.where(t < 0, -radius, radius)
    near = (x[..., :1] * x[..., 1:2] - _dot(x[..., 2:], x[..., 2:]) / 2) / xp.where(
        far == 0, 1, far
    )
    first = xp.eye(1, u.shape[-1], dtype=u.dtype)
    p = xp.where(radius > tiny(u), u / xp.maximum(radius, tiny(u)), first)
    return xp.concatenate([xp.minimum(near, far), xp.maximum(near, far)], -1), p


def _jordan(x: Array, z: Array) -> Array:
    both = _dot(x[..., 2:], z[..., 2:]) / 2
    mean = lambda e: (e[..., :1] + e[..., 1:2]) / 2
    return xp.concatenate(
        [x[..., :2] * z[..., :2] + both, mean(x) * z[..., 2:] + mean(z) * x[..., 2:]], -1
    )


def _idempotent(p: Array) -> Array:
    """The Jordan idempotent (1, p) / 2, which belongs to the eigenvalue t + |u|."""
    return _stored(0.5 + 0 * p[..., :1], p / 2)


class _LowRank(Rotation):
    """The methods of a `Rotation` that follow from `rotate`, `restore` and `expansion`."""

    def rotate_rows(self, rows: Array) -> Array:
        return self.rotate(rows.swapaxes(0, 1)).swapaxes(0, 1)

    def responder(self, weights: Array) -> Callable[[Array], Array]:
        return lambda change: self.restore(weights * self.rotate(change))

    def entry_weights(self, weights: Array) -> Array:
        entries, vectors, factors = self.expansion(weights)
        return xp.abs(entries + xp.sum(factors[..., None] * vectors**2, 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _TwoFrames(_LowRank):
    """A `Pairing`. P and Q differ by a rotation in one plane, where w has the direction `normal`.

    A rotated element holds the 2 x 2 matrix P' dG Q of that plane, and then the rest of w.
    """

    scale: Array
    right: Array  # the direction of Q
    normal: Array
    overlap: Array

    def _from_right(self, x: Array) -> Array:
        along = _dot(x[..., 2:], self.normal)
        plane = xp.concatenate([x[..., :1], along / _ROOT_2, along / _ROOT_2, x[..., 1:2]], -1)
        plane = matmul(self.overlap, plane.reshape(*x.shape[:-1], 2, 2))
        return xp.concatenate(
            [plane.reshape(*x.shape[:-1], 4), x[..., 2:] - along * self.normal], -1
        )

    def _element(self, plane: Array, rotated: Array) -> Array:
        rest, across = rotated[..., 4:], (plane[..., 0, 1:] + plane[..., 1, :1]) / _ROOT_2
        rest = rest + (across - _dot(rest, self.normal)) * self.normal
        return xp.concatenate([plane[..., 0, :1], plane[..., 1, 1:], rest], -1)

    def _plane(self, rotated: Array) -> Array:
        return rotated[..., :4].reshape(*rotated.shape[:-1], 2, 2)

    def rotate(self, change: Array) -> Array:
        return self._from_right(_reflected(self.right, _scaled(self.scale, change)))

    def restore(self, rotated: Array) -> Array:
        return _scaled(self.scale, _reflected(self.right, self.to_right(rotated)))

    def expansion(self, weights: Array) -> tuple[Array, Array, Array]:
        """The form as a diagonal plus three outer products. On all but those three dimensions it is
        a multiple of the identity."""
        rest, units = weights[:, 4:5], xp.eye(2, dtype=weights.dtype)[:, None] + 0 * self.scale
        plane = [xp.concatenate([unit, 0 * self.normal], -1) for unit in units]
        plane.append(xp.concatenate([0 * self.scale, self.normal], -1))
        rows = self._from_right(xp.stack(plane)).swapaxes(0, 1)
        factors, turn = eigh(matmul(rows * (weights - rest)[:, None], rows.mT))
        vectors = _scaled(self.scale, _reflected(self.right, xp.stack(plane))).swapaxes(0, 1)
        return rest * _scaled(self.scale, 1 + 0 * plane[0]) ** 2, matmul(turn.mT, vectors), factors

    def weights(self, pairs: Array) -> Array:
        rest = xp.sum(pairs * self.overlap[..., ::-1] ** 2, (-2, -1))[:, None] / 2
        return xp.concatenate([pairs.reshape(-1, 4), rest + 0 * self.normal], -1)

    def to_left(self, rotated: Array) -> Array:
        return self._element(matmul(self._plane(rotated), self.overlap.mT), rotated)

    def to_right(self, rotated: Array) -> Array:
        return self._element(matmul(self.overlap.mT, self._plane(rotated)), rotated)

    def from_left_diagonal(self, spectrum: Array) -> Array:
        plane = (spectrum[..., None] * self.overlap).reshape(-1, 4)
        return xp.concatenate([plane, 0 * self.normal], -1)

    def triple(self, right: Array, rotated: Array, spectrum: Array) -> Array:
        a, b, c = right, self.to_right(rotated), self.to_right(self.from_left_diagonal(spectrum))
        terms = _jordan(a, _jordan(b, c)) + _jordan(c, _jordan(b, a)) - _jordan(b, _jordan(a, c))
        return self._from_right(terms)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Automorphism(_LowRank):
    """The `Scaling` of a second-order cone: a rotation into the frame p and a scaling by diag(s),
    followed by the same with q and r."""

    p: Array
    s: Array
    q: Array
    r: Array
    spectrum: Array

    @property
    def inverse(self) -> "_Automorphism":
        return dataclasses.replace(self, s=1 / self.s, r=1 / self.r)

    def rotate(self, change: Array) -> Array:
        return _scaled(self.r, _reflected(self.q, _scaled(self.s, _reflected(self.p, change))))

    def restore(self, rotated: Array) -> Array:
        return _reflected(self.p, _scaled(self.s, _reflected(self.q, _scaled(self.r, rotated))))

    def expansion(self, weights: Array) -> tuple[Array, Array, Array]:
        """For unit weights. If w = R R' has the eigenvalues a and b, the form has a^2 and b^2 along
        their idempotents, and a b elsewhere. So it stays definite while the terms are added in any
        order.
        """
        det = xp.prod(self.s * self.r, -1, keepdims=True) ** 2
        identity = xp.concatenate([1 + 0 * self.s, 0 * self.p[:, 1:]], -1)
        spectrum, p = _spectral(self.restore(identity))
        vectors = xp.stack([_idempotent(p), _idempotent(-p), 0 * identity], 1)
        large = spectrum[:, 1:] ** 2
        return (
            det + 0 * identity,
            vectors,
            xp.concatenate([large - det, det * (det / large - 1), 0 * det], -1),
        )


@dataclasses.dataclass(frozen=True)
class SecondOrder(Cone):
    """The cone |u| <= t. A row of two entries is stored with a third entry that is 0."""

    length: int  # the number of entries in the user's row (t, u)
    metric: ClassVar[int] = 2
    update_rank: ClassVar[int | None] = 3
    margin: ClassVar[str] = "t - |u|"

    @property
    def dimension(self) -> int:
        return self.length

    @property
    def rotation_cost(self) -> int:
        return 40 * self.length

    @property
    def given_size(self) -> int:
        return self.length

    @property
    def rotated_size(self) -> int:
        return self.shape[0] + 2

    def pack(self, leaf: Array) -> Array:
        rows = leaf.reshape(-1, self.length)
        rows = rows if self.length > 2 else xp.pad(rows, ((0, 0), (0, 1)))
        return _stored(rows[:, :1], rows[:, 1:])

    def unpack(self, stack: Array) -> Array:
        return xp.concatenate(_given(stack), -1)[:, : self.length]

    def diagonal(self, x: Array) -> Array:
        return x[..., :2]

    def from_diagonal(self, spectrum: Array) -> Array:
        zeros = xp.zeros((*spectrum.shape[:-1], self.shape[0] - 2), spectrum.dtype)
        return xp.concatenate([spectrum, zeros], -1)

    def spread(self, pairs: Array) -> Array:
        rest = xp.broadcast_to(pairs[:, 0, 1:], (len(pairs), self.shape[0] - 2))
        return xp.concatenate([pairs[:, 0, :1], pairs[:, 1, 1:], rest], -1)

    def magnitudes(self, x: Array) -> Array:
        across = xp.sqrt(_dot(x[:, 2:], x[:, 2:]) / 2)
        return xp.abs(xp.concatenate([x[:, :1], across, across, x[:, 1:2]], -1)).reshape(-1, 2, 2)

    def eigh(self, x: Array) -> tuple[Array, Array]:
        spectrum, p = _spectral(x)
        return spectrum, xp.concatenate([xp.ones_like(spectrum), p], -1)

    def least_eigenvalues(self, x: Array) -> Array:
        t, u = _given(x)
        return (t - xp.sqrt(_dot(u, u)))[..., 0]

    def standard_frame(self, spectrum: Array) -> Array:
        return self.eigh(self.from_diagonal(xp.zeros_like(spectrum)))[1]

    def compose(self, basis: Array, spectrum: Array) -> Array:
        low, high, p = spectrum[:, :1], spectrum[:, 1:], basis[:, 2:]
        return _scaled(basis[:, :2], low * _idempotent(-p) + high * _idempotent(p))

    def coordinates(self, basis: Array, x: Array) -> Array:
        x, p = _scaled(basis[:, :2], x), basis[:, 2:]
        return xp.concatenate([_dot(_idempotent(-p), x), _dot(_idempotent(p), x)], -1)

    def turned(self, frame: Array, inner: Array) -> Array:
        return self.eigh(_reflected(frame[:, 2:], _idempotent(inner[:, 2:])))[1]

    def scaled_basis(self, congruence: Array, basis: Array) -> Array:
        return xp.concatenate([congruence * basis[:, :2], basis[:, 2:]], -1)

    def jordan(self, x: Array, z: Array) -> Array:
        return _jordan(x, z)

    def pairing(self, left: Array, right: Array, frames: Any = None) -> _TwoFrames:
        """The `Pairing` of the frames P and Q. In the frame Q, the greater idempotent of P is
        (sin^2, cos^2, sqrt(2) sin cos normal)."""
        e = _reflected(right[:, 2:], _idempotent(left[:, 2:]))
        length = xp.sqrt(_dot(e[:, 2:], e[:, 2:]))
        greater = xp.sqrt(xp.maximum(e[:, :1], e[:, 1:2]))
        sides = xp.concatenate([length / _ROOT_2 / greater, greater], -1)
        sine, cosine = xp.split(xp.where(e[:, :1] < e[:, 1:2], sides, sides[:, ::-1]), 2, -1)
        overlap = xp.concatenate([cosine, -sine, sine, cosine], -1).reshape(-1, 2, 2)
        normal = xp.where(length > tiny(e), e[:, 2:] / xp.maximum(length, tiny(e)), 0)
        return _TwoFrames(left[:, :2], right[:, 2:], normal, overlap)

    def nesterov_todd(self, s: Array, z: Array) -> _Automorphism:
        """Nesterov and Todd's scaling. It is found in the frame of S, where the eigenvalues of
        S^(1/2) Z S^(1/2) are lambda^2."""
        slacks, p = _spectral(s)
        squares, q = _spectral(_scaled(xp.sqrt(slacks), _reflected(p, z)))
        return _Automorphism(p, slacks**-0.5, q, squares**0.25, xp.sqrt(squares))

    def quartic(self, x: Array) -> Array:
        """The paper's penalty on the two eigenvalues. Where both are positive the sum is a
        polynomial, so it is smooth at u = 0 too."""
        t, u = _given(x)
        square = _dot(u, u)
        straddling = square > t * t
        one = (t + jnp.sqrt(jnp.where(straddling, square, 1))) ** 4
        both = 2 * t**4 + 12 * t * t * square + 2 * square**2
        return jnp.sum(jnp.where(straddling, one, jnp.where(t <= 0, 0, both))) / 4

    def eigenvalues(self, x: Array) -> Array:
        t, u = _given(x)
        square = _dot(u, u)
        radius = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
        return jnp.concatenate([t - radius, t + radius], -1)


def cone_of(name: str, leaf: Any) -> Cone:
    if leaf.ndim < 1 or not leaf.shape[-1] or jnp.iscomplexobj(leaf):
        raise ValueError(
            f"{name} must be real, with (t, u) along its last axis, but is {leaf.dtype} with shape "
            f"{leaf.shape}. `norm_at_most(u, t)` builds such an array."
        )
    length = leaf.shape[-1]
    return Nonnegative() if length == 1 else SecondOrder(2, (max(length, 3),), length)


def norm_at_most(u: ArrayLike, t: ArrayLike) -> Array:
    """The array that `soc` returns for |u| <= t, with the norm taken along u's last axis.

    Leading axes are a stack of cones, and t is broadcast against them. A complex u gives its real
    parts and then its imaginary parts.

    ```python
    disc = nsdp.Problem(lambda x, _: x.sum(), soc=lambda x, _: nsdp.norm_at_most(x, 2**0.5))
    assert jnp.allclose(nsdp.solve(disc, jnp.zeros(2)).x, -1, atol=1e-3)
    ```
    """
    u, t = jnp.atleast_1d(jnp.asarray(u)), jnp.asarray(t)
    if jnp.iscomplexobj(t):
        raise ValueError("In `norm_at_most(u, t)`, t must be real. Take `.real` of it.")
    try:
        leading = jnp.broadcast_shapes(u.shape[:-1], t.shape)
    except ValueError as error:
        raise ValueError(
            f"In `norm_at_most(u, t)`, t has shape {t.shape}, which does not broadcast against "
            f"{u.shape[:-1]}, the shape of u without its last axis."
        ) from error
    parts = t[..., None], *((u.real, u.imag) if jnp.iscomplexobj(u) else (u,))
    return jnp.concatenate([jnp.broadcast_to(a, (*leading, a.shape[-1])) for a in parts], -1)
