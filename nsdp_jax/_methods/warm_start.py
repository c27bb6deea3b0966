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
from .._numerics.control import repeat, when
from .._numerics.linalg import eigh

_MOST_STEPS = 8


class Iterate(NamedTuple):
    at: Evaluation
    multipliers: Cones
    error: Array  # in the optimality conditions, at the last point that was measured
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
        running = (
            (error > aim) & (error < it.error) & (it.steps < xp.minimum(max_steps, _MOST_STEPS))
        )

        def step(following: Iterate) -> Iterate:
            active = active_set(it.at.values, it.multipliers, scales, 0.0)
            system = KktSystem(oracle, it.at, duals, scales, active, True)
            dx, change = system.tangent(gradient, residual)
            moved = oracle.at(it.at.x + dx), duals.map(xp.add, change)
            return following._replace(at=moved[0], multipliers=moved[1], steps=it.steps + 1)

        return when(running, step, Iterate(it.at, duals, error, it.steps, running))

    inf = xp.full((), xp.inf, start.x.dtype)
    return repeat(
        lambda it: it.running,
        advance,
        Iterate(start, multipliers, inf, xp.array(0), xp.array(True)),
    )
