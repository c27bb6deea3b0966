"""The optimality conditions, linearised at a solution.

In the basis of `active_set` they are one symmetric system,

    [ H + J' sigma J   -J' ] [ dx ]   [ -d(grad L) - J' sigma dc ]
    [ -J               0   ] [ dm ] = [ dc                       ]   on the pinned entries,

where dc is the change that the data makes in the constraints, and dm is the pinned part of the
change in the multipliers. Redundant constraints make it singular, so it is solved through a
regularised form, and refined until the regularisation has no effect.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._cones import Cones
from ._curvature import gram, lagrangian_hessian, packed_jacobian, preconditioner, response
from ._krylov import truncated_cg
from ._linalg import eigh, eps, from_basis, hermitian_part, into_basis, norm, outer, ravel
from ._optimality import ActiveSet
from ._program import Program, inner_product
from ._scaling import Scales

Pair = tuple[Array, Cones]

_REFINEMENTS, _PRODUCT_LIMIT = 30, 2_000
# The constants below are powers of the machine precision, so that they serve float32 too.
# The regularisation: each refinement gains about this factor. Conjugate gradients pay for a
# small one in conditioning.
_DENSE_REGULARISATION, _MATRIX_FREE_REGULARISATION = 0.35, 0.18
# Curvature this small is none. Refinement aims at the second residual, and needs the third.
_FLAT, _AIM, _NEED = 0.6, 0.55, 0.35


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
        power = _DENSE_REGULARISATION if dense else _MATRIX_FREE_REGULARISATION
        self._stiffness = scales.objective / eps(x) ** power
        weights = _plus(active.sigma, self._stiffness, active.pinned)
        if dense:
            matrix = gram(packed_jacobian(program.jacobian(x), active.basis), weights)
            self._invert = self._pseudo_inverse(
                matrix + lagrangian_hessian(program, x, multipliers)
            )
        else:
            self._invert = self._iterative_inverse(weights)

    def tangent(self, d_gradient: Array, d_values: Cones) -> Pair:
        """The change in x and in the multipliers, for given changes in grad L and in c."""
        moved = self._rotate(d_values)
        force = -d_gradient - self._pull(self._restore(_times(self._active.sigma, moved)))
        # One vector, since reverse mode needs every part of the right side to carry a tangent.
        rhs, unravel = ravel((force, _times(self._pins, moved)))
        apply = lambda v: ravel(self._apply(*unravel(v)))[0]
        solve = lambda _, v: ravel(self._solve(*unravel(v)))[0]
        dx, dm = unravel(lax.custom_linear_solve(apply, rhs, solve, symmetric=True))
        return dx, self._dual_change(_plus(self._rotate(self._push(dx)), 1, moved), dm)

    def _rotate(self, c: Cones) -> Cones:
        return Cones(c.eq, tuple(map(into_basis, self._active.basis, map(hermitian_part, c.psd))))

    def _restore(self, c: Cones) -> Cones:
        return Cones(c.eq, tuple(map(from_basis, self._active.basis, map(hermitian_part, c.psd))))

    def _dual_change(self, change: Cones, dm: Cones) -> Cones:
        return self._restore(_plus(_times(self._pins, dm), -1, _times(self._active.sigma, change)))

    def _apply(self, dx: Array, dm: Cones) -> Pair:
        change = self._rotate(self._push(dx))
        force = self._hessian(dx) - self._pull(self._dual_change(change, dm))
        return force, jax.tree.map(jnp.negative, _times(self._pins, change))

    def _pseudo_inverse(self, matrix: Array) -> Callable[[Array], Array]:
        units, precision = self._scales.variables, eps(matrix)
        values, vectors = eigh(matrix * outer(units))
        flat = precision**_FLAT * self._scales.objective + 10 * precision * jnp.max(jnp.abs(values))
        inverse, vectors = (
            jnp.where(jnp.abs(values) > flat, 1 / values, 0),
            units[:, None] * vectors,
        )
        return lambda r: vectors @ (inverse * (r @ vectors))

    def _iterative_inverse(self, weights: Cones) -> Callable[[Array], Array]:
        basis, units = self._active.basis, self._scales.variables
        respond = response(basis, weights)
        product = lambda h: self._hessian(h) + self._pull(respond(self._push(h)))
        diagonal = preconditioner(self._hessian, self._pull, basis, weights, units)
        diagonal += eps(units) ** _FLAT * self._scales.objective / units**2
        tolerance = eps(units) ** _MATRIX_FREE_REGULARISATION

        def invert(r: Array) -> Array:
            return truncated_cg(product, -r, diagonal, tolerance=tolerance, limit=_PRODUCT_LIMIT)[
                0
            ].step

        return invert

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
        reference = force_size(force) + target_size(target)

        def refine(state: _Refinement) -> _Refinement:
            (dx, dm), (force, unmet) = state.solution, state.residual
            step = self._invert(force - stiffness * adjoint(unmet))
            change = self._rotate(self._push(step))
            unmet = _plus(unmet, 1, _times(self._pins, change))
            correction = jax.tree.map(lambda r: -stiffness * r, unmet)
            force = force - self._hessian(step) + self._pull(self._dual_change(change, correction))
            error = force_size(force) + scales.objective * force_size(adjoint(unmet))
            solution = dx + step, _plus(dm, 1, correction)
            return _Refinement(solution, (force, unmet), error, state.error, state.rounds + 1)

        def improving(state: _Refinement) -> Array:
            falling = (state.rounds < 4) | (state.error < 0.9 * state.last_error)
            unfinished = state.error > precision**_AIM * reference
            return unfinished & falling & (state.rounds < _REFINEMENTS)

        zero = jax.tree.map(jnp.zeros_like, (force, target))
        start = _Refinement(zero, (force, target), reference, reference, jnp.array(0))
        (dx, dm), (_, unmet), error, _, rounds = lax.while_loop(improving, refine, start)
        # What no dx can meet, as when duplicates disagree, was added to dm in every round.
        clash = target_size(unmet) > 10 * precision**_NEED * reference
        dm = _plus(dm, jnp.where(clash, rounds * stiffness, 0), unmet)
        solved = error <= precision**_NEED * reference
        return jax.tree.map(lambda v: jnp.where(solved, v, jnp.nan), (dx, dm))
