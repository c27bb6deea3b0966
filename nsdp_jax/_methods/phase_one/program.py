"""The problem of phase one, in the variables (x, t)."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._model.cones import ArraySpec, Layout
from ..._model.program import Program, Traced
from ..._model.structure import Structure
from ..._numerics.arrays import hermitian_part
from ..._numerics.backend import working_dtype
from .metric import Placement, candidates, entries_of, shifted_arrays

# Phase one's t is bounded below by minus this. The metric M is scaled as G's rows are, so t has no
# units.
LEAST_SHIFT = 0.1


class Shift(NamedTuple):
    """The data that phase one adds to the problem's."""

    metric: list[Placement]  # the metric M, for each of `shifted_arrays`
    used: list[Array]  # for each of `candidates`: which of its matrices are a part of M
    least_variables: list[Array]  # lower bounds on the variables in M, which keep it definite
    least_arrays: list[Array]  # lower bounds on each of `floored_arrays`


def floored_arrays(structure: Structure) -> list[bool]:
    """Which of the user's arrays are affine matrices. Each that is definite at the start gets a
    lower bound."""
    pairs = zip(structure.layout.specs, structure.curved, strict=True)
    return [spec.is_matrix and not curved for spec, curved in pairs]


def _traced(traced: Traced) -> Traced:
    whole = traced.structure
    chosen, shifted, floored = candidates(whole), shifted_arrays(whole), floored_arrays(whole)

    def arrays(variables: Array, data: tuple[Any, Shift]) -> list[Array]:
        (x, t), (own, shift) = (variables[:-1], variables[-1]), data
        found, entries = list(traced.arrays(x, own)), entries_of(chosen, x)
        for i, placement in zip(
            itertools.compress(itertools.count(), shifted), shift.metric, strict=True
        ):
            M = hermitian_part(placement.at(entries)).reshape(found[i].shape)
            found[i] = found[i] + t * (M if jnp.iscomplexobj(found[i]) else M.real)
        for i, least in zip(
            itertools.compress(itertools.count(), floored), shift.least_arrays, strict=True
        ):
            found[i] = found[i] - least
        for c, used, least in zip(chosen, shift.used, shift.least_variables, strict=True):
            found.append(
                jnp.where(used[:, None, None], c.of(x) - least, jnp.eye(c.order, dtype=x.dtype))
            )
        return [*found, t + LEAST_SHIFT]

    real = working_dtype()
    dtype = lambda c: jnp.result_type(real, 1j) if c.leaf.complex else real
    floors = [
        ArraySpec.of("psd", jax.ShapeDtypeStruct((c.count, c.order, c.order), dtype(c)))
        for c in chosen
    ]
    more = (*floors, ArraySpec.of("ineq", jax.ShapeDtypeStruct((), real)))
    structure = dataclasses.replace(
        whole,
        layout=Layout(None, whole.layout.specs + more),
        lengths=(*whole.lengths, 1),
        affine_objective=True,
        quadratic_objective=True,
        forward_objective=True,
        curved=whole.curved + (False,) * len(more),
        interior=whole.interior + (False,) * len(more),
    )
    return Traced(lambda variables, _: variables[-1], arrays, structure)


def shifted_program(program: Program, shift: Shift) -> Program:
    traced = program.traced.remembered("phase one", lambda: _traced(program.traced))
    return Program(traced, (None, (program.data[1], shift)))
