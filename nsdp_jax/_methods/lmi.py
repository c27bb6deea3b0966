"""A large linear matrix inequality by Mehrotra's predictor-corrector method, with Cholesky factors.

The slack S is a variable of its own, so it stays inside its cone while R = G(x) - S falls to zero,
and no eigenvalue is needed. The step is that of Helmberg, Rendl, Vanderbei and Wolkowicz (1996):

    dS = J dx + R,    dZ = sym(S^-1 (mu I - dS Z - C)) - Z,    J'(Z + dZ) = c,

where C is the predictor's dS dZ. It only finds minima. All else is left to the main loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .._judge.first_order import Assessment, Multipliers, assess
from .._linear.assembly import analyse, schur_complement
from .._model.cones import Cones, Stacks
from .._model.curvature import Form
from .._model.optimality import complementarity
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import Units, dominance, net_slope
from .._numerics.arrays import (
    diagonal,
    diagonal_matrix,
    eps,
    hermitian_part,
    largest,
    matmul,
    total,
)
from .._numerics.backend import xp
from .._numerics.control import repeat, select, when
from .._numerics.linalg import (
    cholesky,
    inverse_of_factor,
    is_positive_definite,
    rounding_on_diagonal,
)
from .._numerics.pencil import Factor
from .history import Log
from .polishing import absolute_tolerances
from .trend import has_grown

# A step goes at most this share of the way to the boundary. Its length is cut by the second factor
# and then by its powers, down to the third.
_FRACTION, _FIRST_CUT, _CUT = 0.98, 0.95, 0.8
# The attempt ends after this many steps that left more than this share of the gap.
_PATIENCE, _GAIN = 8, 0.9
# Growth in x is measured while the gap falls by this last factor.
_LAST_STRETCH = 1e3


class Iterate(NamedTuple):
    at: Evaluation
    slacks: Stacks
    duals: Stacks
    feasible: Array  # R is then mere rounding, which S^-1 would only magnify
    earlier: Array  # x before the last stretch
    idle: Array  # steps that gained little
    done: Array
    log: Log

    def assessed(self, oracle: Oracle, units: Units, tol: float) -> Assessment:
        basis = tuple(cholesky(z).mT for z in self.duals)
        ones = tuple(xp.ones_like(diagonal(z)) for z in self.duals)
        return assess(oracle, self.at, Multipliers(self.at.values.eq, basis, ones), units, tol)


def _length(stacks: Stacks, changes: Stacks, first_cut: float) -> Array:
    """About the largest alpha <= 1 for which `_FRACTION` A + alpha dA is PSD."""
    pairs = [(_FRACTION * a, da) for a, da in zip(stacks, changes, strict=True)]
    ratios = (-diagonal(da) / diagonal(a) for a, da in pairs)
    alpha = 1 / largest(ratios, 1.0).astype(stacks[0].dtype)

    def too_long(search: tuple[Array, Array]) -> Array:
        inside = [is_positive_definite(a + search[0] * da) for a, da in pairs if a.shape[-1] > 1]
        return ~xp.all(xp.asarray([True, *inside])) & (search[0] > eps(alpha) ** 0.25)

    shorten = lambda search: (search[0] * search[1], xp.maximum(search[1] * first_cut, _CUT))
    return repeat(too_long, shorten, (alpha, xp.full_like(alpha, first_cut)))[0]


def _moved(stacks: Stacks, changes: Stacks, alpha: Array | float) -> Stacks:
    return tuple(a + alpha * da for a, da in zip(stacks, changes, strict=True))


def _gap(slacks: Stacks, duals: Stacks) -> Array:
    return total(map(xp.multiply, slacks, duals))


def _products(left: Stacks, right: Stacks) -> Stacks:
    return tuple(map(matmul, left, right))


def _direction(
    oracle: Oracle, sparsity: Any, it: Iterate, goal: Array
) -> tuple[Array, Stacks, Stacks]:
    """dx, dS and dZ, towards a gap of no less than `goal`."""
    at, S, Z, none = it.at, it.slacks, it.duals, it.at.values.eq
    push, pull = oracle.linearise(at)
    left, right = tuple(inverse_of_factor(cholesky(s)) for s in S), tuple(cholesky(z).mT for z in Z)
    W, form = (
        tuple(matmul(u, u.mT) for u in left),
        Form(Cones(none, tuple(map(xp.ones_like, S))), left, right),
    )
    matrix = schur_complement(oracle, at, form, lambda: (W, Z), sparsity)
    factor = Factor(cholesky(matrix + xp.diag(rounding_on_diagonal(diagonal(matrix)))))
    # The dx whose effect on the multipliers `new` makes them balance c.
    balancing = lambda new: factor.solve(pull(Cones(none, new)) - at.gradient)
    changes = lambda new: tuple(hermitian_part(a) - z for a, z in zip(new, Z, strict=True))

    # The predictor has mu = 0.
    zeros = tuple(map(xp.zeros_like, S))
    R = select(it.feasible, zeros, tuple(map(xp.subtract, at.values.psd, S)))
    response = lambda _: _moved(zeros, _products(_products(W, R), Z), -1)
    dx = balancing(when(~it.feasible, response, zeros))
    dS = _moved(R, push(dx).psd, 1)
    relative = _products(W, dS)
    new = _moved(zeros, _products(relative, Z), -1)
    dZ, gap = changes(new), _gap(S, Z)
    predicted = _gap(_moved(S, dS, _length(S, dS, _CUT)), _moved(Z, dZ, _length(Z, dZ, _CUT)))
    mu = xp.maximum(gap * xp.minimum(predicted / gap, 1) ** 2, goal) / oracle.structure.order

    # At the goal the steps only centre, which makes x as exact as mu rather than its root.
    new = _moved(_moved(new, W, mu), _products(relative, dZ), xp.where(gap < 2 * goal, 0, -1))
    more = push(extra := balancing(new)).psd
    new = _moved(new, _products(_products(W, more), Z), -1)
    return dx + extra, _moved(dS, more, 1), changes(new)


def follow(
    oracle: Oracle,
    start: Evaluation,
    units: Units,
    tol: float,
    max_steps: Array,
    log: Log,
    watch: Callable[[Iterate], None],
) -> Iterate:
    """Step until the iterate looks optimal, or stops gaining."""
    sparsity, no = analyse(oracle, start), xp.array(False)

    def advance(it: Iterate) -> Iterate:
        watch(it)
        value = net_slope(it.at, units.floor)
        gap_tolerance, jordan_tolerance = absolute_tolerances(xp.where(value > 0, value, 1), tol)
        goal, before = gap_tolerance / 2, _gap(it.slacks, it.duals)
        dx, dS, dZ = _direction(oracle, sparsity, it, goal)
        alpha, beta = _length(it.slacks, dS, _FIRST_CUT), _length(it.duals, dZ, _FIRST_CUT)
        at, S, Z = (
            oracle.at(it.at.x + alpha * dx),
            _moved(it.slacks, dS, alpha),
            _moved(it.duals, dZ, beta),
        )
        multipliers, gap = Cones(at.values.eq, Z), _gap(S, Z)
        centred = lambda _: (
            complementarity(oracle.structure, at.values, multipliers) <= jordan_tolerance
        )
        log = it.log.counted(inner=1).recorded(True, oracle, lambda: at, multipliers)
        if log.is_shown:
            violations = (-diagonal(g) for g in at.values.psd)
            log.show(True, objective=at.objective, violation=largest(violations))
        following = Iterate(
            at=at,
            slacks=S,
            duals=Z,
            feasible=it.feasible | (alpha == 1),
            earlier=select(before > _LAST_STRETCH * goal, at.x, it.earlier),
            idle=it.idle + (gap > _GAIN * before),
            done=when((alpha == 1) & (beta == 1) & (gap < gap_tolerance), centred, no),
            log=log,
        )
        # Rounding has spoilt a factor if no step along the direction is PSD.
        spoilt = ~xp.isfinite(gap) | (xp.minimum(alpha, beta) <= eps(gap) ** 0.25)
        return select(spoilt, it._replace(idle=it.idle + _PATIENCE), following)

    def unfinished(it: Iterate) -> Array:
        in_time = (it.idle < _PATIENCE) & (it.log.inner_steps < max_steps)
        return in_time & ~it.done & ~has_grown(it.earlier, it.at.x, units)

    K = dominance(start.x)
    slacks = tuple(diagonal_matrix(K * rows) for rows in units.rows.psd)
    duals = tuple(diagonal_matrix(K * units.objective / rows) for rows in units.rows.psd)
    return repeat(
        unfinished, advance, Iterate(start, slacks, duals, no, start.x, xp.array(0), no, log)
    )
