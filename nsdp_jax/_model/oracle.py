"""The methods' only access to the problem: its values and derivatives at a point.

A point is evaluated once and differentiated once, and what was found travels with it as an
`Evaluation`. The `Functions` behind the oracle are JAX's (`Program`) or NumPy's (`HostFunctions`).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from .._numerics.arrays import all_finite
from .._numerics.backend import xp
from .._numerics.krylov import Operator
from .cones import Cones
from .program import Program, Pull, Push
from .structure import Structure

T = TypeVar("T")


class Functions(Protocol):
    """A problem's values and derivatives. The operators that they return also take a leading axis
    of operands."""

    @property
    def structure(self) -> Structure: ...

    @property
    def has_sparse_jacobian(self) -> bool:
        """Whether there is a method `sparse_jacobian(x)`, which gives a SciPy matrix."""

    def values(self, x: Array) -> tuple[Array, Cones, Array | None]:
        """f and the constraints; and the gradient of f, if it costs nothing more."""

    def constraints(self, x: Array) -> Cones:
        """The constraints' values. If any is marked `Interior`, f is not called."""

    def direct(self) -> "Functions":
        """These functions, with every product from JAX's derivatives and none from a stored sparse
        matrix."""

    def arrays(self, x: Array) -> list[Array]:
        """The constraints as the user returns them."""

    def gradient(self, x: Array) -> Array:
        """The gradient of f."""

    def jacobian(self, x: Array) -> Array:
        """A row for each variable, as `Structure.ravel` orders the constraints."""

    def linearise(self, x: Array) -> tuple[Push, Pull]:
        """Products with the Jacobian and with its transpose."""

    def hessian_product(self, x: Array, multipliers: Cones | None, weight: Any = None) -> Operator:
        """The product with the Hessian of weight f - <g, y> - <G, Z>. By default y and Z are 0, and
        the weight 1."""

    def hessian(self, x: Array, multipliers: Cones | None, weight: Any = None) -> Array: ...

    def apply(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        """`function(program, static, *operands)` as JAX code, for what NumPy cannot run.

        Its result is left in JAX's arrays.
        """

    def derived(self, make: Callable[[Program], Program]) -> "Functions":
        """The functions of another program on the same data."""


class Evaluation(NamedTuple):
    x: Array
    objective: Array
    values: Cones
    gradient: Any = None  # the gradient of f, once the point is differentiated
    # The constraints' Jacobian, if the oracle keeps one and it depends on x.
    jacobian: Array | None = None

    def for_products(self) -> "Evaluation":
        """The evaluation with only what `Oracle.linearise` uses, so that a loop carries no more."""
        nothing: Any = None
        return Evaluation(self.x, nothing, nothing, nothing, self.jacobian)

    @property
    def is_finite(self) -> Array:
        return all_finite((self.x, self.objective, *self.values.arrays))


class Oracle(NamedTuple):
    functions: Functions
    # Whether the whole Jacobian is kept. If not, each product with it is a call of the functions.
    whole: bool = False
    constant_jacobian: Array | None = None
    objective_weight: Array | None = None  # rho, by which f is multiplied
    inside: Array | None = None  # a point at which the constraints marked `Interior` hold strictly

    @property
    def structure(self) -> Structure:
        return self.functions.structure

    @property
    def is_restoring(self) -> Array:
        return xp.asarray(self.objective_weight is not None and self.objective_weight == 0)

    def keeping_jacobian(self, x: Array) -> "Oracle":
        if self.whole or self.structure.sparse:
            return self
        affine = self.structure.affine_constraints
        jacobian = self.functions.jacobian(x) if affine else None
        return self._replace(whole=True, constant_jacobian=jacobian)

    def _weighted(self, of_objective: Any) -> Any:
        if of_objective is None or self.objective_weight is None:
            return of_objective
        return self.objective_weight * of_objective

    def within(self, x: Array) -> "Oracle":
        """An oracle that calls f only where the constraints marked `Interior` hold, as they do at
        x.

        Elsewhere f is NaN. There it is called at x and the result is discarded, since under `vmap`
        a branch could not skip the call.
        """
        return self._replace(inside=x) if any(self.structure.interior) else self

    def _in_domain(self, at: Evaluation) -> Array:
        return at.x if self.inside is None else xp.where(xp.isnan(at.objective), self.inside, at.x)

    def evaluate(self, x: Array) -> Evaluation:
        if self.inside is not None:
            values = self.functions.constraints(x)
            allowed = self.is_in_domain(values)
            objective = self.functions.values(xp.where(allowed, x, self.inside))[0]
            return Evaluation(x, self._weighted(xp.where(allowed, objective, xp.nan)), values)
        objective, values, gradient = self.functions.values(x)
        return Evaluation(x, self._weighted(objective), values, self._weighted(gradient))

    def differentiate(self, at: Evaluation) -> Evaluation:
        """`at`, with the first derivatives that it lacks."""
        if at.gradient is None:
            gradient = self._weighted(self.functions.gradient(self._in_domain(at)))
            if self.inside is not None:
                gradient = xp.where(xp.isnan(at.objective), xp.nan, gradient)
            at = at._replace(gradient=gradient)
        if at.jacobian is None and self.whole and self.constant_jacobian is None:
            at = at._replace(jacobian=self.functions.jacobian(at.x))
        return at

    def at(self, x: Array) -> Evaluation:
        return self.differentiate(self.evaluate(x))

    def gradient(self, x: Array) -> Array:
        """The gradient of f, which is NaN where a constraint marked `Interior` does not hold."""
        if self.inside is None:
            return self._weighted(self.functions.gradient(x))
        return self._replace(whole=False).at(x).gradient

    def _stored_jacobian(self, at: Evaluation) -> Array | None:
        return self.constant_jacobian if at.jacobian is None else at.jacobian

    def jacobian(self, at: Evaluation) -> Cones:
        """The constraints' derivative along each variable, on a leading axis."""
        kept = self._stored_jacobian(at)
        return self.structure.unravel(self.functions.jacobian(at.x) if kept is None else kept)

    def linearise(self, at: Evaluation) -> tuple[Push, Pull]:
        """dx -> the change in the constraints, and the adjoint of that."""
        kept, structure = self._stored_jacobian(at), self.structure
        if kept is None:
            return self.functions.linearise(at.x)
        return lambda h: structure.unravel(h @ kept), lambda cones: structure.ravel(cones) @ kept.T

    def lagrangian_gradient(self, at: Evaluation, multipliers: Cones) -> Array:
        return at.gradient - self.linearise(at)[1](multipliers)

    def _is_flat(self, multipliers: Cones | None) -> bool:
        return self.structure.linear or (multipliers is None and self.structure.affine_objective)

    def hessian_product(self, at: Evaluation, multipliers: Cones | None = None) -> Operator:
        """h -> (Hessian of L) h. With no multipliers, L is f."""
        if self._is_flat(multipliers):
            return xp.zeros_like
        return self.functions.hessian_product(
            self._in_domain(at), multipliers, self.objective_weight
        )

    def hessian(self, at: Evaluation, multipliers: Cones) -> Array:
        if self._is_flat(multipliers):
            return xp.zeros(2 * at.x.shape, at.x.dtype)
        return self.functions.hessian(self._in_domain(at), multipliers, self.objective_weight)

    def is_in_domain(self, values: Cones) -> Array:
        """Whether the constraints marked `Interior` hold strictly."""
        inside = xp.asarray(True)
        for cone, stack, marked in zip(
            values.kinds, values.stacks, self.structure.interior_matrices, strict=True
        ):
            if marked.any():
                inside = inside & cone.is_interior(stack if marked.all() else stack[marked[:, 0]])
        return inside
