"""Recognising a projection, and the closed forms that it allows."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._cones import Cones
from .._curvature import LOW_RANK_ORDER, Stacks, response
from .._linalg import all_finite, diagonal, eigh, eps, from_spectrum, generic, outer, probes, total
from .._program import Program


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
    curved = program.affine_constraints and not program.affine_objective
    return curved and has_matrix and program.size >= program.layout.cone_dimension


def _objective_hessian(program: Program, x: Array, direction: Array) -> Array:
    return jax.jvp(jax.grad(lambda x: program.objective(x)), (x,), (direction,))[1]


def _positive_part_response(spectrum: Array, vectors: Array) -> Callable[[Array], Array]:
    """dM -> the change in [M]_+, up to a skew part, at the cost of the smaller of the two parts."""

    def side(values: Array, basis: Array) -> Callable[[Array], Array]:
        high = jnp.maximum(values[..., :, None], values[..., None, :])
        low = jnp.minimum(values[..., :, None], values[..., None, :])
        weights = jnp.where(low > 0, 1, jnp.where(high > 0, high / (high - low), 0))
        respond = response((basis,), Cones(jnp.zeros(0), (weights,)))
        return lambda change: respond(Cones(jnp.zeros(0), (change,))).psd[0]

    if spectrum.shape[-1] < LOW_RANK_ORDER:
        return side(spectrum, vectors)
    flip = 2 * jnp.sum(spectrum > 0) > spectrum.size
    smaller = side(
        jnp.where(flip, -spectrum[:, ::-1], spectrum), jnp.where(flip, vectors[..., ::-1], vectors)
    )
    return lambda change: jnp.where(flip, change, 0) + jnp.where(flip, -1, 1) * smaller(change)


class Geometry(eqx.Module):
    """A guess that f = <h, (x - centre)^2> / 2 + a constant, and that S G S is isometric.

    That is, with H = diag(h), J the derivative of G and S diagonal, J H^-1 J' Z = S^-2 Z S^-2.
    The guess is read from a few derivatives at the origin. `fits` tests it.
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

    def has_its_curvature_at(self, x: Array) -> Array:
        """Whether the Hessian of f at x is diag(h). With h > 0, that is the second-order check."""
        u, h = generic(x.shape, x.dtype), self.curvature
        return jnp.all(jnp.abs(_objective_hessian(self.program, x, u) - h * u) < eps(x) ** 0.6 * h)

    def fits(self, x0: Array) -> Array:
        u = generic(x0.shape, x0.dtype)
        image = self._scaled(self._push(u / jnp.sqrt(self.curvature)).psd)
        again = self._scaled(self._push(self._displacement(psd=self._scaled(image))).psd)
        error = total((a - b) ** 2 for a, b in zip(image, again, strict=True))
        isometric = error < eps(x0) ** 1.2 * total(a * a for a in image)
        finite = all_finite((x0, self.program.objective(x0), self.centre))
        return finite & isometric & self.has_its_curvature_at(x0 + u * (1 + jnp.abs(x0)) / 2)

    def nearest(self, y: Array) -> Nearest:
        """One eigendecomposition of each matrix."""
        free = self.centre + self._displacement(eq=y)
        parts = [eigh(m) for m in self._scaled(self.program.constraints(free).psd)]
        duals = self._scaled(tuple(from_spectrum(p, jnp.maximum(-e, 0)) for e, p in parts))
        x = free + self._displacement(psd=duals)
        g = self.program.constraints(x).eq
        merit = jnp.sum(y * g) - jnp.sum(self.curvature * (x - self.centre) ** 2) / 2
        spectra, vectors = zip(*parts, strict=True)
        return Nearest(x, Cones(y, duals), g, spectra, vectors, merit)

    def linearise(self, at: Nearest) -> Callable[[Array, Array, Stacks], tuple[Array, Stacks]]:
        """(dy, a move of the centre, a change in G) -> (dx, dZ up to a skew part)."""
        responses = list(map(_positive_part_response, at.spectra, at.vectors))

        def follow(dy: Array, moved: Array, changed: Stacks) -> tuple[Array, Stacks]:
            free = moved + self._displacement(eq=dy)
            before = self._scaled(tuple(map(jnp.add, self._push(free).psd, changed)))
            duals = self._scaled(tuple(r(m) - m for r, m in zip(responses, before, strict=True)))
            return free + self._displacement(psd=duals), duals

        return follow

    def dual_hessian(self, at: Nearest) -> Callable[[Array], Array]:
        """dy -> dg, the Hessian of `Nearest.merit`."""
        follow, zeros = self.linearise(at), self.program.zeros().psd
        return lambda dy: self._push(follow(dy, jnp.zeros_like(at.x), zeros)[0]).eq

    def _scaled(self, stacks: Stacks) -> Stacks:
        return tuple(m * outer(s) for m, s in zip(stacks, self.scale, strict=True))

    def _push(self, dx: Array) -> Cones:
        return self.program.linearise(self.centre)[0](dx)

    def _displacement(self, **multipliers: Array | Stacks) -> Array:
        """How far the given multipliers pull x from the centre."""
        (part,) = multipliers
        constraint = lambda x: getattr(self.program.constraints(x), part)
        return jax.vjp(constraint, self.centre)[1](multipliers[part])[0] / self.curvature
