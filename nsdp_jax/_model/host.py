"""A program's values and derivatives as NumPy arrays, each from a small compiled function.

Each function is compiled when it is first called, and kept with the traced program.
"""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._numerics.backend import tracing, widened, xp
from .._numerics.compilation import options_for_function, repays_optimising
from .cones import Cones
from .costs import chunk_size, keeps_whole_hessian
from .program import Program, Pull, Push, Traced, as_cones

T = TypeVar("T")

# Up to this many products are computed by one call each. For more, a batched function is compiled.
_FEW = 16


def _values(program: Program, _: None, x: Array) -> tuple[Array, Array, list[Array]]:
    return *jax.value_and_grad(program.objective)(x), program.arrays(x)


def _arrays(program: Program, _: None, x: Array) -> list[Array]:
    return program.arrays(x)


def _jacobian(program: Program, _: None, x: Array) -> Array:
    return program.jacobian(x)


def _hessian(program: Program, _: None, x: Array, flat: Any, weight: Array) -> Array:
    return program.hessian(x, None if flat is None else program.structure.unravel(flat), weight)


def _hessian_product(
    program: Program, _: None, x: Array, flat: Any, weight: Array, h: Array
) -> Array:
    multipliers = None if flat is None else program.structure.unravel(flat)
    return program.hessian_product(x, multipliers, weight)(h)


def _push(program: Program, _: None, x: Array, h: Array) -> Array:
    return program.structure.ravel(program.linearise(x)[0](h))


def _pull(program: Program, _: None, x: Array, flat: Array) -> Array:
    return program.linearise(x)[1](program.structure.unravel(flat))


def _of_data(traced: Traced, function: Callable[..., T], static: Any) -> Callable[..., T]:
    def call(data: Any, *operands: Any) -> T:
        with tracing():
            return function(Program(traced, data), static, *operands)

    call.__name__ = function.__name__.strip("_")
    return call


class HostFunctions:
    """The oracle's `Functions` for a stepped solve."""

    def __init__(self, program: Program, platform: str) -> None:
        self.program, self.structure, self._platform = program, program.structure, platform
        self._numbers = self.structure.size + self.structure.entries
        self._data_size = sum(np.size(a) for a in jax.tree.leaves(program.data))
        self._calls: dict[Any, int] = {}
        self._sparse: Any = None
        self._objective_hessian: Any = None  # the constant Hessian of a quadratic f
        self._sparse_objective: Any = None  # that constant Hessian as a sparse matrix

    def _repays_optimising(self, function: Callable[..., Any], rows: int) -> bool:
        """Whether this solve has called the function often enough to repay compiling it with full
        optimisation."""
        calls = self._calls[function] = self._calls.get(function, 0) + 1
        return repays_optimising(rows * self._numbers + self._data_size, calls)

    def _compile(self, function: Callable[..., Any], static: Any, rows: int, hot: bool) -> Any:
        quick = self._platform == "cpu" and not hot
        options = options_for_function(rows * self._numbers + self._data_size) if quick else None
        return jax.jit(_of_data(self.program.traced, function, static), compiler_options=options)

    def _call(
        self, function: Callable[..., T], static: Any, rows: int, *operands: Any, widen: bool = True
    ) -> T:
        """Call `function`, compiled at first use. Its cost is about that of `rows` evaluations of
        the problem."""
        traced, data = self.program.traced, self.program.data
        key = function, static, rows, self._repays_optimising(function, rows)
        compiled = traced.remembered(key, lambda: self._compile(*key))
        try:
            found = compiled(data, *operands)
            if not widen:
                return found
            return widened(found) if isinstance(found, Array) else jax.tree.map(widened, found)
        except (jax.errors.JaxRuntimeError, ValueError):
            # Only Equinox's own `jit` raises a user's `error_if` as Equinox's error.
            eqx.filter_jit(_of_data(traced, function, static))(data, *operands)
            raise

    def _for_rows(self, function: Callable[..., Array], *fixed: Any) -> Callable[[Any], Any]:
        def call(operand: Any) -> Any:
            if operand.ndim == 1:
                return self._call(function, None, 1, *fixed, operand)
            if len(operand) <= _FEW:
                return np.stack(list(map(call, operand)))
            size = chunk_size(self.structure)
            padded = np.resize(operand, (-(-len(operand) // size), size, operand.shape[1]))
            found = [self._call(function, None, size, *fixed, chunk) for chunk in padded]
            return np.concatenate(found)[: len(operand)]

        return call

    def apply(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        return self._call(function, static, 1, *operands, widen=False)

    def arrays(self, x: Array) -> list[Array]:
        if any(self.structure.interior):
            return self._call(_arrays, None, 1, x)
        return self._call(_values, None, 1, x)[2]

    def constraints(self, x: Array) -> Cones:
        return as_cones(self.structure.layout, self.arrays(x))

    def direct(self) -> "HostFunctions":
        plain = copy.copy(self)
        plain._sparse = plain._sparse_objective = None
        return plain

    def gradient(self, x: Array) -> Array:
        return self._call(_values, None, 1, x)[1]

    def values(self, x: Array) -> tuple[Array, Cones, Array]:
        objective, gradient, arrays = self._call(_values, None, 1, x)
        return objective[()], as_cones(self.structure.layout, arrays), gradient

    def jacobian(self, x: Array) -> Array:
        if self._sparse is not None:
            return self._sparse[1].toarray()
        if not self.structure.entries:
            return xp.zeros((len(x), 0))
        return self._call(_jacobian, None, len(x), x)

    def products(self, x: Array) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """The products with the Jacobian and with its transpose, on flat arrays."""
        return self._for_rows(_push, x), self._for_rows(_pull, x)

    def keep_jacobian(self, matrix: Any) -> None:
        """Take all later products with the Jacobian of affine constraints from this sparse
        matrix."""
        matrix = matrix.tocsr(copy=True)
        matrix.eliminate_zeros()
        self._sparse = matrix, matrix.T.tocsr()

    def keep_hessian(self, matrix: Any) -> None:
        """Take all later products with the Hessian of a quadratic f from this sparse matrix, unless
        it is None."""
        self._sparse_objective = matrix

    @property
    def has_sparse_jacobian(self) -> bool:
        return self._sparse is not None

    def sparse_jacobian(self, x: Any) -> Any:
        """The Jacobian at x, with a row for each entry of the constraints."""
        return self._sparse[0]

    def linearise(self, x: Array) -> tuple[Push, Pull]:
        structure, sparse = self.structure, self._sparse
        push, pull = self.products(x)
        if sparse is not None:
            push, pull = lambda h: (sparse[0] @ h.T).T, lambda flat: (sparse[1] @ flat.T).T
        elif not structure.entries:
            push, pull = lambda h: h[..., :0], lambda flat: np.zeros((*flat.shape[:-1], len(x)))
        return lambda h: structure.unravel(push(h)), lambda cones: pull(structure.ravel(cones))

    def _weights(self, multipliers: Cones | None, weight: Any) -> tuple[Any, Any]:
        """The multipliers and f's weight as arrays, so that one compiled function serves both f and
        L."""
        structure, weight = self.structure, np.float64(1 if weight is None else weight)
        if structure.affine_constraints:
            return None, weight
        return structure.ravel(structure.zeros() if multipliers is None else multipliers), weight

    def _is_constant(self, multipliers: Cones | None) -> bool:
        """Whether the Hessian of L is that of a quadratic f."""
        alone = multipliers is None or self.structure.affine_constraints
        return self.structure.quadratic_objective and alone

    def hessian(self, x: Array, multipliers: Cones | None, weight: Any = None) -> Array:
        if self._is_constant(multipliers):
            # The constant Hessian is evaluated at x, since that call also differentiates the
            # constraints, which may be infinite elsewhere.
            if self._objective_hessian is None:
                weights = self._weights(None, None)
                self._objective_hessian = self._call(_hessian, None, len(x), x, *weights)
            return self._objective_hessian * (1 if weight is None else weight)
        return self._call(_hessian, None, len(x), x, *self._weights(multipliers, weight))

    def hessian_product_by_jax(
        self, x: Array, multipliers: Cones | None, weight: Any
    ) -> Callable[[Array], Array]:
        return self._for_rows(_hessian_product, x, *self._weights(multipliers, weight))

    def hessian_product(
        self, x: Array, multipliers: Cones | None, weight: Any = None
    ) -> Callable[[Array], Array]:
        if self._sparse_objective is not None and self._is_constant(multipliers):
            return lambda h: (self._sparse_objective @ h.T).T * (1 if weight is None else weight)
        if not keeps_whole_hessian(self.structure):
            return self.hessian_product_by_jax(x, multipliers, weight)
        hessian = self.hessian(x, multipliers, weight)
        return lambda h: h @ hessian

    def derived(self, make: Callable[[Program], Program]) -> "HostFunctions":
        return HostFunctions(make(self.program), self._platform)
