"""Quadratic forms in the constraints' derivative, dense and matrix-free.

The merit's Hessian, the sigma-term and the trust region's metric are all of the form
<a, dg^2> + sum(C o (U' dG V)^2), for weights C in a pair of bases U and V.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from .._numerics.arrays import eps, matmul, tiny
from .._numerics.backend import xp
from .._numerics.control import switch
from .._numerics.probes import generic
from .cones import Cones, Stacks
from .scaling import column_norms

# Below this order, choosing a rank costs more than the full products do.
LOW_RANK_ORDER = 48


class Form(NamedTuple):
    """The weights a and C, and the bases U and V."""

    weights: Cones
    left: Stacks
    right: Stacks

    def rotate(self, change: Cones) -> Cones:
        """dg and U' dG V."""
        parts = zip(self.left, change.psd, self.right, strict=True)
        return Cones(change.eq, tuple(matmul(matmul(u.mT, d), v) for u, d, v in parts))

    def restore(self, rotated: Cones) -> Cones:
        """The adjoint of `rotate`, up to a skew part that the adjoint of a symmetric G ignores."""
        parts = zip(self.left, rotated.psd, self.right, strict=True)
        return Cones(rotated.eq, tuple(matmul(matmul(u, r), v.mT) for u, r, v in parts))

    def respond(self, change: Cones) -> Cones:
        """The form's gradient in dc, up to a skew part."""
        return self.restore(self.rotate(change).map(xp.multiply, self.weights))


def rotated_rows(jacobian: Cones, left: Stacks, right: Stacks) -> Cones:
    """`Form.rotate` for each variable's derivative, as two large products for each stack."""

    def rotate(u: Array, stack: Array, v: Array) -> Array:
        if u.shape[-1] == 1:
            return stack * (u * v)
        times = lambda a, t: matmul(a.reshape(len(t), -1, t.shape[-1]), t).reshape(a.shape)
        return times(times(stack.swapaxes(0, 1), u).mT, v).swapaxes(0, 1)

    return Cones(jacobian.eq, tuple(map(rotate, left, jacobian.psd, right)))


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


def low_rank_response(basis: Array, weights: Array) -> Callable[[Array], Array]:
    """dG -> U (C o U' dG U) U' up to a skew part, where C is 0 but in its first r rows and columns.

    Those are the active eigenvalues', so the four products need only r columns of U on one side.
    """
    order = basis.shape[-1]

    def with_rank(rank: int) -> Callable[[Array], Array]:
        def respond(change: Array) -> Array:
            active = basis[..., :rank]
            folded = weights[:, :rank] * xp.where(xp.arange(order) < rank, 1, 2)
            rotated = matmul(matmul(active.mT, change), basis)
            return matmul(active, matmul(folded.astype(change.dtype) * rotated, basis.mT))

        return respond

    if order < LOW_RANK_ORDER:
        return with_rank(order)
    # Shapes are static, so the rank is rounded up to one of a few.
    ranks = [order // 4**2, order // 4, order // 2, order]
    in_use = xp.any(xp.diagonal(weights, axis1=-2, axis2=-1) != 0, axis=0)
    needed = xp.max(xp.where(in_use, 1 + xp.arange(order), 0))
    branch = xp.sum(needed > xp.array(ranks))
    return lambda change: switch(branch, [with_rank(rank) for rank in ranks], change)


def response(form: Form) -> Callable[[Cones], Cones]:
    """`Form.respond` for hot loops. It exploits a low rank, and compiles once for each of a few."""
    if form.left is not form.right:
        return form.respond
    matrices = list(map(low_rank_response, form.left, form.weights.psd))
    return lambda dc: Cones(
        form.weights.eq * dc.eq, tuple(m(d) for m, d in zip(matrices, dc.psd, strict=True))
    )


def estimate_diagonal(pull: Callable[[Cones], Array], form: Form) -> Array:
    """About the diagonal of the quadratic form."""

    def by_entry(u: Array, c: Array, v: Array) -> Array:
        one_side = matmul(matmul(u * u, c), (v * v).mT)
        return (one_side + one_side.mT) / (1 + xp.eye(u.shape[-1], dtype=u.dtype))

    entries = Cones(form.weights.eq, tuple(map(by_entry, form.left, form.weights.psd, form.right)))
    return column_norms(pull, entries.map(xp.sqrt)) ** 2


def preconditioner(
    hessian: Callable[[Array], Array],
    pull: Callable[[Cones], Array],
    form: Form | None,
    units: Array,
) -> Array:
    """About the diagonal of `hessian` plus the quadratic form, kept away from zero."""
    # One product shows a diagonal Hessian exactly; a mean covers what cancels in others.
    noise = generic(units.shape, units.dtype)
    own = xp.abs(hessian(noise * units) * units / noise)
    scaled = own + xp.exp(xp.mean(xp.log(own))) / 4
    if form is not None:
        scaled = scaled + estimate_diagonal(pull, form) * units**2
    return (scaled + eps(units) ** 0.5 * xp.mean(scaled) + tiny(units)) / units**2
