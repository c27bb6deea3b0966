"""Changing the congruence in which the barrier judges each matrix."""

from jax import Array

from ..._judge.first_order import Assessment
from ..._model.merit import Duals, Point, implied_duals
from ..._model.scaling import Units
from ..._numerics.arrays import diagonal_matrix, from_spectrum, matmul, outer, roundoff
from ..._numerics.backend import xp
from ..._numerics.linalg import eigh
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
    parts = zip(weights.congruence, point.vectors, stretches, strict=True)
    congruence = tuple(matmul(t, p) * s[:, None] ** 0.5 for t, p, s in parts)
    weights = weights._replace(congruence=congruence)
    point = point._replace(
        spectra=tuple(map(xp.multiply, point.spectra, stretches)),
        vectors=tuple(diagonal_matrix(xp.ones_like(s)) for s in stretches),
    )
    duals = subproblem.duals and implied_duals(weights, point)._replace(y=subproblem.duals.y)
    return subproblem._replace(weights=weights, point=point, duals=duals)


def remeasured(subproblem: Subproblem, found: Assessment, units: Units) -> Subproblem:
    """Judge the matrices inside their cones by the sizes of their rows, where those have fallen.

    In the sizes of a distant start every slack looks small, and the barrier would never fade.
    """
    weights, duals = subproblem.weights, subproblem.duals
    inside = [kernel.width[..., None] == 0 for kernel in weights.kernels]
    roots = [
        xp.minimum(a, b) ** 0.5 for a, b in zip(found.scales.rows.psd, units.rows.psd, strict=True)
    ]
    fresh = (diagonal_matrix(1 / r) for r in roots)
    weights = weights._replace(congruence=tuple(map(xp.where, inside, fresh, weights.congruence)))
    if duals is not None:
        scaled = (z * outer(r) for z, r in zip(found.multipliers.psd, roots, strict=True))
        kept = map(from_spectrum, duals.vectors, duals.spectra)
        parts = list(map(eigh, map(xp.where, inside, scaled, kept)))
        spectra = tuple(xp.maximum(z, roundoff(z) * z[:, -1:]) for z, _ in parts)
        duals = Duals(duals.y, spectra, tuple(vectors for _, vectors in parts))
    point = Point.of(subproblem.point.at, weights.congruence, None)
    return subproblem._replace(weights=weights, point=point, duals=duals)
