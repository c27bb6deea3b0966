"""The matrix tr(F_i L F_j R) at a cost that follows the sparsity of the derivatives F_i.

The pattern is read from the Jacobian while the program runs, so it is exact, needs no statement
from the user, and includes zeros in the data. As in Fujisawa, Kojima and Nakata (1997), a light
variable goes by pairs of entries that share a block, and a heavy one through a whole product.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.arrays import diagonal, eps
from .._numerics.transforms import map_in_chunks, repeat
from .cones import Stacks
from .curvature import Form, chunk_size, matrix_of, response
from .program import Program

# The most entries that a light variable has in one stack, and how many are paired at a time.
_TILE = 64
# Fetching the numbers for a pair of entries, or for one entry of a product, takes as long as this
# many floating-point operations in a matrix product.
_FETCH = 200
# The share of its digits that a row must keep.
_DIGITS = 0.5
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Entries(NamedTuple):
    """Those in a stack's lower triangles. The rest of the arrays has a block past the last."""

    block: Array
    variable: Array
    row: Array
    column: Array
    value: Array  # halved on the diagonal


class Pattern(NamedTuple):
    stacks: tuple[Entries, ...]  # of the light variables, by block, in rows of one tile
    heavy: Array
    cost: Array  # of forming the matrix, in floating-point operations


def product_cost(program: Program) -> float:
    """Of one variable's product with every stack, in floating-point operations."""
    return float(sum(math.prod(s.shape) * (8 * s.shape[-1] + _FETCH) for s in program.shapes.psd))


def _entries(changes: Array, variables: Array) -> tuple[Entries, Array]:
    """For each of a few variables, its first entries in one stack, and how many it has in all."""
    blocks, order, each = changes.shape[1], changes.shape[-1], jnp.arange(len(changes))
    lines = jnp.tril(changes).reshape(len(changes), -1, order)
    counts = jnp.sum(lines != 0, -1, dtype=jnp.int32)
    ends = jnp.cumsum(counts, -1)
    count = ends[:, -1]

    def add(k: Array, found: Entries) -> Entries:
        line = jnp.argmax(ends > k, -1)
        values, rank = lines[each, line], k - (ends - counts)[each, line]
        column = jnp.argmax(jnp.cumsum(values != 0, -1) > rank[:, None], -1)
        block, row = jnp.where(k < count, line // order, blocks), line % order
        new = Entries(block, variables, row, column, values[each, column] / (1 + (column == row)))
        return jax.tree.map(lambda old, new: old.at[:, k].set(new.astype(old.dtype)), found, new)

    zeros = jnp.zeros((len(changes), _TILE), jnp.int32)
    empty = Entries(zeros + blocks, zeros, zeros, zeros, zeros.astype(changes.dtype))
    return lax.fori_loop(0, jnp.max(count * (count <= _TILE)), add, empty), count


def find_pattern(program: Program, x: Array) -> Pattern:
    """For affine constraints. Variables are split so that the matrix costs least."""
    push, blocks = program.linearise(x)[0], [stack.shape[0] for stack in program.shapes.psd]

    def read(variables: Array) -> list[tuple[Entries, Array]]:
        changes = jax.vmap(push)(jax.nn.one_hot(variables, x.size, dtype=x.dtype))
        return [_entries(stack, variables) for stack in changes.psd]

    found = map_in_chunks(read, jnp.arange(x.size), chunk_size(program))
    counts = jnp.stack([count for _, count in found])
    widths = counts.max(0)
    # A product also fetches every entry of the data. There is a cost for each limit on the width.
    whole = product_cost(program) + _FETCH * jnp.sum(counts, dtype=x.dtype)
    costs = whole * jnp.sum(widths > jnp.arange(_TILE + 1)[:, None], -1)
    for (entries, _), count in zip(found, blocks, strict=True):
        table = jnp.zeros((_TILE + 1, count), x.dtype)
        sizes = table.at[widths[:, None], entries.block].add(1, mode="drop").cumsum(0)
        costs += _FETCH / 2 * jnp.sum(sizes * (sizes + 2 * _TILE), -1)
    heavy = widths > jnp.argmin(costs)

    def by_block(entries: Entries, count: int) -> Entries:
        entries = entries._replace(block=jnp.where(heavy[:, None], count, entries.block))
        ranked = jnp.argsort(entries.block.ravel())
        return jax.tree.map(lambda part: part.ravel()[ranked].reshape(part.shape), entries)

    stacks = tuple(by_block(e, count) for (e, _), count in zip(found, blocks, strict=True))
    return Pattern(stacks, heavy, jnp.min(costs))


def _add_pairs(matrix: Array, entries: Entries, left: Array, right: Array) -> Array:
    """Add half of the light variables' part, so that the transpose holds the rest."""
    blocks, tiles = len(left), len(entries.block)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, first, second = state
        (block, u, i, j, a), (other, v, p, q, b) = (
            [e[k] for e in entries] for k in (first, second)
        )
        # Gathering whole rows, twice over, is several times as fast as gathering entries.
        rows = lambda M, r: lax.optimization_barrier(M[jnp.minimum(block, blocks - 1), r].T)
        at = lambda M, r, c: rows(M, r).at[c].get(**_UNCHECKED)
        corners = (i, p, j, q), (i, q, j, p), (j, p, i, q), (j, q, i, p)
        terms = sum(at(left, r, c) * at(right, s, t) for r, c, s, t in corners) * a * b[:, None]
        terms = jnp.where((block == other[:, None]) & (block < blocks), terms, 0)
        matrix = matrix.at[v[:, None] * tiles + u].add(
            terms / (1 + (first == second)), **_UNCHECKED
        )
        # The next tile, if it shares a block with the first; else a new first.
        last = jnp.minimum(entries.block[first, -1], blocks - 1)
        more = (second + 1 < tiles) & (entries.block[second + 1, 0] <= last)
        return matrix, first + ~more, jnp.where(more, second, first) + 1

    unfinished = lambda state: (state[1] < tiles) & (entries.block[state[1], 0] < blocks)
    start = matrix.ravel(), jnp.array(0), jnp.array(0)
    return repeat(unfinished, add, start)[0].reshape(matrix.shape)


def _term_sizes(entries: Entries, left: Array, right: Array) -> Array:
    """For each variable, a b such that the terms of entry (u, v) add up to at most b_u b_v in size.

    That holds since no entry of a PSD matrix exceeds the geometric mean of two on its diagonal.
    """
    at = lambda M, i: (
        jnp.sqrt(jnp.abs(diagonal(M))).at[entries.block, i].get(mode="fill", fill_value=0)
    )
    i, j = entries.row, entries.column
    sizes = jnp.abs(entries.value) * (at(left, i) * at(right, j) + at(left, j) * at(right, i))
    return jnp.zeros(len(sizes), sizes.dtype).at[entries.variable].add(sizes)


def _set_heavy(matrix: Array, rows: Callable[[Array], Array], heavy: Array, chunk: int) -> Array:
    ranked = jnp.argsort(~heavy)

    def put(index: Array, matrix: Array) -> Array:
        chosen = lax.dynamic_slice_in_dim(ranked, index * chunk, chunk)
        found = rows(jax.nn.one_hot(chosen, len(heavy), dtype=matrix.dtype))
        return matrix.at[chosen].set(found).at[:, chosen].set(found.T)

    return lax.fori_loop(0, -(-heavy.sum() // chunk), put, matrix)


def schur_complement(
    program: Program, x: Array, pattern: Pattern | None, form: Form, left: Stacks, right: Stacks
) -> Array:
    """The matrices' part of the form, which L and R must match. With no pattern, all is heavy."""
    push, pull = program.linearise(x)
    # A product goes through the eigenbases, since a dense F_i would cancel against L and R.
    respond = response(form._replace(weights=form.weights._replace(eq=0 * form.weights.eq)))
    product = lambda direction: pull(respond(push(direction)))
    if pattern is None:
        matrix = matrix_of(program, product, x)
        # Fused into each use, the transpose would be read several times, against the cache.
        return lax.optimization_barrier((matrix + matrix.T) / 2)
    matrix = jnp.zeros((x.size, x.size), x.dtype)
    for parts in zip(pattern.stacks, left, right, strict=True):
        matrix = _add_pairs(matrix, *parts)
    matrix += matrix.T
    # Pairs can cancel too. The rows in which they may have are found again.
    sizes = sum(_term_sizes(*parts) ** 2 for parts in zip(pattern.stacks, left, right, strict=True))
    heavy = pattern.heavy | ~(eps(x) ** _DIGITS * sizes <= diagonal(matrix))
    # There are often only one or two heavy variables.
    return _set_heavy(matrix, jax.vmap(product), heavy, math.isqrt(chunk_size(program)))
