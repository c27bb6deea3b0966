"""Checking the user's constraint arrays, and regrouping them for the solver.

All matrices of one order go in one real stack, so compile time does not depend on how many
there are. A scalar inequality is a 1 x 1 matrix. A Hermitian matrix A + iB becomes the real
[[A, -B], [B, A]], which has the same eigenvalues, each twice.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._numerics.arrays import piece, total
from .._numerics.backend import working_dtype, xp
from .problem import Constraints, Interior, Problem
from .variables import complex_of, is_number, promote

KINDS = ("psd", "eq", "ineq")
Stacks = tuple[Array, ...]


class Cones(NamedTuple):
    """Constraint values, multipliers or tangents: a vector, and `(count, d, d)` stacks."""

    eq: Array
    psd: Stacks

    @property
    def arrays(self) -> Stacks:
        return self.eq, *self.psd

    def map(self, function: Callable[..., Any], *others: "Cones") -> "Cones":
        """As `jax.tree.map`, which takes longer than a stepped solve's arithmetic."""
        equations = function(self.eq, *(other.eq for other in others))
        return Cones(equations, tuple(map(function, self.psd, *(other.psd for other in others))))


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
    return evaluate_with_marks(problem, x, args)[0]


def evaluate_with_marks(
    problem: Problem, x: PyTree, args: PyTree
) -> tuple[Constraints, list[bool]]:
    """Also whether each array is marked `Interior`."""
    marks: list[bool] = []

    def evaluate(kind: str) -> PyTree:
        def check(path: Any, leaf: Any) -> Array:
            name = f"The constraint {kind}{jax.tree_util.keystr(path)}"
            if not is_number(leaf):
                raise ValueError(
                    f"{name} must be an array of numbers, not "
                    f"{getattr(leaf, 'dtype', type(leaf).__name__)}. Write `a >= b` as `a - b`."
                )
            leaf = jnp.asarray(promote(leaf))
            if kind == "psd" and (leaf.ndim < 2 or leaf.shape[-1] != leaf.shape[-2]):
                raise ValueError(
                    f"{name} must have shape (..., d, d), but has shape {leaf.shape}. "
                    "Scalar conditions go in `ineq`."
                )
            if kind == "ineq" and jnp.iscomplexobj(leaf):
                raise ValueError(f"{name} must be real. Take `.real` of it.")
            return leaf

        function = getattr(problem, kind)
        values, own = _unmarked(None if function is None else function(x, args))
        if function is not None and values is None:
            warnings.warn(
                f"`{kind}` returned None, so it constrains nothing. Is its `return` missing? To "
                "state no constraint, return an empty list.",
                stacklevel=1,
            )
        if kind == "eq" and any(own):
            raise ValueError("An equation has no interior: `Interior` is for `psd` and `ineq`.")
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


@dataclasses.dataclass(frozen=True)
class _Slot:
    kind: str
    shape: tuple[int, ...]
    complex: bool

    @property
    def group(self) -> tuple[int, bool] | None:
        """The order of the real matrices, and whether they stand for complex ones."""
        if self.kind == "eq" or math.prod(self.shape) == 0:
            return None
        order = self.shape[-1] if self.kind == "psd" else 1
        return (2 * order if self.complex else order), self.complex

    @property
    def count(self) -> int:
        """How many matrices, or equations, the array holds."""
        if self.kind == "eq":
            return math.prod(self.shape) * (2 if self.complex else 1)
        return math.prod(self.shape[:-2] if self.kind == "psd" else self.shape)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each of the user's constraint arrays lies in a `Cones`."""

    structure: Any
    slots: tuple[_Slot, ...]

    @classmethod
    def of(cls, values: Constraints) -> "Layout":
        slots = tuple(
            _Slot(kind, leaf.shape, jnp.iscomplexobj(leaf))
            for kind in KINDS
            for leaf in jax.tree.leaves(getattr(values, kind))
        )
        return cls(jax.tree.structure(values), slots)

    @functools.cached_property
    def groups(self) -> list[tuple[int, bool]]:
        return sorted({slot.group for slot in self.slots if slot.group})

    @property
    def shapes(self) -> Cones:
        shape: Any = lambda *sizes: jax.ShapeDtypeStruct(sizes, working_dtype())
        count = lambda chosen: sum(slot.count for slot in self.slots if chosen(slot))
        stacks = (shape(count(lambda s, g=g: s.group == g), g[0], g[0]) for g in self.groups)
        return Cones(shape(count(lambda slot: slot.kind == "eq")), tuple(stacks))

    @property
    def cone_dimension(self) -> int:
        """How many real numbers the matrices and the scalar inequalities hold."""
        orders = [(s, s.shape[-1] if s.kind == "psd" else 1) for s in self.slots if s.group]
        return sum(s.count * (d * d if s.complex else d * (d + 1) // 2) for s, d in orders)

    def by_matrix(self, flags: Sequence[bool]) -> tuple[np.ndarray, ...]:
        """A flag for each of the user's arrays, as a column for each stack."""
        pairs = list(zip(self.slots, flags, strict=True))
        rows = lambda group: [[f] for s, f in pairs if s.group == group for _ in range(s.count)]
        return tuple(np.array(rows(group), bool) for group in self.groups)

    def flatten(self, values: PyTree, *, dual: bool = False) -> Cones:
        """Regroup values, or multipliers if `dual`, so that their inner product is kept."""
        equations = []
        stacks: dict[tuple[int, bool], list[Array]] = {group: [] for group in self.groups}
        for slot, leaf in zip(self.slots, jax.tree.leaves(values), strict=True):
            real, imag = xp.real(leaf), xp.imag(leaf) if slot.complex else None
            if slot.kind == "eq":
                equations += [real.ravel()] if imag is None else [real.ravel(), imag.ravel()]
            elif slot.group:
                if imag is not None:
                    real = xp.block([[real, -imag], [imag, real]]) / (2 if dual else 1)
                order = slot.group[0]
                stacks[slot.group].append(real.reshape(slot.count, order, order))
        joined = lambda parts: parts[0] if len(parts) == 1 else xp.concatenate(parts)
        eq = joined(equations or [xp.zeros(0, working_dtype())])
        return Cones(eq, tuple(map(joined, stacks.values())))

    def unflatten(self, cones: Cones, *, dual: bool = False) -> Constraints:
        """The inverse of `flatten`."""
        return jax.tree.unflatten(self.structure, self.arrays(cones, dual=dual))

    def arrays(self, cones: Cones, *, dual: bool = False) -> list[Array]:
        """The leaves of `unflatten`."""
        leaves = []
        for slot, part in self.split(cones):
            if part is None:
                dtype = jax.dtypes.canonicalize_dtype(complex if slot.complex else float)
                leaf = xp.zeros(slot.shape, dtype)
            elif not slot.complex:
                leaf = part
            elif slot.kind == "eq":
                leaf = complex_of(*part.reshape(2, slot.count // 2))
            else:
                d = slot.shape[-1]
                real, imag = part[:, :d, :d] + part[:, d:, d:], part[:, d:, :d] - part[:, :d, d:]
                leaf = complex_of(real, imag) / (1 if dual else 2)
            leaves.append(leaf.reshape(slot.shape))
        return leaves

    def split(self, cones: Cones) -> Iterator[tuple[_Slot, Array | None]]:
        """The rows of `cones` that belong to each of the user's arrays."""
        sources: dict[Any, Array] = {"eq": cones.eq}
        sources.update(zip(self.groups, cones.psd, strict=True))
        used = dict.fromkeys(sources, 0)
        for slot in self.slots:
            key = "eq" if slot.kind == "eq" else slot.group
            if key is None:
                yield slot, None
            else:
                yield slot, piece(sources[key], used[key], slot.count)
                used[key] += slot.count
