"""From the outcome of a flat solve to a `Solution` in the user's form."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array
from jaxtyping import PyTree

from .._derivatives.implicit import attach
from .._judge.results import CODE, RESULTS
from .._judge.verdict import audited
from .._methods import choice
from .._methods.driver import Outcome
from .._methods.history import Rows
from .._methods.outer.base import Warm
from .._methods.settings import Solver, TrustRegion
from .._model.cones import Cones, inner_product
from .._model.costs import sparsity_may_pay
from .._model.optimality import dense_curvature, first_order, lanczos_curvature, sparse_curvature
from .._model.oracle import Evaluation, Functions, Oracle
from .._model.problem import Audited, Constraints
from .._model.program import Program, bounded_entries
from .._model.structure import Structure
from .._model.variables import Variables
from .._numerics.backend import tracing, xp
from .causes import names_of
from .solution import History, Residuals, Resume, Solution, Stats

# Up to this many variables, dense matrices cost next to nothing.
_SMALL = 50


class Form(NamedTuple):
    """What the flat problem has forgotten of the user's."""

    variables: Variables
    like: PyTree  # an x, for its structure and its constants
    advice: str
    audit: tuple[Audited, PyTree] | None  # with its `args`

    def x(self, flat: Array) -> PyTree:
        x = self.variables.unpack(flat, self.like)
        return x if self.audit is None else self.audit[0].tidy(x, self.audit[1])


class Answer(NamedTuple):
    """The fields of a `Solution` that have derivatives."""

    x: PyTree
    objective: Array
    multipliers: Constraints
    constraints: Constraints


def method_name(solver: Solver, structure: Structure) -> str:
    dense = choice.may_use_whole_jacobian(solver, structure)
    return f"{type(solver).__name__}, {type(solver.inner).__name__}, {dense}"


def _without_absent_bounds(oracle: Oracle, x: Array, multipliers: Cones) -> Cones:
    """An infinite bound has no multiplier."""
    stated = oracle.structure.layout.flatten(oracle.functions.arrays(x))
    kept = stated.each(lambda cone, g, z: bounded_entries(cone, g) * z, multipliers.stacks)
    return multipliers.like(multipliers.eq, kept)


def curvature_of(oracle: Oracle, at: Evaluation, outcome: Outcome, solver: Solver) -> Array:
    structure, found = oracle.structure, (oracle, at, outcome.multipliers, outcome.scales)
    if structure.sparse and not structure.linear:
        return sparse_curvature(*found)
    # A convex problem that needed no whole Jacobian should not wait for a report that does.
    spared = choice.tries_projection(solver, structure) and structure.size > _SMALL
    spared = spared or (structure.is_conic and sparsity_may_pay(structure))
    exactly = choice.may_use_whole_jacobian(solver, structure) and not spared
    return dense_curvature(*found) if exactly else lanczos_curvature(*found)[0]


def reviewed(
    form: Form, oracle: Oracle, outcome: Outcome, solver: Solver, in_full: bool = True
) -> tuple[Outcome, Residuals]:
    """The outcome as the user gets it, and its residuals: with curvature, if `in_full`."""
    outcome.log.show(True, last=True, objective=outcome.objective, violation=outcome.violation)
    at, multipliers = (
        oracle.at(outcome.x),
        _without_absent_bounds(oracle, outcome.x, outcome.multipliers),
    )
    # The weights that show a conflict have no scale of their own. They are given -<c, m> = 1.
    conflict = outcome.result == CODE["locally_infeasible"]
    scale = xp.where(conflict, -inner_product(at.values, multipliers), 1)
    multipliers = multipliers.map(lambda m: m / xp.where(scale > 0, scale, 1))
    outcome = outcome._replace(objective=at.objective, multipliers=multipliers)
    if form.audit is not None:
        holds = form.audit[0].holds(form.x(at.x), form.audit[1])
        violation = xp.where(holds, outcome.violation, xp.inf)
        outcome = outcome._replace(result=audited(outcome.result, holds), violation=violation)
    least = xp.full((), xp.nan, at.x.dtype)
    if in_full and isinstance(solver.inner, TrustRegion):
        least = curvature_of(oracle, at, outcome, solver)
    return outcome, Residuals(*first_order(oracle, at, multipliers), least)


def answer_of(
    form: Form, functions: Functions, x: Array, multipliers: Cones, objective: Array
) -> Answer:
    layout = functions.structure.layout
    constraints = jax.tree.unflatten(layout.structure, functions.arrays(x))
    return Answer(form.x(x), objective, layout.unflatten(multipliers, dual=True), constraints)


def differentiable_answer(form: Form, program: Program, outcome: Outcome, solver: Solver) -> Answer:
    with tracing():
        dense = choice.may_use_whole_jacobian(solver, program.structure)
        found = attach(program, outcome._replace(log=outcome.log.bare()), dense=dense)
        return answer_of(form, program, *found)


def history_of(form: Form, structure: Structure, rows: Rows | None) -> History | None:
    if rows is None:
        return None
    with tracing():
        multipliers = jax.vmap(lambda m: structure.layout.unflatten(m, dual=True))(rows.multipliers)
        fields: Any = [*rows.figures.T, rows.inner_steps]
        return History(eqx.filter_vmap(form.x)(rows.x), multipliers, *fields)


def _advice(form: Form, structure: Structure, constraints: Constraints) -> str:
    paths = names_of(constraints)
    marked = [path for path, mark in zip(paths, structure.interior, strict=True) if mark]
    note = f"These must hold strictly, as `Interior`: {', '.join(marked)}." if marked else ""
    return f"{form.advice} {note}".strip()


def solution_of(
    form: Form,
    structure: Structure,
    solver: Solver,
    outcome: Outcome,
    residuals: Residuals,
    answer: Answer,
    history: History | None,
) -> Solution:
    success = outcome.result == CODE["successful"]
    return Solution(
        x=answer.x,
        objective=answer.objective,
        result=jax.tree.map(lambda code: outcome.result.astype(code.dtype), RESULTS.successful),
        multipliers=answer.multipliers,
        constraints=answer.constraints,
        ray=form.variables.unpack(outcome.ray, form.like),
        residuals=residuals,
        stats=Stats(*outcome.log.counts),
        history=history,
        curvature_checked=isinstance(solver.inner, TrustRegion),
        _resume=Resume(
            variables=form.variables,
            layout=structure.layout,
            method=method_name(solver, structure),
            advice=_advice(form, structure, answer.constraints),
            rows=outcome.scales.rows,
            warm=Warm(outcome.multipliers, outcome.factor, success, xp.array(False)),
            methods=outcome.log.methods,
            nonfinite=outcome.nonfinite,
            feasible=success | (outcome.violation == 0),
        ),
    )
