"""Trying a problem as a projection before the main loop, which runs only if that fails."""

import jax.numpy as jnp
from jax import Array

from ..._model.assessment import assess
from ..._numerics.arrays import norm
from ..._numerics.transforms import when
from ..._steps.matrix_free import search_for_curvature
from ..history import Log
from ..loop import Loop
from ..stopping import Best, passes_first_order
from . import newton
from .geometry import Geometry, Nearest, Projected


def _tested(loop: Loop, geometry: Geometry, at: Nearest, best: Best, wanted: Array) -> Best:
    """Put the point to the main loop's own tests. Its constraints are affine, and so add no
    negative curvature to that of f.
    """
    program, x = loop.program, at.x
    basis = tuple(s[..., None] * p for s, p in zip(geometry.scale, at.vectors, strict=True))
    spectra = tuple(jnp.maximum(-e, 0) for e in at.spectra)
    found = assess(program, x, at.multipliers.eq, basis, spectra, loop.units, loop.tol)
    hessian, h = program.hessian_product(x, at.multipliers), geometry.curvature
    convex = search_for_curvature(hessian, x, h, h, jnp.ones((), x.dtype), wanted=wanted)[1]
    return best.improved(
        found, passes_first_order(found, best.ceiling, loop.tol) & convex & geometry.holds_at(at)
    )


def attempt(
    loop: Loop, best: Best, y: Array, log: Log, usable: Array
) -> tuple[Best, Log, Projected]:
    """Solve from the multipliers y. The point is certified if that succeeds."""
    program, geometry = loop.program, Geometry(loop.program, best.x)
    wanted = usable & geometry.is_worth_trying(best.x) & (loop.max_steps > 0)
    report = lambda stationarity: (stationarity, jnp.full_like(stationarity, jnp.inf))

    def record(log: Log, at: Nearest, stepped: Array) -> Log:
        log.show(stepped, objective=program.objective(at.x), violation=norm(at.g))
        return when(stepped, lambda log: log.recorded(program, at.x, at.multipliers, report), log)

    options = {"row_sizes": loop.units.rows.eq, "max_steps": loop.max_steps, "wanted": wanted}
    end = newton.iterate(geometry, y, tol=loop.tol, log=log, record=record, **options)
    best = when(wanted, lambda best: _tested(loop, geometry, end.point, best, wanted), best)
    # Even an answer that took no step has its row in the history.
    log = record(end.log, end.point, best.certified & (end.log.counts[0] == 0))
    return best, log, Projected(geometry, end.point, best.certified)
