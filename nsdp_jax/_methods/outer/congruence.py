"""Changing the congruence in which the barrier judges each matrix."""

from jax import Array

from ..._judge.first_order import Assessment
from ..._model.cones import composed
from ..._model.merit import Duals, Point, implied_duals
from ..._model.scaling import Units
from ..._numerics.arrays import roundoff
from ..._numerics.backend import xp
from .base import Subproblem

# The most that an eigenvalue is stretched at a time.
_STRETCH = 10.0


def stretched(subproblem: Subproblem, outside: list[Array]) -> Subproblem:
    """Judge each eigenvalue of these matrices against its own size, by putting it 4 widths from 0.

    In a fixed scale the cheapest way to shrink a violation is to shrink the whole matrix, as when a
    Lyapunov matrix collapses to zero.
    """
    weights, point = subproblem.weights, subproblem.point
    stretches = [
        xp.where(out, xp.clip(4 * kernel.width / xp.abs(t), 1 / _STRETCH, _STRETCH), 1)
        for out, kernel, t in zip(outside, weights.kernels, point.spectra, strict=True)
    ]
    stacks = zip(point.at.values.kinds, weights.congruence, point.vectors, stretches, strict=True)
    congruence, vectors, factors = zip(
        *(cone.stretched(*rest) for cone, *rest in stacks), strict=True
    )
    weights = weights._replace(congruence=congruence)
    point = point._replace(spectra=tuple(map(xp.multiply, point.spectra, factors)), vectors=vectors)
    duals = subproblem.duals and implied_duals(weights, point)._replace(y=subproblem.duals.y)
    return subproblem._replace(weights=weights, point=point, duals=duals)


def remeasured(subproblem: Subproblem, found: Assessment, units: Units) -> Subproblem:
    """Judge the matrices inside their cones by the sizes of their rows, where those have fallen.

    In the sizes of a distant start every slack looks small, and the barrier would never fade.
    """
    weights, duals = subproblem.weights, subproblem.duals
    rows = found.scales.rows.map(lambda a, b: xp.minimum(a, b) ** 0.5, units.rows)
    inside = rows.each(lambda cone, _, kernel: cone.column(kernel.width == 0), weights.kernels)
    fresh = rows.each(lambda cone, root: cone.general(1 / root))
    weights = weights._replace(congruence=tuple(map(xp.where, inside, fresh, weights.congruence)))
    if duals is not None:
        scaled = rows.each(lambda cone, root, z: z * cone.scaling(root), found.multipliers.stacks)
        kept = composed(rows.kinds, duals.y, duals.vectors, duals.spectra)
        parts = kept.each(lambda cone, z, on, new: cone.eigh(xp.where(on, new, z)), inside, scaled)
        spectra = tuple(xp.maximum(z, roundoff(z) * z[:, -1:]) for z, _ in parts)
        duals = Duals(duals.y, spectra, tuple(vectors for _, vectors in parts))
    point = Point.of(subproblem.point.at, weights.congruence, None)
    return subproblem._replace(weights=weights, point=point, duals=duals)
