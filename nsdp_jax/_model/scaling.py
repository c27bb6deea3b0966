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

from .._numerics.arrays import (
    diagonal,
    eps,
    largest,
    norm,
    outer,
    roundoff,
    sum_of_squares,
    tiny,
    total,
)
from .._numerics.probes import generic, probes
from .cones import Cones
from .program import Program

# Products for one estimate. Up to twice as many variables get one each, which is exact.
_PROBES = 8
# Sweeps of row and column scaling. More would shrink variables that no constant holds.
_SWEEPS = 3
# Where the objective's slope vanishes, this share of its curvature stands in for it. Where that
# vanishes too, as for x**4, the share's square of its size at the start does.
_VANISHING = 1e-5


class Units(NamedTuple):
    """Sizes found at the start, and kept."""

    typical: Array  # how far each variable can be expected to move
    natural: Array  # the size that the problem's constants give it, so that zero has a scale
    rows: Cones  # the constraints' sizes
    objective: Array  # the objective's size; 1 if it is flat at the start
    faint: Array  # the least that its size is ever taken to be

    @property
    def floor(self) -> Array:
        """The least size in a test. It is at most 1, so no test is looser than an absolute one."""
        return jnp.minimum(self.natural, 1)


class Scales(NamedTuple):
    """Sizes at one point."""

    variables: Array
    rows: Cones  # of each equation, and of each row of each matrix
    slope: Array  # how much f changes when every variable changes by its size
    stiffness: Array  # the same to second order, for each variable
    objective: Array  # both together
    gap: Array  # what an error in f is compared with: the slope, less any cancellation


def _directions(x: Array) -> Array:
    """Rows u with sum(u u') about the identity."""
    if x.size <= 2 * _PROBES:
        return jnp.eye(x.size, dtype=x.dtype)
    return probes(_PROBES, x.shape, x.dtype)


def _row_sizes(values: Cones, changes: Cones) -> Cones:
    """The size of the terms that make up each equation and each diagonal entry."""

    def matrix_rows(entries: Array) -> Array:
        own = diagonal(entries)
        if own.shape[-1] == 1:
            return own
        # A diagonal entry that is identically zero takes the size a Schur complement gives it.
        ratio = entries / jnp.where(own > 0, own, jnp.inf)[:, None, :]
        schur, beside = jnp.max(entries * ratio, -1), jnp.max(entries, -1)
        return jnp.where(own > 0, own, jnp.where(schur > 0, schur, beside))

    entries = jax.tree.map(lambda v, c: jnp.sqrt(v * v + sum_of_squares(c)), values, changes)
    rows = Cones(entries.eq, tuple(map(matrix_rows, entries.psd)))
    return jax.tree.map(lambda r: jnp.where(r > tiny(r), r, 1), rows)


def entry_sizes(rows: Cones) -> Cones:
    """What to divide constraint values by. For a matrix this is a diagonal congruence."""
    return Cones(rows.eq, tuple(outer(jnp.sqrt(r)) for r in rows.psd))


def column_norms(pull: Callable[[Cones], Array], weights: Cones) -> Array:
    """For each variable, about the norm of its derivative times `weights`, entry by entry."""
    noise = lambda w, seed: probes(_PROBES, w.shape, w.dtype, seed) * w
    stacks = tuple(jnp.tril(noise(w, 2 + index)) for index, w in enumerate(weights.psd))
    return jnp.sqrt(sum_of_squares(jax.vmap(pull)(Cones(noise(weights.eq, 1), stacks))))


def _intercept(value: Array, change: Array) -> Array:
    """A linearisation's value at the origin, or 0 if that is mere rounding."""
    rounding = roundoff(value) * (jnp.abs(value) + jnp.abs(change))
    return jnp.where(jnp.abs(value - change) > rounding, value - change, 0)


def _objective_length(program: Program, x: Array, sizes: Array) -> Array:
    """The multiple of `sizes` at which f's curvature balances its slope at the origin, else 1."""
    if program.structure.affine_objective:
        return jnp.ones((), x.dtype)
    alone = program.without_constraints()
    zeros, directions = alone.zeros(), jnp.stack([x, generic(x.shape, x.dtype) * sizes])
    radial, across = jax.vmap(alone.hessian_product(x, zeros))(directions)
    slope = _intercept(alone.gradient(x, zeros), radial)
    if program.structure.quadratic_objective:
        slope = alone.gradient(jnp.zeros_like(x), zeros)
    length = norm(slope * sizes) / norm(across * sizes)
    return jnp.where(jnp.isfinite(length) & (length > 0), length, 1)


def find_units(program: Program, x: Array, x_is_typical: bool = True) -> Units:
    """Equilibrate the constraints' linearisation at x.

    Where no constant in them sets the variables' scale, the objective does, or else a typical x.
    """
    values, directions = program.constraints(x), _directions(x)
    push, pull = program.linearise(x)

    def equilibrate(least: Array, guess: Array, constants: Cones) -> Array:
        def sweep(_: Array, sizes: Array) -> Array:
            changes = jax.vmap(push)(directions * sizes)
            weights = jax.tree.map(jnp.reciprocal, entry_sizes(_row_sizes(constants, changes)))
            squares = lambda cones: jax.tree.map(lambda c, w: (c * w) ** 2, cones, weights)
            anchor = jnp.minimum(jnp.sqrt(total(jax.tree.leaves(squares(constants)))), 1)
            if len(directions) == x.size:
                lower = lambda c: total([c.eq, *map(jnp.tril, c.psd)])
                found = anchor * sizes / jnp.sqrt(jax.vmap(lambda c: lower(squares(c)))(changes))
            else:
                found = anchor / column_norms(pull, weights)
            return jnp.maximum(least, jnp.where(jnp.isfinite(found) & (found > 0), found, sizes))

        return lax.fori_loop(0, _SWEEPS, sweep, guess)

    # An entry that is mere rounding beside the others says no more about its size than 0 does.
    # It gets the others' geometric mean.
    telling = (jnp.abs(x) > eps(x) ** 0.5 * jnp.max(jnp.abs(x))) & x_is_typical
    logs = jnp.log(jnp.where(telling, jnp.abs(x), 1))
    guess = jnp.where(telling, jnp.abs(x), jnp.exp(logs.sum() / jnp.maximum(telling.sum(), 1)))
    length = _objective_length(program, x, guess)
    # The second equilibration is about the origin, so that a distant start cannot loosen the floor.
    both = jax.tree.map(lambda v, c: jnp.stack([v, _intercept(v, c)]), values, push(x))
    least = jnp.stack([jnp.abs(x), jnp.zeros_like(x)])
    typical, natural = jax.vmap(equilibrate, (0, None, 0))(least, guess, both)
    natural = jnp.where(natural == guess, length * guess, natural * jnp.minimum(length, 1))
    scales, _ = measure(program, x, typical, jnp.zeros((), x.dtype))
    faint = jnp.minimum(scales.objective * jnp.minimum(length, 1) ** 2, 1) * _VANISHING**2
    return Units(
        typical,
        natural,
        scales.rows,
        scales.objective,
        faint * (not program.structure.affine_objective),
    )


def measure(program: Program, x: Array, least: Array, faint: Array) -> tuple[Scales, Array]:
    """The sizes at x, with no variable below `least`, and whether every matrix is symmetric."""
    sizes = jnp.maximum(jnp.abs(x), least)
    directions, values = _directions(x) * sizes, program.constraints(x)
    changes = jax.vmap(program.linearise(x)[0])(directions)
    rows = _row_sizes(values, changes)

    alone = program.without_constraints()
    gradient, stiffness = alone.gradient(x, alone.zeros()), jnp.zeros_like(x)
    if not program.structure.affine_objective:
        bends = jax.vmap(alone.hessian_product(x, alone.zeros()))(directions)
        stiffness = sizes * jnp.sqrt(sum_of_squares(bends))
    slope = norm(gradient * sizes)
    net = jnp.minimum(slope, jnp.abs(program.objective(x)) + norm(gradient * least))
    lowest = jnp.where(slope + norm(stiffness) + faint == 0, 1, faint)
    scales = Scales(
        variables=sizes,
        rows=rows,
        slope=jnp.maximum(slope, lowest),
        stiffness=stiffness,
        objective=jnp.maximum(net + norm(stiffness), lowest),
        gap=jnp.maximum(net + _VANISHING * norm(stiffness), lowest),
    )

    def skew(value: Array, change: Array, size: Array) -> Array:
        # A generic combination is symmetric only if the value and every derivative are.
        mixed = value + jnp.tensordot(generic(change.shape[:1], x.dtype), change, 1)
        return jnp.abs(mixed - mixed.mT) / (size + jnp.abs(mixed))

    skews = map(skew, values.psd, changes.psd, entry_sizes(rows).psd)
    return scales, ~(largest(s for s in skews if s.shape[-1] > 1) > 4 * eps(x) ** 0.5)
