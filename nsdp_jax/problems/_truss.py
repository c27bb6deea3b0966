"""The lightest plane truss that is stiff enough and does not buckle."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import Problem
from .._inputs import known, real_and_finite
from ._instance import Instance
from ._limits import check_size

# No bar falls below this fraction of its starting volume, which keeps K invertible.
_LEAST_VOLUME = 1e-6


class _GroundStructure(eqx.Module):
    """The constraints of a ground structure."""

    incidence: Array  # bars x nodes: -1 where a bar starts and +1 where it ends
    free_dofs: Array

    def matrices(self, x: Array, args: dict[str, Array]) -> tuple[Array, Array]:
        """The stiffness K, and the geometric stiffness G under the load."""
        span = self.incidence @ args["nodes"]
        along = span / jnp.sum(span**2, axis=1, keepdims=True)
        across = jnp.stack([along[:, 1], -along[:, 0]], axis=1)
        b, d = (
            (self.incidence[:, :, None] * e[:, None, :]).reshape(len(x), -1)[:, self.free_dofs]
            for e in (along, across)
        )
        stiffness = b.T @ (x[:, None] * b)
        strain = b @ jnp.linalg.solve(stiffness, args["f"])
        return stiffness, d.T @ ((x * strain)[:, None] * d)

    def __call__(self, x: Array, args: dict[str, Array]) -> dict[str, Array]:
        stiffness, geometric = self.matrices(x, args)
        load = -args["f"][:, None]
        bordered = jnp.block([[args["compliance"].reshape(1, 1), load.T], [load, stiffness]])
        return {"compliance": bordered, "buckling": stiffness + geometric}


def _volume(x: Array, args: dict[str, Array]) -> Array:
    return jnp.sum(x)


def _present(x: Array, args: dict[str, Array]) -> Array:
    return x - args["least_volume"]


def _indices(name: str, value: Any, limit: int) -> np.ndarray:
    array = np.asarray(value)
    if array.size == 0 or array.dtype.kind not in "iuf" or (array != np.round(array)).any():
        raise ValueError(f"{name} must hold whole numbers, and at least one.")
    if array.min() < 0 or array.max() >= limit:
        raise ValueError(f"{name} must lie between 0 and {limit - 1}.")
    return array.astype(int)


def truss_buckling(nodes: Any, bars: Any, free_dofs: Any, f: Any, compliance: Any) -> Instance:
    """Minimise the volume of a truss, with f'u <= compliance and K + G PSD.

    `nodes` is an (n, 2) array of positions and `bars` an (m, 2) array of node indices. Degree
    of freedom 2 i + axis belongs to node i; `f` is the load on `free_dofs`. The answer `sol.x`
    is the bar volumes. A bar that vanishes keeps a millionth of its starting volume.
    """
    nodes, f = real_and_finite("nodes", nodes), real_and_finite("f", f)
    compliance = real_and_finite("compliance", compliance)
    if nodes.ndim != 2 or nodes.shape[1] != 2:
        raise ValueError(f"nodes must have shape (n, 2), but has shape {nodes.shape}.")
    bars = _indices("bars", bars, len(nodes))
    free_dofs = _indices("free_dofs", free_dofs, nodes.size)
    if bars.ndim != 2 or bars.shape[1] != 2:
        raise ValueError(f"bars must have shape (m, 2), but has shape {bars.shape}.")
    if free_dofs.ndim != 1 or f.shape != free_dofs.shape or len(set(free_dofs)) < len(f):
        raise ValueError("free_dofs must be a list with no repeats, and f a load for each.")
    if compliance.ndim or ((value := known(compliance)) is not None and value <= 0):
        raise ValueError("compliance must be a positive number.")
    entries = 2 * len(f) ** 2 + len(bars) * len(nodes) // 4
    check_size(f"A truss of {len(bars):,} bars", entries=entries, dense=len(bars))
    incidence = np.subtract(
        *(ends[:, None] == np.arange(len(nodes)) for ends in bars.T[::-1]), dtype=float
    )
    if (xy := known(nodes)) is not None and not (incidence @ xy).any(axis=1).all():
        raise ValueError("A bar has zero length.")

    structure = _GroundStructure(jnp.asarray(incidence), jnp.asarray(free_dofs))
    args, ones = {"nodes": nodes, "f": f, "compliance": compliance}, jnp.ones(len(bars))
    stiffness, geometric = structure.matrices(ones, args)
    if (K := known(stiffness)) is not None and np.linalg.matrix_rank(K, hermitian=True) < len(K):
        raise ValueError("The truss is a mechanism: its bars do not hold every free dof.")
    # With equal volumes, the stiffness K grows with the volume and the geometric stiffness G does
    # not. So twice the least feasible volume gives a strictly feasible start.
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(stiffness))
    buckling = -jnp.linalg.eigvalsh(whiten @ geometric @ whiten.T)[0]
    volume = jax.lax.stop_gradient(
        2 * jnp.maximum(jnp.sum((whiten @ f) ** 2) / compliance, buckling)
    )
    volume = jnp.where(volume > 0, volume, 1)
    args["least_volume"] = _LEAST_VOLUME * volume
    return Instance(Problem(_volume, psd=structure, ineq=_present), volume * ones, args)
