"""Semismooth Newton steps on the optimality conditions, from the solution of a nearby problem.

Complementarity is written G = [G - Z]_+, and the active eigenvalues are the negative ones of G - Z.
A barrier must first move such a start away from the boundary. These steps need not, and converge
quadratically if the active eigenvalues stay the same. Otherwise they are discarded.
"""

from typing import NamedTuple

from jax import Array

from .._model.cones import Cones, Stacks, inner_product
from .._model.kkt import KktSystem
from .._model.optimality import active_set
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Scales, entry_sizes
from .._numerics.arrays import diagonal_matrix, from_spectrum, matmul, norm
from .._numerics.backend import xp
from .._numerics.control import repeat, select, when
from .._numerics.linalg import eigh

_MOST_STEPS = 8
# The fraction of `tol` that the margins of matrices marked `Interior` add to the relative gap.
_MARGIN = 0.01


class Estimate(NamedTuple):
    at: Evaluation
    multipliers: Cones
    error: Array  # in the optimality conditions


class Iterate(NamedTuple):
    at: Evaluation
    multipliers: Cones
    best: Estimate
    steps: Array
    running: Array


def natural_residual(
    values: Cones, multipliers: Cones, scales: Scales, basis: Stacks
) -> tuple[Cones, Cones]:
    """G - [G - Z]_+, and the multiplier [Z - G]_+, in the basis of `active_set`."""
    errors, duals = [], []
    parts = values.psd, multipliers.psd, entry_sizes(scales.rows).psd, scales.rows.psd, basis
    for g, z, size, rows, scaled in zip(*parts, strict=True):
        vectors = scaled * xp.sqrt(rows)[..., None]
        spectrum = xp.sum(vectors * matmul(g / size - z * size / scales.objective, vectors), -2)
        errors.append(g - size * from_spectrum(vectors, xp.maximum(spectrum, 0)))
        duals.append(from_spectrum(vectors, xp.maximum(-spectrum, 0)) * scales.objective / size)
    return Cones(values.eq, tuple(errors)), Cones(multipliers.eq, tuple(duals))


def relative_error(gradient: Array, residual: Cones, scales: Scales) -> Array:
    """In the optimality conditions, from the gradient of L and `natural_residual`."""
    relative = residual.map(xp.divide, entry_sizes(scales.rows))
    stationarity = norm(gradient * scales.variables) / scales.objective
    return xp.maximum(stationarity, xp.sqrt(inner_product(relative, relative)))


def newton_steps(
    oracle: Oracle,
    start: Evaluation,
    multipliers: Cones,
    scales: Scales,
    aim: float,
    max_steps: Array | int,
    tol: float,
) -> Iterate:
    """Step while the error falls, until it is below `aim`.

    A matrix marked `Interior` is replaced by G - margin diag(rows). The margins add up to a
    fraction of `tol`, and for one step they are raised by what curvature would take outside the
    cone.
    """
    structure = oracle.structure
    margins = tuple(_MARGIN * tol / structure.order * on for on in structure.interior_matrices)

    def less(cones: Cones, margins: Stacks) -> Cones:
        if not any(structure.interior):
            return cones
        parts = zip(cones.psd, margins, scales.rows.psd, strict=True)
        return Cones(cones.eq, tuple(g - diagonal_matrix(m * r) for g, m, r in parts))

    def raised(values: Cones) -> Stacks:
        parts = zip(
            values.psd, entry_sizes(scales.rows).psd, structure.interior_matrices, strict=True
        )
        return tuple(2 * on * xp.maximum(-eigh(g / size)[0][:, :1], 0) for g, size, on in parts)

    def advance(it: Iterate) -> Iterate:
        values = less(it.at.values, margins)
        active = active_set(values, it.multipliers, scales, 0.0)
        residual, duals = natural_residual(values, it.multipliers, scales, active.basis)
        gradient = oracle.lagrangian_gradient(it.at, duals)
        error = relative_error(gradient, residual, scales)
        better = error < it.best.error
        best = select(better, Estimate(it.at, it.multipliers, error), it.best)
        running = better & (error > aim) & (it.steps < xp.minimum(max_steps, _MOST_STEPS))

        def step(it: Iterate) -> Iterate:
            system = KktSystem(oracle, it.at, duals, scales, active, True)
            dx, change = system.nearest_tangent(gradient, residual)[0]
            if any(structure.interior):
                further = less(residual, raised(oracle.functions.constraints(it.at.x + dx)))
                dx, change = system.nearest_tangent(gradient, further)[0]
            moved = oracle.at(it.at.x + dx), duals.map(xp.add, change)
            return Iterate(*moved, best, it.steps + 1, running)

        return when(running, step, it._replace(best=best, running=running))

    first = Estimate(start, multipliers, xp.full((), xp.inf, start.x.dtype))
    return repeat(
        lambda it: it.running, advance, Iterate(*first[:2], first, xp.array(0), xp.array(True))
    )
