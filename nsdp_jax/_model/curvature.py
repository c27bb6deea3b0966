"""Quadratic forms in the constraints' derivative, dense and matrix-free.

The merit's Hessian, the sigma-term and the trust region's metric are all of the form
<a, dg^2> + sum(C o (U' dG V)^2), for weights C in a pair of bases U and V.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jax import Array

from .._numerics.arrays import eps, tiny
from .._numerics.backend import xp
from .._numerics.probes import generic
from .cones import Cones, Kinds, Stacks
from .scaling import column_norms


class QuadraticForm(NamedTuple):
    """The weights a and C, and for each stack the map dG -> U' dG V."""

    weights: Cones
    rotations: tuple[Any, ...]

    @classmethod
    def in_basis(
        cls, kinds: Kinds, basis: Stacks, eq: Array, pairs: Iterable[Array]
    ) -> "QuadraticForm":
        """The form with V = U, and a weight for each pair of U's columns."""
        rotations = tuple(cone.pairing(u, u) for cone, u in zip(kinds, basis, strict=True))
        weights = tuple(r.weights(c) for r, c in zip(rotations, pairs, strict=True))
        return cls(Cones(eq, weights, kinds), rotations)

    def _each(self, cones: Cones, function: Callable[[Any, Array], Array]) -> Cones:
        return cones.like(cones.eq, map(function, self.rotations, cones.stacks))

    def rotate(self, change: Cones) -> Cones:
        """dg and U' dG V."""
        return self._each(change, lambda rotation, d: rotation.rotate(d))

    def rotate_rows(self, jacobian: Cones) -> Cones:
        """`rotate` for each variable's derivative, as a few large products for each stack."""
        return self._each(jacobian, lambda r, d: r.rotate_rows(d.swapaxes(0, 1)).swapaxes(0, 1))

    def restore(self, rotated: Cones) -> Cones:
        """The adjoint of `rotate`, up to a skew part that the adjoint of a symmetric G ignores."""
        return self._each(rotated, lambda rotation, d: rotation.restore(d))

    def respond(self, change: Cones) -> Cones:
        """The form's gradient in dc, up to a skew part."""
        return self.restore(self.rotate(change).map(xp.multiply, self.weights))


def row_products(first: Cones, second: Cones) -> Array:
    """The inner product of each row of `first` with each of `second`."""
    pairs = zip(first.arrays, second.arrays, strict=True)
    flat = lambda a: a.reshape(len(a), math.prod(a.shape[1:]))
    products = [flat(a) @ flat(b).T for a, b in pairs if a.size]
    if not products:
        return xp.zeros((len(first.eq), len(second.eq)), first.eq.dtype)
    return functools.reduce(xp.add, products)


def gram(rows: Cones, weights: Cones) -> Array:
    """The n x n matrix of the quadratic form."""
    return row_products(rows.map(xp.multiply, weights), rows)


def response(form: QuadraticForm) -> Callable[[Cones], Cones]:
    """A function equal to `form.respond`, which is quicker in a long loop if the weights have a low
    rank."""
    matrices = [r.responder(w) for r, w in zip(form.rotations, form.weights.stacks, strict=True)]
    return lambda dc: dc.like(
        form.weights.eq * dc.eq, (m(d) for m, d in zip(matrices, dc.stacks, strict=True))
    )


def estimate_diagonal(pull: Callable[[Cones], Array], form: QuadraticForm) -> Array:
    """An estimate of the diagonal of the form's n x n matrix, from random products."""
    entries = form._each(form.weights, lambda rotation, w: rotation.entry_weights(w))
    return column_norms(pull, entries.map(xp.sqrt)) ** 2


def preconditioner(
    hessian: Callable[[Array], Array],
    pull: Callable[[Cones], Array],
    form: QuadraticForm | None,
    units: Array,
) -> Array:
    """An estimate of the diagonal of `hessian` plus the quadratic form, bounded away from zero."""
    # One product with a random vector gives a diagonal Hessian exactly. For any other Hessian the
    # entries can cancel, so a quarter of their geometric mean is added.
    noise = generic(units.shape, units.dtype)
    own = xp.abs(hessian(noise * units) * units / noise)
    scaled = own + xp.exp(xp.mean(xp.log(own))) / 4
    if form is not None:
        scaled = scaled + estimate_diagonal(pull, form) * units**2
    return (scaled + eps(units) ** 0.5 * xp.mean(scaled) + tiny(units)) / units**2
