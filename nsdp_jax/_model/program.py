"""A user's problem as traced functions of a flat vector, with derivatives by JAX."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._cones import Cone
from .._numerics.arrays import outer
from .._numerics.backend import frozen, is_stepped, xp
from .._numerics.control import map_in_chunks
from .._numerics.transforms import can_trace, dependence, with_data
from .cones import Cones, Layout, evaluate_objective, evaluate_with_marks, inner_product
from .convexity import is_convex_quadratic
from .costs import chunk_size
from .elimination import with_elimination
from .problem import Problem
from .reverse_mode import gradient_by_differences
from .structure import Structure
from .variables import Variables

T = TypeVar("T")
Push = Callable[[Array], Cones]
Pull = Callable[[Cones], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """The part of a program that holds no numbers. Whatever is compiled for it is kept here."""

    objective: Callable[[Array, Any], Array]
    arrays: Callable[[Array, Any], list[Array]]  # the constraints, as the user returns them
    structure: Structure
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def remembered(self, key: Any, make: Callable[[], T]) -> T:
        if key not in self.memo:
            self.memo[key] = make()
        return self.memo[key]


def _degrees(function: Callable[[Array], T], x: Array) -> tuple[Any, Any] | None:
    """For each output, whether its first and its second derivative may depend on x.

    None if forward mode does not give both.
    """
    along = lambda f: lambda at: jax.jvp(f, (at,), (x,))[1]
    slope = along(function)
    try:
        curved = dependence(slope, x)
        return curved, dependence(along(slope), x) if any(jax.tree.leaves(curved)) else curved
    except (TypeError, ValueError, NotImplementedError):
        return None


def _find_structure(
    objective: Any,
    arrays: Any,
    x: Array,
    lengths: tuple[int, ...],
    layout: Layout,
    interior: list[bool],
) -> Structure:
    of_objective, of_arrays = _degrees(objective, x), _degrees(arrays, x)
    sloped, bent = of_objective or (True, True)
    curved, cubic = of_arrays or ([True] * len(interior),) * 2
    degrees = not sloped, not bent, tuple(curved), tuple(interior)
    forward = of_objective is not None, of_arrays is not None
    return Structure(layout, lengths, *degrees, *forward, quadratic=not (bent or any(cubic)))


def bounded_entries(cone: Cone, stack: Array) -> Array:
    """A mask of the entries outside the rows and columns with +infinity on the diagonal, which are
    no constraint."""
    return cone.spread(outer(cone.diagonal(stack) != xp.inf))


def without_infinite_bounds(cone: Cone, stack: Array) -> Array:
    """The stack, with the identity's row and column in place of each that has +infinity on the
    diagonal."""
    if is_stepped() and xp.max(stack) < xp.inf:
        return stack
    return xp.where(bounded_entries(cone, stack), stack, cone.identity(stack))


def as_cones(layout: Layout, arrays: list[Array]) -> Cones:
    values = layout.flatten(arrays)
    return values.like(values.eq, values.each(without_infinite_bounds))


def _for_rows(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """A function of one vector or `Cones`, which now also takes a leading axis of them."""

    def call(operand: Any) -> T:
        vector = operand.eq if isinstance(operand, Cones) else operand
        return (jax.vmap(function) if vector is not None and vector.ndim > 1 else function)(operand)

    return call


@functools.partial(jax.tree_util.register_dataclass, data_fields=["data"], meta_fields=["traced"])
@dataclasses.dataclass(frozen=True)
class Program:
    """f(x), g(x) and G(x) for a flat x. It provides the oracle's `Functions` to a compiled solve.

    The user's functions are traced once. Every array they use, from `args` or a closure, is in
    `data`, so derivatives with respect to the data are those with respect to the program.
    """

    traced: Traced
    # The arrays that the objective reads, and those that the constraints read.
    data: tuple[Any, Any]

    @classmethod
    def of(cls, problem: Problem, variables: Variables, like: PyTree, args: PyTree) -> "Program":
        """Trace a problem whose bounds have been parsed into a `Box`."""
        seen: list[Any] = []
        inside = lambda problem, x: x if problem.bounds is None else problem.bounds.inside(x)

        def objective(x: Array, given: Any) -> Array:
            problem, like, args = given
            return evaluate_objective(problem, inside(problem, variables.unpack(x, like)), args)

        def arrays(x: Array, given: Any) -> list[Array]:
            problem, like, args = given
            own = variables.unpack(x, like)
            values, marks = evaluate_with_marks(problem, own, inside(problem, own), args)
            seen[:] = Layout.of(values), marks
            return jax.tree.leaves(values)

        x = variables.pack(like)
        leaves = tuple(leaf for leaf in variables.leaves if leaf and leaf.size)
        lengths = tuple(leaf.size for leaf in leaves)
        (f, of_f), (c, of_c) = (
            with_data(part, x, (problem, like, args)) for part in (objective, arrays)
        )
        structure = _find_structure(lambda x: f(x, of_f), lambda x: c(x, of_c), x, lengths, *seen)
        convex = structure.linear or (
            structure.is_conic and is_convex_quadratic(lambda x: f(x, of_f), x)
        )
        structure = dataclasses.replace(structure, convex_objective=convex, leaves=leaves)
        structure = with_elimination(structure, problem, variables, like, args)
        program = cls(Traced(f, c, structure), (of_f, of_c))
        return program if structure.forward else program._in_reverse_mode(x)

    def _in_reverse_mode(self, x: Array) -> "Program":
        zeros = self.structure.zeros()
        if not can_trace(lambda x: self.gradient(x, zeros), x):
            raise TypeError(
                "JAX cannot differentiate the problem's functions in either mode. A "
                "`pure_callback` or a foreign function needs a `jax.custom_jvp` or a "
                "`jax.custom_vjp` rule, and must work under `vmap`."
            )
        exact = can_trace(lambda v: self.hessian_product(x, zeros)(v), x)
        return self.knowing(by_differences=not exact)

    def knowing(self, **facts: Any) -> "Program":
        structure = dataclasses.replace(self.structure, **facts)
        return Program(dataclasses.replace(self.traced, structure=structure), self.data)

    @property
    def structure(self) -> Structure:
        return self.traced.structure

    @property
    def has_sparse_jacobian(self) -> bool:
        return False

    def objective(self, x: Array) -> Array:
        return self.traced.objective(x, self.data[0])

    def arrays(self, x: Array) -> list[Array]:
        return self.traced.arrays(x, self.data[1])

    def constraints(self, x: Array) -> Cones:
        return as_cones(self.structure.layout, self.arrays(x))

    def values(self, x: Array) -> tuple[Array, Cones, None]:
        return self.objective(x), self.constraints(x), None

    def lagrangian(self, x: Array, multipliers: Cones | None, weight: Any = None) -> Array:
        """L = weight f - <g, y> - <G, Z>. With no multipliers, only f is evaluated."""
        value = self.objective(x) if weight is None else weight * self.objective(x)
        return (
            value
            if multipliers is None
            else value - inner_product(self.constraints(x), multipliers)
        )

    def gradient(self, x: Array, multipliers: Cones | None = None, weight: Any = None) -> Array:
        """The gradient of L."""
        if not self.structure.by_differences:
            return jax.grad(self.lagrangian)(x, multipliers, weight)
        data, rest = eqx.partition(self, eqx.is_inexact_array)
        value = lambda x, both: eqx.combine(both[0], rest).lagrangian(x, *both[1:])
        return gradient_by_differences(value, x, (data, multipliers, weight))

    def linearise(self, x: Array) -> tuple[Push, Pull]:
        """The derivative of the constraints, and its adjoint, for which either part may be None."""
        if self.structure.forward_constraints:
            push = jax.linearize(self.constraints, x)[1]
        else:
            jacobian = jax.jacrev(self.constraints)(x)
            push = lambda h: jacobian.map(lambda part: part @ h)

        def pull(cones: Cones) -> Array:
            parts = [index for index, part in enumerate(cones[:2]) if part is not None]
            chosen = lambda cones: [cones[index] for index in parts]
            return jax.linear_transpose(lambda h: chosen(push(h)), x)(chosen(cones))[0]

        return _for_rows(push), _for_rows(pull)

    def jacobian(self, x: Array) -> Array:
        """A row for each variable, as `Structure.ravel` orders the constraints."""
        return self.structure.ravel(self.linearise(x)[0](jnp.eye(x.size, dtype=x.dtype)))

    def hessian_product(
        self, x: Array, multipliers: Cones | None, weight: Any = None
    ) -> Callable[[Array], Array]:
        """h -> (Hessian of L) h."""
        multipliers = None if self.structure.affine_constraints else multipliers
        gradient = lambda x: self.gradient(x, multipliers, weight)
        if self.structure.forward:
            return _for_rows(jax.linearize(gradient, x)[1])
        pull = jax.vjp(gradient, x)[1]
        return _for_rows(lambda h: pull(h)[0])

    def hessian(self, x: Array, multipliers: Cones | None, weight: Any = None) -> Array:
        identity = jnp.eye(x.size, dtype=x.dtype)
        product = self.hessian_product(x, multipliers, weight)
        return map_in_chunks(product, identity, chunk_size(self.structure))

    def apply(self, function: Callable[..., T], static: Any, *operands: Any) -> T:
        return function(self, static, *operands)

    def direct(self) -> "Program":
        return self

    def derived(self, make: Callable[["Program"], "Program"]) -> "Program":
        return make(self)

    def frozen(self) -> "Program":
        """The same program, with no derivative flowing to its data."""
        return Program(self.traced, jax.tree.map(frozen, self.data))

    def domain(self) -> "Program":
        """The problem of meeting the constraints marked `Interior`, and no others."""
        return Program(self.traced.remembered("domain", self._traced_domain), self.data)

    def _traced_domain(self) -> Traced:
        whole, all_arrays = self.structure, self.traced.arrays
        chosen = lambda items: [a for a, m in zip(items, whole.interior, strict=True) if m]
        layout = Layout(None, tuple(chosen(whole.layout.specs)))
        curved = tuple(chosen(whole.curved))
        flags = curved, (False,) * len(curved), True, whole.forward_constraints
        structure = Structure(
            layout, whole.lengths, True, True, *flags, False, whole.by_differences
        )
        nothing = lambda x, _: jnp.zeros((), x.dtype)
        return Traced(nothing, lambda x, data: chosen(all_arrays(x, data)), structure)
