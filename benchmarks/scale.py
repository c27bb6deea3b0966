"""Tables of time and peak memory on large problems. Each row runs in a process of its own."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import nsdp_jax as nsdp
from nsdp_jax import problems

from . import data, harness, judge, reliability, speed
from .harness import Row, Settings

_TIME_LIMIT = 1800
# A step on a large plant takes up to a second, and every iterate is a stabilising gain.
_PLANT_STEPS = 100


def _row(settings: Settings, name: Any, function: Callable[..., Row], *args: Any) -> Row:
    return harness.isolated(settings, _TIME_LIMIT, function, *args) or {
        "name": name,
        "right": False,
    }


def large_correlation(settings: Settings) -> Iterator[Row]:
    yield _row(settings, 1000, speed.correlation_row, 1000)


def large_sdplib(settings: Settings) -> Iterator[Row]:
    optima = data.sdplib_optima(settings.folder, "large")
    for name in settings.chosen(optima):
        yield _row(settings, name, reliability.sdplib_row, settings, name, optima[name])


def _plant_row(settings: Settings, name: str) -> Row:
    plant = data.plant(settings.folder, name)
    instance = problems.hinf_output_feedback(*plant)
    sol, row = harness.solve(instance, _PLANT_STEPS)
    first, last = (judge.hinf_norm(plant, np.asarray(x["K"])) for x in (instance.x0, sol.x))
    norms = {"norm at the start": first, "norm": last, "right": last < np.inf}
    return {"name": name, "states": len(plant[0]), **norms, **row}


def large_plants(settings: Settings) -> Iterator[Row]:
    for name in settings.chosen(data.LARGE_PLANTS):
        yield _row(settings, name, _plant_row, settings, name)


_LARGEST_EIGENVALUE = nsdp.Problem(lambda t, _: t, lambda t, A: t * jnp.eye(A.shape[-1]) - A)


def _growth_row(what: str, size: int) -> Row:
    if what == "unknowns":
        found = speed.correlation_row(round((2 * size) ** 0.5))
        seconds, compile_time, right = found["seconds"], found["compile"], found["error"] < 1e-5
    elif what == "blocks":
        blocks = data.almost_correlation(5, batch=(size,))
        sol, found = harness.solve((_LARGEST_EIGENVALUE, 0.0, blocks))
        seconds, compile_time = found["seconds"], found["compile"]
        right = abs(float(sol.x) - np.linalg.eigvalsh(blocks).max()) < 1e-6
    else:
        targets, start = data.almost_correlation(5, batch=(size,)), nsdp.Symmetric(np.eye(5))
        solve = lambda A: nsdp.solve_batch(speed.CORRELATION, start, A).x
        program, compile_time = harness.compiled(solve, targets)
        X, seconds = harness.timed(lambda: program(targets))
        right = max(map(judge.correlation_error, targets, np.asarray(X))) < 1e-5
    return {"what": what, "size": size, "right": right, "seconds": seconds, "compile": compile_time}


def growth(settings: Settings) -> Iterator[Row]:
    sizes = {"unknowns": 5_000, "blocks": 300, "batch": 100}
    for what in settings.chosen(sizes):
        for size in (sizes[what], 10 * sizes[what]):
            yield _row(settings, what, _growth_row, what, size)
