"""The sizes against which variables, constraints and the objective are judged.

Each size is built from values and derivatives alone, so it changes with the user's units as
the quantity it measures does. Norms of Jacobian rows and columns are estimated from a few
products, so nothing here grows faster than the problem's own functions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._cones import Cones
from ._linalg import diagonal, eps, generic, largest, norm, outer, probes, tiny, total
from ._program import Program

# Up to this many variables, one product for each is as cheap as an estimate, and exact.
_EXACT_SIZE = 16
# Alternating row and column scaling gets within a small factor in this many sweeps.
_SWEEPS = 6
# Products for one estimate. Past the second number of variables, they and the sweeps are halved.
_PROBES, _LARGE = 8, 2_000
# Where the objective's slope vanishes, this share of its curvature stands in for it.
_CURVATURE_SHARE = 1e-5
# Where its curvature vanishes too, as for x**4, this share of its size at the start does.
_FLAT_SHARE = 1e-6


class Units(NamedTuple):
    """Sizes found at the start, and kept."""

    typical: Array  # how far each variable can be expected to move
    floor: Array  # the least size a variable is given, so that zero has a scale
    objective: Array  # the objective's size at the start; 0 if it is flat there


class Scales(NamedTuple):
    """Sizes at one point."""

    variables: Array
    rows: Cones  # of each equation, and of each row of each matrix
    slope: Array  # how much f changes when every variable changes by its size
    stiffness: Array  # the same to second order, for each variable
    objective: Array  # both together
    gap: Array  # what an error in f is compared with: the slope, less any cancellation
    flat: Array  # whether f has neither slope nor curvature here


def probe_count(size: int) -> int:
    return _PROBES // (1 if size <= _LARGE else 2)


def _directions(x: Array) -> Array:
    """Rows u with sum(u u') about the identity."""
    if x.size <= _EXACT_SIZE:
        return jnp.eye(x.size, dtype=x.dtype)
    return probes(probe_count(x.size), x.shape, x.dtype)


def _row_sizes(values: Cones, changes: Cones) -> Cones:
    """The size of the terms that make up each equation and each diagonal entry."""

    def matrix_rows(entries: Array) -> Array:
        own = diagonal(entries)
        # A diagonal entry that is identically zero takes the size a Schur complement gives it.
        ratio = entries / jnp.where(own > 0, own, jnp.inf)[:, None, :]
        schur, beside = jnp.max(entries * ratio, -1), jnp.max(entries, -1)
        return jnp.where(own > 0, own, jnp.where(schur > 0, schur, beside))

    entries = jax.tree.map(lambda v, c: jnp.sqrt(v * v + jnp.sum(c * c, 0)), values, changes)
    rows = Cones(entries.eq, tuple(map(matrix_rows, entries.psd)))
    return jax.tree.map(lambda r: jnp.where(r > tiny(r), r, 1), rows)


def entry_sizes(rows: Cones) -> Cones:
    """What to divide constraint values by. For a matrix this is a diagonal congruence."""
    return Cones(rows.eq, tuple(outer(jnp.sqrt(r)) for r in rows.psd))


def _weighted_norm(change: Cones, weights: Cones) -> Array:
    """What `column_norms` estimates, for one variable's derivative."""
    stacks = (jnp.tril(c * w) for c, w in zip(change.psd, weights.psd, strict=True))
    return jnp.sqrt(total(part * part for part in (change.eq * weights.eq, *stacks)))


def column_norms(
    pull: Callable[[Cones], Array], weights: Cones, count: int, seed: Array | int = 0
) -> Array:
    """For each variable, about the norm of its derivative times `weights`, entry by entry."""
    noise = lambda w, part: probes(count, w.shape, w.dtype, 1_000 * seed + part) * w
    stacks = tuple(jnp.tril(noise(w, 2 + index)) for index, w in enumerate(weights.psd))
    return jnp.sqrt(jnp.sum(jax.vmap(pull)(Cones(noise(weights.eq, 1), stacks)) ** 2, 0))


def find_units(program: Program, x: Array, x_is_typical: bool = True) -> tuple[Units, Cones]:
    """Equilibrate the constraints' linearisation at x, giving units and the sizes of rows.

    Where no constant in the constraints sets a variable's scale, a typical x does; else it is 1.
    The objective's size is left at 0 for the first `measure` to find.
    """
    values = program.constraints(x)
    push, pull = program.linearise(x)
    directions = _directions(x)

    def equilibrate(least: Array, guess: Array, constants: Cones) -> tuple[Array, Cones]:
        def sweep(index: Array, state: tuple[Array, Cones]) -> tuple[Array, Cones]:
            sizes = state[0]
            changes = jax.vmap(push)(directions * sizes)
            rows = _row_sizes(constants, changes)
            weights = jax.tree.map(jnp.reciprocal, entry_sizes(rows))
            scaled = jax.tree.map(lambda c, w: (c * w) ** 2, constants, weights)
            anchor = jnp.minimum(jnp.sqrt(total(jax.tree.leaves(scaled))), 1)
            if x.size <= _EXACT_SIZE:
                found = anchor * sizes / jax.vmap(_weighted_norm, (0, None))(changes, weights)
            else:
                found = anchor / column_norms(pull, weights, _PROBES, index)
            found = jnp.where(jnp.isfinite(found) & (found > 0), found, sizes)
            # Later growth is the estimates' noise feeding on itself, or rows with many variables.
            found = jnp.where(index < 2, found, jnp.minimum(found, 1.5 * sizes))
            return jnp.maximum(least, found), rows

        rows = Cones(constants.eq, tuple(map(diagonal, constants.psd)))
        return lax.fori_loop(
            0,
            _SWEEPS // (1 if x.size <= _LARGE else 2),
            sweep,
            (guess, rows),
        )

    def intercept(value: Array, change: Array) -> Array:
        rounding = 100 * eps(x) * (jnp.abs(value) + jnp.abs(change))
        return jnp.where(jnp.abs(value - change) > rounding, value - change, 0)

    # The second equilibration is about the origin, so that a distant start cannot loosen the
    # floor. The floor is at most 1, so no test is looser than an absolute one.
    both = jax.tree.map(lambda v, c: jnp.stack([v, intercept(v, c)]), values, push(x))
    # An entry that is mere rounding beside the others says no more about its size than 0 does.
    telling = (jnp.abs(x) > eps(x) ** 0.4 * jnp.max(jnp.abs(x))) & x_is_typical
    guess = jnp.where(telling, jnp.abs(x), 1)
    least = jnp.stack([jnp.abs(x), jnp.zeros_like(x)])
    sizes, rows = jax.vmap(equilibrate, (0, None, 0))(least, guess, both)
    units = Units(sizes[0], jnp.minimum(jnp.min(sizes, 0), 1), jnp.zeros((), x.dtype))
    return units, jax.tree.map(lambda r: r[0], rows)


def measure(program: Program, x: Array, least: Array, units: Units) -> tuple[Scales, Array]:
    """The sizes at x, with no variable below `least`, and whether every matrix is symmetric."""
    sizes = jnp.maximum(jnp.abs(x), least)

    def along(direction: Array) -> tuple[tuple[Array, Array, Cones], tuple[Array, Array, Cones]]:
        terms = lambda x: (*jax.value_and_grad(program.objective)(x), program.constraints(x))
        return jax.jvp(terms, (x,), (direction * sizes,))

    (f, gradient, values), (_, bends, changes) = jax.vmap(along, out_axes=(None, 0))(_directions(x))
    rows = _row_sizes(values, changes)
    slope = norm(gradient * sizes)
    stiffness = sizes * jnp.sqrt(jnp.sum(bends * bends, 0))
    net = jnp.minimum(slope, jnp.abs(f) + norm(gradient * least))
    flat = slope + norm(stiffness) == 0
    lowest = 0 if program.affine_objective else _FLAT_SHARE * jnp.minimum(units.objective, 1)
    lowest = jnp.where(flat & (units.objective == 0), 1, lowest)
    scales = Scales(
        variables=sizes,
        rows=rows,
        slope=jnp.maximum(slope, lowest),
        stiffness=stiffness,
        objective=jnp.maximum(net + norm(stiffness), lowest),
        gap=jnp.maximum(net + _CURVATURE_SHARE * norm(stiffness), lowest),
        flat=flat,
    )

    def skew(value: Array, change: Array, size: Array) -> Array:
        # A generic combination is symmetric only if the value and every derivative are.
        mixed = value + jnp.sum(change * generic((len(change), 1, 1, 1), x.dtype), 0)
        return jnp.abs(mixed - mixed.mT) / (size + jnp.abs(mixed))

    skews = map(skew, values.psd, changes.psd, entry_sizes(rows).psd)
    return scales, ~(largest(skews) > 10 * eps(x) ** 0.5)
