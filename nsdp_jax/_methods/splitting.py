"""A start for a large quadratic program, by the alternating direction method of multipliers.

Its steps minimise over x and project onto the cones in turn, so their linear systems hold no
eigenvectors. One costs little more than an eigendecomposition, where a matrix-free Newton step
costs tens. Convergence is only linear, so Newton steps take over when it slows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.cones import Cones
from .._model.program import Program
from .._model.scaling import Units
from .._numerics.anderson import Anderson
from .._numerics.arrays import eps, from_spectrum, norm, outer, ravel, select, sum_of_squares, tiny
from .._numerics.krylov import Operator, conjugate_gradients
from .._numerics.linalg import eigh
from .._numerics.probes import generic, probes
from .._numerics.transforms import repeat

# Equations need no projection, so they can weigh this much more than the matrices.
_EQ_WEIGHT = 10.0
# Stiff entries slow the steps most, so weights lie this many deviations above the mean logarithm.
_DEVIATIONS = 1.2
_RELAXATION = 1.7
# The error must halve within this many steps, and a linear system gets this many products.
_PATIENCE, _PRODUCT_LIMIT = 50, 25


class Estimate(NamedTuple):
    x: Array
    multipliers: Cones
    error: Array  # the distance from the constraints' values to the cones, over their size


class Iterate(NamedTuple):
    point: Array  # the slack less the multipliers, both weighted
    x: Array
    values: Cones  # of the constraints there, weighted
    memory: Anderson
    best: Estimate
    goal: Array  # half the error when it last halved
    deadline: Array
    steps: Array
    products: Array


def _diagonal(product: Operator, sizes: Array) -> Array:
    """That of a diagonal matrix. For any other, two estimates differ, which evens them out."""
    noise = generic((2, *sizes.shape), sizes.dtype) * sizes
    first, second = jnp.abs(jax.vmap(product)(noise) * sizes**2 / noise)
    doubt = jnp.exp(jnp.mean(jnp.log(jnp.abs(first - second))))
    return (jnp.maximum(first, second) + doubt) / sizes**2


def _congruence(compliance: Array, otherwise: Array) -> Array:
    """Weights t_i t_j whose squares fit 1 / compliance, taken somewhat above its geometric mean.

    A row with no compliance is given the stiffness `otherwise`.
    """
    # An entry off the diagonal counts twice in the norm.
    known, logs = compliance > 0, -jnp.log(compliance * (2 - jnp.eye(compliance.shape[-1])))
    mean = lambda a, *axes: jnp.mean(a, axes, where=known)
    rows = jnp.where(known.any(-1), mean(logs, -1), jnp.log(otherwise))
    rows -= jnp.mean(rows, -1, keepdims=True) / 2
    spread = jnp.sqrt(mean((logs - rows[..., None] - rows[:, None]) ** 2, -2, -1))
    return outer(jnp.exp(rows / 2 + _DEVIATIONS * jnp.nan_to_num(spread)[:, None] / 4))


def _weights(program: Program, x: Array, units: Units) -> Cones:
    """Factors for the constraints' entries, at which their squares curve as much as f does."""
    curvature = _diagonal(program.hessian_product(x, program.zeros()), units.typical)
    moves = probes(2, x.shape, x.dtype) * jnp.where(curvature > 0, curvature**-0.5, 0)
    compliance = jax.tree.map(sum_of_squares, jax.vmap(program.linearise(x)[0])(moves))
    otherwise = jax.tree.map(lambda rows: units.objective / rows**2, units.rows)
    equations = _EQ_WEIGHT * jnp.where(compliance.eq > 0, 1 / compliance.eq, otherwise.eq)
    return Cones(jnp.sqrt(equations), tuple(map(_congruence, compliance.psd, otherwise.psd)))


def alternate(
    program: Program, x: Array, multipliers: Cones, units: Units, aim: float, max_steps: Array
) -> Iterate:
    """For a quadratic f and affine constraints. Step until the error is below `aim`."""
    weights, tree = _weights(program, x, units), jax.tree.map
    weighted = lambda cones: tree(jnp.multiply, cones, weights)
    (push, pull), curvature = program.linearise(x), program.hessian_product(x, program.zeros())
    hessian = lambda h: curvature(h) + pull(weighted(weighted(push(h))))
    diagonal = _diagonal(hessian, units.typical) + tiny(x)
    values = lambda x: weighted(program.constraints(x))
    start, unravel = ravel(tree(lambda c, z, w: c - z / w, values(x), multipliers, weights))

    def advance(it: Iterate) -> Iterate:
        point = unravel(it.point)
        parts = (from_spectrum(p, jnp.maximum(t, 0)) for t, p in map(eigh, point.psd))
        slack = Cones(jnp.zeros_like(point.eq), tuple(parts))
        duals = tree(jnp.subtract, slack, point)
        force = tree(lambda z, s, c: z + s - c, duals, slack, it.values)
        gradient = jax.grad(lambda x: program.objective(x))(it.x) - pull(weighted(force))
        solved = conjugate_gradients(
            hessian, gradient, diagonal, tolerance=eps(x) ** 0.25, limit=_PRODUCT_LIMIT
        )
        moved = it.x + solved.step
        reached = values(moved)
        residual = ravel(tree(jnp.subtract, reached, slack))[0]
        error, steps = norm(residual) / (norm(it.point) + tiny(x)), it.steps + 1
        following, memory = it.memory.extrapolate(it.point + _RELAXATION * residual, residual)
        best = select(error < it.best.error, Estimate(moved, weighted(duals), error), it.best)
        pace = select(error < it.goal, (error / 2, steps + _PATIENCE), (it.goal, it.deadline))
        products = it.products + solved.products
        return Iterate(following, moved, reached, memory, best, *pace, steps, products)

    def unfinished(it: Iterate) -> Array:
        in_time = it.steps < jnp.minimum(it.deadline, max_steps)
        return in_time & (it.best.error > aim) & jnp.isfinite(it.point[0])

    inf, none = jnp.full((), jnp.inf, x.dtype), jnp.array(0)
    best = Estimate(x, multipliers, inf)
    first = Iterate(
        start, x, values(x), Anderson.empty(start), best, inf, none + _PATIENCE, none, none
    )
    return repeat(unfinished, advance, first)
