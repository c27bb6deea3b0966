"""The conic method as a stage of a solve."""

from jax import Array

from ..._judge.first_order import Multipliers, assess
from ..._judge.verdict import Claim
from ..._linear.forms import analysed, name_of_form
from ..._model.oracle import Evaluation, Oracle
from ..._model.scaling import Units, measure
from ..._numerics.arrays import eps
from ..._numerics.backend import xp
from ..._numerics.control import repeat, select, when
from ..choice import for_dense_steps
from ..state import StageState, Task
from ..stopping import RUNNING, BestPoint
from .path import CentralPath, ConicIterate


def _near_start(oracle: Oracle, start: Evaluation, units: Units) -> tuple[Evaluation, Units]:
    """The start and its units, with 0 for each entry that is over eps^(-1/4) times its natural
    size. Rounding errors from so distant a start would persist along the path."""
    far = eps(start.x) ** 0.25 * xp.abs(start.x) > units.natural

    def moved(_: object) -> tuple[Evaluation, Units]:
        at = oracle.at(xp.where(far, 0, start.x))
        typical = xp.where(far, units.natural, units.typical)
        scales = measure(oracle, at, typical, units.least_objective)[0]
        size = xp.minimum(scales.objective, units.objective)
        return at, units._replace(typical=typical, rows=scales.rows, objective=size)

    return when(xp.any(far) & (not any(oracle.structure.interior)), moved, (start, units))


def solve_conic(task: Task, state: StageState) -> StageState:
    """Run the conic method if f is convex. Otherwise the claim stays `RUNNING`.

    The path is followed again with f switched off after a ray, which shows that the problem is
    unbounded only if it has a feasible point; and in its elastic form after a conflict, to find the
    least violation. One loop serves all the runs, so that they compile once.
    """
    oracle, structure, tol = task.oracle, task.structure, task.tol
    if not structure.eliminated:
        oracle = for_dense_steps(oracle, state.start.x)
    kkt = analysed(oracle, state.start, may_eliminate=True)
    hessian, convex = kkt.hessian(state.start, structure.zeros()), state.claim == RUNNING
    if not structure.convex_objective:
        convex = convex & kkt.is_semidefinite(state.start, hessian)
    start, units = select(
        state.runs == 0, _near_start(oracle, state.start, state.units), (state.start, state.units)
    )

    def watch(it: ConicIterate) -> None:
        def best() -> BestPoint:
            at, multipliers = it.best.holder.at, it.best.holder.multipliers
            found = assess(
                oracle, oracle.at(at.x), Multipliers.of(multipliers, units.rows), task.units, tol
            )
            return state.best.improved(found, xp.array(False), tol)

        it.log.checkpoint(best)

    def run(loop: tuple[Array, Array, StageState]) -> tuple[Array, Array, StageState]:
        wanted, optimising, before = loop
        elastic = before.claim == Claim.CONFLICT
        weight = optimising.astype(start.x.dtype)
        weighted = oracle._replace(objective_weight=weight)
        origin = start._replace(
            objective=weight * start.objective, gradient=weight * start.gradient
        )
        own = select(optimising, units, units.without_objective())
        path = CentralPath(
            weighted, kkt, weight * hessian, origin, own, tol, task.max_steps, watch, elastic
        )
        end = path.follow(before.log, wanted)

        conflict, ray = end.claim == Claim.CONFLICT, end.claim == Claim.NOTHING
        x = xp.where(
            conflict, end.nearest.holder, xp.where(ray, state.start.x, end.best.holder.at.x)
        )
        multipliers = select(conflict, end.point.multipliers, end.best.holder.multipliers)
        best = before.best._replace(x=x, multipliers=Multipliers.of(multipliers, units.rows))
        claim = xp.where(optimising | (end.claim > Claim.APPROXIMATION), end.claim, Claim.NOTHING)
        # The point on a ray is rescaled, since `_judge` measures a ray from the user's start, and
        # in the sizes that f has there.
        stretch = xp.maximum(task.units.objective / units.objective, 1)
        far = task.origin.x + stretch * (end.point.at.x - start.x)
        last = xp.where(optimising, xp.where(ray, far, x), before.last)
        # If the second run, which minimises the violation, fails, the certificate of infeasibility
        # from the first run is kept.
        kept = elastic & ~conflict
        after = select(kept, before, before._replace(best=best, claim=claim, last=last))
        again = (conflict & ~elastic) | (ray & optimising & (task.first.violation > 0))
        return again, xp.array(False), after._replace(log=end.log)

    log = state.log.noting("conic", name_of_form(oracle, may_eliminate=True))
    first = convex, xp.array(True), state._replace(log=log, runs=state.runs + 1)
    return select(convex, repeat(lambda loop: loop[0], run, first)[2], state)
