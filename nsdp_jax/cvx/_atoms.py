"""CVXPY's atoms as JAX functions, and their domains.

A rule takes the atom and the values of its `operands`. Its result is reshaped to the atom's shape.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.scipy import special

from .. import spectral

Rule = Callable[..., Any]


def name_of(item: Any) -> str:
    """The name of an atom's or a constraint's class, in a spelling that all versions of CVXPY
    share."""
    name = type(item).__name__.lower().replace("_", "")
    return "wrap" if name.endswith("wrap") else name.removesuffix("approx").removesuffix("atom")


def exponent(atom: Any) -> float | None:
    """The exponent of a power or a norm, or None if it is a parameter."""
    if not hasattr(atom.p, "parameters"):
        return float(atom.p)
    return None if atom.p.parameters() else float(atom.p.value)


def operands(atom: Any) -> list[Any]:
    """An atom's arguments, followed by its other fields that may hold a parameter."""
    name = name_of(atom)
    extra = {"huber": "M", "huberperspective": "M", "gmatmul": "A"}.get(name)
    extra = "p" if name == "power" and exponent(atom) is None else extra
    return [*atom.args, getattr(atom, extra)] if extra else list(atom.args)


def adjoint(a: Array) -> Array:
    return jnp.conj(a.mT)


def hermitian_part(a: Array) -> Array:
    return (a + adjoint(a)) / 2


def squared(x: Array) -> Array:
    """|x|^2, in a form that is seen to be a polynomial."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def reduced_last(atom: Any, x: Array) -> Array:
    """x with the axes that the atom reduces as one last axis, in Fortran's order."""
    axis = getattr(atom, "axis", None)
    axes = range(x.ndim) if axis is None else np.atleast_1d(axis).tolist()
    kept = x.ndim - len(axes)
    moved = jnp.moveaxis(x, list(axes)[::-1], list(range(kept, x.ndim)))
    return moved.reshape(*moved.shape[:kept], math.prod(moved.shape[kept:]))


def _along_axes(function: Callable[..., Array]) -> Rule:
    return lambda atom, x: function(reduced_last(atom, x), axis=-1)


def _cumulative(function: Callable[..., Array]) -> Rule:
    return lambda atom, x: (
        function(x.ravel(), axis=0) if atom.axis is None else function(x, axis=atom.axis % x.ndim)
    )


def _plain(function: Callable[..., Array]) -> Rule:
    return lambda _, *values: function(*values)


def dense(value: Any) -> Any:
    return jnp.asarray(value.toarray()) if scipy.sparse.issparse(value) else value


def _product(a: Any, b: Any) -> Array:
    """`a @ b`. A sparse constant costs a multiplication for each entry that it stores."""
    if 0 in (a.ndim, b.ndim):
        return dense(a) * dense(b)
    if scipy.sparse.issparse(a) and a.ndim == 2 and b.ndim <= 2:
        a, b = a.tocoo(), dense(b)
        terms = a.data.reshape(-1, *[1] * (b.ndim - 1)) * b[a.col]
        return jax.ops.segment_sum(terms, a.row, a.shape[0])
    if scipy.sparse.issparse(b) and b.ndim == 2 and a.ndim <= 2:
        return _product(b.T, a.T).T
    return dense(a) @ dense(b)


def _quadratic_form(_: Any, x: Array, P: Any) -> Array:
    x = dense(x).ravel()
    image = _product(P, x).ravel()
    return jnp.real(jnp.conj(x) @ image) if jnp.iscomplexobj(image) else x @ image


def _power(atom: Any, x: Array, *parameter: Array) -> Array:
    p = exponent(atom)
    return x ** (parameter[0] if p is None else int(p) if p.is_integer() else p)


def _norm(atom: Any, x: Array) -> Array:
    p, x = float(atom.p), reduced_last(atom, x)
    return jnp.sum(squared(x) if p == 2 else jnp.abs(x) ** p, -1) ** (1 / p)


def _huber(x: Array, M: Array) -> Array:
    return jnp.where(jnp.abs(x) <= M, x**2, 2 * M * jnp.abs(x) - M**2)


def _sum_of_last(ascending: Array, k: float) -> Array:
    """The sum of the k greatest values. A fractional k adds that fraction of the next value."""
    return ascending @ np.clip(k - np.arange(ascending.shape[-1])[::-1], 0, 1.0)


def _dot_sorted(_: Any, x: Array, w: Array) -> Array:
    return jnp.sort(x.ravel()) @ jnp.sort(jnp.pad(w.ravel(), (0, x.size - w.size)))


def _geometric_mean(atom: Any, x: Array) -> Array:
    return jnp.exp(jnp.log(weighted_entries(atom, x)) @ np.array(atom.w, float))


def weighted_entries(atom: Any, x: Array) -> Array:
    """The entries of a geometric mean whose weights are not 0."""
    return reduced_last(atom, x)[..., getattr(atom, "_keep", slice(None))]


def _matrix_fraction(_: Any, X: Array, P: Array) -> Array:
    return jnp.vdot(X, jnp.linalg.solve(P, X)).real


def generalised_eigenvalues(A: Array, B: Array) -> Array:
    inverse = jnp.linalg.inv(jnp.linalg.cholesky(B))
    return jnp.linalg.eigvalsh(inverse @ A @ adjoint(inverse))


def _perron_root(X: Array) -> Array:
    """The Perron eigenvalue. JAX's `eig` has only one derivative, so two Newton steps on X v = t v
    follow it, which give three."""
    values, vectors = jnp.linalg.eig(lax.stop_gradient(X))
    t, v = jnp.max(values.real), jnp.abs(vectors[:, jnp.argmax(values.real)])
    for _ in range(2):
        system = jnp.block([[X - t * jnp.eye(len(X)), -v[:, None]], [v[None], jnp.zeros((1, 1))]])
        step = jnp.linalg.solve(system, jnp.append(t * v - X @ v, 0))
        t, v = t + step[-1], v + step[:-1]
    return t


def _x_log_ratio(x: Array, y: Array) -> Array:
    """x log(x / y), which is 0 where x is."""
    return x * jnp.log(jnp.where(x == 0, 1, x) / jnp.where(x == 0, 1, y))


def _upper_triangle(x: Array) -> Array:
    return x[..., *np.triu_indices(x.shape[-1], 1)]


_ELEMENTWISE = "abs", "exp", "log", "log1p", "sin", "cos", "tan", "atan", "atan2", "sinh", "tanh"
_ELEMENTWISE_TOO = "asinh", "atanh", "conj", "real", "imag", "multiply", "kron"
# These rules take a sparse constant as it is. The others get it dense.
TAKE_SPARSE = "mulexpression", "quadform"

VALUES: dict[str, Any] = {
    **{name: _plain(getattr(jnp, name)) for name in _ELEMENTWISE + _ELEMENTWISE_TOO},
    # Affine atoms, and products.
    "addexpression": lambda _, *terms: functools.reduce(operator.add, terms),
    "negexpression": _plain(operator.neg),
    "mulexpression": _plain(_product),
    "divexpression": _plain(operator.truediv),
    "broadcastto": lambda atom, x: jnp.broadcast_to(x, atom.shape),
    "promote": lambda atom, x: jnp.broadcast_to(x.reshape(()), atom.shape),
    "concatenate": lambda atom, *parts: jnp.concatenate(parts, atom.axis),
    "hstack": lambda _, *parts: jnp.hstack(parts),
    "vstack": lambda _, *parts: jnp.vstack(parts),
    "conv": lambda _, a, b: jnp.convolve(a.ravel(), b.ravel()),
    "convolve": lambda _, a, b: jnp.convolve(a.ravel(), b.ravel()),
    "cumsum": _cumulative(jnp.cumsum),
    "diagvec": lambda atom, x: jnp.diag(x.ravel(), atom.k),
    "diagmat": lambda atom, x: jnp.diag(x, atom.k),
    "index": lambda atom, x: x[key_of(atom)],
    "specialindex": lambda atom, x: x[key_of(atom)],
    "reshape": lambda atom, x: x.reshape(atom.shape, order=atom.order),
    "sum": lambda atom, x: jnp.sum(x, atom.axis if x.ndim else None),
    "trace": lambda _, x: jnp.trace(x, axis1=-2, axis2=-1),
    "transpose": lambda atom, x: jnp.transpose(x, atom.axes),
    "uppertri": _plain(_upper_triangle),
    "wrap": lambda _, x: x,
    "oneminuspos": lambda _, x: 1 - x,
    "cumprod": _cumulative(jnp.cumprod),
    "prod": _along_axes(jnp.prod),
    "quadform": _quadratic_form,
    # Atoms that are smooth within their domains.
    "entr": lambda _, x: -_x_log_ratio(x, jnp.ones_like(x)),
    "relentr": _plain(_x_log_ratio),
    "kldiv": lambda _, x, y: _x_log_ratio(x, y) - x + y,
    "logistic": _plain(jax.nn.softplus),
    "normcdf": _plain(special.ndtr),
    "xexp": lambda _, x: x * jnp.exp(x),
    "logsumexp": _along_axes(special.logsumexp),
    "power": _power,
    "geomean": _geometric_mean,
    "gmatmul": lambda _, X, A: jnp.exp(A @ jnp.log(X)),
    "quadoverlin": lambda atom, x, y: jnp.sum(reduced_last(atom, squared(x)), -1) / y.reshape(()),
    "matrixfrac": _matrix_fraction,
    "trinv": lambda _, X: jnp.trace(jnp.linalg.inv(hermitian_part(X))).real,
    "eyeminusinv": lambda _, X: jnp.linalg.inv(jnp.eye(len(X)) - X),
    "logdet": _plain(spectral.logdet),
    "vonneumannentr": _plain(spectral.entropy),
    "quantumrelentr": _plain(spectral.relative_entropy),
    "pfeigenvalue": _plain(_perron_root),
    "distratio": lambda _, x, a, b: jnp.linalg.norm(x - a) / jnp.linalg.norm(x - b),
    # Atoms with kinks. Where one is used convexly, `_epigraphs.py` states it with cones instead.
    "maximum": lambda _, *parts: functools.reduce(jnp.maximum, parts),
    "minimum": lambda _, *parts: functools.reduce(jnp.minimum, parts),
    "max": _along_axes(jnp.max),
    "min": _along_axes(jnp.min),
    "cummax": _cumulative(lax.cummax),
    "norm1": lambda atom, x: jnp.sum(reduced_last(atom, jnp.abs(x)), -1),
    "norminf": lambda atom, x: jnp.max(reduced_last(atom, jnp.abs(x)), -1),
    "pnorm": _norm,
    "huber": _plain(_huber),
    "huberperspective": lambda _, x, t, M: t * _huber(x / t, M),
    "sumlargest": lambda atom, x: _sum_of_last(jnp.sort(reduced_last(atom, x)), atom.k),
    "dotsort": _dot_sorted,
    "lambdamax": lambda _, A: jnp.linalg.eigvalsh(A)[..., -1],
    "lambdasumlargest": lambda atom, A: _sum_of_last(jnp.linalg.eigvalsh(A), atom.k),
    "sigmamax": lambda _, A: jnp.linalg.norm(jnp.atleast_2d(A), 2),
    "normnuc": lambda _, A: jnp.linalg.norm(jnp.atleast_2d(A), "nuc"),
    "conditionnumber": lambda _, A: operator.truediv(*jnp.linalg.eigvalsh(A)[np.array([-1, 0])]),
    "genlambdamax": lambda _, A, B: generalised_eigenvalues(A, B)[-1],
}


def key_of(atom: Any) -> Any:
    """The user's own index, with arrays in place of lists."""
    key = atom._orig_key if name_of(atom) == "index" else atom.key
    as_array = lambda part: np.asarray(part) if isinstance(part, list | range) else part
    return tuple(map(as_array, key)) if isinstance(key, tuple) else as_array(key)


# For each argument that has a domain, a function of it that must be positive.
Domain = dict[int, Callable[[Any], Any]]
POSITIVE, DEFINITE = (lambda x: x), hermitian_part

_DOMAINS: dict[str, Domain] = {
    **{name: {0: POSITIVE} for name in ("log", "entr", "gmatmul", "pfeigenvalue")},
    **{name: {0: DEFINITE} for name in ("logdet", "vonneumannentr", "trinv", "conditionnumber")},
    **{name: {0: POSITIVE, 1: POSITIVE} for name in ("relentr", "kldiv")},
    **{name: {1: POSITIVE} for name in ("quadoverlin", "huberperspective")},
    **{name: {1: DEFINITE} for name in ("matrixfrac", "genlambdamax")},
    "quantumrelentr": {0: DEFINITE, 1: DEFINITE},
    "log1p": {0: lambda x: 1 + x},
    "atanh": {0: lambda x: jnp.stack([1 - x, 1 + x])},
    "tan": {0: lambda x: jnp.stack([np.pi / 2 - x, np.pi / 2 + x])},
    "xexp": {0: POSITIVE},
}
# CVXPY also requires the arguments of these atoms to be Hermitian.
HERMITIAN = {
    "lambdamax": (0,),
    "lambdasumlargest": (0,),
    "conditionnumber": (0,),
    "genlambdamax": (0, 1),
    "matrixfrac": (1,),
}


def is_power_of_two(p: float) -> bool:
    return p >= 1 and math.log2(p).is_integer()


def domain(atom: Any, dcp: bool) -> Domain:
    """The conditions on an atom's arguments. In a DCP model x**3 implies x >= 0, as it does for
    CVXPY. In any other it is the cube."""
    name = name_of(atom)
    if name == "power":
        p = exponent(atom)
        whole = (
            p is not None and p.is_integer() and (p == 0 or (is_power_of_two(p) if dcp else p > 0))
        )
        return {} if whole else {0: POSITIVE}
    if name == "geomean":
        return {0: functools.partial(weighted_entries, atom)}
    return {0: POSITIVE} if name == "pnorm" and atom.p < 1 else _DOMAINS.get(name, {})
