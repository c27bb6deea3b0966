"""Semismooth Newton steps on the optimality conditions, from the solution of a nearby problem.

Complementarity is written G = [G - Z]_+, and the active eigenvalues are the negative ones of G - Z.
A barrier must first move such a start away from the boundary. These steps need not, and converge
quadratically if the active eigenvalues stay the same. Otherwise they are discarded.
"""

from typing import NamedTuple

from jax import Array

from .._model.cones import Cones, inner_product
from .._model.kkt import KktSystem
from .._model.optimality import active_set
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Scales, entry_sizes
from .._numerics.arrays import from_spectrum, norm
from .._numerics.backend import xp
from .._numerics.control import repeat, select, when
from .._numerics.linalg import eigh

_MOST_STEPS = 8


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


def _split(values: Cones, multipliers: Cones, scales: Scales) -> tuple[Cones, Cones]:
    """The residual G - [G - Z]_+, and the multiplier [Z - G]_+, with both in their own units."""
    errors, duals = [], []
    for g, z, size in zip(values.psd, multipliers.psd, entry_sizes(scales.rows).psd, strict=True):
        spectrum, vectors = eigh(g / size - z * size / scales.objective)
        errors.append(g - size * from_spectrum(vectors, xp.maximum(spectrum, 0)))
        duals.append(from_spectrum(vectors, xp.maximum(-spectrum, 0)) * scales.objective / size)
    return Cones(values.eq, tuple(errors)), Cones(multipliers.eq, tuple(duals))


def newton_steps(
    oracle: Oracle,
    start: Evaluation,
    multipliers: Cones,
    scales: Scales,
    aim: float,
    max_steps: Array | int,
) -> Iterate:
    """Step while the error falls, until it is below `aim`."""

    def advance(it: Iterate) -> Iterate:
        residual, duals = _split(it.at.values, it.multipliers, scales)
        gradient = oracle.lagrangian_gradient(it.at, duals)
        relative = residual.map(xp.divide, entry_sizes(scales.rows))
        stationarity = norm(gradient * scales.variables) / scales.objective
        error = xp.maximum(stationarity, xp.sqrt(inner_product(relative, relative)))
        better = error < it.best.error
        best = select(better, Estimate(it.at, it.multipliers, error), it.best)
        running = better & (error > aim) & (it.steps < xp.minimum(max_steps, _MOST_STEPS))

        def step(it: Iterate) -> Iterate:
            active = active_set(it.at.values, it.multipliers, scales, 0.0)
            system = KktSystem(oracle, it.at, duals, scales, active, True)
            dx, change = system.nearest_tangent(gradient, residual)[0]
            moved = oracle.at(it.at.x + dx), duals.map(xp.add, change)
            return Iterate(*moved, best, it.steps + 1, running)

        return when(running, step, it._replace(best=best, running=running))

    first = Estimate(start, multipliers, xp.full((), xp.inf, start.x.dtype))
    return repeat(
        lambda it: it.running, advance, Iterate(*first[:2], first, xp.array(0), xp.array(True))
    )
