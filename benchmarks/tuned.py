"""Tables for `tuning.tune`. Every time is that of a whole default call, compilation included."""

import importlib
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from nsdp_jax import problems, tuning

from . import data, designs, harness, judge, nonsmooth_peer, reliability
from .harness import Row, Settings
from .synthesis import loop_norm

# A norm is as good as a peer's if it is within this share of it.
_AS_GOOD = 1e-4


def _static(plant: judge.Plant, K: np.ndarray) -> tuple[tuning.Design, float]:
    A, B1, B, C1, C, D11, D12, D21 = plant
    system = A, np.hstack([B1, B]), np.vstack([C1, C]), np.block([[D11, D12], [D21, 0 * K.T]])
    jax.clear_caches()
    since = time.perf_counter()
    design = tuning.tune(system, tuning.static, K, nmeas=len(K.T), ncon=len(K), throw=False)
    return design, time.perf_counter() - since


def _row(plant: judge.Plant, stabilising: np.ndarray, least: float, settings: Settings) -> Row:
    """From K = 0; then beside BFGS, from one stabilising gain."""
    above = lambda K: 100 * (judge.hinf_norm(plant, K) / least - 1)
    (design, seconds), (beside, taken) = (_static(plant, K) for K in (0 * stabilising, stabilising))
    peer_seconds, K = nonsmooth_peer.bfgs(plant, stabilising, settings.time_limit)
    return {
        "states": len(plant[0]),
        "result": design.status,
        "% above": above(design.params),
        "largest gain": float(np.abs(design.params).max()),
        "seconds": seconds,
        "same start: % above": above(beside.params),
        "same start: seconds": taken,
        "BFGS % above": above(K),
        "BFGS seconds": peer_seconds,
    }


def small_plants(settings: Settings) -> Iterator[Row]:
    """Every fourth plant by name is held out of the tuner's own tuning."""
    held_out = sorted(data.best_known(settings.folder))[3::4]
    for name, plant, known in reliability.plants(settings, "hinf"):
        row = _row(plant, np.array(known["stabilising_K"]), known["hinf"]["value"], settings)
        yield {"name": name, "held out": name in held_out, **row}


def large_plants(settings: Settings) -> Iterator[Row]:
    for name in settings.chosen(data.LARGE_PLANTS):
        plant = data.plant(settings.folder, name)
        K = np.zeros((plant[2].shape[1], len(plant[4])))
        if np.linalg.eigvals(plant[0]).real.max() > -1e-9:
            K = _stabilising(plant)
        yield {"name": name, **_row(plant, K, data.LARGE_PLANTS[name], settings)}


def _stabilising(plant: judge.Plant) -> np.ndarray:
    """A builder leaves a gain untuned if it has a bound, however loose."""
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(problems.hinf_output_feedback(*plant, max_gain=1e30).x0["K"])


def summary(rows: list[Row], settings: Settings) -> Row:
    held = [row for row in rows if row.get("held out")]
    ratio = lambda row: (100 + row["same start: % above"]) / (100 + row["BFGS % above"])
    return {
        "plants": len(rows),
        "within 1%": sum(row["% above"] <= 1 for row in rows),
        "held out, and within 1%": f"{sum(row['% above'] <= 1 for row in held)} of {len(held)}",
        **{name: sum(row["result"] == name for row in rows) for name in reliability.RETURNED},
        "as good as BFGS": sum(ratio(row) <= 1 + _AS_GOOD for row in rows),
        **{f"{key}, in all": sum(row[key] for row in rows) for key in rows[0] if "seconds" in key},
    }


def _column_row() -> Row:
    row: Row = {}
    params: Any = {"kp": np.zeros(2), "ki": np.zeros(2)}
    control = importlib.import_module("control")
    for name, gain in (("first", 1.0), ("retuned", 1.2)):
        plant, since = designs.column(gain), time.perf_counter()
        design = tuning.tune(plant, tuning.pid, params, nmeas=2, ncon=2)
        row[f"{name} seconds"], params = time.perf_counter() - since, design.params
        row[f"{name} norm"] = loop_norm(control.ss(*plant), design.controller)
        row[f"{name} result"] = design.status
    return row


def column(settings: Settings) -> Iterator[Row]:
    yield harness.isolated(settings, 600, _column_row) or {"first result": "failed"}


def several_requirements(settings: Settings) -> Iterator[Row]:
    """The last ten seeds are held out."""
    for seed in settings.chosen(range(20)):
        asked, since = designs.seeded(seed), time.perf_counter()
        design, middle = asked.tuned(), time.perf_counter()
        peer, end = designs.slsqp(asked), time.perf_counter()
        ours, theirs = asked.measure(design.params), asked.measure(peer)
        feasible = theirs[1:].max() <= 1 + 1e-6
        yield {
            "seed": seed,
            "result": design.status,
            "feasible": ours[1:].max() <= 1,
            "SLSQP feasible": feasible,
            "objective over SLSQP's": f"{ours[0] / theirs[0]:.6f}",
            "right": not feasible
            or (ours[1:].max() <= 1 and ours[0] <= (1 + _AS_GOOD) * theirs[0]),
            "seconds": middle - since,
            "SLSQP seconds": end - middle,
        }
