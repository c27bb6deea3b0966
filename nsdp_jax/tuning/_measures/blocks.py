"""Small matrix inequalities, expanded to second order in a step d."""

from typing import Any, NamedTuple

import numpy as np


class QuadraticBlocks(NamedTuple):
    """m Hermitian matrices of order r, each about value + first d + second[d, d].

    The step changes the gain by E = sum(d_k E_k), for the directions E_k.
    """

    value: np.ndarray  # the blocks at d = 0, with the shape (m, r, r)
    first: np.ndarray  # their first derivatives in d, with the shape (m, r, r, n)
    second: Any  # (m, r, r, n, n), symmetric in the last two; None if it is zero
    gradient: Any = None  # the derivatives in the gain K itself, with the shape (m, r, r, *K.shape)


class Taylor(NamedTuple):
    """One complex number, expanded to second order in the step d."""

    value: Any
    first: np.ndarray
    second: np.ndarray
    gradient: np.ndarray

    def mapped(self, value: Any, slope: Any, bend: Any = 0) -> "Taylor":
        """The expansion of a function of this number, from the function's value and two
        derivatives."""
        second = slope * self.second + bend / 2 * np.outer(self.first, self.first)
        return Taylor(value, slope * self.first, second, slope * self.gradient)

    def affine(self, factor: Any, constant: Any = 0) -> "Taylor":
        return self.mapped(factor * self.value + constant, factor)

    def times(self, other: "Taylor", less: Any = 0) -> "Taylor":
        """The product, with `less` taken off its second-order term."""
        _, first, second, gradient = (
            a * other.value + b * self.value for a, b in zip(self, other, strict=True)
        )
        second = second + np.outer(self.first, other.first) - less
        return Taylor(self.value * other.value, first, second, gradient)

    def plus(self, other: "Taylor") -> "Taylor":
        return Taylor(*map(np.add, self, other))

    def conjugate(self) -> "Taylor":
        return Taylor(*map(np.conj, self))


def scalar_blocks(terms: list[Taylor]) -> list[QuadraticBlocks]:
    """The real parts of the expansions, as blocks of order 1."""
    if not terms:
        return []
    parts = (np.array(part).real[:, None, None] for part in zip(*terms, strict=True))
    value, first, second, gradient = parts
    return [QuadraticBlocks(value, first, (second + second.mT) / 2, gradient)]
