"""One predictor-corrector step (Mehrotra, 1992) on the homogeneous embedding (Andersen and Ye, 1999).

The problem is to minimise f(x) subject to c(x) = s, with s in the cones, and 0 for equations. With
the multipliers m = (y, z), the residuals are r_d = grad f - J' m and r_p = c - s. The embedding
adds the scalars tau and kappa. After each step everything is divided by tau, so that tau = 1 and x
is the problem's own. The Newton equations, for theta = d tau / tau and a centring sigma, are then

    H dx - J' dm = -(1 - sigma + theta) r_d
    J dx - ds = -(1 - sigma + theta) r_p
    dz + W ds = t - (1 + 2 theta) z
    d kappa = t_kappa - (1 + theta) kappa
    (theta + sigma) (<s, z> + kappa) = <r_d, dx> + <r_p, dm> + <s, t> + t_kappa

The predictor has the target t = 0. The corrector's is sigma mu s^-1, less the predictor's
second-order term. With theta = 0 these are the steps of an infeasible method. If there is no
solution, theta makes x or m grow geometrically, along a ray or a certificate of infeasibility.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..._cones import Complementarity
from ..._linear.refinement import correction
from ..._model.cones import Cones, inner_product
from ..._model.oracle import Evaluation, Oracle
from ..._numerics.arrays import norm, piece
from ..._numerics.backend import xp
from ..._numerics.control import map_rows, when

# A step goes this fraction of the way to the boundary, plus the second times the predictor's
# length, as in SDPT3 (Toh, Todd and Tutuncu, 1999).
_FRACTION, _EXTRA_FRACTION = 0.9, 0.09


class Point(NamedTuple):
    at: Evaluation
    slacks: Cones
    multipliers: Cones
    kappa: Array

    @property
    def gap(self) -> Array:
        return inner_product(self.slacks, self.multipliers)

    def residuals(self, oracle: Oracle) -> tuple[Array, Cones]:
        """r_d and r_p."""
        dual = oracle.lagrangian_gradient(self.at, self.multipliers)
        return dual, self.at.values.map(xp.subtract, self.slacks)


class Direction(NamedTuple):
    dx: Array
    ds: Cones  # its equations' part is J dx + (1 - sigma + theta) r_p, which should be 0
    dm: Cones
    d_kappa: Array
    theta: Array
    reduction: Array  # 1 - sigma + theta


@dataclasses.dataclass(frozen=True)
class NewtonEquations:
    """At one point. A vector v holds dx and then -dy, so that the system in it is symmetric."""

    oracle: Oracle
    point: Point
    stacks: tuple[Complementarity, ...]
    factor: Callable[[Array, Array], tuple[Array, Array]]  # `Factorisation.solve`
    weights: Array  # a residual of the system is small enough if |weights residual| <= 1

    @functools.cached_property
    def _products(self) -> tuple[Any, Any, Any]:
        at = self.point.at
        return *self.oracle.linearise(at), self.oracle.hessian_product(at)

    def _split(self, v: Array) -> tuple[Array, Array]:
        n = self.point.at.x.size
        return v[:n], piece(v, n, len(v) - n)

    def _solve(self, right: Array) -> Array:
        dx, dy = self.factor(*self._split(right))
        return xp.concatenate([dx, -dy])

    def _respond(self, ds: Cones) -> Cones:
        """W ds, with 0 for the equations."""
        return ds.like(xp.zeros_like(ds.eq), ds.each(lambda _, d, w: w.respond(d), self.stacks))

    def _matrix(self, v: Array) -> tuple[Array, Array]:
        """The product; and dx with -dm."""
        (push, pull, hessian), (dx, negated_dy) = self._products, self._split(v)
        change = push(dx)
        negated = self._respond(change)._replace(eq=negated_dy)
        product = xp.concatenate([hessian(dx) + pull(negated), change.eq])
        return product, xp.concatenate([dx, self.oracle.structure.ravel(negated)])

    def _correction(self, residual: Array) -> Array:
        """dx with -dm. Its first entries are a vector v."""
        structure = self.oracle.structure
        zero = xp.zeros(structure.size + structure.entries, residual.dtype)
        return correction(self._matrix, self._solve, residual, self.weights, zero)

    def _solved(self, right: Array, refine: Array) -> Array:
        refined = lambda v: v + self._correction(right - self._matrix(v)[0])[: len(v)]
        return when(refine, refined, self._solve(right))

    def _refined(self, d: Direction, dual: Array) -> tuple[Direction, Array]:
        """And whether it needed that. The correction is added to dm, so dm's own rounding goes too."""
        push, pull, hessian = self._products
        residual = xp.concatenate([pull(d.dm) - hessian(d.dx) - d.reduction * dual, -d.ds.eq])

        def corrected(d: Direction) -> Direction:
            dx, negated = self._split(self._correction(residual))
            dm = d.dm.map(xp.subtract, self.oracle.structure.unravel(negated))
            return d._replace(dx=d.dx + dx, ds=d.ds.map(xp.add, push(dx)), dm=dm)

        inexact = norm(self.weights * residual) > 1
        return when(inexact, corrected, d), inexact

    def _whole(self, d: Direction) -> tuple[Cones, Cones]:
        """Before the division by tau, s and z also change by theta times themselves."""
        plus = lambda change, own: change + d.theta * own
        return d.ds.map(plus, self.point.slacks), d.dm.map(plus, self.point.multipliers)

    def _longest_step(self, d: Direction, most: float) -> Array:
        limit = 1 / xp.maximum(xp.maximum(-d.theta, -d.d_kappa / self.point.kappa), 1 / most)
        ds, dz = self._whole(d)
        for stack, *changes in zip(self.stacks, ds.stacks, dz.stacks, strict=True):
            limit = stack.longest_step(*changes, limit)
        return limit

    def step(self, least_gap: Array, refine: Array) -> tuple[Direction, Array, Array]:
        """The direction, its length, and whether it needed refinement.

        <s, z> is not to fall below `least_gap`. Only with `refine` is the predictor refined too.
        """
        (_, s, m, kappa), (push, pull, _) = self.point, self._products
        (dual, primal), gap = self.point.residuals(self.oracle), self.point.gap + kappa
        z, responded = m._replace(eq=s.eq), self._respond(primal)
        pulled, right = pull(responded), lambda t: xp.concatenate([pull(t), s.eq])
        rights = xp.stack([-xp.concatenate([dual + pulled, primal.eq]), right(z)])
        feasibility, centring = map_rows(lambda right: self._solved(right, refine), rights)
        # <r_d, dx> + <r_p, dm>, where dz = t - W J dx.
        effect = lambda v, t: (
            xp.concatenate([dual - pulled, -primal.eq]) @ v + inner_product(primal, t)
        )
        of_feasibility = effect(feasibility, responded.map(xp.negative))
        of_centring = effect(centring, z)

        def direction(sigma: Array, t: Cones, solved: Array, t_kappa: Array) -> Direction:
            known = effect(solved, t) + inner_product(s, t) + t_kappa - sigma * gap
            theta = ((1 - sigma) * of_feasibility - of_centring + known) / (
                gap - of_feasibility + 2 * of_centring
            )
            reduction = 1 - sigma + theta
            dx, negated_dy = self._split(
                solved + reduction * feasibility - (1 + 2 * theta) * centring
            )
            ds = push(dx).map(lambda change, r: change + reduction * r, primal)
            dm = t.map(lambda t, z, w: t - (1 + 2 * theta) * z - w, z, self._respond(ds))
            return Direction(
                dx, ds, dm._replace(eq=-negated_dy), t_kappa - (1 + theta) * kappa, theta, reduction
            )

        zero = xp.zeros_like(kappa)
        predictor = direction(zero, z.map(xp.zeros_like), xp.zeros_like(centring), zero)
        length = self._longest_step(predictor, 1.0)
        sigma = xp.clip(least_gap / gap, (1 - length) ** 3, 1)
        mu = sigma * gap / (self.oracle.structure.order + 1)
        # At the least gap the steps only centre, which makes x as exact as mu, and not only its
        # root.
        weight = xp.where(sigma < 0.5, 1, xp.where(least_gap > gap / 2, 0, length))
        target = lambda _, ds, dz, w: mu * w.inverse_slack - weight * w.second_order_term(ds, dz)
        ds, dz = self._whole(predictor)
        t = z.like(z.eq, ds.each(target, dz.stacks, self.stacks))
        t_kappa = mu - weight * predictor.d_kappa * predictor.theta
        corrector, inexact = self._refined(
            direction(sigma, t, self._solved(right(t), refine), t_kappa), dual
        )
        fraction = _FRACTION + _EXTRA_FRACTION * length
        return (
            corrector,
            xp.minimum(fraction * self._longest_step(corrector, 1 / _FRACTION), 1),
            inexact,
        )

    def moved(self, d: Direction, length: Array) -> Point:
        at, s, m, kappa = self.point
        tau = 1 + length * d.theta
        along = lambda old, change: old + length / tau * change
        slacks = s.map(along, d.ds)._replace(eq=s.eq).symmetric
        return Point(
            self.oracle.at(along(at.x, d.dx)),
            slacks,
            m.map(along, d.dm),
            (kappa + length * d.d_kappa) / tau,
        )
