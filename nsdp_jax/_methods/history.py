"""What a solve counts, records and shows as it goes, in arrays of fixed size."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._model.assessment import Assessment
from .._model.cones import Cones
from .._model.optimality import first_order
from .._model.program import Program
from .._numerics.transforms import when
from .outer.base import Outer, Subproblem


class Display(Protocol):
    def show(self, wanted: Array, count: Array, last: Array, **figures: Array) -> None:
        """Show the steps so far, and some figures."""


class Rows(NamedTuple):
    """`History` in the solver's flat form."""

    x: Array
    multipliers: Cones
    figures: Array  # its float fields, from `objective` to `penalty`
    inner_steps: Array


class Log(eqx.Module):
    counts: Array  # as in `Stats`
    rows: Rows | None
    display: Display | None = eqx.field(static=True)

    @classmethod
    def empty(cls, program: Program, x: Array, length: int, display: Display | None) -> "Log":
        unfilled = lambda like: jnp.full((length, *like.shape), jnp.nan, like.dtype)
        multipliers, figures = jax.tree.map(unfilled, (program.shapes, jnp.zeros(6, x.dtype)))
        rows = Rows(unfilled(x), multipliers, figures, jnp.full(length, -1, int))
        return cls(jnp.zeros(4, int), rows if length else None, display)

    @property
    def inner_steps(self) -> Array:
        return self.counts[1]

    @property
    def products(self) -> Array:
        return self.counts[3]

    def counted(self, outer: Any = 0, inner: Any = 0, eighs: Any = 0, products: Any = 0) -> "Log":
        more = jnp.array([outer, inner, eighs, products], int)
        return dataclasses.replace(self, counts=self.counts + more)

    def recorded(self, program: Program, x: Array, multipliers: Cones, report: Any) -> "Log":
        """With one more outer step. `report` maps the stationarity to `epsilon` and `penalty`."""
        if self.rows is None:
            return self.counted(outer=1)
        residuals = first_order(program, x, multipliers)
        figures = jnp.stack([program.objective(x), *residuals, *report(residuals[0])])
        index = jnp.minimum(self.counts[0], len(self.rows.x) - 1)
        new = Rows(x, multipliers, figures, self.inner_steps)
        rows = jax.tree.map(lambda old, row: old.at[index].set(row), self.rows, new)
        return dataclasses.replace(self, rows=rows).counted(outer=1)

    def reviewed(
        self, program: Program, outer: Outer, problem: Subproblem, found: Assessment, step: Array
    ) -> "Log":
        """After a review, which is an outer step if `step`."""
        self.show(step, objective=found.objective, violation=found.violation[1])
        report = lambda stationarity: outer.report(problem, stationarity)
        return when(
            step, lambda log: log.recorded(program, found.x, found.multipliers, report), self
        )

    def show(self, wanted: Array, last: Array | bool = False, **figures: Array) -> None:
        if self.display is not None:
            self.display.show(wanted, self.inner_steps, jnp.asarray(last), **figures)
