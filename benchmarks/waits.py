"""Tables of what a user waits for, compilation included, against an earlier release."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import harness
from .harness import Row, Settings

_SCRIPT = Path(__file__).with_name("waits_script.py")
_REPEATED, _CALLS = ("decay_rate", "beamforming", "stable_identification", "tomography"), 300


def _both(settings: Settings, *arguments: Any) -> tuple[Row, Row]:
    """Ours, and the release's."""
    if settings.release is None or not (settings.release / "nsdp_jax").is_dir():
        raise SystemExit(
            "This table needs a checkout of an earlier release: pass --release FOLDER."
        )

    def run(root: Path) -> Row:
        command = [sys.executable, str(_SCRIPT), *map(str, arguments)]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(root)})
        return json.loads(printed)

    return run(_SCRIPT.parents[1]), run(settings.release)


def first_answer(settings: Settings) -> Iterator[Row]:
    folder = settings.folder.parent / "applications"
    for name in settings.chosen(json.loads((folder / "references.json").read_text())):
        ours, theirs = _both(settings, "application", folder, name, 2)
        yield {
            "name": name,
            "right": ours["right"] and theirs["right"],
            "first": ours["first"],
            "repeat": ours["last"],
            "release first": theirs["first"],
            "release repeat": theirs["last"],
            "times as fast": theirs["first"] / ours["first"],
        }


def first_answer_summary(rows: list[Row], settings: Settings) -> Row:
    ratios = [row["times as fast"] for row in rows]
    means = {key: harness.geometric_mean(row[key] for row in rows) for key in list(rows[0])[2:]}
    return means | {"least": min(ratios), "most": max(ratios)}


def compiling(settings: Settings) -> Iterator[Row]:
    """Many plain calls of one problem, and a large problem under `jit`."""
    folder = settings.folder.parent / "applications"
    cases = {name: ("application", folder, name, _CALLS) for name in _REPEATED}
    for name in settings.chosen([*cases, "correlation"]):
        ours, theirs = _both(settings, *cases.get(name, ("correlation", 60)))
        times = {"seconds": ours["all"], "release seconds": theirs["all"]}
        right = ours["right"] and theirs["right"]
        yield {"name": name, "right": right, **times, "times as long": ours["all"] / theirs["all"]}


def layers(settings: Settings) -> Iterator[Row]:
    """Many calls of a small problem: plain, its gradient under `jit`, and that of a batch of 64.

    Each figure is the least of three processes, which alternate with the release's.
    """
    calls = {"plain": 400, "gradient": 3000, "batch": 200}
    for name in settings.chosen(calls):
        runs = [_both(settings, "layer", name, calls[name]) for _ in range(3)]
        least = lambda rows: {key: min(row[key] for row in rows) for key in rows[0]}
        ours, theirs = map(least, zip(*runs, strict=True))
        right = ours.pop("right") & theirs.pop("right")
        yield {
            "name": name,
            "right": right,
            **ours,
            **{f"release {k}": v for k, v in theirs.items()},
        }
