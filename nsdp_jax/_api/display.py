"""A solution as text and as an HTML table."""

import html
from collections import Counter
from typing import Any

import jax
import numpy as np

from .._judge.results import NAMES, RESULTS
from .._model.cones import KINDS

# Against the size of a constraint's own terms: a margin below this is active.
_ACTIVE = 1e-5
_MOST_ROWS = 20

Row = tuple[str, str]


def _is_concrete(solution: Any) -> bool:
    """False inside `jit`, and for a tree that `jax.tree.map` has filled with other things."""
    leaves = jax.tree.leaves((solution.objective, solution.result, solution.stats))
    return bool(leaves) and all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        and getattr(leaf, "is_fully_addressable", True)
        for leaf in leaves
    )


def _least_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    # A row with +infinity on the diagonal is no bound.
    free = np.diagonal(matrices, axis1=-2, axis2=-1) == np.inf
    far = np.eye(free.shape[-1]) * np.abs(matrices[np.isfinite(matrices)]).sum(initial=1)
    matrices = np.where(free[..., None] | free[..., None, :], far, matrices)
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    least = np.linalg.eigvalsh(np.where(finite[..., None, None], matrices, 0))[..., 0]
    return np.where(finite, least, np.nan)


def _status(kind: str, value: Any, multiplier: Any, sizes: Any, violated_below: float) -> str:
    """A multiplier shows activity where the margin cannot: its row may be as small as its value."""
    loaded = np.zeros(1, bool)
    if kind == "eq":
        parts = np.concatenate([value.real.ravel(), value.imag.ravel()])[: sizes.size]
        margins, worst = -np.abs(parts) / sizes, f"largest size {np.abs(value).max():.2e}"
    else:
        order = value.shape[-1] if kind == "psd" else 1
        matrices, roots = value.reshape(-1, order, order), np.sqrt(sizes[:, :order])
        margins = _least_eigenvalues(matrices / roots[:, :, None] / roots[:, None, :])
        what = "eigenvalue" if kind == "psd" else "value"
        least = _least_eigenvalues(matrices)
        force = -_least_eigenvalues(-np.asarray(multiplier).reshape(matrices.shape))
        loaded, worst = force > least, f"least {what} {least.min():.2e}"
    violated = ~(margins >= violated_below)
    active = ~violated & (margins <= _ACTIVE)
    if not (violated | active).any() and loaded.any():
        return f"nearly active, {worst}, multiplier {force[loaded].max():.2e}"
    for word, chosen in (
        ("violated", violated),
        ("satisfied" if kind == "eq" else "active", active),
    ):
        if chosen.any():
            share = f" ({chosen.sum()} of {chosen.size})" if chosen.size > 1 else ""
            return f"{word}{share}, {worst}"
    return f"inactive, {worst}"


def constraint_rows(solution: Any) -> list[Row]:
    named = [
        (kind + jax.tree_util.keystr(path), np.asarray(leaf))
        for kind in KINDS
        for path, leaf in jax.tree.leaves_with_path(getattr(solution.constraints, kind))
    ]
    # A successful solve met its own tolerance, which may be looser than the one here.
    violated_below = -np.inf if solution.success else -(_ACTIVE**1.25)
    sizes = solution._resume.layout.split(solution._resume.rows)
    multipliers = jax.tree.leaves(solution.multipliers)
    rows = [
        (name, _status(slot.kind, value, multiplier, np.asarray(size), violated_below))
        for (name, value), multiplier, (slot, size) in zip(named, multipliers, sizes, strict=True)
        if value.size
    ]
    if len(rows) <= _MOST_ROWS:
        return rows
    rows.sort(
        key=lambda row: (
            not row[1].startswith("violated"),
            row[1].startswith(("inactive", "satisfied")),
        )
    )
    return [*rows[:_MOST_ROWS], ("...", f"{len(rows) - _MOST_ROWS} more")]


def _describe(solution: Any) -> tuple[str, list[Row]]:
    if not _is_concrete(solution):
        return "Solution (no values to show)", []
    counts = Counter({n: int(np.sum(solution.result == getattr(RESULTS, n))) for n in NAMES})
    if np.ndim(solution.objective):
        title = f"Solution: a batch of shape {solution.objective.shape}"
        return title, [(name, str(count)) for name, count in counts.most_common() if count]
    residuals, stats = solution.residuals, solution.stats
    curvature = f"{residuals.curvature:.2e}" if solution.curvature_checked else "not checked"
    rows = [
        ("objective", f"{solution.objective:.9g}"),
        ("stationarity", f"{residuals.stationarity:.2e}"),
        ("feasibility", f"{residuals.feasibility:.2e}"),
        ("complementarity", f"{residuals.complementarity:.2e}"),
        ("curvature", curvature),
        ("steps", f"{stats.inner_steps} inner, {stats.outer_steps} outer"),
        *constraint_rows(solution),
    ]
    if not solution.success:
        rows.append(("why", solution.message))
    return f"Solution: {counts.most_common(1)[0][0]}", rows


def text_summary(solution: Any) -> str:
    title, rows = _describe(solution)
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in rows)])


def html_summary(solution: Any) -> str:
    title, rows = _describe(solution)
    cell = lambda tag, text: f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>'
    body = "".join(f"<tr>{cell('th', name)}{cell('td', text)}</tr>" for name, text in rows)
    return f"<table><caption>{html.escape(title)}</caption><tbody>{body}</tbody></table>"
