"""Linear semidefinite programs from SDPA files."""

import os

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import Problem
from . import _sdpa_format
from ._instance import Instance
from ._limits import check_size
from ._sdpa_format import Path, Sdpa


class _Stack(eqx.Module):
    """Blocks of one shape, assembled from the file's sparse entries."""

    entry: Array  # the index among the file's values
    matrix: Array  # the index i of the matrix F_i that holds the entry
    position: Array  # the entry's index in the flattened stack
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, args: dict[str, Array]) -> Array:
        factors = jnp.concatenate([-jnp.ones(1, x.dtype), x])
        terms = args["values"][self.entry] * factors[self.matrix]
        flat = jnp.zeros(np.prod(self.shape), terms.dtype).at[self.position].add(terms)
        return flat.reshape(self.shape)


class _Matrices(eqx.Module):
    stacks: dict[int, _Stack]
    # The file's layout, for `write_sdpa`.
    indices: Array
    orders: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, args: dict[str, Array]) -> dict[int, Array]:
        return {order: stack(x, args) for order, stack in self.stacks.items()}


def _cost(x: Array, args: dict[str, Array]) -> Array:
    return args["c"] @ x


def _stack(sdpa: Sdpa, chosen: np.ndarray, shape: tuple[int, ...]) -> _Stack:
    """The blocks marked in `chosen`, laid end to end."""
    orders = np.array(sdpa.orders)
    sizes = np.where(orders > 0, orders**2, -orders) * chosen
    entry = np.flatnonzero(chosen[sdpa.indices[:, 1] - 1])
    matrix, block, i, j = (sdpa.indices[entry] - [0, 1, 1, 1]).T
    start, stride = (np.cumsum(sizes) - sizes)[block], np.maximum(orders[block], 0)
    mirrored = lambda upper, lower: jnp.asarray(np.concatenate([upper, lower[i != j]]))
    position = mirrored(start + i * stride + j, start + j * stride + i)
    return _Stack(mirrored(entry, entry), mirrored(matrix, matrix), position, shape)


def read_sdpa(path: Path, *, max_size: int = 25_000_000) -> Instance:
    """Read a sparse SDPA file: minimise c'x subject to sum(x_i F_i) - F_0 PSD.

    `sol.x` is x. `psd` maps each order to a stack of that order's blocks, in file order, and
    `ineq` holds the diagonal blocks end to end. `args` has the costs `c` and the entries'
    `values`. A file that declares more than `max_size` variables, or blocks with more than
    `max_size` entries in all, is refused, and so is one whose solve would not fit in memory. Any
    other fault is a `ValueError` that gives its line.
    """
    sdpa = _sdpa_format.read(path, max_size)
    entries = sum(order**2 if order > 0 else -order for order in sdpa.orders)
    check_size(os.fspath(path), entries=entries + len(sdpa.c))
    orders = np.array(sdpa.orders)
    stacks = {
        order: _stack(sdpa, orders == order, (sdpa.orders.count(order), order, order))
        for order in sorted(set(sdpa.orders))
        if order > 0
    }
    scalars = int(-orders[orders < 0].sum())
    problem = Problem(
        _cost,
        psd=_Matrices(stacks, jnp.asarray(sdpa.indices), sdpa.orders),
        ineq=_stack(sdpa, orders < 0, (scalars,)) if scalars else None,
    )
    args = {"c": jnp.asarray(sdpa.c), "values": jnp.asarray(sdpa.values)}
    return Instance(problem, jnp.zeros(len(sdpa.c)), args)


def write_sdpa(path: Path, instance: Instance) -> None:
    """Write an instance from `read_sdpa`, with whatever its `args` now hold."""
    matrices = instance.problem.psd
    if not isinstance(matrices, _Matrices):
        raise ValueError("Only an instance from `read_sdpa` can be written as an SDPA file.")
    c, values = np.asarray(instance.args["c"]), np.asarray(instance.args["values"])
    if (c.shape, values.shape) != (instance.x0.shape, matrices.indices.shape[:1]):
        raise ValueError("`args` must keep the shapes that `read_sdpa` gave it.")
    if not (np.isfinite(c).all() and np.isfinite(values).all()):
        raise ValueError("An SDPA file cannot hold NaN or infinity.")
    _sdpa_format.write(path, Sdpa(c, matrices.orders, np.asarray(matrices.indices), values))
