"""Trying a problem as a projection before the main loop, which runs only if that fails."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import _history
from .._linalg import matmul, norm, select, tiny
from .._loop import Loop
from .._outer.assessment import assess
from .._outer.stopping import CODE, RUNNING, Best
from .._solution import Stats
from .._state import State
from .._subproblem import Point
from . import newton
from .derivative import Projected
from .geometry import Geometry, Nearest


def _as_point(geometry: Geometry, at: Nearest) -> Point:
    """The same x and multipliers, as the penalty with mu = 1 would hold them."""
    program = geometry.program
    values = program.constraints(at.x)
    basis = tuple(s[..., None] * p for s, p in zip(geometry.scale, at.vectors, strict=True))
    return Point(
        x=at.x,
        objective=program.objective(at.x),
        values=values,
        excess=tuple(jnp.cbrt(-e) for e in at.spectra),
        basis=basis,
        slack=tuple(jnp.sum(t * matmul(g, t), -2) for t, g in zip(basis, values.psd, strict=True)),
        multipliers=at.multipliers,
        gradient=program.gradient(at.x, at.multipliers),
        merit=at.merit,
    )


def _verdict(loop: Loop, geometry: Geometry, at: Nearest) -> Best:
    """Put the point to the main loop's own first-order tests."""
    point = _as_point(geometry, at)
    found = assess(loop.program, 1.0, point, loop.units, loop.units.floor, loop.tol)
    certified = found.symmetric & found.stationary & found.feasible & found.complementary
    certified &= jnp.isfinite(point.objective) & geometry.has_its_curvature_at(at.x)
    violation = jnp.where(certified, 0, found.violation + tiny(at.x))
    violation = jnp.where(jnp.isfinite(violation + point.objective), violation, jnp.inf)
    return Best(at.x, point.objective, at.multipliers, found.scales, violation, certified)


def run(loop: Loop, start: State, y: Array) -> tuple[State, Projected]:
    """Solve from the multipliers y, and failing that from `start`."""
    program, geometry = loop.program, Geometry(loop.program, loop.x0)
    wanted = geometry.fits(loop.x0) & (loop.max_steps > 0)

    def record(it: newton.Iterate) -> Any:
        if loop.bar is not None:
            figures = {"objective": program.objective(it.point.x), "violation": norm(it.point.g)}
            loop.bar.show(wanted, it.steps, jnp.array(False), **figures)
        if it.log is None:
            return None
        point = _as_point(geometry, it.point)
        report = norm(point.gradient), jnp.full_like(point.merit, jnp.inf)
        row = jnp.maximum(it.updates - 1, 0)
        return _history.record(it.log, row, program, point, report, it.steps)

    end = newton.iterate(
        geometry,
        y,
        wanted=wanted,
        row_sizes=loop.rows.eq,
        tol=loop.tol,
        max_steps=loop.max_steps,
        log=start.history,
        record=record,
    )
    start = start.when(
        wanted,
        lambda state: state.updated(
            monitor=state.monitor._replace(best=_verdict(loop, geometry, end.point))
        ),
    )
    solved, steps = start.monitor.best.certified, jnp.maximum(end.steps, 0)
    if loop.bar is not None:
        loop.bar.show(solved, steps, solved, objective=start.monitor.best.objective)

    start = start.updated(result=jnp.where(solved, CODE["successful"], RUNNING))
    state = dataclasses.replace(loop, max_steps=loop.max_steps - steps).run(start)
    history = state.history
    if history is not None:
        counts = jnp.where(history.inner_steps < 0, -1, history.inner_steps + steps)
        history = select(solved, end.log, history._replace(inner_steps=counts))
    spent = Stats(solved * jnp.maximum(end.updates, 1), steps, end.steps + 1, end.products)
    state = state.updated(history=history, stats=jax.tree.map(jnp.add, state.stats, spent))
    return state, Projected(geometry, end.point, solved)
