"""Recording outer steps in arrays of fixed size."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ._cones import Cones
from ._optimality import first_order
from ._program import Program
from ._solution import History
from ._subproblem import Point

MOST_ROWS = 200


class Rows(NamedTuple):
    """`History` in the solver's flat form."""

    x: Array
    multipliers: Cones
    figures: Array  # its float fields, from `objective` to `penalty`
    inner_steps: Array


def empty(program: Program, x: Array, rows: int) -> Rows:
    unfilled = lambda like: jnp.full((rows, *like.shape), jnp.nan, like.dtype)
    multipliers, figures = jax.tree.map(unfilled, program.shapes), unfilled(jnp.zeros(6, x.dtype))
    return Rows(unfilled(x), multipliers, figures, jnp.full(rows, -1, int))


def record(
    rows: Rows,
    index: Array,
    program: Program,
    point: Point,
    report: tuple[Array, Array],
    steps: Array,
) -> Rows:
    figures = jnp.stack(
        [point.objective, *first_order(program, point.x, point.multipliers), *report]
    )
    index = jnp.minimum(index, len(rows.x) - 1)
    new = Rows(point.x, point.multipliers, figures, steps)
    return jax.tree.map(lambda all_rows, row: all_rows.at[index].set(row), rows, new)


def finish(rows: Rows, program: Program, unpack: Callable[[Array], PyTree]) -> History:
    multipliers = jax.vmap(lambda m: program.layout.unflatten(m, dual=True))(rows.multipliers)
    objective, stationarity, feasibility, complementarity, epsilon, penalty = rows.figures.T
    residuals = stationarity, feasibility, complementarity
    x = eqx.filter_vmap(unpack)(rows.x)
    return History(x, multipliers, objective, *residuals, epsilon, penalty, rows.inner_steps)
