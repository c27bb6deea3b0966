"""Finding the `Symmetric` variables that are their own cones, where eliminating them saves work."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numerics.transforms import dependence
from .cones import Group, evaluate_constraints, evaluate_objective
from .costs import elimination_pays
from .problem import Problem
from .structure import Structure
from .variables import Variables, is_number


def _marked(structure: Structure, variables: Variables, own: dict[int, int]) -> Structure:
    """`own` gives, for the place of each such constraint array, that of its variable."""
    slots = tuple(
        dataclasses.replace(slot, group=Group(slot.group.cone, True))
        if i in own and slot.group
        else slot
        for i, slot in enumerate(structure.layout.slots)
    )
    flags = tuple(
        i in own.values() for i, leaf in enumerate(variables.leaves) if leaf and leaf.size
    )
    layout = dataclasses.replace(structure.layout, slots=slots)
    return dataclasses.replace(structure, layout=layout, eliminated=flags)


def _passed_through(function: Callable[[list[Any]], list[Any]], leaves: list[Any]) -> list[Any]:
    """For each output, the input whose derivative it shares, as X - I does; or None."""
    jaxpr = jax.make_jaxpr(lambda tangents: jax.jvp(function, (leaves,), (tangents,))[1])(
        leaves
    ).jaxpr
    return [
        next((i for i, v in enumerate(jaxpr.invars) if v is out), None) for out in jaxpr.outvars
    ]


def with_elimination(
    structure: Structure, problem: Problem, variables: Variables, like: PyTree, args: PyTree
) -> Structure:
    """The structure with such variables marked. f must be affine in them."""
    slots = structure.layout.slots
    matrices = [i for i, slot in enumerate(slots) if slot.group and slot.group.cone.order > 1]
    places = [i for i, leaf in enumerate(variables.leaves) if leaf and leaf.symmetric and leaf.size]
    fits = lambda i, j: (
        (slots[i].shape, slots[i].complex)
        == (variables.leaves[j].shape, variables.leaves[j].complex)
    )  # type: ignore[union-attr]
    # The shapes rule most problems out, and then nothing is traced.
    hoped = [i for i in matrices if any(fits(i, j) for j in places)]
    most = sum(variables.leaves[j].size for j in places)  # type: ignore[union-attr]
    least = structure.entries - sum(
        slots[i].count * math.prod(slots[i].group.cone.shape) for i in hoped
    )  # type: ignore[union-attr]
    if not (structure.is_conic and structure.forward and elimination_pays(structure, most, least)):
        return structure

    leaves, tree = jax.tree.flatten(
        jax.tree.map(lambda a: jnp.asarray(a) if is_number(a) else a, like)
    )

    def at(chosen: list[int], values: list[Any]) -> PyTree:
        given = dict(zip(chosen, values, strict=True))
        return jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    numbers = [i for i, leaf in enumerate(variables.leaves) if leaf]
    start = [leaves[i] for i in numbers]
    arrays = lambda values: jax.tree.leaves(
        evaluate_constraints(problem, at(numbers, values), args)
    )
    sources = _passed_through(arrays, start)
    gradient = jax.grad(lambda values: evaluate_objective(problem, at(numbers, values), args))
    curved = dependence(gradient, start)
    own: dict[int, int] = {}
    for i in matrices:
        source = sources[i]
        if (
            source is not None
            and not curved[source]
            and numbers[source] in set(places) - set(own.values())
        ):
            own[i] = numbers[source]
    marked = _marked(structure, variables, own)
    shapes = zip(marked.shapes.stacks, marked.layout.groups, strict=True)
    others = marked.entries - sum(math.prod(stack.shape) for stack, group in shapes if group.own)
    return (
        marked
        if elimination_pays(structure, marked.eliminated_variables.sum(), others)
        else structure
    )
