"""What the stages of a solve share, and what each hands to the next."""

from typing import NamedTuple

from jax import Array

from .._judge.finiteness import Nonfinite
from .._judge.first_order import Multipliers, is_feasible
from .._judge.results import CODE
from .._judge.verdict import Claim
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Units
from .._model.structure import Structure
from .._model.units import find_units
from .._numerics.backend import xp
from .._numerics.control import select
from .history import Log
from .outer.base import WarmStart
from .projection.geometry import Projected
from .settings import Solver
from .start import perturbed_start
from .stopping import RUNNING, BestPoint


class Task(NamedTuple):
    """The data of a solve, which no stage changes."""

    oracle: Oracle
    solver: Solver
    tol: float
    max_steps: Array
    units: Units
    origin: Evaluation  # the user's start
    first: BestPoint  # the start, as the first best point

    @property
    def structure(self) -> Structure:
        return self.oracle.structure


class Judged(NamedTuple):
    """The point to return, and its status."""

    best: BestPoint
    result: Array
    ray: Array
    nonfinite: Nonfinite


class StageState(NamedTuple):
    start: Evaluation  # where the next stage begins
    warm: WarmStart  # the multipliers that are known at that point
    units: Units  # the sizes that the next stage uses
    ceiling: Array  # f at a feasible start, else infinity
    best: BestPoint
    claim: Array  # a `Claim` about the point `best`, or `RUNNING`
    log: Log
    factor: Array  # the last weight of the merit, for a later warm start; or 0
    last: Array  # the x at which the main loop ended
    runs: Array  # how many runs of the main loop or the conic method there have been
    judged: Judged
    projected: Projected | None = None
    infeasible: Array | bool = False  # phase one has found no feasible point

    def proposing(self, wanted: Array, at: Evaluation, multipliers: Multipliers) -> "StageState":
        """The state with the claim that this point is a minimum, if `wanted`."""
        best = self.best._replace(x=at.x, objective=at.objective, multipliers=multipliers)
        return self._replace(
            best=select(wanted, best, self.best), claim=xp.where(wanted, Claim.MINIMUM, self.claim)
        )


def begin(
    oracle: Oracle,
    x0: Array,
    warm: WarmStart,
    solver: Solver,
    tol: float,
    max_steps: Array,
    log: Log,
) -> tuple[Task, StageState]:
    """Evaluate the start, and find the units."""
    given, zero = oracle.at(x0), xp.zeros((), x0.dtype)
    start = perturbed_start(oracle, given)
    units = find_units(oracle, start)
    shrink = xp.minimum(xp.min(units.floor / units.typical), 1)
    feasible = is_feasible(given.values, units.rows.map(lambda r: r * shrink), tol, True)
    best = BestPoint.at_start(given, units, xp.where(feasible, zero, xp.inf))
    claim = xp.where(given.is_finite, RUNNING, Claim.NOTHING)
    judged = Judged(
        best, xp.array(CODE["stalled"]), xp.nan * x0, Nonfinite.nothing(oracle.structure)
    )
    state = StageState(
        start, warm, units, best.ceiling, best, claim, log, zero, x0, xp.array(0), judged
    )
    return Task(oracle, solver, tol, max_steps, units, given, best), state
