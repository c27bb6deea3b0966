"""Recognising a projection, and the closed forms that it allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..._cones import Cone
from ..._model.cones import Cones, Stacks, composed
from ..._model.oracle import Oracle
from ..._model.structure import Structure
from ..._numerics.arrays import (
    all_finite,
    eps,
    sum_of_squares,
    total,
)
from ..._numerics.backend import xp
from ..._numerics.control import select
from ..._numerics.probes import generic, probes


class Nearest(NamedTuple):
    """The x and Z that belong to a y. They meet every optimality condition but g(x) = 0."""

    x: Array
    multipliers: Cones
    g: Array
    spectra: Stacks  # the eigenvalues of S G S before the projection
    vectors: Stacks
    merit: Array  # minus the dual function

    @classmethod
    def blank(cls, structure: Structure, x: Array) -> "Nearest":
        zeros = structure.zeros()
        frames = zeros.diagonals.each(lambda cone, spectrum: cone.standard_frame(spectrum))
        spectra, merit = zeros.diagonals.stacks, xp.zeros((), x.dtype)
        return cls(xp.zeros_like(x), zeros, zeros.eq, spectra, frames, merit)


def may_be_projection(structure: Structure) -> bool:
    """Whether the shapes and the degrees of the functions allow the problem to be a projection."""
    curved = structure.affine_constraints and not structure.affine_objective
    filled = structure.has_matrices and structure.size >= structure.layout.cone_dimension
    return curved and filled and structure.forward and not any(structure.interior)


def _positive_part_response(
    cone: Cone, spectrum: Array, vectors: Array
) -> Callable[[Array], Array]:
    """dM -> the change in [M]_+, up to a skew part, at the cost of the smaller of the two parts."""

    def side(values: Array, basis: Array) -> Callable[[Array], Array]:
        high = xp.maximum(values[..., :, None], values[..., None, :])
        low = xp.minimum(values[..., :, None], values[..., None, :])
        weights = xp.where(low > 0, 1, xp.where(high > 0, high / (high - low), 0))
        rotation = cone.pairing(basis, basis)
        return rotation.responder(rotation.weights(weights))

    if not cone.is_large:
        return side(spectrum, vectors)
    flip = 2 * xp.sum(spectrum > 0) > spectrum.size
    smaller = side(*select(flip, (-spectrum, vectors), (spectrum[:, ::-1], vectors[..., ::-1])))
    return lambda change: xp.where(flip, change, 0) + xp.where(flip, -1, 1) * smaller(change)


class Geometry(NamedTuple):
    """A guess that f = <h, (x - centre)^2> / 2 + a constant, and that S G S is isometric.

    That is, with H = diag(h), J the derivative of G and S diagonal, J H^-1 J' Z = S^-2 Z S^-2. The
    guess is read from a few derivatives at the origin. It proves nothing: the point and the
    derivative that result from it must pass the tests that any other would.
    """

    curvature: Array  # h, the diagonal Hessian of f
    centre: Array
    scale: Stacks  # the diagonal of S
    eq_curvature: Array  # about the diagonal of E H^-1 E', for E the derivative of g

    @classmethod
    def of(cls, oracle: Oracle, like: Array) -> "Geometry":
        origin = oracle.at(xp.zeros_like(like))
        (push, pull), h = oracle.linearise(origin), oracle.hessian_product(origin)(origin.x + 1)
        zeros = oracle.structure.zeros()
        identity = zeros.each(lambda cone, z: cone.identity(z))
        image = push(pull(zeros._replace(stacks=identity)) / h).diagonals.stacks
        squares = sum_of_squares(push(probes(4, like.shape, like.dtype) / xp.sqrt(h)).eq)
        scale = tuple(entries**-0.25 for entries in image)
        return cls(h, -origin.gradient / h, scale, xp.where(squares > 0, squares, 1))


class Projection:
    """The closed forms for x and Z as functions of y, for a problem with a given `Geometry`."""

    def __init__(self, oracle: Oracle, geometry: Geometry) -> None:
        self.oracle, (self.curvature, self.centre, self.scale, self.eq_curvature) = oracle, geometry
        self.kinds = oracle.structure.kinds
        # The constraints are affine, so any point gives their derivative.
        self.push, self.pull = oracle.functions.linearise(self.centre)
        self._at_centre = oracle.functions.constraints(self.centre)

    def is_isometric(self) -> Array:
        u = generic(self.centre.shape, self.centre.dtype)
        image = self.scaled(self.push(u / xp.sqrt(self.curvature)).stacks)
        again = self.scaled(self.push(self._displacement(stacks=self.scaled(image))).stacks)
        error = total((a - b) ** 2 for a, b in zip(image, again, strict=True))
        return error < eps(u) * total(a * a for a in image)

    def is_worth_trying(self, x0: Array) -> Array:
        u = generic(x0.shape, x0.dtype)
        bent = self.oracle.functions.hessian_product(x0 + u * (1 + xp.abs(x0)) / 2, None)(u)
        separable = xp.all(xp.abs(bent / self.curvature - u) < eps(x0) ** 0.5)
        return all_finite(self.centre) & self.is_isometric() & separable

    def nearest(self, y: Array) -> Nearest:
        """The x and Z that belong to y, from one eigendecomposition of each matrix."""
        free = self._displacement(eq=y)
        parts = (
            self.push(free)
            .map(xp.add, self._at_centre)
            .each(lambda cone, g, s: cone.eigh(cone.scaling(s) * g), self.scale)
        )
        spectra, vectors = zip(*parts, strict=True)
        duals = self.scaled(
            composed(self.kinds, y, vectors, (xp.maximum(-e, 0) for e in spectra)).stacks
        )
        move = free + self._displacement(stacks=duals)
        g = self._at_centre.eq + self.push(move).eq
        merit = xp.sum(y * g) - xp.sum(self.curvature * move**2) / 2
        return Nearest(self.centre + move, Cones(y, duals, self.kinds), g, spectra, vectors, merit)

    def holds_at(self, at: Nearest, values: Cones) -> Array:
        """Whether S G S is the positive part that the closed forms take it to be."""
        parts = zip(self.kinds, self.scaled(values.stacks), at.vectors, at.spectra, strict=True)
        error = total((g - cone.compose(p, xp.maximum(e, 0))) ** 2 for cone, g, p, e in parts)
        return error <= eps(at.x) ** 1.5 * total(e * e for e in at.spectra)

    def linearise(
        self, at: Nearest
    ) -> Callable[[Array, Array, Stacks], tuple[Array, Stacks, Stacks]]:
        """(dy, a move of the centre, a change in G) -> (dx, dZ, d(S G S)), up to skew parts."""
        responses = list(map(_positive_part_response, self.kinds, at.spectra, at.vectors))

        def follow(dy: Array, moved: Array, changed: Stacks) -> tuple[Array, Stacks, Stacks]:
            free = moved + self._displacement(eq=dy)
            before = self.scaled(tuple(map(xp.add, self.push(free).stacks, changed)))
            after = tuple(respond(m) for respond, m in zip(responses, before, strict=True))
            duals = self.scaled(tuple(map(xp.subtract, after, before)))
            return free + self._displacement(stacks=duals), duals, after

        return follow

    def dual_hessian(self, at: Nearest) -> Callable[[Array], Array]:
        """dy -> dg, the Hessian of `Nearest.merit`."""
        follow, zeros = self.linearise(at), self.oracle.structure.zeros().stacks
        return lambda dy: self.push(follow(dy, xp.zeros_like(at.x), zeros)[0]).eq

    def scaled(self, stacks: Stacks) -> Stacks:
        return tuple(
            m * cone.scaling(s) for cone, m, s in zip(self.kinds, stacks, self.scale, strict=True)
        )

    def _displacement(self, eq: Any = None, stacks: Any = None) -> Array:
        """x - centre at the minimum of the Lagrangian, for the given multipliers."""
        return self.pull(Cones(eq, stacks, self.kinds)) / self.curvature


class Projected(NamedTuple):
    geometry: Geometry
    point: Nearest
    solved: Array  # whether `point` is valid
