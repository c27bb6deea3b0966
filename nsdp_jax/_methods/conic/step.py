"""Mehrotra's (1992) predictor-corrector step, on the homogeneous embedding (Andersen and Ye, 1999).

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
second-order term. If there is no solution, theta makes x or m grow geometrically, along a ray or a
certificate of infeasibility. Without the embedding theta is 0, and a whole step removes the
residuals.

With f = 0, the `elastic` form minimises rho subject to c(x) - rho r_p in the cones. It has theta =
0, removes all of r_d, and removes the multiple of r_p for which <r_p, dm> = 0. At its solution only
the constraints that conflict have multipliers.

Everything here is a flat vector, with the equations first.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ..._cones.complementarity import Product
from ..._linear.refinement import correction
from ..._numerics.arrays import norm, piece
from ..._numerics.backend import xp
from ..._numerics.control import map_rows, select, when
from ..._numerics.krylov import Operator


class Target(NamedTuple):
    sigma: Array
    cones: Array  # t, the target for the cones' multipliers
    kappa: Array


class Direction(NamedTuple):
    dx: Array
    ds: Array  # the change in the slacks. For an equation it holds that equation's remaining error
    dm: Array
    d_kappa: Array
    theta: Array
    of_dual: Array  # the multiple of the dual residual r_d that this direction removes


@dataclasses.dataclass(frozen=True)
class NewtonEquations:
    """The Newton equations of this module's docstring, at one point. A vector v holds dx and then
    -dy, which makes them symmetric."""

    push: Operator  # dx -> J dx
    pull: Operator  # dm -> J' dm
    hessian: Operator
    dual: Array  # the dual residual r_d
    primal: Array  # the primal residual r_p
    s: Array
    m: Array
    cones: Product
    factor: Callable[[Array, Array], tuple[Array, Array]]  # `Factorisation.solve`
    kappa: Array | None = None  # None without the homogeneous embedding
    elastic: Array | bool = False
    # A solution is refined until |weights x residual| <= 1. `refined` always does that, and every
    # solve does if `inexact` is set.
    weights: Array | float = 0.0
    inexact: Array | bool = False

    def _split(self, v: Array) -> tuple[Array, Array]:
        return v[: len(self.dual)], piece(v, len(self.dual), len(v) - len(self.dual))

    def _solve(self, right: Array) -> Array:
        dx, dy = self.factor(*self._split(right))
        return xp.concatenate([dx, -dy])

    def _matrix(self, v: Array) -> tuple[Array, Array]:
        """The system's matrix times v; and the dx and -dm that v stands for, as one vector."""
        dx, negated_dy = self._split(v)
        change = self.push(dx)
        negated = self.cones.with_equations(negated_dy, self.cones.respond(change))
        product = [self.hessian(dx) + self.pull(negated), self.cones.equations(change)]
        return xp.concatenate(product), xp.concatenate([dx, negated])

    def _correction(self, residual: Array) -> Array:
        """The dx and -dm that remove a residual, as one vector. Its first entries are a vector
        v."""
        zero = xp.zeros(len(self.dual) + len(self.s), residual.dtype)
        return correction(self._matrix, self._solve, residual, self.weights, zero)

    def _solved(self, right: Array) -> Array:
        refined = lambda v: v + self._correction(right - self._matrix(v)[0])[: len(v)]
        return when(self.inexact, refined, self._solve(right))

    def _right(self, t: Array) -> Array:
        return xp.concatenate([self.pull(t), self.cones.equations(self.s)])

    @functools.cached_property
    def _z(self) -> Array:
        """The multipliers m, with 0 for the equations."""
        return self.cones.with_equations(self.cones.equations(self.s), self.m)

    @functools.cached_property
    def _responded(self) -> Array:
        return self.cones.respond(self.primal)

    @functools.cached_property
    def _effect(self) -> Array:
        """The vector e for which <r_p, dm> = <e, v> + <r_p, t>, if dz = t - W J dx."""
        return -xp.concatenate([self.pull(self._responded), self.cones.equations(self.primal)])

    @functools.cached_property
    def _of_residuals(self) -> Array:
        """The right side that removes r_d and r_p."""
        return self._effect - xp.concatenate([self.dual, self.cones.equations(self.s)])

    @functools.cached_property
    def _basis(self) -> Array:
        """The solutions v for the residuals alone, and for t = z alone."""
        return map_rows(self._solved, xp.stack([self._of_residuals, self._right(self._z)]))

    @property
    def _gap(self) -> Array:
        return self.s @ self.m + (0 if self.kappa is None else self.kappa)

    def _theta(self, target: Target, solved: Array) -> Array:
        """theta, from the last of the module's equations. `solved` is the v for the target
        alone."""
        (feasibility, centring), (sigma, t, t_kappa) = self._basis, target
        both = lambda v: self.dual @ v[: len(self.dual)] + self._effect @ v
        of_feasibility = both(feasibility) - self.primal @ self._responded
        of_centring = both(centring) + self.primal @ self._z
        known = both(solved) + (self.primal + self.s) @ t + t_kappa - sigma * self._gap
        slope = self._gap - of_feasibility + 2 * of_centring
        return ((1 - sigma) * of_feasibility - of_centring + known) / slope

    def _elastic(self, target: Target, solved: Array) -> tuple[Array, Array]:
        """v, and the multiple of r_p that it removes. With f = 0, dm = -m would remove r_d."""
        y = xp.concatenate([0 * self.dual, self.cones.equations(self.m)])
        primal = self._basis[0] - self._basis[1] - y
        known = self._effect @ (solved + y) + self.primal @ (target.cones - self._z)
        multiple = known / (self.primal @ self._responded - self._effect @ primal)
        return solved + y + multiple * primal, multiple

    def _embedded(self, target: Target, solved: Array) -> tuple[Array, Array, Array, Array]:
        """v, theta, and the multiples of r_d and of r_p that they remove."""
        theta = self._theta(target, solved)
        theta, of_dual = select(
            self.elastic,
            (0 * target.sigma, 1 + 0 * target.sigma),
            (theta, 1 - target.sigma + theta),
        )
        v = solved + of_dual * self._basis[0] - (1 + 2 * theta) * self._basis[1]
        v, of_primal = when(self.elastic, lambda _: self._elastic(target, solved), (v, of_dual))
        return v, theta, of_dual, of_primal

    def direction(self, target: Target | None) -> Direction:
        """The Newton direction towards a target. With no target it is the predictor."""
        zero, is_predictor = xp.zeros((), self.s.dtype), target is None
        target = target or Target(zero, 0 * self._z, zero)
        if self.kappa is None:
            v = self._solved(self._of_residuals + self._right(target.cones - self._z))
            theta, of_dual, of_primal, d_kappa = zero, zero + 1, zero + 1, zero
        else:
            solved = 0 * self._effect if is_predictor else self._solved(self._right(target.cones))
            v, theta, of_dual, of_primal = self._embedded(target, solved)
            d_kappa = target.kappa - (1 + theta) * self.kappa
        dx, negated_dy = self._split(v)
        ds = self.push(dx) + of_primal * self.primal
        dz = target.cones - (1 + 2 * theta) * self._z - self.cones.respond(ds)
        return Direction(
            dx, ds, self.cones.with_equations(-negated_dy, dz), d_kappa, theta, of_dual
        )

    def refined(self, d: Direction) -> tuple[Direction, Array]:
        """The direction after iterative refinement, and whether it needed any. The correction is
        added to dm itself, so that it also removes the rounding error in dm."""
        dual = self.pull(d.dm) - self.hessian(d.dx) - d.of_dual * self.dual
        residual = xp.concatenate([dual, -self.cones.equations(d.ds)])

        def corrected(d: Direction) -> Direction:
            dx, negated = self._split(self._correction(residual))
            return d._replace(dx=d.dx + dx, ds=d.ds + self.push(dx), dm=d.dm - negated)

        inexact = norm(self.weights * residual) > 1
        return when(inexact, corrected, d), inexact

    def _whole(self, d: Direction) -> tuple[Array, Array]:
        """The changes in s and z before the division by tau, which include theta times s and z."""
        if self.kappa is None:
            return d.ds, d.dm
        return d.ds + d.theta * self.s, d.dm + d.theta * self.m

    def longest_steps(self, d: Direction, most: float) -> Array:
        """The step lengths at which s and z reach the boundary, up to `most`. The embedding takes
        the lesser."""
        limits = xp.full(2, most, d.theta.dtype)
        if self.kappa is not None:
            limits = 1 / xp.maximum(xp.maximum(-d.theta, -d.d_kappa / self.kappa), 1 / limits)
        return self.cones.longest_steps(*self._whole(d), limits)

    def target(self, least_gap: Array) -> tuple[Target, Array]:
        """The corrector's target, at which <s, z> is at least `least_gap`; and the predictor's step
        length."""
        predictor, gap = self.direction(None), self._gap
        length = xp.min(self.longest_steps(predictor, 1.0))
        sigma = xp.clip(least_gap / gap, (1 - length) ** 3, 1)
        mu = sigma * gap / (self.cones.order + (self.kappa is not None))
        # At the least gap the steps only centre. That makes the error in x of order mu, and not
        # sqrt(mu).
        weight = xp.where(sigma < 0.5, 1, xp.where(least_gap > gap / 2, 0, length))
        second_order = self.cones.second_order_term(*self._whole(predictor))
        t = mu * self.cones.inverse_slack - weight * second_order
        return Target(sigma, t, mu - weight * predictor.d_kappa * predictor.theta), length
