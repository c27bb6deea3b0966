"""The oracle's `Functions` for a problem whose Jacobian and Hessian are sparse."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._model.cones import Cones
from ..._model.curvature import QuadraticForm
from ..._model.host import HostFunctions
from ..._model.program import Program, Pull, Push
from ..._numerics.arrays import all_finite, eps
from ..._numerics.probes import generic
from .assembly import Assembler
from .factor import LdlFactor, SparseMatrix, Workspace
from .patterns import NotSparse, Pattern, Products

# The most searches for a pattern that passes its check. The first is at a point near x, and the
# others at x itself.
_MOST_SEARCHES = 3
# The most products with the Jacobian or the Hessian in one call of compiled code.
_ROWS = 8


@dataclasses.dataclass
class _Known:
    """The patterns of earlier solves. They are checked before use, so they change no result."""

    patterns: dict[str, Pattern] = dataclasses.field(default_factory=dict)
    assembler: tuple[Any, Assembler] | None = None  # with the patterns that it is for


def _in_turn(program: Program, function: Any, count: Any, rows: Any, *fixed: Any) -> Any:
    """A linear function of each of the first `count` rows.

    What does not depend on the row stays outside the loop. Under `vmap` XLA would fuse it in.
    """
    zeros, product = jax.linearize(lambda row: function(program, None, *fixed, row), rows[0])
    fill = lambda i, found: found.at[i].set(product(rows[i]))
    return jax.lax.fori_loop(0, count, fill, jnp.zeros((len(rows), *zeros.shape), zeros.dtype))


class ProductFunctions(HostFunctions):
    """`HostFunctions` that compute several products in one call, for a problem with many
    variables."""

    def _repays_optimising(self, function: Callable[..., Any], rows: int) -> bool:
        """Always compile with full optimisation, without which these products take three times as
        long."""
        return True

    def _for_rows(self, function: Callable[..., Any], *fixed: Any) -> Callable[[Any], Any]:
        def call(operand: Any) -> Any:
            found, rows = [], np.atleast_2d(operand)
            for start in range(0, len(rows), _ROWS):
                count = len(part := rows[start : start + _ROWS])
                padded = part if count == _ROWS else np.pad(part, ((0, _ROWS - count), (0, 0)))
                found.append(self._call(_in_turn, function, 1, count, padded, *fixed)[:count])
            whole = found[0] if len(found) == 1 else np.concatenate(found)
            return whole if operand.ndim > 1 else whole[0]

        return call


class SparseFunctions(ProductFunctions):
    """Functions with a sparse Jacobian and Hessian. They raise `NotSparse` if either is too
    dense."""

    def __init__(self, program: Program) -> None:
        super().__init__(program, "cpu")
        self._known: _Known = program.traced.remembered("patterns", _Known)
        self._patterns: dict[str, Pattern] = {}
        self._jacobians: list[tuple[Any, Any]] = []
        self._workspace: Workspace | None = None

    def direct(self) -> ProductFunctions:
        return ProductFunctions(self.program.knowing(sparse=False), "cpu")

    def _of_jacobian(self, x: Any) -> Products:
        if not self.structure.entries:
            return Products(lambda h: h[..., :0], np.zeros_like)
        return Products(*self.products(x))

    def _of_hessian(self, x: Any, multipliers: Cones | None, weight: Any = None) -> Products:
        product = self.hessian_product_by_jax(x, multipliers, weight)
        return Products(product, product)

    def hessian_product(
        self, x: Any, multipliers: Cones | None, weight: Any = None
    ) -> Callable[[Any], Any]:
        if self._sparse_objective is None and self._is_constant(multipliers):
            products = self._of_hessian(x, None)
            self.keep_hessian(self._filled("objective", x, products, lambda: products, len(x)))
        return super().hessian_product(x, multipliers, weight)

    def _beside(self, x: Any) -> Any:
        """A point near x, at which no entry is zero by chance."""
        near = x + eps(x) ** 0.25 * generic(x.shape, x.dtype) * np.where(x == 0, 1, x)
        return near if all_finite(self.values(near)) else x

    def _filled(
        self, name: str, x: Any, here: Products, nearby: Callable[[], Products], rows: int
    ) -> Any:
        """The sparse matrix at x. A solve's first pattern is found at a point `nearby`, and entries
        are added to it whenever it fails its check."""
        pattern, shape = self._patterns.get(name), (rows, self.structure.size)
        if pattern is None:
            pattern = Pattern.exactly(nearby(), shape, x, self._known.patterns.get(name))
            self._known.patterns[name] = pattern
        matrix, fits = pattern.filled(here, x)
        for seed in range(_MOST_SEARCHES):
            if not fits:
                pattern = Pattern.of(here if seed else nearby(), shape, pattern, seed)
                matrix, fits = pattern.filled(here, x)
        if not fits:
            raise NotSparse
        self._patterns[name] = pattern
        return matrix

    @property
    def has_sparse_jacobian(self) -> bool:
        return True

    def sparse_jacobian(self, x: Any) -> Any:
        for point, found in self._jacobians:
            if self.structure.affine_constraints or point is x or np.array_equal(point, x):
                return found
        nearby = lambda: self._of_jacobian(self._beside(x))
        before = self._patterns.get("jacobian")
        found = self._filled("jacobian", x, self._of_jacobian(x), nearby, self.structure.entries)
        same = before is self._patterns["jacobian"]
        self._jacobians = [(x, found), *self._jacobians[:same]]
        return found

    def sparse_hessian(self, x: Any, multipliers: Cones | None, weight: Any = None) -> Any:
        structure = self.structure
        if structure.linear:
            nothing = Products(np.zeros_like, np.zeros_like)
            return self._filled("hessian", x, nothing, lambda: nothing, len(x))
        any_multipliers = lambda: structure.unravel(generic((structure.entries,), x.dtype))
        nearby = lambda: self._of_hessian(self._beside(x), any_multipliers())
        return self._filled("hessian", x, self._of_hessian(x, multipliers, weight), nearby, len(x))

    def linearise(self, x: Any) -> tuple[Push, Pull]:
        J, structure = self.sparse_jacobian(x), self.structure
        return lambda h: structure.unravel((J @ h.T).T), lambda c: structure.ravel(c) @ J

    def _assembler(self) -> Assembler:
        known = self._known.assembler
        patterns = (self._patterns["jacobian"], self._patterns["hessian"])
        if known is None or known[0] != patterns:
            known = self._known.assembler = patterns, Assembler(self.structure, *patterns)
        return known[1]

    def assemble(
        self, x: Any, hessian: Any, form: QuadraticForm | None
    ) -> tuple[SparseMatrix, SparseMatrix]:
        """See `Assembler.assemble`. `hessian` is the last that `sparse_hessian` gave."""
        J, assembler = self.sparse_jacobian(x), self._assembler()
        if self._workspace is None or self._workspace.symbolic is not assembler.symbolic:
            self._workspace = Workspace(assembler.symbolic)
        return assembler.assemble(self._workspace, J, hessian, form)

    def factoriser(self, whole: SparseMatrix) -> Callable[[Any], LdlFactor]:
        """The matrix's factor, as a function of what is added to its diagonal."""
        return lambda added: LdlFactor(whole.padded(added))

    def analyse(self, x: Any) -> None:
        self.sparse_jacobian(x)
        self.sparse_hessian(x, self.structure.zeros())
        self._assembler()

    def derived(self, make: Callable[[Program], Program]) -> "SparseFunctions":
        return SparseFunctions(make(self.program).knowing(sparse=True))
