"""The Schur complement of affine constraints in arrays of fixed size, for a compiled solve.

The pattern is read from the Jacobian while the program runs, so it is exact, needs no statement
from the user, and includes zeros in the data. Entries are paired a tile at a time.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._model.cones import Stacks
from .._model.costs import FETCH, chunk_size, product_cost
from .._model.structure import Structure
from .._numerics.control import map_in_chunks, repeat
from .._numerics.krylov import Operator
from .pairs import may_have_cancelled, term_sizes

# The most entries that a light variable has in one stack, and how many are paired at a time.
_TILE = 64
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class TiledEntries(NamedTuple):
    """The nonzero entries in a stack's lower triangles. Unused places have a block index past the
    last."""

    block: Array
    variable: Array
    row: Array
    column: Array
    value: Array  # each entry's value, halved on the diagonal


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["stacks", "heavy", "cost"], meta_fields=["chunk"]
)
@dataclasses.dataclass(frozen=True)
class TiledPattern:
    # The entries of the variables that have few, by block, in rows of one tile.
    stacks: tuple[TiledEntries, ...]
    heavy: Array
    cost: Array  # the floating-point operations to form the Schur complement
    chunk: int  # how many heavy rows are found at a time

    def schur_complement(self, rows: Operator, left: Stacks, right: Stacks) -> Array:
        matrix = jnp.zeros(2 * self.heavy.shape, left[0].dtype)
        parts = list(zip(self.stacks, left, right, strict=True))
        for part in parts:
            matrix = _add_pairs(matrix, *part)
        matrix = matrix + matrix.T
        again = self.heavy | may_have_cancelled(
            matrix, sum((_term_sizes(*p) ** 2 for p in parts), jnp.zeros((), matrix.dtype))
        )
        return _set_heavy(matrix, rows, again, self.chunk)


def _entries(changes: Array, variables: Array) -> tuple[TiledEntries, Array]:
    """For each of a few variables, its first entries in one stack, and how many it has in all."""
    blocks, order, each = changes.shape[1], changes.shape[-1], jnp.arange(len(changes))
    lines = jnp.tril(changes).reshape(len(changes), -1, order)
    counts = jnp.sum(lines != 0, -1, dtype=jnp.int32)
    ends = jnp.cumsum(counts, -1)
    count = ends[:, -1]

    def add(k: Array, found: TiledEntries) -> TiledEntries:
        line = jnp.argmax(ends > k, -1)
        values, rank = lines[each, line], k - (ends - counts)[each, line]
        column = jnp.argmax(jnp.cumsum(values != 0, -1) > rank[:, None], -1)
        block, row = jnp.where(k < count, line // order, blocks), line % order
        new = TiledEntries(
            block, variables, row, column, values[each, column] / (1 + (column == row))
        )
        return jax.tree.map(lambda old, new: old.at[:, k].set(new.astype(old.dtype)), found, new)

    zeros = jnp.zeros((len(changes), _TILE), jnp.int32)
    empty = TiledEntries(zeros + blocks, zeros, zeros, zeros, zeros.astype(changes.dtype))
    return lax.fori_loop(0, jnp.max(count * (count <= _TILE)), add, empty), count


def find_pattern(structure: Structure, push: Callable[[Array], Stacks], x: Array) -> TiledPattern:
    """Read the nonzeros of affine constraints, and choose the light variables that minimise the
    cost."""
    blocks = [stack.shape[0] for stack in jax.eval_shape(push, x)]

    def read(variables: Array) -> list[tuple[TiledEntries, Array]]:
        changes = push(jax.nn.one_hot(variables, x.size, dtype=x.dtype))
        return [_entries(stack, variables) for stack in changes]

    found = map_in_chunks(read, jnp.arange(x.size), chunk_size(structure))
    counts = jnp.stack([count for _, count in found])
    widths = counts.max(0)
    # A product also reads every entry of the data. `costs` has an entry for each possible limit on
    # the number of entries of a light variable.
    whole = product_cost(structure) + FETCH * jnp.sum(counts, dtype=x.dtype)
    costs = whole * jnp.sum(widths > jnp.arange(_TILE + 1)[:, None], -1)
    for (entries, _), count in zip(found, blocks, strict=True):
        table = jnp.zeros((_TILE + 1, count), x.dtype)
        sizes = table.at[widths[:, None], entries.block].add(1, mode="drop").cumsum(0)
        costs += FETCH / 2 * jnp.sum(sizes * (sizes + 2 * _TILE), -1)
    heavy = widths > jnp.argmin(costs)

    def by_block(entries: TiledEntries, count: int) -> TiledEntries:
        entries = entries._replace(block=jnp.where(heavy[:, None], count, entries.block))
        ranked = jnp.argsort(entries.block.ravel())
        return jax.tree.map(lambda part: part.ravel()[ranked].reshape(part.shape), entries)

    stacks = tuple(by_block(e, count) for (e, _), count in zip(found, blocks, strict=True))
    # Heavy rows are found in small chunks, since there are often only one or two heavy variables.
    return TiledPattern(stacks, heavy, jnp.min(costs), math.isqrt(chunk_size(structure)))


def _add_pairs(matrix: Array, entries: TiledEntries, left: Array, right: Array) -> Array:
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
        # The next pair is (first, second + 1) if those tiles share a block, and otherwise (first +
        # 1, first + 1).
        last = jnp.minimum(entries.block[first, -1], blocks - 1)
        more = (second + 1 < tiles) & (entries.block[second + 1, 0] <= last)
        return matrix, first + ~more, jnp.where(more, second, first) + 1

    unfinished = lambda state: (state[1] < tiles) & (entries.block[state[1], 0] < blocks)
    start = matrix.ravel(), jnp.array(0), jnp.array(0)
    return repeat(unfinished, add, start)[0].reshape(matrix.shape)


def _term_sizes(entries: TiledEntries, left: Array, right: Array) -> Array:
    block, variable, i, j, value = entries
    sizes = term_sizes((jnp.minimum(block, len(left) - 1), i, j), left, right)
    sizes = jnp.where(block < len(left), jnp.abs(value) * sizes, 0)
    return jnp.zeros(len(sizes), sizes.dtype).at[variable].add(sizes)


def _set_heavy(matrix: Array, rows: Operator, heavy: Array, chunk: int) -> Array:
    ranked = jnp.argsort(~heavy)

    def put(index: Array, matrix: Array) -> Array:
        chosen = lax.dynamic_slice_in_dim(ranked, index * chunk, chunk)
        found = rows(jax.nn.one_hot(chosen, len(heavy), dtype=matrix.dtype))
        return matrix.at[chosen].set(found).at[:, chosen].set(found.T)

    return lax.fori_loop(0, -(-heavy.sum() // chunk), put, matrix)
