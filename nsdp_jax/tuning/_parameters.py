"""A user's pytree of parameters, its bounds and its controller, as a `Family` of flat vectors.

The controller is evaluated in double precision, whatever JAX's is.
"""

import contextlib
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._inputs import known
from .._model.bounds import ranges_of
from .._numerics.backend import frozen, is_traced
from .._numerics.compilation import options_for_function, spare_cpu
from .._numerics.transforms import dependence
from ._controllers import Continuous, Sampled
from ._search.task import Family

# The most parameters. A model holds a dense matrix of this order for each peak.
_MOST_PARAMETERS = 600
_RETURNS_SYSTEM = (
    "The controller returns a python-control system, which JAX cannot differentiate. Return "
    "(A, B, C, D) as arrays: `tuning.pid`, `static`, `series`, `diagonal` and `sampled` build them."
)


def _is_numbers(node: Any) -> bool:
    if isinstance(node, list):  # a matrix is often typed as nested lists
        return bool(node) and all(map(_is_numbers, node))
    array = eqx.is_array(node) and node.dtype.kind in "iufc"
    return array or (isinstance(node, numbers.Number) and not isinstance(node, bool))


def _as_gain(matrices: Any, ncon: int, nmeas: int, discrete: bool) -> jax.Array:
    if hasattr(matrices, "isctime"):
        raise TypeError(_RETURNS_SYSTEM)
    if not isinstance(matrices, tuple | list) or len(matrices) != 4:
        raise TypeError("The controller must return (A, B, C, D). For a gain, use `tuning.static`.")
    if discrete and isinstance(matrices, Continuous):
        raise ValueError(
            "The controller is in continuous time, but the plant is sampled. Return "
            "`tuning.sampled(controller, dt)`."
        )
    if isinstance(matrices, Sampled) and not discrete:
        raise ValueError(
            "The controller is sampled, but the plant is not. Use `control.c2d` on it."
        )
    found = [jnp.atleast_2d(jnp.asarray(matrix)) for matrix in matrices]
    order = len(found[0]) if found[0].size else 0
    shapes = (order, order), (order, nmeas), (ncon, order), (ncon, nmeas)
    for name, matrix, shape in zip("ABCD", found, shapes, strict=True):
        if (matrix.shape != shape and (matrix.size or 0 not in shape)) or jnp.iscomplexobj(matrix):
            raise ValueError(
                f"With {order} states, nmeas={nmeas} and ncon={ncon}, the controller's {name} "
                f"must be real with shape {shape}, but is {matrix.dtype} with shape {matrix.shape}."
            )
    A, B, C, D = (m.astype(float).reshape(shape) for m, shape in zip(found, shapes, strict=True))
    return jnp.block([[A, B], [C, D]])


class Parameters:
    """The user's parameters as a flat vector theta, which holds the entries whose two bounds
    differ. `start` is theta at the user's start."""

    def __init__(
        self, start: PyTree, bounds: Any, controller: Callable[[PyTree], Any], *form: Any
    ) -> None:
        """`form` is ncon, nmeas, and whether the plant is sampled."""
        library = jnp if is_traced(start) else np
        if isinstance(start, list) and _is_numbers(start) and _is_regular(start):
            start = library.array(start)
        if is_traced(bounds):
            raise TypeError("Only the plant and the start may be traced, not `bounds`.")
        self._leaves, self._structure = jax.tree.flatten(start)
        self._places = [i for i, leaf in enumerate(self._leaves) if _is_numbers(leaf)]
        arrays = [library.asarray(self._leaves[i]) for i in self._places]
        values = library.concatenate([library.zeros(0), *(array.ravel() for array in arrays)])
        present = known(values)
        usable = 0 < values.size <= _MOST_PARAMETERS and values.dtype.kind != "c"
        if not usable or (present is not None and not np.isfinite(present).all()):
            raise ValueError(
                f"`start` must hold from 1 to {_MOST_PARAMETERS} real numbers, and no NaN or inf."
            )
        ranges, self._shapes = ranges_of(bounds, start), [a.shape for a in arrays]
        parts = zip(self._places, self._shapes, strict=True)
        low, high = np.hstack([np.reshape(ranges[i].sides(s, np), (2, -1)) for i, s in parts])
        self._fixed, self._free = np.where(low < high, 0, low), np.flatnonzero(low < high)
        low, high = low[self._free], high[self._free]
        self.start = library.clip(frozen(values)[self._free], low, high)
        example = np.clip(np.ones(len(low)) if present is None else present[self._free], low, high)
        self._gain = lambda theta: _as_gain(controller(self.tree(theta)), *form)
        with jax.core.eval_context(), jax.enable_x64(True):
            self.family = self._family(controller, example.astype(float), low, high)
            first = self.family.gain(example.astype(float))
        if present is not None and not np.isfinite(first).all():
            raise ValueError(
                "The controller is not finite at `start`, once that is within `bounds`."
            )
        self.order = len(first) - form[0]

    def tree(self, theta: Any) -> PyTree:
        """The parameters in the pytree of the user's start. A NumPy theta gives Python floats and
        NumPy arrays."""
        if isinstance(theta, np.ndarray):
            values: Any = self._fixed.copy()
            values[self._free] = theta
        else:
            values = jnp.asarray(self._fixed).at[self._free].set(theta)
        leaves, first = list(self._leaves), 0
        for place, shape in zip(self._places, self._shapes, strict=True):
            leaf = values[first : first + math.prod(shape)].reshape(shape)
            leaves[place] = float(leaf) if isinstance(theta, np.ndarray) and not shape else leaf
            first += math.prod(shape)
        return jax.tree.unflatten(self._structure, leaves)

    def gain(self, theta: Any) -> Any:
        """The controller's [[A, B], [C, D]]: in NumPy if theta is, and else in JAX."""
        return self.family.gain(theta) if isinstance(theta, np.ndarray) else self._gain(theta)

    def _family(
        self, controller: Any, theta: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Family:
        try:
            traced = jax.make_jaxpr(self._gain)(theta)
        except (TypeError, ValueError, AttributeError) as error:
            # python-control refuses a traced number before the controller can return its system.
            with contextlib.suppress(Exception):
                error = (
                    TypeError(_RETURNS_SYSTEM)
                    if hasattr(controller(self.tree(theta)), "isctime")
                    else error
                )
            raise error from None
        if is_traced(traced.consts):
            raise TypeError("Only the plant and the start may be traced, not the controller.")
        # The controller's constants are converted to NumPy's arrays, which can go to any device.
        constants = jax.tree.map(np.asarray, traced.consts)
        gain_of = lambda theta: jax.core.eval_jaxpr(traced.jaxpr, constants, theta)[0]
        along = lambda at: jax.jvp(gain_of, (at,), (theta,))[1]
        curved = bool(theta.size) and dependence(along, theta)
        first = lambda theta: jnp.moveaxis(jax.jacfwd(gain_of)(theta), -1, 0)
        both = _on_host(lambda theta: (gain_of(theta), first(theta)))
        # The gain always comes from calling the controller, even if its derivative is constant.
        # With `stop_gradient` or `where`, such a function need not be affine.
        second = _on_host(lambda theta: jnp.moveaxis(jax.jacfwd(first)(theta), -1, 0))
        gain_at, first_at = (lambda theta: both(theta)[0]), (lambda theta: both(theta)[1])
        return Family(gain_at, first_at, second if curved else None, low, high)


def _is_regular(rows: list[Any]) -> bool:
    """Whether it is a matrix typed as lists of Python numbers."""
    plain = all(isinstance(row, list) and not any(map(np.ndim, row)) for row in rows)
    return plain and len({len(row) for row in rows}) == 1


def _on_host(function: Callable[[jax.Array], Any]) -> Callable[[np.ndarray], Any]:
    compiled = jax.jit(function, compiler_options=options_for_function(0))

    @functools.lru_cache(1)
    def call(theta: bytes) -> Any:
        device = spare_cpu() or jax.local_devices(backend="cpu")[0]
        with jax.core.eval_context(), jax.enable_x64(True), jax.default_device(device):
            return jax.tree.map(np.asarray, compiled(np.frombuffer(theta)))

    return lambda theta: call(theta.tobytes())
