"""Finding the `Symmetric` variables that are their own cones, where eliminating them saves work."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numerics.transforms import dependence
from .cones import StackKey, evaluate_constraints, evaluate_objective
from .costs import elimination_pays
from .problem import Problem
from .structure import Structure
from .variables import Variables


def _marked(structure: Structure, variables: Variables, own: dict[int, int]) -> Structure:
    """The structure with variables marked for elimination. `own` maps a constraint array's index to
    that of its variable."""
    specs = tuple(
        dataclasses.replace(spec, group=StackKey(spec.group.cone, True))
        if i in own and spec.group
        else spec
        for i, spec in enumerate(structure.layout.specs)
    )
    flags = tuple(
        i in own.values() for i, leaf in enumerate(variables.leaves) if leaf and leaf.size
    )
    layout = dataclasses.replace(structure.layout, specs=specs)
    return dataclasses.replace(structure, layout=layout, eliminated=flags)


def _passed_through(function: Callable[[list[Any]], list[Any]], leaves: list[Any]) -> list[Any]:
    """For each output, the input whose derivative it shares, as X - I does; or None."""
    jaxpr = jax.make_jaxpr(lambda tangents: jax.jvp(function, (leaves,), (tangents,))[1])(
        leaves
    ).jaxpr
    return [
        next((i for i, v in enumerate(jaxpr.invars) if v is out), None) for out in jaxpr.outvars
    ]


def _pays(structure: Structure, variables: Variables, own: dict[int, int]) -> bool:
    marked = _marked(structure, variables, own)
    shapes = zip(marked.shapes.stacks, marked.layout.groups, strict=True)
    others = marked.entries - sum(math.prod(stack.shape) for stack, group in shapes if group.own)
    return elimination_pays(structure, int(marked.eliminated_variables.sum()), others)


def _paired(
    structure: Structure, variables: Variables, fits: Callable[[int, int], bool]
) -> dict[int, int]:
    """Each `Symmetric` variable with the first matrix of its shape that `fits` it."""
    own: dict[int, int] = {}
    for j, leaf in enumerate(variables.leaves):
        if leaf and leaf.symmetric and leaf.size:
            specs = enumerate(structure.layout.specs)
            alike = (
                i
                for i, s in specs
                if s.is_matrix and (s.shape, s.complex) == (leaf.shape, leaf.complex)
            )
            own.update(dict.fromkeys([i for i in alike if i not in own and fits(i, j)][:1], j))
    return own


def with_elimination(
    structure: Structure, problem: Problem, variables: Variables, like: PyTree, args: PyTree
) -> Structure:
    """The structure, with each `Symmetric` variable marked that is its own cone and in which f is
    affine."""
    # Most problems fail the tests of shape, and nothing is traced for those.
    possible = structure.is_conic and structure.forward
    if not (
        possible and _pays(structure, variables, _paired(structure, variables, lambda *_: True))
    ):
        return structure

    leaves, tree = jax.tree.flatten(like)
    numbers = [j for j, leaf in enumerate(variables.leaves) if leaf]

    def x(values: list[Any]) -> PyTree:
        given = dict(zip(numbers, values, strict=True))
        return jax.tree.unflatten(tree, [given.get(j, leaf) for j, leaf in enumerate(leaves)])

    start = [jnp.asarray(leaves[j]) for j in numbers]
    sources = _passed_through(
        lambda v: jax.tree.leaves(evaluate_constraints(problem, x(v), args)), start
    )
    curved = dependence(jax.grad(lambda v: evaluate_objective(problem, x(v), args)), start)
    fits = lambda i, j: sources[i] == numbers.index(j) and not curved[numbers.index(j)]
    own = _paired(structure, variables, fits)
    return _marked(structure, variables, own) if _pays(structure, variables, own) else structure
