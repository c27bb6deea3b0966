"""Controllers of full order on random plants, against python-control's optimum."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from nsdp_jax import problems

from . import harness, judge
from .harness import Row, Settings

_PLANTS = 20


def random_plant(seed: int, states: int, singular: bool = False) -> Any:
    """Three disturbances, three errors, a control and a measurement. Most are unstable.

    A singular plant has neither a weight on the control nor noise on the measurement.
    """
    rng, D = np.random.default_rng(seed), np.zeros((4, 4))
    A, B, C = (rng.normal(size=shape) for shape in ((states, states), (states, 4), (4, states)))
    D[2, 3] = D[3, 2] = 0 if singular else 1
    return importlib.import_module("control").ss(A, B, C, D)


def loop_norm(plant: Any, controller: Any, norm: str = "hinf") -> float:
    """That of the loop which python-control closes."""
    control = importlib.import_module("control")
    loop = plant.lft(control.ss(*controller, plant.dt))
    return judge.system_norm(loop.A, loop.B, loop.C, loop.D, norm, loop.isdtime(strict=True))


def _optimum(seed: int, states: int, norm: str, singular: bool) -> Row:
    control, plant = importlib.import_module("control"), random_plant(seed, states, singular)
    try:
        if norm == "hinf":
            return {"optimum": control.hinfsyn(plant, 1, 1)[2]}
        K = control.h2syn(plant, 1, 1)
    except (ArithmeticError, ValueError):
        return {}
    return {"optimum": loop_norm(plant, (K.A, K.B, K.C, K.D), norm)}


def full_order(settings: Settings) -> Iterator[Row]:
    builders = {"hinf": problems.hinf_output_feedback, "h2": problems.h2_output_feedback}
    for kind in settings.chosen(["hinf", "h2", "singular"]):
        norm, singular = ("hinf", True) if kind == "singular" else (kind, False)
        for seed in range(_PLANTS):
            states = 2 + 4 * seed // _PLANTS
            plant = random_plant(seed, states, singular)
            instance = builders[norm](plant, 1, 1, order=states)
            sol, row = harness.solve(instance)
            value = loop_norm(plant, problems.controller(instance, sol.x["K"]), norm)
            # `hinfsyn` can hang on a singular plant.
            task = _optimum, seed, states, norm, singular
            peer = harness.isolated(settings, settings.time_limit, *task) if singular else None
            best = (peer or {} if singular else _optimum(*task[1:])).get("optimum")
            found = {"norm": value, "% above python-control": best and 100 * (value / best - 1)}
            yield {"kind": kind, "seed": seed, "states": states, **found, **row}


def summary(rows: list[Row], settings: Settings) -> Row:
    counts: Row = {}
    for kind in dict.fromkeys(row["kind"] for row in rows):
        own = [row for row in rows if row["kind"] == kind]
        above = [
            r["% above python-control"] for r in own if r["% above python-control"] is not None
        ]
        returned = [r for r in own if r["result"] in ("successful", "acceptable")]
        counts[f"{kind}: returned a stable loop"] = sum(r["norm"] < np.inf for r in returned)
        counts[f"{kind}: python-control answered"] = len(above)
        counts[f"{kind}: within 1% of it"] = sum(a <= 1 for a in above)
    return counts
