"""Moving a start into the domain: strictly inside the constraints that are marked `Interior`."""

import functools
from typing import NamedTuple

from jax import Array

from .._judge.results import CODE
from .._judge.verdict import Claim
from .._model.cones import Cones
from .._model.costs import factor_is_affordable
from .._model.oracle import Functions, Oracle
from .._model.program import Program
from .._model.structure import Structure
from .._numerics.arrays import total, with_row
from .._numerics.backend import xp
from .._numerics.control import when
from . import choice, retry, stages
from .history import Log
from .outer.base import WarmStart
from .settings import AugmentedLagrangian
from .state import begin


class InteriorStart(NamedTuple):
    x: Array
    inside: Array
    result: Array  # the status of the search, if it failed
    multipliers: Cones  # for the whole problem. They certify a conflict, if that is the result
    log: Log


def _embedded(multipliers: Cones, domain: Structure, whole: Structure) -> Cones:
    """Multipliers of the marked constraints as those of the whole problem, with zeros for the
    others."""
    marked = iter(domain.layout.arrays(multipliers, dual=True))
    pairs = zip(whole.interior, whole.layout.arrays(whole.zeros()), strict=True)
    return whole.layout.flatten([next(marked) if on else zero for on, zero in pairs], dual=True)


def enter(functions: Functions, x: Array, tol: float, max_steps: Array, log: Log) -> InteriorStart:
    whole = functions.structure
    given = InteriorStart(x, xp.array(True), xp.array(CODE["stalled"]), whole.zeros(), log.bare())
    if not any(whole.interior):
        return given

    def search(_: InteriorStart) -> InteriorStart:
        domain = Oracle(functions.derived(Program.domain))
        dense, cold = factor_is_affordable(domain.structure), WarmStart.cold(domain.structure)
        domain = choice.for_dense_steps(domain, x) if dense else domain
        task, state = begin(
            domain, x, cold, AugmentedLagrangian(), tol, max_steps, log.bare().noting("interior")
        )
        methods = functools.partial(choice.barrier_methods, dense=dense)
        inside = lambda at, _: total(at.values.each(lambda cone, g: ~cone.is_interior(g))) == 0
        state = state._replace(ceiling=state.ceiling + xp.inf)
        end = stages.follow_with(task, state, domain, methods, goal=inside)
        entered = end.claim == Claim.MINIMUM
        # This search has no objective, so a point on the domain's boundary must not be claimed as a
        # minimum.
        claim = xp.where(end.claim == Claim.APPROXIMATION, Claim.NOTHING, end.claim)
        judge = lambda _: retry.verdict_on(task, end._replace(claim=claim)).result
        return InteriorStart(
            xp.where(entered, end.last, end.best.x),
            entered,
            when(~entered, judge, given.result),
            _embedded(end.best.multipliers.matrices, domain.structure, whole),
            end.log._replace(counts=with_row(end.log.counts, 0, xp.array(0))),
        )

    return when(~Oracle(functions).is_in_domain(functions.constraints(x)), search, given)
