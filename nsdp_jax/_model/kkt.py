"""The optimality conditions, linearised at a solution.

In the basis of `active_set` they are one symmetric system,

    [ H + J' sigma J   -J' ] [ dx ]   [ -d(grad L) - J' sigma dc ]
    [ -J               0   ] [ dm ] = [ dc                       ]   on the pinned entries,

where dc is the change that the data makes in the constraints, and dm is the pinned part of the
change in the multipliers. Redundant constraints make it singular, so it is solved through a
regularised form, and refined until the regularisation has no effect.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import (
    eps,
    from_basis,
    hermitian_part,
    into_basis,
    norm,
    outer,
    roundoff,
    tiny,
)
from .._numerics.krylov import conjugate_gradients
from .._numerics.linalg import eigh
from .cones import Cones, inner_product
from .curvature import gram, lagrangian_hessian, preconditioner, response, rotated_rows
from .optimality import ActiveSet
from .program import Program
from .scaling import Scales

Pair = tuple[Array, Cones]

_REFINEMENTS, _PRODUCT_LIMIT = 30, 2_000
# Powers of the machine precision, so that they serve float32 too. Refinement aims at the first
# residual and needs the second.
_AIM, NEED = 0.6, 0.35


def _times(a: Cones, b: Cones) -> Cones:
    return jax.tree.map(jnp.multiply, a, b)


def _plus(a: Cones, weight: Array | float, b: Cones) -> Cones:
    return jax.tree.map(lambda u, v: u + weight * v, a, b)


class _Refinement(NamedTuple):
    solution: Pair
    residual: Pair
    error: Array
    last_error: Array
    rounds: Array


class KktSystem:
    def __init__(
        self,
        program: Program,
        x: Array,
        multipliers: Cones,
        scales: Scales,
        active: ActiveSet,
        dense: bool,
    ) -> None:
        self._x, self._scales, self._active = x, scales, active
        self._push, self._pull = program.linearise(x)
        self._hessian = program.hessian_product(x, multipliers)
        self._pins = jax.tree.map(jnp.sqrt, active.pinned)
        # Each refinement gains about this factor. Conjugate gradients pay for it in conditioning.
        self._stiffness = scales.objective / eps(x) ** (NEED if dense else NEED / 2)
        if dense:
            rows = rotated_rows(program.jacobian(x), active.basis, active.basis)
            hessian = lagrangian_hessian(program, x, multipliers) + gram(rows, active.sigma)
            self._invert = self._pseudo_inverse(hessian, gram(rows, active.pinned))
        else:
            weights = _plus(active.sigma, self._stiffness, active.pinned)
            self._invert = self._iterative_inverse(weights)

    def tangent(self, d_gradient: Array, d_values: Cones) -> Pair:
        """The change in x and in the multipliers, for given changes in grad L and in c."""
        moved = self._rotate(d_values)
        force = -d_gradient - self._pull(self._restore(_times(self._active.sigma, moved)))
        dx, dm = self._solve(force, _times(self._pins, moved))
        return dx, self._dual_change(_plus(self._rotate(self._push(dx)), 1, moved), dm)

    def _rotate(self, c: Cones) -> Cones:
        return Cones(c.eq, tuple(map(into_basis, self._active.basis, map(hermitian_part, c.psd))))

    def _restore(self, c: Cones) -> Cones:
        return Cones(c.eq, tuple(map(from_basis, self._active.basis, map(hermitian_part, c.psd))))

    def _dual_change(self, change: Cones, dm: Cones) -> Cones:
        return self._restore(_plus(_times(self._pins, dm), -1, _times(self._active.sigma, change)))

    def _pseudo_inverse(self, hessian: Array, normal: Array) -> Callable[[Array], Array]:
        """Of hessian + stiffness normal, without the directions that are flat to rounding.

        It is formed in the eigenbasis of `normal`, so that the stiffness leaves no rounding error
        on the directions that the constraints leave free, however little they curve.
        """
        units, noise = self._scales.variables, roundoff(hessian)
        pinning, basis = eigh(normal * outer(units))
        pinning = jnp.where(pinning > noise * pinning[-1], self._stiffness * pinning, 0)
        basis = units[:, None] * basis
        hessian = into_basis(basis, hessian)
        balance = (self._scales.objective + jnp.max(jnp.abs(hessian)) + pinning) ** -0.5
        values, vectors = eigh((hessian + jnp.diag(pinning)) * outer(balance))
        inverse = jnp.where(
            jnp.abs(values) > noise * jnp.max(jnp.abs(values)).clip(1), 1 / values, 0
        )
        vectors = (basis * balance) @ vectors
        return lambda r: vectors @ (inverse * (r @ vectors))

    def _iterative_inverse(self, weights: Cones) -> Callable[[Array], Array]:
        form, units = self._active.form(weights), self._scales.variables
        respond = response(form)
        product = lambda h: self._hessian(h) + self._pull(respond(self._push(h)))
        diagonal = preconditioner(self._hessian, self._pull, form, units)
        diagonal += eps(units) ** _AIM * self._scales.objective / units**2
        options: dict[str, Any] = {"tolerance": eps(units) ** 0.25, "limit": _PRODUCT_LIMIT}
        return lambda r: conjugate_gradients(product, -r, diagonal, **options).step

    def _solve(self, force: Array, target: Cones) -> Pair:
        """The solution, or NaN if there is none: then x does not move smoothly with the data."""
        scales, stiffness, precision = self._scales, self._stiffness, eps(force)
        # Only the symmetric, pinned entries are equations.
        target = Cones(
            target.eq,
            _times(self._pins, Cones(target.eq, tuple(map(hermitian_part, target.psd)))).psd,
        )
        force_size = lambda r: norm(r * scales.variables)
        target_size = lambda c: scales.objective * jnp.sqrt(inner_product(c, c))
        adjoint = lambda c: self._pull(self._restore(_times(self._pins, c)))
        reference, given = force_size(force) + target_size(target), jnp.abs(force)

        def own_error(force: Array, dx: Array, dm: Cones) -> Array:
            """Each variable's residual against its own terms, which a light one needs."""
            terms = (given + jnp.abs(adjoint(dm))) * scales.variables
            terms += scales.stiffness * (jnp.max(jnp.abs(dx) / scales.variables))
            errors = jnp.abs(force) * scales.variables / (terms + tiny(force))
            return reference * jnp.max(jnp.where(scales.stiffness > 0, errors, 0))

        def refine(state: _Refinement) -> _Refinement:
            (dx, dm), (force, unmet) = state.solution, state.residual
            step = self._invert(force - stiffness * adjoint(unmet))
            change = self._rotate(self._push(step))
            unmet = _plus(unmet, 1, _times(self._pins, change))
            correction = jax.tree.map(lambda r: -stiffness * r, unmet)
            force = force - self._hessian(step) + self._pull(self._dual_change(change, correction))
            error = force_size(force) + scales.objective * force_size(adjoint(unmet))
            solution = dx + step, _plus(dm, 1, correction)
            error = jnp.maximum(error, own_error(force, *solution))
            return _Refinement(solution, (force, unmet), error, state.error, state.rounds + 1)

        def improving(state: _Refinement) -> Array:
            falling = (state.rounds < 4) | (state.error < state.last_error)
            unfinished = state.error > precision**_AIM * reference
            return unfinished & falling & (state.rounds < _REFINEMENTS)

        zero = jax.tree.map(jnp.zeros_like, (force, target))
        start = _Refinement(zero, (force, target), reference, reference, jnp.array(0))
        (dx, dm), (_, unmet), error, _, rounds = lax.while_loop(improving, refine, start)
        # What no dx can meet, as when duplicates disagree, was added to dm in every round.
        clash = target_size(unmet) > 4 * precision**NEED * reference
        dm = _plus(dm, jnp.where(clash, rounds * stiffness, 0), unmet)
        solved = error <= precision**NEED * reference
        return jax.tree.map(lambda v: jnp.where(solved, v, jnp.nan), (dx, dm))
