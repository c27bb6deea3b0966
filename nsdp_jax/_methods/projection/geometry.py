"""Recognising a projection, and the closed forms that it allows."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._model.cones import Cones, Stacks
from ..._model.curvature import LOW_RANK_ORDER, low_rank_response
from ..._model.program import Program
from ..._numerics.arrays import all_finite, diagonal, eps, from_spectrum, outer, total
from ..._numerics.linalg import eigh
from ..._numerics.probes import generic, probes


class Nearest(NamedTuple):
    """The x and Z that belong to a y. They meet every optimality condition but g(x) = 0."""

    x: Array
    multipliers: Cones
    g: Array
    spectra: Stacks  # of S G S before the projection
    vectors: Stacks
    merit: Array  # minus the dual function


def may_be_projection(program: Program) -> bool:
    """What the shapes, and the traced functions, can tell."""
    has_matrix = any(stack.shape[-1] > 1 for stack in program.shapes.psd)
    structure, filled = program.structure, program.size >= program.layout.cone_dimension
    curved = program.affine_constraints and not structure.affine_objective
    return curved and has_matrix and filled and program.forward and not any(structure.interior)


def _objective_hessian(program: Program, x: Array, direction: Array) -> Array:
    return jax.jvp(jax.grad(lambda x: program.objective(x)), (x,), (direction,))[1]


def _positive_part_response(spectrum: Array, vectors: Array) -> Callable[[Array], Array]:
    """dM -> the change in [M]_+, up to a skew part, at the cost of the smaller of the two parts."""

    def side(values: Array, basis: Array) -> Callable[[Array], Array]:
        high = jnp.maximum(values[..., :, None], values[..., None, :])
        low = jnp.minimum(values[..., :, None], values[..., None, :])
        weights = jnp.where(low > 0, 1, jnp.where(high > 0, high / (high - low), 0))
        return low_rank_response(basis, weights)

    if spectrum.shape[-1] < LOW_RANK_ORDER:
        return side(spectrum, vectors)
    flip = 2 * jnp.sum(spectrum > 0) > spectrum.size
    smaller = side(
        jnp.where(flip, -spectrum, spectrum[:, ::-1]), jnp.where(flip, vectors, vectors[..., ::-1])
    )
    return lambda change: jnp.where(flip, change, 0) + jnp.where(flip, -1, 1) * smaller(change)


class Geometry(eqx.Module):
    """A guess that f = <h, (x - centre)^2> / 2 + a constant, and that S G S is isometric.

    That is, with H = diag(h), J the derivative of G and S diagonal, J H^-1 J' Z = S^-2 Z S^-2.
    The guess is read from a few derivatives at the origin. It proves nothing: the point and the
    derivative that come of it must pass the tests that any other would.
    """

    program: Program
    curvature: Array  # h
    centre: Array
    scale: Stacks  # the diagonal of S
    eq_curvature: Array  # about the diagonal of E H^-1 E', for E the derivative of g

    def __init__(self, program: Program, like: Array) -> None:
        origin, zeros = jnp.zeros_like(like), program.zeros()
        push, pull = program.linearise(origin)
        self.program = program
        self.curvature = h = _objective_hessian(program, origin, origin + 1)
        self.centre = -jax.grad(lambda x: program.objective(x))(origin) / h
        identity = tuple(z + jnp.eye(z.shape[-1], dtype=z.dtype) for z in zeros.psd)
        image = push(pull(zeros._replace(psd=identity)) / h).psd
        self.scale = tuple(diagonal(matrix) ** -0.25 for matrix in image)
        rows = jax.vmap(lambda u: push(u / jnp.sqrt(h)).eq)(probes(4, like.shape, like.dtype))
        squares = jnp.sum(rows * rows, 0)
        self.eq_curvature = jnp.where(squares > 0, squares, 1)

    def is_worth_trying(self, x0: Array) -> Array:
        u = generic(x0.shape, x0.dtype)
        image = self.scaled(self._push(u / jnp.sqrt(self.curvature)).psd)
        again = self.scaled(self._push(self._displacement(psd=self.scaled(image))).psd)
        error = total((a - b) ** 2 for a, b in zip(image, again, strict=True))
        isometric = error < eps(x0) * total(a * a for a in image)
        bent = _objective_hessian(self.program, x0 + u * (1 + jnp.abs(x0)) / 2, u)
        diagonal_too = jnp.all(jnp.abs(bent / self.curvature - u) < eps(x0) ** 0.5)
        return all_finite(self.centre) & isometric & diagonal_too

    def nearest(self, y: Array) -> Nearest:
        """One eigendecomposition of each matrix."""
        free = self.centre + self._displacement(eq=y)
        parts = [eigh(m) for m in self.scaled(self.program.constraints(free).psd)]
        duals = self.scaled(tuple(from_spectrum(p, jnp.maximum(-e, 0)) for e, p in parts))
        x = free + self._displacement(psd=duals)
        g = self.program.constraints(x).eq
        merit = jnp.sum(y * g) - jnp.sum(self.curvature * (x - self.centre) ** 2) / 2
        spectra, vectors = zip(*parts, strict=True)
        return Nearest(x, Cones(y, duals), g, spectra, vectors, merit)

    def holds_at(self, at: Nearest) -> Array:
        """Whether S G S is the positive part that the closed forms take it to be."""
        parts = zip(
            self.scaled(self.program.constraints(at.x).psd), at.vectors, at.spectra, strict=True
        )
        error = total((g - from_spectrum(p, jnp.maximum(e, 0))) ** 2 for g, p, e in parts)
        return error <= eps(at.x) ** 1.5 * total(e * e for e in at.spectra)

    def linearise(
        self, at: Nearest
    ) -> Callable[[Array, Array, Stacks], tuple[Array, Stacks, Stacks]]:
        """(dy, a move of the centre, a change in G) -> (dx, dZ, d(S G S)), up to skew parts."""
        responses = list(map(_positive_part_response, at.spectra, at.vectors))

        def follow(dy: Array, moved: Array, changed: Stacks) -> tuple[Array, Stacks, Stacks]:
            free = moved + self._displacement(eq=dy)
            before = self.scaled(tuple(map(jnp.add, self._push(free).psd, changed)))
            after = tuple(respond(m) for respond, m in zip(responses, before, strict=True))
            duals = self.scaled(tuple(map(jnp.subtract, after, before)))
            return free + self._displacement(psd=duals), duals, after

        return follow

    def dual_hessian(self, at: Nearest) -> Callable[[Array], Array]:
        """dy -> dg, the Hessian of `Nearest.merit`."""
        follow, zeros = self.linearise(at), self.program.zeros().psd
        return lambda dy: self._push(follow(dy, jnp.zeros_like(at.x), zeros)[0]).eq

    def scaled(self, stacks: Stacks) -> Stacks:
        return tuple(m * outer(s) for m, s in zip(stacks, self.scale, strict=True))

    def _push(self, dx: Array) -> Cones:
        return self.program.linearise(self.centre)[0](dx)

    def _displacement(self, **multipliers: Array | Stacks) -> Array:
        """How far the given multipliers pull x from the centre."""
        (part,) = multipliers
        constraint = lambda x: getattr(self.program.constraints(x), part)
        return jax.vjp(constraint, self.centre)[1](multipliers[part])[0] / self.curvature


class Projected(NamedTuple):
    geometry: Geometry
    point: Nearest
    solved: Array  # if not, the point means nothing
