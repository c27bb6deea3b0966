"""A user's problem as one traced function of a flat vector, and its derivatives."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ._compile import Workload
from ._cones import Cones, Layout, evaluate_constraints, evaluate_objective
from ._hoist import hoisted
from ._jaxprs import entries_computed
from ._linalg import total
from ._problem import Problem
from ._variables import Variables


def inner_product(a: Cones, b: Cones) -> Array:
    return total(u * v for u, v in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


def prepare_args(args: PyTree) -> PyTree:
    """Make Python floats arrays, so that new values compile nothing. Integers may be shapes."""
    return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, float | complex) else a, args)


def _is_affine(function: Callable[[Array], PyTree], x: Array) -> bool:
    """Whether the derivative provably ignores x: then `vmap` over x leaves it unbatched."""
    derivative = lambda x, h: jax.jvp(function, (x,), (h,))[1]
    points = jax.ShapeDtypeStruct((2, *x.shape), x.dtype)
    try:
        jax.eval_shape(jax.vmap(derivative, in_axes=(0, None), out_axes=None), points, x)
    except ValueError:
        return False
    return True


class Program(eqx.Module):
    """f(x), g(x) and G(x) for a flat x.

    The user's functions are traced once. Every array they use, from `args` or a closure, is a
    leaf of this module, so derivatives with respect to the data are those with respect to it.
    """

    objective: Callable[[Array], Array]
    constraints: Callable[[Array], Cones]
    layout: Layout = eqx.field(static=True)
    shapes: Cones = eqx.field(static=True)
    size: int = eqx.field(static=True)
    affine_objective: bool = eqx.field(static=True)
    affine_constraints: bool = eqx.field(static=True)
    affine_equations: bool = eqx.field(static=True)
    workload: Workload = eqx.field(static=True)

    def __init__(self, problem: Problem, variables: Variables, like: PyTree, args: PyTree) -> None:
        layouts = []

        def objective(x: Array) -> Array:
            return evaluate_objective(problem, variables.unpack(x, like), args)

        def constraints(x: Array) -> Cones:
            values = evaluate_constraints(problem, variables.unpack(x, like), args)
            layouts.append(Layout.of(values))
            return layouts[0].flatten(values)

        # The inner `jit` lets JAX reuse each derivative it traces.
        x = variables.pack(like)
        self.objective = eqx.filter_closure_convert(jax.jit(objective), x)
        self.constraints = eqx.filter_closure_convert(jax.jit(constraints), x)
        self.layout = layouts[0]
        shapes = jax.eval_shape(lambda x: self.constraints(x), x)
        self.shapes = jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype), shapes)
        self.size = x.size
        self.affine_objective = _is_affine(lambda x: self.objective(x), x)
        self.affine_constraints = _is_affine(lambda x: self.constraints(x), x)
        doubtful = self.shapes.eq.size > 0 and not self.affine_constraints
        self.affine_equations = not doubtful or _is_affine(lambda x: self.constraints(x).eq, x)
        traced: Any = self.objective, self.constraints
        entries = sum(entries_computed(function.jaxpr) for function in traced)
        self.workload = Workload.of(x.size * (x.size + entries))

    @property
    def linear(self) -> bool:
        return self.affine_objective and self.affine_constraints

    def zeros(self) -> Cones:
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), self.shapes)

    def lagrangian(self, x: Array, multipliers: Cones) -> Array:
        """L = f - <g, y> - <G, Z>."""
        return self.objective(x) - inner_product(self.constraints(x), multipliers)

    def gradient(self, x: Array, multipliers: Cones) -> Array:
        """The gradient of L."""
        return self.at(x)[2](multipliers)

    def at(self, x: Array) -> tuple[Array, Cones, Callable[[Cones], Array]]:
        """f, the constraints, and the map from multipliers to the gradient of L."""
        (f, values), pull = jax.vjp(lambda x: (self.objective(x), self.constraints(x)), x)
        return f, values, lambda multipliers: -pull((-jnp.ones_like(f), multipliers))[0]

    def hessian_product(self, x: Array, multipliers: Cones) -> Callable[[Array], Array]:
        """h -> (Hessian of L) h."""
        return jax.linearize(lambda x: self.gradient(x, multipliers), x)[1]

    def linearise(self, x: Array) -> tuple[Callable[[Array], Cones], Callable[[Cones], Array]]:
        """The derivative of the constraints, and its adjoint."""
        push = jax.linearize(lambda x: self.constraints(x), x)[1]
        return push, lambda cones: jax.linear_transpose(push, x)(cones)[0]

    def jacobian(self, x: Array) -> Cones:
        """The constraints' derivative along each variable, on a leading axis."""
        return jax.vmap(self.linearise(x)[0])(jnp.eye(x.size, dtype=x.dtype))

    def frozen(self) -> "Program":
        """The same program, with no derivative flowing to its data."""
        arrays, rest = eqx.partition(self, eqx.is_array)
        return eqx.combine(jax.lax.stop_gradient(arrays), rest)

    def hoist(self, function: Callable[..., Any], *like: Any) -> Callable[..., Any]:
        """`hoisted`, unless the work it saves is too tiny to repay the tracing."""
        return function if self.workload is Workload.TINY else hoisted(function, *like)

    def precomputed(self, x: Array) -> "Program":
        """The same program, with the work on its data alone done now and not at each call."""
        functions = lambda program: (program.objective, program.constraints)
        return eqx.tree_at(functions, self, tuple(self.hoist(f, x) for f in functions(self)))
