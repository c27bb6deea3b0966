"""Trying a problem as a projection before the main loop, which runs only if that fails."""

from jax import Array

from ..._judge.first_order import Multipliers, assess
from ..._model.oracle import Evaluation, Oracle
from ..._model.scaling import Units
from ..._numerics.arrays import norm
from ..._numerics.backend import xp
from ..._numerics.control import when
from ..history import Log
from ..stopping import BestPoint
from . import newton
from .geometry import Geometry, Nearest, Projected, Projection


def attempt(
    oracle: Oracle,
    units: Units,
    tol: float,
    max_steps: Array,
    best: BestPoint,
    y: Array,
    log: Log,
    usable: Array,
) -> tuple[Evaluation, Multipliers, Log, Projected]:
    """Solve the problem as a projection, starting from the multipliers y. `Projected.solved` says
    whether the closed forms hold at the result."""
    geometry = Geometry.of(oracle, best.x)
    projection = Projection(oracle, geometry)
    wanted = usable & projection.is_worth_trying(best.x) & (max_steps > 0)

    def multipliers_of(point: Nearest) -> Multipliers:
        basis = point.multipliers.each(
            lambda cone, _, s, p: cone.scaled_basis(s, p), geometry.scale, point.vectors
        )
        spectra = tuple(xp.maximum(-e, 0) for e in point.spectra)
        return Multipliers(point.multipliers.eq, basis, spectra, projection.kinds)

    def record(log: Log, point: Nearest, stepped: Array) -> Log:
        at = lambda: oracle.at(point.x)
        if log.is_shown:
            log.show(stepped, objective=at().objective, violation=norm(point.g))
        log = log.recorded(stepped, oracle, at, point.multipliers)
        found = lambda: assess(oracle, at(), multipliers_of(point), units, tol)
        reached = lambda best: best.improved(found(), xp.array(False), tol)
        log.checkpoint(lambda: when(wanted, reached, best))
        return log

    options = {"row_sizes": units.rows.eq, "max_steps": max_steps, "wanted": wanted}
    end = newton.iterate(projection, y, tol=tol, log=log, record=record, **options)
    at = oracle.evaluate(xp.where(wanted, end.point.x, best.x))
    solved = wanted & projection.holds_at(end.point, at.values)
    # The history gets a row even if the first point was the answer.
    log = record(end.log, end.point, solved & (end.log.outer_steps == 0))
    return at, multipliers_of(end.point), log, Projected(geometry, end.point, solved)
