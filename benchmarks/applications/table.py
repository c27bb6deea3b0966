"""The application tables: the families that the defaults were tuned on, and those held out."""

import importlib
import json
import os
import statistics
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

import nsdp_jax as nsdp

from ..harness import COMPILED, Row, Settings
from . import held_out
from .case import Case

SEEDS = range(5)


def _rows(families: Mapping[str, Callable[[int], Case]], settings: Settings) -> Iterator[Row]:
    for name in settings.chosen(families):
        for seed in SEEDS:
            case = families[name](seed)
            way = bool(os.environ.get(COMPILED)) or None
            sol = nsdp.solve(case.problem, case.x0, case.args, throw=False, compiled=way)
            verdict = case.verdict(jax.tree.map(np.asarray, sol.x), sol.status)
            found = {"verdict": verdict, "result": sol.status, "steps": int(sol.stats.inner_steps)}
            yield {"name": name, "seed": seed, **found}
        jax.clear_caches()


def tuned_families(settings: Settings) -> dict[str, Callable[[int], Case]]:
    """The families in the folder `applications`, beside the data. Its layout is in the manual."""
    folder = settings.folder.parent / "applications"
    if not folder.is_dir():
        raise SystemExit(f"This table needs the folder {folder}.")
    sys.path.insert(0, str(folder))
    best = json.loads((folder / "references.json").read_text())

    def adapted(name: str, make: Callable[..., Any]) -> Callable[[int], Case]:
        def case(seed: int) -> Case:
            c = make(seed)
            return Case(
                c.problem, c.x0, c.args, c.judge, best[name][str(seed)], c.tolerance, c.convex
            )

        return case

    modules = [importlib.import_module(path.stem) for path in sorted(folder.glob("families_*.py"))]
    return {n: adapted(n, make) for m in modules for n, make in m.FAMILIES.items()}


def tuned(settings: Settings) -> Iterator[Row]:
    return _rows(tuned_families(settings), settings)


def untuned(settings: Settings) -> Iterator[Row]:
    return _rows(held_out.FAMILIES, settings)


def summary(rows: list[Row], settings: Settings) -> Row:
    verdicts = [row["verdict"] for row in rows]
    counts = {v: verdicts.count(v) for v in ("solved", "unclaimed", "local", "failed", "WRONG")}
    return {
        "problems": len(rows),
        **counts,
        "called infeasible": sum(row["result"] == "locally_infeasible" for row in rows),
        "median steps": statistics.median(row["steps"] for row in rows),
    }
