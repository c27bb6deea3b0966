"""Trying a problem as a projection before the main loop, which runs only if that fails."""

from jax import Array

from ..._model.assessment import Assessment, assess
from ..._model.oracle import Evaluation, Oracle
from ..._model.scaling import Units
from ..._numerics.arrays import norm
from ..._numerics.backend import xp
from ..._numerics.control import when
from ..._steps.matrix_free import search_for_curvature
from ..history import Log
from ..stopping import Best, passes_first_order
from . import newton
from .geometry import Geometry, Nearest, Projected, Projection


def attempt(
    oracle: Oracle,
    units: Units,
    tol: float,
    max_steps: Array,
    best: Best,
    y: Array,
    log: Log,
    usable: Array,
) -> tuple[Best, Log, Projected]:
    """Solve from the multipliers y. The point is certified if that succeeds."""
    geometry = Geometry.of(oracle, best.x)
    projection = Projection(oracle, geometry)
    wanted = usable & projection.is_worth_trying(best.x) & (max_steps > 0)

    def assessed(point: Nearest, at: Evaluation) -> Assessment:
        basis = tuple(s[..., None] * p for s, p in zip(geometry.scale, point.vectors, strict=True))
        spectra = tuple(xp.maximum(-e, 0) for e in point.spectra)
        return assess(oracle, at, point.multipliers.eq, basis, spectra, units, tol)

    def record(log: Log, point: Nearest, stepped: Array) -> Log:
        at = lambda: oracle.at(point.x)
        if log.is_shown:
            log.show(stepped, objective=at().objective, violation=norm(point.g))
        log = log.recorded(stepped, oracle, at, point.multipliers)
        log.checkpoint(
            lambda: when(
                wanted, lambda b: b.improved(assessed(point, at()), xp.array(False), tol), best
            )
        )
        return log

    def tested(best: Best) -> Best:
        """By the main loop's own tests. Affine constraints add no negative curvature to f's."""
        at, h = oracle.at(end.point.x), geometry.curvature
        found, radius = assessed(end.point, at), xp.ones((), h.dtype)
        convex = search_for_curvature(
            oracle.hessian_product(at), at.x, h, h, radius, wanted=wanted
        )[1]
        passes = passes_first_order(found, best.ceiling, tol)
        return best.improved(
            found, passes & convex & projection.holds_at(end.point, at.values), tol
        )

    options = {"row_sizes": units.rows.eq, "max_steps": max_steps, "wanted": wanted}
    end = newton.iterate(projection, y, tol=tol, log=log, record=record, **options)
    reached = when(wanted, tested, best)
    # Even an answer that took no step has its row in the history.
    log = record(end.log, end.point, reached.certified & (end.log.outer_steps == 0))
    return reached, log, Projected(geometry, end.point, reached.certified)
