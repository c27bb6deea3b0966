"""Checking the user's constraint arrays, and regrouping them for the solver.

All elements of one cone go in one stack, so compile time does not depend on how many there are.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._cones import KINDS as CONE_OF
from .._cones import Cone
from .._numerics.arrays import complex_of, piece, total
from .._numerics.backend import working_dtype, xp
from .bounds import Box
from .problem import Constraints, Interior, Problem
from .variables import is_number, promote

KINDS = tuple(field.name for field in dataclasses.fields(Constraints))
Stacks = tuple[Array, ...]


@jax.tree_util.register_static
class Kinds(tuple[Cone, ...]):
    """The cone of each stack. JAX treats it as a constant."""


class Cones(NamedTuple):
    """Constraint values, multipliers or tangents: a vector of equations, and a stack for each cone.

    The same type holds what has one array for each of those, such as the sizes of their rows.
    """

    eq: Array
    stacks: Stacks
    kinds: Kinds

    @property
    def arrays(self) -> Stacks:
        return self.eq, *self.stacks

    def like(self, eq: Any, stacks: Iterable[Array] | None) -> "Cones":
        """A `Cones` with the same kinds of cone, and these arrays."""
        return tuple.__new__(Cones, (eq, None if stacks is None else tuple(stacks), self.kinds))

    def map(self, function: Callable[..., Any], *others: "Cones") -> "Cones":
        """Apply a function to each array. `jax.tree.map` would take longer than a stepped solve's
        arithmetic."""
        equations, stacks, _ = zip(self, *others, strict=True)
        return tuple.__new__(
            Cones, (function(*equations), tuple(map(function, *stacks)), self.kinds)
        )

    def each(self, function: Callable[..., Any], *others: Iterable[Any]) -> tuple[Any, ...]:
        """`function(cone, stack, ...)` for each stack, with the matching entries of `others`."""
        return tuple(map(function, self.kinds, self.stacks, *others))

    @property
    def symmetric(self) -> "Cones":
        return self.like(self.eq, self.each(lambda cone, x: cone.symmetric(x)))

    @property
    def diagonals(self) -> "Cones":
        return self.like(self.eq, self.each(lambda cone, x: cone.diagonal(x)))


def composed(kinds: Kinds, y: Array, basis: Iterable[Array], spectra: Iterable[Array]) -> Cones:
    """The multipliers with y for the equations, and U diag(z) U' for each stack."""
    parts = zip(kinds, basis, spectra, strict=True)
    return Cones(y, tuple(cone.compose(u, z) for cone, u, z in parts), kinds)


def inner_product(a: Cones, b: Cones) -> Array:
    return total(map(xp.multiply, a.arrays, b.arrays))


def evaluate_objective(problem: Problem, x: PyTree, args: PyTree) -> Array:
    """Call the objective and check what it returns."""
    value = problem.objective(x, args)
    if not is_number(value) or jnp.shape(value) != ():
        found = f"shape {value.shape}" if is_number(value) else type(value).__name__
        raise ValueError(f"The objective must return a scalar, but returned {found}.")
    if jnp.iscomplexobj(value):
        raise ValueError("The objective must be real. Take `.real` of it.")
    return jnp.asarray(promote(value))


def _unmarked(tree: PyTree) -> tuple[PyTree, list[bool]]:
    """`tree` without its `Interior` marks, and whether each leaf had one."""
    is_mark = lambda node: isinstance(node, Interior)
    strip = lambda node: _unmarked(node.value)[0] if is_mark(node) else node
    nodes = jax.tree.leaves(tree, is_leaf=is_mark)
    marks = [is_mark(node) for node in nodes for _ in jax.tree.leaves(node)]
    return jax.tree.map(strip, tree, is_leaf=is_mark), marks


def evaluate_constraints(problem: Problem, x: PyTree, args: PyTree) -> Constraints:
    """Call the constraint functions and check what they return."""
    return evaluate_with_marks(problem, x, x, args)[0]


def evaluate_with_marks(
    problem: Problem, x: PyTree, inside: PyTree, args: PyTree
) -> tuple[Constraints, list[bool]]:
    """The constraints, and whether each array is marked `Interior`. The user's functions are called
    at `inside`, which is x clipped to its bounds."""
    marks: list[bool] = []
    box = Box.of(problem.bounds, x)

    def evaluate(kind: str) -> PyTree:
        def check(path: Any, leaf: Any) -> Array:
            name = f"The constraint {kind}{jax.tree_util.keystr(path)}"
            if not is_number(leaf):
                raise ValueError(
                    f"{name} must be an array of numbers, not "
                    f"{getattr(leaf, 'dtype', type(leaf).__name__)}. Write `a >= b` as `a - b`."
                )
            leaf = jnp.asarray(promote(leaf))
            if kind != "eq":
                CONE_OF[kind](name, leaf)
            return leaf

        function = getattr(problem, kind)
        if kind == "bounds" and box is not None:
            function = lambda *_: box.slacks(x)
        values, own = _unmarked(None if function is None else function(inside, args))
        if function is not None and values is None:
            warnings.warn(
                f"`{kind}` returned None, so it constrains nothing. Is its `return` missing? To "
                "state no constraint, return an empty list.",
                stacklevel=1,
            )
        if kind == "eq" and any(own):
            raise ValueError(
                "An equation has no interior: `Interior` is for the other constraints."
            )
        marks.extend(own)
        return jax.tree.map_with_path(check, values)

    return Constraints(*(evaluate(kind) for kind in KINDS)), marks


def match(name: str, given: PyTree, like: PyTree) -> PyTree:
    """`given` as arrays shaped like a constraint's values; zeros if it is `None`."""
    if given is None:
        return jax.tree.map(jnp.zeros_like, like)
    structure: Any
    leaves, structure = jax.tree.flatten(like)
    try:
        found = [promote(jnp.asarray(leaf)) for leaf in structure.flatten_up_to(given)]
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must have its constraint's structure, {structure}.") from error
    for leaf, value in zip(leaves, found, strict=True):
        if leaf.shape != value.shape:
            raise ValueError(
                f"{name} has shape {value.shape} where its constraint has shape {leaf.shape}."
            )
    return jax.tree.unflatten(structure, found)


class StackKey(NamedTuple):
    """The key of a stack. The user's arrays with equal keys are stored together."""

    cone: Cone
    own: bool = False  # whether each is a `Symmetric` variable that the Newton system eliminates


@dataclasses.dataclass(frozen=True)
class ArraySpec:
    """The shape and the cone of one of the user's arrays. An equation or an empty array has no
    cone."""

    is_equation: bool
    shape: tuple[int, ...]
    complex: bool
    group: StackKey | None

    @classmethod
    def of(cls, kind: str, leaf: Any) -> "ArraySpec":
        group = StackKey(CONE_OF[kind](kind, leaf)) if kind != "eq" and leaf.size else None
        return cls(kind == "eq", leaf.shape, jnp.iscomplexobj(leaf), group)

    @property
    def is_matrix(self) -> bool:
        """Whether the user's array is a stack of square matrices, of order 2 or more."""
        return self.group is not None and self.group.cone.update_rank is None

    @property
    def count(self) -> int:
        """How many elements of its cone, or real equations, the array holds."""
        size = math.prod(self.shape)
        return size // self.group.cone.given_size if self.group else size * (1 + self.complex)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each of the user's constraint arrays lies in a `Cones`."""

    structure: Any
    specs: tuple[ArraySpec, ...]

    @classmethod
    def of(cls, values: Constraints) -> "Layout":
        leaves = ((kind, jax.tree.leaves(getattr(values, kind))) for kind in KINDS)
        specs = tuple(ArraySpec.of(kind, leaf) for kind, arrays in leaves for leaf in arrays)
        return cls(jax.tree.structure(values), specs)

    @functools.cached_property
    def groups(self) -> list[StackKey]:
        found = {spec.group for spec in self.specs if spec.group}
        return sorted(found, key=lambda g: (g.cone.order, g.cone.copies, repr(g)))

    @functools.cached_property
    def kinds(self) -> Kinds:
        return Kinds(group.cone for group in self.groups)

    @property
    def shapes(self) -> Cones:
        shape: Any = lambda *sizes: jax.ShapeDtypeStruct(sizes, working_dtype())
        count = lambda chosen: sum(spec.count for spec in self.specs if chosen(spec))
        stacks = (shape(count(lambda s, g=g: s.group == g), *g.cone.shape) for g in self.groups)
        return Cones(shape(count(lambda spec: spec.is_equation)), tuple(stacks), self.kinds)

    @property
    def cone_dimension(self) -> int:
        """How many independent real numbers the cones hold."""
        return sum(spec.count * spec.group.cone.dimension for spec in self.specs if spec.group)

    def by_matrix(self, flags: Sequence[bool]) -> tuple[np.ndarray, ...]:
        """A flag for each of the user's arrays, as a column for each stack."""
        pairs = list(zip(self.specs, flags, strict=True))
        rows = lambda group: [[f] for s, f in pairs if s.group == group for _ in range(s.count)]
        return tuple(np.array(rows(group), bool) for group in self.groups)

    def flatten(self, values: PyTree, *, dual: bool = False) -> Cones:
        """Regroup values, or multipliers if `dual`, so that their inner product is kept."""
        equations = []
        stacks: dict[StackKey, list[Array]] = {group: [] for group in self.groups}
        for spec, leaf in zip(self.specs, jax.tree.leaves(values), strict=True):
            if spec.is_equation:
                equations += [
                    xp.real(leaf).ravel(),
                    *([xp.imag(leaf).ravel()] if spec.complex else []),
                ]
            elif spec.group:
                cone = spec.group.cone
                stack = cone.pack(leaf if spec.complex else xp.real(leaf))
                stacks[spec.group].append(stack / cone.metric if dual else stack)
        joined = lambda parts: parts[0] if len(parts) == 1 else xp.concatenate(parts)
        eq = joined(equations or [xp.zeros(0, working_dtype())])
        return Cones(eq, tuple(map(joined, stacks.values())), self.kinds)

    def unflatten(self, cones: Cones, *, dual: bool = False) -> Constraints:
        """The inverse of `flatten`."""
        return jax.tree.unflatten(self.structure, self.arrays(cones, dual=dual))

    def arrays(self, cones: Cones, *, dual: bool = False) -> list[Array]:
        """The leaves of `unflatten`."""
        leaves = []
        for spec, part in self.split(cones):
            if part is None:
                dtype = jax.dtypes.canonicalize_dtype(complex if spec.complex else float)
                leaf = xp.zeros(spec.shape, dtype)
            elif spec.group:
                leaf = spec.group.cone.unpack(part * spec.group.cone.metric if dual else part)
            else:
                leaf = complex_of(*part.reshape(2, spec.count // 2)) if spec.complex else part
            leaves.append(leaf.reshape(spec.shape))
        return leaves

    def split(self, cones: Cones) -> Iterator[tuple[ArraySpec, Array | None]]:
        """The rows of `cones` that belong to each of the user's arrays."""
        sources: dict[Any, Array] = {"eq": cones.eq}
        sources.update(zip(self.groups, cones.stacks, strict=True))
        used = dict.fromkeys(sources, 0)
        for spec in self.specs:
            key = "eq" if spec.is_equation else spec.group
            if key is None:
                yield spec, None
            else:
                yield spec, piece(sources[key], used[key], spec.count)
                used[key] += spec.count
