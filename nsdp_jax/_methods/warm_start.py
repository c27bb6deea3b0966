"""Newton's method on the optimality conditions, from the solution of a nearby problem.

A barrier must first move such a start away from the boundary. These steps need not, and converge
quadratically if the active eigenvalues stay the same. Otherwise they are discarded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.cones import Cones
from .._model.kkt import KktSystem
from .._model.optimality import active_set
from .._model.program import Program
from .._model.scaling import Scales, entry_sizes
from .._numerics.arrays import from_spectrum, largest, norm, select, total
from .._numerics.linalg import eigh
from .._numerics.transforms import repeat, when

_MOST_STEPS = 8


class Iterate(NamedTuple):
    x: Array
    multipliers: Cones
    error: Array  # in the optimality conditions, at the last point that was measured
    steps: Array
    running: Array


def _split(values: Cones, multipliers: Cones, scales: Scales) -> tuple[Cones, Cones]:
    """What G lacks of being complementary to Z, and that Z: from the two parts of G - Z."""
    errors, duals = [], []
    for g, z, size in zip(values.psd, multipliers.psd, entry_sizes(scales.rows).psd, strict=True):
        spectrum, vectors = eigh(g / size - z * size / scales.objective)
        errors.append(g - size * from_spectrum(vectors, jnp.maximum(spectrum, 0)))
        duals.append(from_spectrum(vectors, jnp.maximum(-spectrum, 0)) * scales.objective / size)
    return Cones(values.eq, tuple(errors)), Cones(multipliers.eq, tuple(duals))


def newton_steps(
    program: Program, x: Array, multipliers: Cones, scales: Scales, aim: float, max_steps: Array
) -> Iterate:
    """Step while the error falls, until it is below `aim`."""

    def advance(it: Iterate) -> Iterate:
        values = program.constraints(it.x)
        unmet, duals = _split(values, it.multipliers, scales)
        force = program.gradient(it.x, duals)
        relative = jax.tree.leaves(jax.tree.map(jnp.divide, unmet, entry_sizes(scales.rows)))
        errors = (
            norm(force * scales.variables) / scales.objective,
            total(r * r for r in relative) ** 0.5,
        )
        error = largest(errors)
        running = (
            (error > aim) & (error < it.error) & (it.steps < jnp.minimum(max_steps, _MOST_STEPS))
        )

        def step(it: Iterate) -> Iterate:
            active = active_set(values, it.multipliers, scales, 0.0)
            dx, change = KktSystem(program, it.x, duals, scales, active, True).tangent(force, unmet)
            moved = jax.tree.map(jnp.add, duals, change)
            return it._replace(x=it.x + dx, multipliers=moved, steps=it.steps + 1)

        it = it._replace(error=error, running=running)
        return when(running, step, select(running, it, it._replace(multipliers=duals)))

    start = Iterate(x, multipliers, jnp.full((), jnp.inf, x.dtype), jnp.array(0), jnp.array(True))
    return repeat(lambda it: it.running, advance, start)
