"""Quadratic forms h -> <dc, W dc> in the constraints' derivative dc, dense and matrix-free.

The penalty's Hessian, the sigma-term and the trust region's metric all have this form, with W
acting entry by entry in a basis T: W(dG) = T (C o T' dG T) T'.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._cones import Cones
from ._linalg import eps, from_basis, generic, into_basis, matmul
from ._program import Program
from ._scaling import column_norms, probe_count

Stacks = tuple[Array, ...]

# Below this order, choosing a rank costs more than the full products do.
LOW_RANK_ORDER = 48
# Shapes are static, so the number of active eigenvalues is rounded up to one of these shares.
_RANK_SHARES = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
# Dense forms cope with any conditioning, so they are used until one costs about a tenth of a
# second on a CPU. Nonlinear constraints lose more without them, and get ten times as much.
_DENSE_FLOPS = 8e9
# Several arrays the size of the Jacobian are alive at once; this keeps them under a gigabyte.
_DENSE_ENTRIES = 2e7


def pack_entries(cones: Cones, off_diagonal: float = 1.0) -> Array:
    """The equations, then each upper triangle, along the last axis."""
    parts = [cones.eq]
    for stack in cones.psd:
        rows, columns = np.triu_indices(stack.shape[-1])
        factor = np.where(rows == columns, 1, off_diagonal).astype(stack.dtype)
        triangle = stack[..., rows, columns] * factor
        parts.append(triangle.reshape(*stack.shape[:-3], stack.shape[-3] * len(rows)))
    return jnp.concatenate(parts, axis=-1)


def packed_jacobian(jacobian: Cones, basis: Stacks) -> Array:
    """A row for each variable: its derivative in the basis T, as `pack_entries` lays it out."""

    def rotate(t: Array, stack: Array) -> Array:
        if t.shape[-1] == 1:
            return stack * t * t
        times_basis = lambda a: matmul(a.reshape(len(t), -1, t.shape[-1]), t).reshape(a.shape)
        return times_basis(times_basis(stack.swapaxes(0, 1)).mT).swapaxes(0, 1)

    return pack_entries(Cones(jacobian.eq, tuple(map(rotate, basis, jacobian.psd))))


def gram(packed: Array, weights: Cones) -> Array:
    """The n x n matrix of the quadratic form."""
    return (packed * pack_entries(weights, off_diagonal=2.0)) @ packed.T


def lagrangian_hessian(program: Program, x: Array, multipliers: Cones) -> Array:
    if program.linear:
        return jnp.zeros((x.size, x.size), x.dtype)
    return jax.vmap(program.hessian_product(x, multipliers))(jnp.eye(x.size, dtype=x.dtype))


def _matrix_response(basis: Array, weights: Array) -> Callable[[Array], Array]:
    """dG -> a matrix whose symmetric part is W(dG).

    C vanishes outside its last r rows and columns, those of the active eigenvalues, so the four
    products need only r columns of T on one side: d^2 r work.
    """
    order = basis.shape[-1]
    if order < LOW_RANK_ORDER:
        return lambda change: from_basis(basis, weights * into_basis(basis, change))

    def with_rank(rank: int) -> Callable[[Array], Array]:
        def respond(change: Array) -> Array:
            active = basis[..., -rank:]
            folded = weights[:, -rank:] * jnp.where(jnp.arange(order) < order - rank, 2, 1)
            return active @ ((folded * (active.mT @ change @ basis)) @ basis.mT)

        return respond

    ranks = [math.ceil(share * order) for share in _RANK_SHARES]
    in_use = jnp.any(jnp.diagonal(weights, axis1=-2, axis2=-1) != 0, axis=0)
    needed = jnp.max(jnp.where(in_use, order - jnp.arange(order), 0))
    branch = jnp.sum(needed > jnp.array(ranks))
    return lambda change: lax.switch(branch, [with_rank(rank) for rank in ranks], change)


def response(basis: Stacks, weights: Cones) -> Callable[[Cones], Cones]:
    """dc -> W(dc), up to a skew part that the adjoint of a symmetric G ignores."""
    matrices = list(map(_matrix_response, basis, weights.psd))
    return lambda change: Cones(
        weights.eq * change.eq, tuple(m(c) for m, c in zip(matrices, change.psd, strict=True))
    )


def estimate_diagonal(
    pull: Callable[[Cones], Array], basis: Stacks, weights: Cones, size: int
) -> Array:
    """About the diagonal of the quadratic form."""

    def by_entry(t: Array, c: Array) -> Array:
        twice_off_diagonal = 2 - jnp.eye(t.shape[-1], dtype=t.dtype)
        return matmul(matmul(t * t, c), (t * t).mT) * twice_off_diagonal

    entries = Cones(weights.eq, tuple(map(by_entry, basis, weights.psd)))
    return column_norms(pull, jax.tree.map(jnp.sqrt, entries), probe_count(size)) ** 2


def preconditioner(
    hessian: Callable[[Array], Array],
    pull: Callable[[Cones], Array],
    basis: Stacks,
    weights: Cones,
    units: Array,
) -> Array:
    """About the diagonal of `hessian` plus the quadratic form, kept away from zero."""
    # One product shows a diagonal Hessian exactly; the mean covers what cancels in any other.
    own = jnp.abs(hessian(generic(units.shape, units.dtype) * units) * units)
    scaled = estimate_diagonal(pull, basis, weights, units.size) * units**2
    scaled += 0.9 * own + 0.1 * jnp.mean(own)
    return (scaled + eps(units) ** 0.5 * jnp.mean(scaled)) / units**2


def _dense_flops(program: Program) -> float:
    """About the cost of forming and decomposing one n x n quadratic form."""
    n = program.size
    rotations = sum(4 * math.prod(stack.shape) * stack.shape[-1] for stack in program.shapes.psd)
    return n * rotations + 2 * n * n * _entries(program) + 20 * n**3


def dense_is_affordable(program: Program) -> bool:
    """Whether n x n forms, and the Jacobian, are worth their time and memory."""
    budget = _DENSE_FLOPS * (1 if program.affine_constraints else 10)
    entries = program.size * max(program.size, _entries(program))
    return _dense_flops(program) <= budget and entries <= _DENSE_ENTRIES


def _entries(program: Program) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(program.shapes))
