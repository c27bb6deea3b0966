"""Pictures of a solve. Needs the `plot` extra. Each function returns the axes it drew on."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from . import History, Problem, Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator

    from .tuning._plots import requirements
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib: install the extra, as `pip install ".[plot]"`.'
    ) from error

__all__ = ["convergence", "feasible_set", "requirements", "spectra"]

_GRID_POINTS = 200
_MOST_PANELS = 8
# Eigenvalues below this fraction of the largest are drawn on a linear scale about zero.
_LINEAR_BELOW = 1e-4
# In the plot, the smaller of G and Z counts as at least this fraction of the larger, which limits
# the number of decades on the axis.
_WIDEST = 1e-12


def _one(solution: Solution) -> Solution:
    if np.ndim(solution.objective):
        raise ValueError("This is a batch. Pick a member with `jax.tree.map(lambda a: a[i], sol)`.")
    return solution


def _filled(history: History) -> np.ndarray:
    return np.asarray(history.inner_steps) >= 0


def _axes(ax: Axes | None) -> Axes:
    return ax or plt.subplots(figsize=(5.5, 3.8), layout="constrained")[1]


def convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """The residuals at each outer step, against the inner steps taken. Zeros are left out."""
    history = _one(solution).history
    if history is None:
        raise ValueError("There is no history to plot. Solve with `history=True`.")
    ax, rows = _axes(ax), _filled(history)
    for name in ("stationarity", "feasibility", "complementarity"):
        values = np.asarray(getattr(history, name))[rows]
        ax.plot(
            history.inner_steps[rows], np.where(values > 0, values, np.nan), "o-", ms=3, label=name
        )
    ax.set(xlabel="inner steps", ylabel="residual", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def spectra(solution: Solution) -> list[Axes]:
    """The eigenvalues of each G, rising, and of its Z, falling; for the first eight of them.

    Complementarity shows as one of the two being zero at each index. A stack is pooled.
    """
    named = jax.tree.leaves_with_path(_one(solution).constraints.psd)
    blocks = zip(named, jax.tree.leaves(solution.multipliers.psd), strict=True)
    panels = [(path, G, Z) for (path, G), Z in blocks if G.size][:_MOST_PANELS]
    if not panels:
        raise ValueError("The problem has no `psd` constraint.")
    size = (4 * min(len(panels), 4), 3 * -(-len(panels) // 4))
    figure = plt.figure(figsize=size, layout="constrained")
    for index, (path, G, Z) in enumerate(panels):
        ax = figure.add_subplot(-(-len(panels) // 4), min(len(panels), 4), index + 1)
        g, z = (np.sort(np.linalg.eigvalsh(matrix).ravel()) for matrix in (G, Z))
        ax.plot(g, "o", label="G")
        ax.plot(z[::-1], "x", label="Z")
        ax.axhline(0, color="0.8", zorder=0)
        # G and Z have different units, so the smaller of their sizes sets where the axis becomes
        # linear.
        sizes = [size for size in (np.abs(g).max(), z.max()) if size > 0] or [1]
        top = max(sizes)
        linear = 10 ** np.floor(np.log10(_LINEAR_BELOW * max(min(sizes), _WIDEST * top)))
        ax.set_yscale("symlog", linthresh=linear)
        ax.set_ylim(2 * min(g[0], -linear / 4), 3 * top)
        ax.set_title("psd" + jax.tree_util.keystr(path), parse_math=False)
        ax.set(xlabel="index", ylabel="eigenvalue")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.legend()
    return figure.axes


def _on_grid(problem: Problem, x: PyTree, args: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The objective, the least margin of any inequality, and the equations."""
    leaves = lambda f: [jnp.asarray(a) for a in jax.tree.leaves(f(x, args) if f else None)]
    margins = [jnp.linalg.eigvalsh(G) for G in leaves(problem.psd) if G.size] + leaves(problem.ineq)
    flat = lambda arrays: jnp.concatenate([jnp.zeros(0), *(a.real.ravel() for a in arrays)])
    return (
        problem.objective(x, args),
        jnp.min(flat(margins), initial=jnp.inf),
        flat(leaves(problem.eq)),
    )


def feasible_set(
    problem: Problem,
    solution: Solution,
    args: PyTree = None,
    *,
    x0: PyTree = None,
    limits: Sequence[Sequence[float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A two-variable problem's feasible set and objective, with the path of the outer steps.

    The path needs `history=True`, and begins at `x0` if that is given. `limits` is
    `((left, right), (bottom, top))`; by default it surrounds the path.
    """
    end, unravel = ravel_pytree(_one(solution).x)
    if end.size != 2 or jnp.iscomplexobj(end):
        raise ValueError(f"Only two real variables can be drawn, but x has {end.size}.")
    points: list[Any] = [] if x0 is None else [ravel_pytree(x0)[0]]
    if solution.history is not None:
        points += list(
            jax.vmap(lambda x: ravel_pytree(x)[0])(solution.history.x)[_filled(solution.history)]
        )
    path = np.array([*points, end], float)
    if limits is None:
        room = max(np.ptp(path, axis=0).max(), np.abs(path).max()) or 1
        limits = list(zip(path.min(0) - room, path.max(0) + room, strict=True))
    first, second = (np.linspace(low, high, _GRID_POINTS) for low, high in limits)
    grid = np.stack(np.meshgrid(first, second), -1).astype(end.dtype)
    # The grid is evaluated one point at a time, since batched LAPACK calls can deadlock in jaxlib
    # 0.10.
    values = jax.lax.map(lambda point: _on_grid(problem, unravel(point), args), grid.reshape(-1, 2))
    objective, margin, equations = (np.reshape(v, grid.shape[:2] + v.shape[1:]) for v in values)

    ax, margin = _axes(ax), np.nan_to_num(margin, nan=-1, posinf=1)
    ax.contour(first, second, objective, 12, colors="0.7", linewidths=0.6, linestyles="solid")
    if margin.max() > 0:
        ax.contourf(first, second, margin, [0, np.inf], colors="C0", alpha=0.25)
    curves = [
        (margin, "C0", "boundary"),
        *((g, "C2", "equation") for g in np.moveaxis(equations, -1, 0)),
    ]
    for surface, colour, name in curves:
        if surface.min() < 0 < surface.max():
            ax.contour(first, second, surface, [0], colors=colour).set_gid(name)
    if len(path) > 1:
        ax.plot(*path.T, "o-", color="C1", ms=3, label="outer steps")
    ax.plot(*path[-1], "*", color="C3", ms=12, label="solution")
    ax.set(xlabel="first variable", ylabel="second variable", xlim=limits[0], ylim=limits[1])
    ax.legend()
    return ax
