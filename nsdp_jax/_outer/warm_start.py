"""How the default method takes up an earlier solve's multipliers."""

import jax.numpy as jnp
from jax import Array

from .._linalg import diagonal, into_basis, select
from .._scaling import Scales
from .._subproblem import Point
from . import walls
from .base import Frame
from .schedule import Plan

# mu starts at this share of f's size, and no active wall is wider than a row's size over the
# second number.
_MU, _STEEPNESS = 1e-2, 10.0


def resume(frame: Frame | None, point: Point, first: Array) -> tuple[Point, Array]:
    """At the first review, swap in the earlier eigenbasis and multipliers, and say if it did."""
    if frame is None:
        return point, jnp.array(False)
    resumed = point._replace(
        basis=frame.basis,
        excess=frame.excess,
        slack=tuple(map(diagonal, map(into_basis, frame.basis, point.values.psd))),
        multipliers=point.multipliers._replace(eq=frame.y),
    )
    return select(first & frame.usable, resumed, point), first & frame.usable


def first_plan(frame: Frame, plan: Plan, scales: Scales) -> Plan:
    """A multiplier update from the earlier solve's mu to the new one."""
    mu = _MU * scales.objective
    return plan._replace(mu=mu, theta=frame.mu / mu, updating=jnp.array(True))


def fit_walls(
    updated: list[walls.Wall], point: Point, scales: Scales, theta: Array, resuming: Array
) -> list[walls.Wall]:
    """`walls.resumed` for every stack."""
    parts = zip(updated, point.excess, point.basis, scales.rows.psd, strict=True)
    return [
        walls.resumed(wall, excess, theta, resuming * _STEEPNESS / jnp.sum(t**2 * r[..., None], -2))
        for wall, excess, t, r in parts
    ]
