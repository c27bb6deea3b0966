"""A whole solve of a flat problem, as a `Computation` that can be stepped or compiled."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
from jax import Array

from .._host.computation import Computation, Effort
from .._judge.results import CODE
from .._methods import choice, driver
from .._methods.driver import Outcome
from .._methods.history import Log, Observer
from .._methods.outer.base import WarmStart
from .._model.cones import Cones, inner_product
from .._model.costs import FLOPS_IN_A_STEP, step_cost
from .._model.oracle import Functions, Oracle
from .._model.program import bounded_entries
from .._model.structure import Structure
from .._numerics.backend import is_stepped, working_dtype, xp
from .._numerics.control import OutOfTime, deadline
from .options import Options
from .progress import Bar

# Measured interpreter time: beginning and reporting a solve take as long as this many steps, and
# one step takes as long as this many products with the Hessian.
_STEPS_IN_A_CALL, _PRODUCTS_IN_A_STEP = 5, 10
# Matrix-free steps copy every product out of JAX. That doubles their time once the variables and
# constraints have this many entries.
_NUMBERS_IN_A_STEP = 15_000
# The measured time to trace and compile one operation of the solver, as a number of steps of a
# small stepped solve. For the large arrays of matrix-free steps it is twice this.
_COMPILING = 0.65


class FlatSolution(NamedTuple):
    outcome: Outcome
    arrays: list[Array]  # the constraints at its x, as the user returns them


class CutShort(KeyboardInterrupt):
    """Raised when Ctrl-C stops a stepped solve. It holds the best point so far."""

    TEXT = "Ctrl-C stopped the solve."

    def __init__(self, solved: FlatSolution) -> None:
        super().__init__(self.TEXT)
        self.solved = solved


def _usable(warm: WarmStart | None, structure: Structure) -> WarmStart:
    """The warm start, with zeros for the multipliers and weight of a solve that did not succeed."""
    if warm is None:
        return WarmStart.cold(structure)
    known = lambda a: xp.where(warm.near, a, 0).astype(working_dtype())
    return WarmStart(warm.multipliers.map(known), known(warm.factor), warm.near, False)


def _without_absent_bounds(layout: Any, arrays: list[Array], multipliers: Cones) -> Cones:
    """The multipliers, with 0 for each row whose constraint is +infinity."""
    stated = layout.flatten(arrays)
    kept = stated.each(lambda cone, g, z: bounded_entries(cone, g) * z, multipliers.stacks)
    return multipliers.like(multipliers.eq, kept)


def _reviewed(oracle: Oracle, outcome: Outcome) -> FlatSolution:
    """The outcome with its objective evaluated again, and its multipliers scaled and masked as the
    user gets them."""
    outcome.log.show(True, last=True, objective=outcome.objective, violation=outcome.violation)
    at, arrays = oracle.evaluate(outcome.x), oracle.functions.arrays(outcome.x)
    multipliers = _without_absent_bounds(oracle.structure.layout, arrays, outcome.multipliers)
    # The multipliers of a Farkas certificate have an arbitrary scale. It is fixed by -<c, m> = 1.
    conflict = outcome.result == CODE["locally_infeasible"]
    scale = xp.where(conflict, -inner_product(at.values, multipliers), 1)
    multipliers = multipliers.map(lambda m: m / xp.where(scale > 0, scale, 1))
    log = outcome.log._replace(observer=None)
    outcome = outcome._replace(objective=at.objective, multipliers=multipliers, log=log)
    return FlatSolution(outcome, arrays)


@dataclasses.dataclass(frozen=True)
class Solving(Computation):
    options: Options = dataclasses.field(compare=False)
    key: Any  # the leaves of `options`, which compare more quickly than the module does
    parts: int = -1  # a bit for each part of the solver that is included, as in `driver.py`

    @classmethod
    def of(cls, options: Options) -> "Solving":
        leaves, tree = jax.tree.flatten(options)
        return cls(options, (tree, *leaves))

    def __call__(
        self, functions: Functions, x0: Array, warm: WarmStart | None, limit: Array
    ) -> FlatSolution:
        (solver, tol, history_rows, progress), structure = self.options, functions.structure
        observer = Observer(Bar("solve", " steps") if progress else None)
        log = Log.empty(structure, x0, history_rows, observer)
        arguments = functions, x0, _usable(warm, structure), solver, tol, limit, log
        try:
            return _reviewed(*driver.minimise(*arguments, self.parts))
        except (OutOfTime, KeyboardInterrupt) as stop:
            if not is_stepped():
                raise
            with deadline(math.inf):
                solved = _reviewed(*driver.cut_short(*arguments))
            if isinstance(stop, OutOfTime):
                return solved
            raise CutShort(solved) from stop

    def like(self, structure: Structure, *operands: Any) -> FlatSolution:
        outcome = Outcome.blank(structure, self.options.solver, self.options.history_rows)
        arrays = structure.layout.arrays(structure.zeros())
        return FlatSolution(outcome, arrays)

    def effort(self, structure: Structure, result: FlatSolution) -> Effort:
        log, projected = result.outcome.log, result.outcome.projected
        dense = choice.takes_dense_steps(self.options.solver, structure)
        dense = dense and not (projected is not None and projected.solved)
        steps = int(log.inner_steps) + (not dense) * int(log.products) / _PRODUCTS_IN_A_STEP
        copying = 1 + (not dense) * (structure.size + structure.entries) / _NUMBERS_IN_A_STEP
        arithmetic = steps * step_cost(structure, dense) / FLOPS_IN_A_STEP
        return Effort((_STEPS_IN_A_CALL + steps) * copying, arithmetic)

    def compiling_effort(self, structure: Structure, parts: int) -> float:
        dense = choice.takes_dense_steps(self.options.solver, structure)
        return _COMPILING * (1 if dense else 2) * driver.size_of(structure, parts)

    def limited_to(self, parts: int) -> "Solving":
        return dataclasses.replace(self, parts=parts)

    def parts_of(self, result: FlatSolution) -> Array:
        return result.outcome.parts

    def is_regular(self, structure: Structure) -> bool:
        return choice.is_conic_alone(self.options.solver, structure)
