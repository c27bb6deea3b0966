"""A start for a large quadratic program, by the alternating direction method of multipliers.

Its steps minimise over x and project onto the cones in turn, so their linear systems hold no
eigenvectors. One costs little more than an eigendecomposition, where a matrix-free Newton step
costs tens. Convergence is only linear, so Newton steps take over when it slows.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._cones import Cone
from .._model.cones import Cones
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Units
from .._numerics.anderson import Anderson
from .._numerics.arrays import eps, norm, sum_of_squares, tiny
from .._numerics.backend import xp
from .._numerics.control import repeat, select
from .._numerics.krylov import Operator, conjugate_gradients
from .._numerics.probes import generic, probes

# The equations' weight as a multiple of the cones'. It can be large, since they need no projection.
_EQ_WEIGHT = 10.0
# The entries in which f curves most slow ADMM most. So the logarithms of its weights lie this many
# standard deviations above the mean logarithm of the entries' curvatures.
_DEVIATIONS = 1.2
# Over-relaxation, within the usual 1.5 to 1.8 (Eckstein and Bertsekas, 1992).
_RELAXATION = 1.7
# The iteration ends if the error does not halve within this many steps. Each linear system gets at
# most this many products.
_STEPS_TO_HALVE, _PRODUCT_LIMIT = 50, 25


class AdmmEstimate(NamedTuple):
    x: Array
    multipliers: Cones
    error: Array  # the distance from the constraints' values to the cones, over their size


class AdmmIterate(NamedTuple):
    point: Array  # the slack less the multipliers, both weighted
    at: Evaluation
    memory: Anderson
    best: AdmmEstimate
    goal: Array  # half the error when it last halved
    deadline: Array
    steps: Array
    products: Array


def _diagonal(product: Operator, sizes: Array) -> Array:
    """An estimate of an operator's diagonal, from two products. It is exact for a diagonal
    operator. For any other, the mean difference of the two estimates is added to every entry."""
    noise = generic((2, *sizes.shape), sizes.dtype) * sizes
    first, second = xp.abs(product(noise) * sizes**2 / noise)
    doubt = xp.exp(xp.mean(xp.log(xp.abs(first - second))))
    return (xp.maximum(first, second) + doubt) / sizes**2


def _congruence(cone: Cone, compliance: Array, otherwise: Array) -> Array:
    """Weights t_i t_j whose squares fit 1 / compliance, taken somewhat above its geometric mean.

    A row with no compliance is given the stiffness `otherwise`.
    """
    # An entry off the diagonal counts twice in the Frobenius norm.
    compliance = cone.magnitudes(xp.sqrt(compliance)) ** 2
    known, logs = compliance > 0, -xp.log(compliance * (2 - xp.eye(compliance.shape[-1])))
    mean = lambda a, *axes: xp.sum(xp.where(known, a, 0), axes) / xp.sum(known, axes)
    rows = xp.where(known.any(-1), mean(logs, -1), xp.log(otherwise))
    rows = rows - xp.mean(rows, -1, keepdims=True) / 2
    spread = xp.sqrt(mean((logs - rows[..., None] - rows[:, None]) ** 2, -2, -1))
    return cone.scaling(xp.exp(rows / 2 + _DEVIATIONS * xp.nan_to_num(spread)[:, None] / 4))


def _projected(cone: Cone, x: Array) -> Array:
    spectrum, frame = cone.eigh(x)
    return cone.compose(frame, xp.maximum(spectrum, 0))


def _weights(oracle: Oracle, at: Evaluation, units: Units) -> Cones:
    """Factors for the constraints' entries, at which their squares curve as much as f does."""
    curvature = _diagonal(oracle.hessian_product(at), units.typical)
    moves = probes(2, at.x.shape, at.x.dtype) * xp.where(curvature > 0, curvature**-0.5, 0)
    compliance = oracle.linearise(at)[0](moves).map(sum_of_squares)
    otherwise = units.rows.map(lambda rows: units.objective / rows**2)
    equations = _EQ_WEIGHT * xp.where(compliance.eq > 0, 1 / compliance.eq, otherwise.eq)
    return compliance.like(xp.sqrt(equations), compliance.each(_congruence, otherwise.stacks))


def alternate(
    oracle: Oracle,
    start: Evaluation,
    multipliers: Cones,
    units: Units,
    aim: float,
    max_steps: Array,
    watch: Callable[[AdmmIterate], None],
) -> AdmmIterate:
    """Take ADMM steps, for a quadratic f and affine constraints, until the error is below `aim`."""
    x, structure, weights = start.x, oracle.structure, _weights(oracle, start, units)
    weighted = lambda cones: cones.map(xp.multiply, weights)
    (push, pull), curvature = oracle.linearise(start), oracle.hessian_product(start)
    hessian = lambda h: curvature(h) + pull(weighted(weighted(push(h))))
    diagonal = _diagonal(hessian, units.typical) + tiny(x)

    def advance(it: AdmmIterate) -> AdmmIterate:
        watch(it)
        point = structure.unravel(it.point)
        slack = point.like(xp.zeros_like(point.eq), point.each(_projected))
        duals = slack.map(xp.subtract, point)
        estimate = duals.map(lambda z, s, c: z + s - c, slack, weighted(it.at.values))
        gradient = it.at.gradient - pull(weighted(estimate))
        solved = conjugate_gradients(
            hessian, gradient, diagonal, tolerance=eps(x) ** 0.25, limit=_PRODUCT_LIMIT
        )
        at = oracle.at(it.at.x + solved.step)
        residual = structure.ravel(weighted(at.values).map(xp.subtract, slack))
        error, steps = norm(residual) / (norm(it.point) + tiny(x)), it.steps + 1
        following, memory = it.memory.extrapolate(it.point + _RELAXATION * residual, residual)
        best = select(error < it.best.error, AdmmEstimate(at.x, weighted(duals), error), it.best)
        pace = select(error < it.goal, (error / 2, steps + _STEPS_TO_HALVE), (it.goal, it.deadline))
        return AdmmIterate(following, at, memory, best, *pace, steps, it.products + solved.products)

    def unfinished(it: AdmmIterate) -> Array:
        in_time = it.steps < xp.minimum(it.deadline, max_steps)
        return in_time & (it.best.error > aim) & xp.isfinite(it.point[0])

    point = structure.ravel(
        weighted(start.values).map(lambda c, z, w: c - z / w, multipliers, weights)
    )
    inf, none = xp.full((), xp.inf, x.dtype), xp.array(0)
    best, memory = AdmmEstimate(x, multipliers, inf), Anderson.empty(point)
    return repeat(
        unfinished,
        advance,
        AdmmIterate(point, start, memory, best, inf, none + _STEPS_TO_HALVE, none, none),
    )
