"""Convex atoms as cones: each rule gives an expression whose least feasible value is the atom's.

For a concave atom it is the greatest. The forms are those of Ben-Tal and Nemirovski (2001),
sections 3.3 and 4.2. A rule takes a `Statement`, the atom, and the values of its operands.
"""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._atoms import (
    VALUES,
    adjoint,
    dense,
    exponent,
    hermitian_part,
    is_power_of_two,
    name_of,
    reduced_last,
)
from ._statement import Statement, raised

# As in CVXPY, an exponent is taken as a fraction with at most this denominator.
_DENOMINATOR = 1024


def _above(to: Statement, atom: Any, *values: Any) -> Array:
    """A new variable, in the shape that the atom's own rule gives."""
    return to.above(lambda: VALUES[name_of(atom)](atom, *values))


def _modulus_at_most(to: Statement, x: Array, t: Array) -> None:
    if jnp.iscomplexobj(x):
        to.norm(x[..., None], t)
    else:
        to.ineq(jnp.stack([t - x, t + x]))


def _modulus(to: Statement, x: Array) -> Array:
    t = to.above(lambda: jnp.abs(x))
    _modulus_at_most(to, x, t)
    return t


def _greatest_modulus(to: Statement, atom: Any, x: Array) -> Array:
    t = _above(to, atom, x)
    _modulus_at_most(to, reduced_last(atom, x), t[..., None])
    return t


def _below_mean(to: Statement, t: Array, a: Array, b: Array, weight: Fraction) -> None:
    """t <= a^weight b^(1 - weight), for nonnegative a and b, by a tree of means of two terms.

    With weight = i / n, that is t^N <= a^i b^(n - i) t^(N - n), for a power of two N >= n.
    """
    i, n = weight.numerator, weight.denominator
    terms = jnp.broadcast_arrays(a, b, t)

    @functools.cache
    def halves(counts: tuple[int, ...]) -> tuple[Array, Array]:
        ends = np.minimum(np.cumsum(counts), sum(counts) // 2)
        first = np.diff(ends, prepend=0)
        return mean(tuple(first)), mean(tuple(counts - first))

    def mean(counts: tuple[int, ...]) -> Array:
        if max(counts) == sum(counts):
            return terms[int(np.argmax(counts))]
        left, right = halves(counts)
        u = to.variable(lambda: 0.9 * jnp.sqrt(jnp.abs(left * right)))
        to.rotated_norm(u[..., None], left, right)
        return u

    to.rotated_norm(terms[2][..., None], *halves((i, n - i, 2 ** (n - 1).bit_length() - n)))


def _fraction(value: float) -> Fraction:
    return Fraction(value).limit_denominator(_DENOMINATOR)


def _power(to: Statement, atom: Any, x: Array) -> Array:
    p, one = float(atom.p.value), jnp.ones(())
    if 0 < p < 1:
        t = -to.above(lambda: -(x**p))
        _below_mean(to, t, x, one, _fraction(p))
        return t
    t = _above(to, atom, x)
    if p > 1:
        _below_mean(to, x, t, one, _fraction(1 / p))
    else:
        _below_mean(to, one, x, t, _fraction(p / (p - 1)))
    return t


def _norm(to: Statement, atom: Any, x: Array) -> Array:
    """For p other than 2, |x_i| <= r_i^(1/p) t^(1 - 1/p), with the sum of the r_i at most t."""
    p, t, x = float(atom.p), _above(to, atom, x), reduced_last(atom, x)
    if p == 2:
        to.norm(x, t)
        return t
    sizes = _modulus(to, x)
    r = to.variable(lambda: sizes**p * t[..., None] ** (1 - p))
    _below_mean(to, sizes, r, t[..., None], _fraction(1 / p))
    to.ineq(t - r.sum(-1))
    return t


def _squares_over(to: Statement, u: Array, y: Any) -> Array:
    """The epigraph of |u|^2 / y, along the last axis."""
    t = to.above(lambda: jnp.sum(jnp.abs(u) ** 2, -1) / y)
    to.rotated_norm(u, t, y)
    return t


def _quadratic_form(to: Statement, atom: Any, x: Array, _: Any) -> Array:
    sign = 1 if atom.is_atom_convex() else -1
    P = atom.args[1].value
    values, vectors = np.linalg.eigh(
        sign * np.atleast_2d(P.toarray() if hasattr(P, "toarray") else P)
    )
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 0].conj().T
    return sign * _squares_over(to, root @ dense(x).ravel(), 1.0)


def _huber(to: Statement, x: Array, t: Any, M: Array, as_cone: bool) -> Array:
    """The least n^2 / t + 2 M |x - n| over n."""
    n = to.variable(lambda: jnp.clip(x, -M * t, M * t))
    return (_squares_over(to, n[..., None], t) if as_cone else n**2) + 2 * M * _modulus(to, x - n)


def _greatest(to: Statement, x: Array) -> Array:
    t = to.above(lambda: jnp.max(x, -1))
    to.ineq(t[..., None] - x)
    return t


def _stacked(parts: tuple[Array, ...]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*parts), -1)


def _running_maximum(to: Statement, atom: Any, x: Array) -> Array:
    t = _above(to, atom, x)
    to.ineq(t - x.reshape(t.shape))
    to.ineq(jnp.diff(t, axis=atom.axis or 0))
    return t


def _sum_of_largest(to: Statement, atom: Any, x: Array) -> Array:
    """The least k q + sum max(x_i - q, 0) over q."""
    x = reduced_last(atom, x)
    if atom.k >= x.shape[-1]:
        return x.sum(-1)
    q = to.variable(lambda: jnp.mean(x, -1))
    return atom.k * q + _greatest(to, _stacked((x - q[..., None], jnp.zeros(())))).sum(-1)


def _dot_sorted(to: Statement, _: Any, x: Array, w: Array) -> Array:
    """The epigraph by the dual of the assignment problem. The first weight's dual variable is fixed
    at 0."""
    counts = np.array([1] * w.size + [x.size - w.size] * (x.size > w.size))
    w = jnp.pad(w.ravel(), (0, len(counts) - w.size))
    duals = jnp.pad(to.variable(lambda: jnp.zeros(len(w) - 1)), (1, 0))
    return _greatest(to, x.reshape(-1, 1) * w - duals).sum() + counts @ duals


def _identity(A: Array, t: Any = 1.0) -> Array:
    return jnp.asarray(t)[..., None, None] * np.eye(A.shape[-1], dtype=A.dtype)


def _greatest_eigenvalue(to: Statement, atom: Any, A: Array) -> Array:
    t = _above(to, atom, A)
    to.psd(_identity(A, t) - A)
    return t


def _sum_of_eigenvalues(to: Statement, atom: Any, A: Array) -> Array:
    trace = lambda M: jnp.trace(M, axis1=-2, axis2=-1).real
    if atom.k >= A.shape[-1]:
        return trace(A)
    q = to.variable(lambda: jnp.linalg.eigvalsh(A)[..., -1])
    Z = to.variable(lambda: _identity(A, raised(q) - q), symmetric=True)
    to.psd(Z)
    to.psd(Z + _identity(A, q) - A)
    return atom.k * q + trace(Z)


def _greatest_singular_value(to: Statement, atom: Any, A: Array) -> Array:
    t, A = _above(to, atom, A), jnp.atleast_2d(A)
    to.psd(jnp.block([[_identity(A.T, t), A], [adjoint(A), _identity(A, t)]]))
    return t


def _nuclear_norm(to: Statement, _: Any, A: Array) -> Array:
    A = jnp.atleast_2d(A)
    start = lambda like: lambda: _identity(like, raised(jnp.linalg.norm(A)))
    U, V = to.variable(start(A.T), symmetric=True), to.variable(start(A), symmetric=True)
    to.psd(jnp.block([[U, A], [adjoint(A), V]]))
    return (jnp.trace(U) + jnp.trace(V)).real / 2


def _matrix_fraction(to: Statement, atom: Any, X: Array, P: Array) -> Array:
    X = X.reshape(len(P), -1).astype(jnp.result_type(X, P))
    value = lambda: raised(jnp.abs(VALUES["matrixfrac"](atom, X, P)))
    T = to.variable(lambda: _identity(X, value()), symmetric=True)
    to.psd(jnp.block([[P, X], [adjoint(X), T]]))
    return jnp.trace(T).real


def _condition_number(to: Statement, atom: Any, A: Array) -> Array:
    """The least t for which I <= s A <= t I holds for some s."""
    t, s = _above(to, atom, A), to.above(lambda: 1 / jnp.abs(jnp.linalg.eigvalsh(A)[0]))
    to.ineq(s)
    to.psd(jnp.stack([s * A - _identity(A), _identity(A, t) - s * A]))
    return t


def _generalised_eigenvalue(to: Statement, atom: Any, A: Array, B: Array) -> Array:
    t = _above(to, atom, A, B)
    to.psd(t * B - A)
    return t


EPIGRAPHS: dict[str, Callable[..., Array]] = {
    "abs": lambda to, _, x: _modulus(to, x),
    "norm1": lambda to, atom, x: _modulus(to, reduced_last(atom, x)).sum(-1),
    "norminf": _greatest_modulus,
    "pnorm": _norm,
    "max": lambda to, atom, x: _greatest(to, reduced_last(atom, x)),
    "min": lambda to, atom, x: -_greatest(to, -reduced_last(atom, x)),
    "maximum": lambda to, _, *parts: _greatest(to, _stacked(parts)),
    "minimum": lambda to, _, *parts: -_greatest(to, -_stacked(parts)),
    "cummax": _running_maximum,
    "sumlargest": _sum_of_largest,
    "dotsort": _dot_sorted,
    "huber": lambda to, _, x, M: _huber(to, x, 1.0, M, False),
    "huber as cones": lambda to, _, x, M: _huber(to, x, 1.0, M, True),
    "huberperspective": lambda to, _, x, t, M: _huber(to, x, t, M, True),
    "lambdamax": _greatest_eigenvalue,
    "lambdasumlargest": _sum_of_eigenvalues,
    "sigmamax": _greatest_singular_value,
    "normnuc": _nuclear_norm,
    "matrixfrac": _matrix_fraction,
    "trinv": lambda to, atom, X: _matrix_fraction(to, atom, _identity(X), hermitian_part(X)),
    "conditionnumber": _condition_number,
    "genlambdamax": _generalised_eigenvalue,
    "quadoverlin": lambda to, atom, x, y: _squares_over(to, reduced_last(atom, x), y.reshape(())),
    "quadform": _quadratic_form,
    "power": _power,
}


def is_quadratic(atom: Any) -> bool:
    """Whether it is a polynomial of degree 2 in its first argument."""
    name = name_of(atom)
    if name in ("quadoverlin", "quadform"):
        return bool(atom.args[1].is_constant())
    return name == "power" and exponent(atom) == 2


def is_smooth(atom: Any) -> bool:
    """Whether the atom has no kink. It is then stated with cones only if that makes the whole model
    a cone program."""
    return is_quadratic(atom) or name_of(atom) == "power"


def side_of(atom: Any) -> int:
    """1 if its rule gives an upper bound, -1 if a lower bound, and 0 if it has no rule."""
    name = name_of(atom)
    if name == "power":
        p = exponent(atom)
        if p is None or p in (0, 1):
            return 0
        weight = p if 0 < p < 1 else 1 / p if p > 1 else p / (p - 1)
        exact = abs(_fraction(weight) - weight) < 1e-12 or is_power_of_two(p)
        return exact * (-1 if 0 < p < 1 else 1)
    if name == "quadform":
        fixed = atom.args[1].is_constant() and not atom.args[1].parameters()
        return 0 if not fixed else 1 if atom.is_atom_convex() else -int(atom.is_atom_concave())
    if name == "pnorm":
        return int(atom.p > 1)
    return -1 if name in ("min", "minimum") else int(name in EPIGRAPHS)
