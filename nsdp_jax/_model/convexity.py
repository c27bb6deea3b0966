"""Proving from its traced operations that a quadratic function is convex, whatever its data.

The rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006). Affine terms,
squares of affine terms, and v' Q v for a constant PSD matrix Q are convex. So are their sums with
weights that are known to be nonnegative. Any other operation proves nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from .._numerics.arrays import roundoff

# Each entry of these operations' result is a sum of entries of the operands, or zero.
_ADDING = frozenset((
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "real", "reduce_sum", "reshape", "rev", "slice", "squeeze", "stack", "transpose",
))  # fmt: skip
# These operations are linear in x if only their first operand depends on x.
_LINEAR = frozenset(("conj", "dynamic_slice", "gather", "imag", "pad", "split", "tile", "unstack"))
_NONNEGATIVE = frozenset(("abs", "exp", "sqrt", "square"))


# The kinds of matrix Q in a product Q v: a multiple of I, a diagonal matrix, or any other.
_SCALAR, _DIAGONAL, _FULL = range(3)


class _Term(NamedTuple):
    """What tracing has proved about one intermediate array."""

    name: Any  # an identifier. Terms with equal names are equal arrays
    degree: int  # the polynomial degree in x; 3 if it is unknown
    sign: int = 0  # the sign of a constant, or of the curvature of a quadratic; 0 if it is unknown
    value: Any = None  # the value of a constant, if it is not traced
    # For an affine term that is Q v with a PSD Q: the name of v, and the kind of Q.
    image: tuple[Any, int] | None = None


def _constant(value: Any, name: Any) -> _Term:
    if (
        isinstance(value, jax.core.Tracer)
        or getattr(value, "dtype", np.dtype(float)).kind not in "fiub"
    ):
        return _Term(name, 0)
    value = np.asarray(value, float)
    return _Term(name, 0, 1 if (value >= 0).all() else -int((value <= 0).all()), value)


def _sum(terms: Sequence[_Term]) -> tuple[int, int]:
    degree = max(term.degree for term in terms)
    signs = {term.sign for term in terms if term.degree == degree}
    return degree, signs.pop() if len(signs) == 1 else 0


def _is_semidefinite(matrix: Any) -> bool:
    if (
        matrix is None
        or matrix.ndim != 2
        or matrix.shape != matrix.T.shape
        or not np.isfinite(matrix).all()
    ):
        return False
    values = np.linalg.eigvalsh(matrix + matrix.T)
    return bool(values[0] >= -roundoff(values) * values[-1])


def _image(equation: Any, constant: _Term, term: _Term, shapes: Any) -> tuple[Any, int] | None:
    """`_Term.image` of a constant times an affine term. `shapes` are those of the two, in that
    order."""
    base, kind = term.image or (term.name, _SCALAR)
    if equation.primitive.name == "mul":
        own, definite = _DIAGONAL if shapes[0] else _SCALAR, constant.sign > 0
    else:
        one_axis = len(shapes[1]) == len(equation.params["dimension_numbers"][0][0]) == 1
        own, definite = _FULL, one_axis and _is_semidefinite(constant.value)
    commute = _SCALAR in (kind, own) or kind == own == _DIAGONAL
    kept_shape = equation.outvars[0].aval.shape == shapes[1]
    return (base, max(kind, own)) if definite and commute and kept_shape else None


def _product(equation: Any, a: _Term, b: _Term) -> tuple[Any, ...]:
    """The degree, sign, value and image of `mul` or `dot_general`."""
    shapes = [v.aval.shape for v in equation.invars]
    if a.degree == b.degree == 1:
        inner = equation.outvars[0].aval.shape == () and len(shapes[0]) == 1
        most = _DIAGONAL if equation.primitive.name == "mul" else _FULL if inner else -1
        images = ((p.image or (p.name, _SCALAR), q.name) for p, q in ((a, b), (b, a)))
        paired = a.name == b.name and most >= 0
        return 2, int(
            paired or any(base == other and kind <= most for (base, kind), other in images)
        )
    if (a.degree, b.degree) == (0, 1):
        return 1, 0, None, _image(equation, a, b, shapes)
    if (a.degree, b.degree) == (1, 0):
        return 1, 0, None, _image(equation, b, a, shapes[::-1])
    return a.degree + b.degree, a.sign * b.sign * (0 in (a.degree, b.degree))


def _result(equation: Any, terms: list[_Term]) -> tuple[Any, ...]:
    name, first = equation.primitive.name, terms[0] if terms else _Term(None, 0)
    if any(
        v.aval.dtype.kind != "f"
        for v in (*equation.invars[:1], *equation.outvars)
        if hasattr(v.aval.dtype, "kind")
    ):
        return (0 if not any(t.degree for t in terms) else 3,)
    if name in _ADDING:
        return _sum(terms)
    if name in ("neg", "sub"):
        return _sum([*terms[:-1], terms[-1]._replace(sign=-terms[-1].sign)])
    if name in ("mul", "dot_general"):
        return _product(equation, *terms)
    if name == "div" and not terms[1].degree:
        return first.degree, first.sign * terms[1].sign
    if (name == "square" or equation.params.get("y") == 2) and first.degree <= 1:
        return 2 * first.degree, 1
    if name in _LINEAR and first.degree == 1 and not any(t.degree for t in terms[1:]):
        return (1,)
    return (3,) if any(t.degree for t in terms) else (0, int(name in _NONNEGATIVE))


def _walk(closed: Any, given: list[_Term], names: dict[Any, int]) -> list[_Term]:
    number = lambda key: names.setdefault(key, len(names))
    jaxpr = closed.jaxpr
    known = {
        v: _constant(c, number(v)) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)
    }
    known.update(zip(jaxpr.invars, given, strict=True))
    literal = lambda value: _constant(value, number(np.asarray(value).tobytes()))
    read = lambda v: literal(v.val) if isinstance(v, Literal) else known[v]
    for equation in jaxpr.eqns:
        terms = list(map(read, equation.invars))
        # `within_bounds` counts as the identity, which it is for every iterate inside its bounds.
        if equation.params.get("name") == "within_bounds":
            found = [_Term(number(equation.outvars[0]), terms[0].degree)]
        elif equation.primitive.name == "jit":
            found = _walk(equation.params["jaxpr"], terms, names)
        else:
            key = equation.primitive, *equation.params.items(), *(t.name for t in terms)
            facts = _result(equation, terms)
            found = [_Term(number((key, i)), *facts) for i in range(len(equation.outvars))]
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def is_convex_quadratic(function: Callable[[Any], Any], x: Any) -> bool:
    (term,) = _walk(jax.make_jaxpr(function)(x), [_Term("x", 1)], {})
    return term.degree < 2 or (term.degree == 2 and term.sign > 0)
