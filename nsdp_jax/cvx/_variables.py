"""A CVXPY variable as a leaf of x: its attributes, its bounds and its start."""

import warnings
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .. import Symmetric


def value_of(leaf: Any) -> np.ndarray | None:
    """A copy of a variable's or a parameter's value, as a dense array."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY warns when a sparse leaf is read as a dense one
        value = leaf.value
    if value is None:
        return None
    value = value.toarray() if scipy.sparse.issparse(value) else value
    return np.array(value, complex if leaf.is_complex() else float).reshape(leaf.shape)


def is_symmetric(leaf: Any) -> bool:
    return any(leaf.attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD"))


def _is_set(attribute: Any) -> bool:
    return attribute is True or (attribute is not False and len(attribute) > 0)


class Unknown:
    """One CVXPY variable. Its leaf of x holds only the entries that may be nonzero."""

    def __init__(self, variable: Any) -> None:
        self.variable, self._attributes = variable, variable.attributes
        if _is_set(self._attributes["boolean"]) or _is_set(self._attributes["integer"]):
            raise ValueError(
                f"The variable {variable.name()} is boolean or integer, and `nsdp` solves only "
                "continuous models."
            )
        self._places = variable.sparse_idx if _is_set(self._attributes["sparsity"]) else None
        if self._attributes["diag"]:
            self._places = np.diag_indices(variable.shape[0])
        self.is_positive = self._attributes["nonneg"] or self._attributes["pos"]
        self._is_negative = self._attributes["nonpos"] or self._attributes["neg"]

    def _stored(self, value: Any) -> Any:
        value = value.toarray() if scipy.sparse.issparse(value) else value
        value = np.broadcast_to(value, self.variable.shape)
        return value if self._places is None else value[tuple(self._places)]

    def whole(self, leaf: Any, library: Any = jnp) -> Any:
        """The variable's value."""
        value = 1j * leaf if self._attributes["imag"] else leaf
        if self._places is None:
            return value
        numbers = np.full(self.variable.shape, len(value))
        numbers[tuple(self._places)] = np.arange(len(value))
        return library.append(value, 0)[numbers]

    def for_cvxpy(self, leaf: Any) -> Any:
        value = self.whole(np.array(leaf), np)
        return scipy.sparse.csc_array(value) if self._attributes["diag"] else value

    def _sides(self) -> list[Any]:
        return list(getattr(self.variable, "bounds", None) or (None, None))

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The pair (low, high), from the variable's sign and from those of its `bounds` that are
        numbers."""
        low, high = (
            default if side is None or isinstance(side, cp.Expression) else self._stored(side)
            for side, default in zip(self._sides(), (-np.inf, np.inf), strict=True)
        )
        return (
            np.maximum(low, 0 if self.is_positive else -np.inf),
            np.minimum(high, 0 if self._is_negative else np.inf),
        )

    @property
    def constraints(self) -> list[Any]:
        """The constraints that the variable's other attributes imply, such as `PSD`."""
        variable, (low, high) = self.variable, self._sides()
        implied = [variable >> 0] if self._attributes["PSD"] else []
        implied += [variable << 0] if self._attributes["NSD"] else []
        implied += [variable >= low] if isinstance(low, cp.Expression) else []
        return implied + ([variable <= high] if isinstance(high, cp.Expression) else [])

    def default(self, nonzero: bool, positive: bool, rng: np.random.Generator) -> np.ndarray:
        """The default start: I for a symmetric matrix, and else 0, unless that could be a saddle or
        a pole."""
        variable, shape = self.variable, self.variable.shape
        if is_symmetric(variable) and variable.ndim > 1:
            return np.broadcast_to(np.eye(shape[-1]), shape) * (
                -1 if self._attributes["NSD"] else 1
            )
        noise = rng.normal(size=shape) * nonzero
        if positive or self.is_positive or self._is_negative:
            return np.exp(noise / 4) * (-1 if self._is_negative else 1)
        return (
            noise + 1j * nonzero * rng.normal(size=shape) if variable.is_complex() else noise
        ) / 2

    def leaf(self, value: Any) -> Any:
        """The inverse of `whole`, as a leaf of x0."""
        stored = self._stored(value)
        if self._attributes["imag"]:
            return np.array(stored.imag, float)
        stored = np.array(stored, complex if self.variable.is_complex() else float)
        return Symmetric(stored) if is_symmetric(self.variable) and stored.ndim > 1 else stored
