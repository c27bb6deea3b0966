"""A user's problem as one traced function of a flat vector, and its derivatives."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._numerics.arrays import diagonal, outer, total
from .._numerics.linalg import is_positive_definite
from .._numerics.transforms import can_trace, dependence
from .cones import Cones, Layout, evaluate_objective, evaluate_with_marks, inner_product
from .problem import Constraints, Problem
from .reverse_mode import gradient_by_differences
from .variables import Variables


@dataclasses.dataclass(frozen=True)
class Structure:
    """What the traced functions prove. What they do not prove is taken to be false."""

    affine_objective: bool
    quadratic_objective: bool  # or affine
    curved: tuple[bool, ...]  # for each of the user's constraint arrays: it is not affine
    interior: tuple[bool, ...]  # and it is marked `Interior`
    forward_objective: bool  # it has forward-mode derivatives
    forward_constraints: bool
    by_differences: bool = False  # no mode gives second derivatives
    quadratic: bool = False  # no function is of higher degree


def _find_structure(objective: Any, arrays: Any, x: Array, interior: list[bool]) -> Structure:
    along = lambda function: lambda at: jax.jvp(lambda x: function(x), (at,), (x,))[1]
    forward = [can_trace(along(f), x) for f in (objective, arrays)]
    both = lambda at: (along(objective)(at), along(along(objective))(at))
    sloped, bent = dependence(both, x) if forward[0] else (True, True)
    curved = dependence(along(arrays), x) if forward[1] else [True] * len(interior)
    twice = along(along(arrays))
    quadratic = not bent and (not any(curved) or (forward[1] and not any(dependence(twice, x))))
    flags = not sloped, not bent, tuple(curved), tuple(interior)
    return Structure(*flags, forward[0], forward[1], quadratic=quadratic)


def unbounded_rows(stack: Array) -> Array:
    """Where the diagonal is +infinity, which is how people say "no bound"."""
    return diagonal(stack) == jnp.inf


def _without_infinite_bounds(stack: Array) -> Array:
    """Such a row and its column become those of the identity."""
    return jnp.where(
        outer(~unbounded_rows(stack)), stack, jnp.eye(stack.shape[-1], dtype=stack.dtype)
    )


class Program(eqx.Module):
    """f(x), g(x) and G(x) for a flat x.

    The user's functions are traced once. Every array they use, from `args` or a closure, is a
    leaf of this module, so derivatives with respect to the data are those with respect to it.
    """

    objective: Callable[[Array], Array]
    arrays: Callable[[Array], list[Array]]  # the constraints, as the user returns them
    layout: Layout = eqx.field(static=True)
    size: int = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, variables: Variables, like: PyTree, args: PyTree) -> "Program":
        seen: list[Any] = []

        def objective(x: Array) -> Array:
            return evaluate_objective(problem, variables.unpack(x, like), args)

        def arrays(x: Array) -> list[Array]:
            values, marks = evaluate_with_marks(problem, variables.unpack(x, like), args)
            seen[:] = Layout.of(values), marks
            return jax.tree.leaves(values)

        # The inner `jit` lets JAX reuse each derivative it traces.
        x = variables.pack(like)
        f, c = (eqx.filter_closure_convert(jax.jit(each), x) for each in (objective, arrays))
        layout, marks = seen
        program = cls(f, c, layout, x.size, _find_structure(f, c, x, marks))
        return program if program.forward else program._in_reverse_mode(x)

    def _in_reverse_mode(self, x: Array) -> "Program":
        if not can_trace(lambda x: self.gradient(x, self.zeros()), x):
            raise TypeError(
                "JAX cannot differentiate the problem's functions in either mode. A "
                "`pure_callback` or a foreign function needs a `jax.custom_jvp` or a "
                "`jax.custom_vjp` rule, and must work under `vmap`."
            )
        exact = can_trace(lambda v: self.hessian_product(x, self.zeros())(v), x)
        structure = dataclasses.replace(self.structure, by_differences=not exact)
        return dataclasses.replace(self, structure=structure)

    @property
    def shapes(self) -> Cones:
        return self.layout.shapes

    @property
    def forward(self) -> bool:
        return self.structure.forward_objective and self.structure.forward_constraints

    @property
    def affine_constraints(self) -> bool:
        return not any(self.structure.curved)

    @property
    def curved_equations(self) -> bool:
        pairs = zip(self.layout.slots, self.structure.curved, strict=True)
        return any(curved for slot, curved in pairs if slot.kind == "eq" and slot.count)

    @property
    def linear(self) -> bool:
        return self.structure.affine_objective and self.affine_constraints

    @property
    def order(self) -> int:
        """How many eigenvalues the matrices and the scalar inequalities have, or 1 if none."""
        return max(1, sum(stack.shape[0] * stack.shape[1] for stack in self.shapes.psd))

    @property
    def entries(self) -> int:
        """How many numbers the constraints' arrays hold."""
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.shapes))

    def zeros(self) -> Cones:
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self.shapes)

    def constraints(self, x: Array) -> Cones:
        values = self.layout.flatten(self.arrays(x))
        return Cones(values.eq, tuple(map(_without_infinite_bounds, values.psd)))

    def as_stated(self, x: Array) -> Constraints:
        """The constraints in the user's form."""
        return jax.tree.unflatten(self.layout.structure, self.arrays(x))

    def lagrangian(self, x: Array, multipliers: Cones) -> Array:
        """L = f - <g, y> - <G, Z>."""
        return self.objective(x) - inner_product(self.constraints(x), multipliers)

    def gradient(self, x: Array, multipliers: Cones) -> Array:
        """The gradient of L."""
        if not self.structure.by_differences:
            return jax.grad(self.lagrangian)(x, multipliers)
        data, rest = eqx.partition(self, eqx.is_inexact_array)
        value = lambda x, both: eqx.combine(both[0], rest).lagrangian(x, both[1])
        return gradient_by_differences(value, x, (data, multipliers))

    def hessian_product(self, x: Array, multipliers: Cones) -> Callable[[Array], Array]:
        """h -> (Hessian of L) h."""
        gradient = lambda x: self.gradient(x, multipliers)
        if self.forward:
            return jax.linearize(gradient, x)[1]
        pull = jax.vjp(gradient, x)[1]
        return lambda h: pull(h)[0]

    def linearise(self, x: Array) -> tuple[Callable[[Array], Cones], Callable[[Cones], Array]]:
        """The derivative of the constraints, and its adjoint."""
        if self.structure.forward_constraints:
            push = jax.linearize(self.constraints, x)[1]
        else:
            jacobian = jax.jacrev(self.constraints)(x)
            push = lambda h: jax.tree.map(lambda part: part @ h, jacobian)
        return push, lambda cones: jax.linear_transpose(push, x)(cones)[0]

    def jacobian(self, x: Array) -> Cones:
        """The constraints' derivative along each variable, on a leading axis."""
        return jax.vmap(self.linearise(x)[0])(jnp.eye(x.size, dtype=x.dtype))

    def without_constraints(self) -> "Program":
        structure = dataclasses.replace(
            self.structure, curved=(), interior=(), forward_constraints=True
        )
        return Program(self.objective, lambda x: [], Layout(None, ()), self.size, structure)

    def frozen(self) -> "Program":
        """The same program, with no derivative flowing to its data."""
        arrays, rest = eqx.partition(self, eqx.is_array)
        return eqx.combine(jax.lax.stop_gradient(arrays), rest)

    def is_within_fences(self, values: Cones) -> Array:
        """Whether the constraints marked `Interior` hold strictly."""
        pairs = zip(values.psd, self.layout.by_matrix(self.structure.interior), strict=True)
        return total(~is_positive_definite(g) & m[:, 0] for g, m in pairs if m.any()) == 0

    def fences(self) -> "Program":
        """The problem of meeting the constraints marked `Interior`, and no others."""
        chosen = lambda items: [a for a, m in zip(items, self.structure.interior, strict=True) if m]
        arrays = lambda x: chosen(self.arrays(x))
        layout = Layout(None, tuple(chosen(self.layout.slots)))
        curved = tuple(chosen(self.structure.curved))
        flags = curved, (False,) * len(curved), True, self.structure.forward_constraints
        structure = Structure(True, True, *flags, self.structure.by_differences)
        nothing = lambda x: jnp.zeros((), x.dtype)
        return Program(nothing, arrays, layout, self.size, structure)
