"""Polynomials whose coefficients may be variables, and the statement "p is a sum of squares".

```python
(x,) = polynomial.variables(1)
basis = polynomial.monomials(1, 2)
lower_bound = nsdp.Problem(
    objective=lambda v, _: -v["t"],
    psd=lambda v, _: v["Q"],
    eq=lambda v, _: polynomial.sum_of_squares(x**4 - 2 * x**2 - v["t"], v["Q"], basis),
)
least = nsdp.solve(lower_bound, {"t": 0.0, "Q": nsdp.Symmetric(jnp.eye(3))}).x["t"]  # -1
```
"""

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

__all__ = ["Polynomial", "monomials", "quadratic_form", "sum_of_squares", "variables"]

Exponents = tuple[tuple[int, ...], ...]

# Up to this many entries, like terms are added by a product with a matrix of zeros and ones, which
# compiles faster than a scatter.
_SMALL = 100_000


def _as_tuples(exponents: Any) -> Exponents:
    rows = np.asarray(exponents)
    if rows.ndim != 2 or not rows.size or rows.dtype.kind not in "iu" or (rows < 0).any():
        raise ValueError("`exponents` must hold a row of whole numbers from 0 for each term.")
    return tuple(map(tuple, rows.tolist()))


class Polynomial(eqx.Module):
    """sum_k coefficients[k] prod_i x_i^exponents[k][i]. In `x0`, its coefficients are variables.

    It has `+`, `-`, `*`, whole powers and division by a number. The exponents are static, so a
    term whose coefficient cancels is kept.
    """

    coefficients: Array = eqx.field(converter=jnp.asarray)
    exponents: Any = eqx.field(static=True, converter=_as_tuples)
    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operation to this class

    def __check_init__(self) -> None:
        if self.coefficients.shape != (len(self.exponents),):
            raise ValueError(
                f"{len(self.exponents)} terms need as many coefficients, not an array of shape "
                f"{self.coefficients.shape}."
            )

    @property
    def degree(self) -> int:
        return max(map(sum, self.exponents))

    def __call__(self, x: Any) -> Any:
        """The value at a point, whose coordinates lie along the last axis; or at polynomials."""
        powers = np.array(self.exponents)
        composing = isinstance(x, list | tuple) and any(isinstance(p, Polynomial) for p in x)
        x = x if composing else jnp.atleast_1d(jnp.asarray(x))
        if (count := len(x) if composing else x.shape[-1]) != powers.shape[1]:
            raise ValueError(f"The polynomial has {powers.shape[1]} variables, but got {count}.")
        if composing:
            return self._composed(x)
        terms: Any = 1
        for index, column in enumerate(powers.T):
            table = jnp.stack([x[..., index] ** k for k in range(column.max() + 1)], -1)
            terms = terms * table[..., column]
        return terms @ self.coefficients

    def _composed(self, parts: Sequence[Any]) -> "Polynomial":
        result = 0 * next(p for p in parts if isinstance(p, Polynomial)) ** 0
        for coefficient, row in zip(self.coefficients, self.exponents, strict=True):
            term = coefficient
            for part, power in zip(parts, row, strict=True):
                term = part**power * term
            result += term
        return result

    def gradient(self) -> tuple["Polynomial", ...]:
        """The derivative in each variable."""
        powers, parts = np.array(self.exponents), []
        for unit in np.eye(powers.shape[1], dtype=int):
            factors = powers @ unit
            kept = np.flatnonzero(factors)
            part = (self.coefficients * factors)[kept], powers[kept] - unit
            parts.append(_collected(*part) if kept.size else self._lifted(0.0))
        return tuple(parts)

    def _lifted(self, other: Any) -> "Polynomial":
        count = len(self.exponents[0])
        if not isinstance(other, Polynomial):
            if jnp.ndim(other):
                raise TypeError(
                    "A polynomial combines with a number or a polynomial, not an array."
                )
            return Polynomial(jnp.reshape(other, 1), [[0] * count])
        if len(other.exponents[0]) != count:
            raise ValueError(
                f"The polynomials have {count} and {len(other.exponents[0])} variables."
            )
        return other

    def __add__(self, other: Any) -> "Polynomial":
        other = self._lifted(other)
        both = jnp.concatenate([self.coefficients, other.coefficients])
        return _collected(both, self.exponents + other.exponents)

    def __mul__(self, other: Any) -> "Polynomial":
        other = self._lifted(other)
        products = jnp.outer(self.coefficients, other.coefficients)
        return _collected(products, np.array(self.exponents)[:, None] + np.array(other.exponents))

    def __pow__(self, power: int) -> "Polynomial":
        if not (isinstance(power, int | float | np.number) and power >= 0 and power % 1 == 0):
            raise ValueError(f"A polynomial's power must be a whole number from 0, not {power!r}.")
        return (
            self._lifted(1.0) if power == 0 else self if power == 1 else self * self ** (power - 1)
        )

    def __neg__(self) -> "Polynomial":
        return Polynomial(-self.coefficients, self.exponents)

    def __pos__(self) -> "Polynomial":
        return self

    def __sub__(self, other: Any) -> "Polynomial":
        return self + -other

    def __rsub__(self, other: Any) -> "Polynomial":
        return -self + other

    def __truediv__(self, number: Any) -> "Polynomial":
        if isinstance(number, Polynomial):
            raise TypeError("A polynomial can be divided only by a number.")
        return self * (1 / number)

    __radd__, __rmul__ = __add__, __mul__


def _collected(coefficients: Array, exponents: Any) -> Polynomial:
    """The polynomial with its like terms added up."""
    rows = np.reshape(exponents, (coefficients.size, -1))
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    flat, places = coefficients.ravel(), places.ravel()
    if len(flat) * len(distinct) <= _SMALL:
        sums = (places[:, None] == np.arange(len(distinct))).astype(flat.dtype)
        return Polynomial(jnp.dot(flat, sums, precision="highest"), distinct)
    return Polynomial(jnp.zeros(len(distinct), flat.dtype).at[places].add(flat), distinct)


def variables(n: int) -> tuple[Polynomial, ...]:
    """The polynomials x_1, ..., x_n."""
    return tuple(Polynomial(jnp.ones(1), [row]) for row in np.eye(n, dtype=int))


def monomials(n: int, degree: int, *, lowest: int = 0) -> Exponents:
    """The exponents of every monomial in n variables, from degree `lowest` up to `degree`."""
    degrees = range(operator.index(lowest), operator.index(degree) + 1)
    choices = (c for d in degrees for c in itertools.combinations_with_replacement(range(n), d))
    return tuple(tuple(map(choice.count, range(n))) for choice in choices)


def quadratic_form(gram: Array, basis: Exponents) -> Polynomial:
    """z' gram z, for the monomials z of the basis. It is a sum of squares if `gram` is PSD."""
    powers = np.array(_as_tuples(basis))
    if jnp.shape(gram) != (len(powers),) * 2:
        raise ValueError(f"The Gram matrix must have order {len(powers)}: {jnp.shape(gram)}.")
    return _collected(jnp.asarray(gram), powers[:, None] + powers)


def sum_of_squares(p: Polynomial, gram: Array, basis: Exponents) -> Array:
    """The equations p = z' gram z, for `eq`. With `gram` in `psd`, p is a sum of squares."""
    return (p - quadratic_form(gram, basis)).coefficients
