"""A solution as text and as an HTML table."""

import html
from collections import Counter
from typing import Any

import jax
import numpy as np

from .._cones import Cone
from .._judge.results import NAMES, RESULTS
from .._model.cones import KINDS, ArraySpec
from .._model.program import bounded_entries
from .._numerics.backend import stepping, widened

# A constraint is shown as active if its slack is below this fraction of the size of its terms.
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


def _least_eigenvalues(cone: Cone, stack: Any) -> Any:
    # A matrix row with +infinity on the diagonal constrains nothing, so it gets a large finite
    # value for the display.
    far = cone.identity(stack) * np.abs(stack[np.isfinite(stack)]).sum(initial=1)
    stack = np.where(bounded_entries(cone, stack), stack, far)
    finite = np.isfinite(stack).reshape(len(stack), -1).all(1)
    stack = np.where(cone.column(finite), stack, 0)
    return np.where(finite, cone.eigh(stack)[0][:, 0], np.nan)


def _status(spec: ArraySpec, value: Any, multiplier: Any, sizes: Any, violated_below: float) -> str:
    """One constraint's state in words. It is "nearly active" if its multiplier exceeds its
    slack."""
    loaded = np.zeros(1, bool)
    if spec.group is None:
        parts = np.concatenate([value.real.ravel(), value.imag.ravel()])[: sizes.size]
        margins, worst = -np.abs(parts) / sizes, f"largest size {np.abs(value).max():.2e}"
    else:
        cone = spec.group.cone
        stack, dual = (cone.pack(widened(a)) for a in (value, multiplier))
        margins = _least_eigenvalues(cone, stack / cone.scaling(sizes**0.5))
        least, force = _least_eigenvalues(cone, stack), -_least_eigenvalues(cone, -dual)
        loaded, worst = force > least, f"least {cone.margin} {least.min():.2e}"
    violated = ~(margins >= violated_below)
    active = ~violated & (margins <= _ACTIVE)
    if not (violated | active).any() and loaded.any():
        return f"nearly active, {worst}, multiplier {force[loaded].max():.2e}"
    for word, chosen in (
        ("violated", violated),
        ("satisfied" if spec.is_equation else "active", active),
    ):
        if chosen.any():
            share = f" ({chosen.sum()} of {chosen.size})" if chosen.size > 1 else ""
            return f"{word}{share}, {worst}"
    return f"inactive, {worst}"


@stepping()
def constraint_rows(solution: Any) -> list[Row]:
    named = [
        (kind + jax.tree_util.keystr(path), np.asarray(leaf))
        for kind in KINDS
        for path, leaf in jax.tree.leaves_with_path(getattr(solution.constraints, kind))
    ]
    # No constraint of a successful solve is shown as violated, since that solve met its own
    # tolerance, which may be looser than the display's.
    violated_below = -np.inf if solution.success else -(_ACTIVE**1.25)
    sizes = solution._resume.layout.split(solution._resume.rows)
    flat = jax.tree.map(np.asarray, solution._resume.warm.multipliers)
    multipliers = solution._resume.layout.arrays(flat, dual=True)
    rows = [
        (name, _status(spec, value, multiplier, np.asarray(size), violated_below))
        for (name, value), multiplier, (spec, size) in zip(named, multipliers, sizes, strict=True)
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
        ("method", solution.method),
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
