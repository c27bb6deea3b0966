"""Figures for the tables that compare times."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .harness import Row
from .speed import times


def performance_profile(rows: list[Row], path: Path) -> None:
    """For each solver, the share of problems solved within a factor of the fastest."""
    found = {name: np.maximum(seconds, 1e-3) for name, seconds in times(rows).items()}
    fastest = np.min(list(found.values()), axis=0)
    factors = np.geomspace(1, 1000, 300)
    axes = Figure(figsize=(5, 3.2), layout="constrained").subplots()
    for name, seconds in found.items():
        within = np.isfinite(seconds) & (seconds <= factors[:, None] * fastest)
        axes.semilogx(factors, within.mean(axis=1), label=name)
    axes.set(
        xlabel="time, over the fastest solver's", ylabel="share of problems solved", ylim=(0, 1.02)
    )
    axes.legend()
    axes.figure.savefig(path)  # type: ignore[union-attr]


def time_against_size(rows: list[Row], path: Path) -> None:
    axes = Figure(figsize=(5, 3.2), layout="constrained").subplots()
    if "what" in rows[0]:
        for what in dict.fromkeys(row["what"] for row in rows if "what" in row):
            points = [(row["size"], row["seconds"]) for row in rows if row.get("what") == what]
            axes.loglog(*zip(*points, strict=True), "o-", label=what)
        axes.set(xlabel="how many", ylabel="seconds")
    else:
        unit = "seconds" if "seconds" in rows[0] else "ms each"
        for key in (key for key in rows[0] if key.endswith(unit)):
            label = key.removesuffix(unit).strip() or "nsdp_jax"
            axes.loglog(
                [row["order"] for row in rows], [row[key] for row in rows], "o-", label=label
            )
        axes.set(xlabel="order of the matrix", ylabel=unit)
    axes.legend()
    axes.figure.savefig(path)  # type: ignore[union-attr]
