"""Tables of time and peak memory on large problems. Each row runs in a process of its own."""

import shutil
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import nsdp_jax as nsdp

from . import data, harness, judge, reliability, sparse_problems, speed
from .harness import Row, Settings

_TIME_LIMIT = 1800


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
        row = _row(settings, name, reliability.sdplib_row, settings, name, optima[name])
        if shutil.which("csdp"):
            row["CSDP seconds"] = speed.csdp_seconds(settings, name, optima[name])
        yield row


def _sparse_row(name: str, size: int) -> Row:
    case = sparse_problems.CASES[name][0](size)
    sol, row = harness.solve(case.instance)
    x, seconds = harness.timed(case.peer())
    (ours, violation), (theirs, peer_violation) = case.judge(np.asarray(sol.x)), case.judge(x)
    right = bool(sol.success) and violation < 1e-6 and ours <= theirs + 1e-5 * abs(theirs)
    peer_right = peer_violation < 1e-6 and theirs <= ours + 1e-5 * abs(ours)
    peer = {"peer": case.peer_name, "peer right": peer_right, "peer seconds": seconds}
    return {"name": name, "unknowns": len(x), "right": right, **row, **peer}


def sparse(settings: Settings) -> Iterator[Row]:
    for name in settings.chosen(sparse_problems.CASES):
        for size in sparse_problems.CASES[name][1:]:
            yield _row(settings, name, _sparse_row, name, size)


_LARGEST_EIGENVALUE = nsdp.Problem(lambda t, _: t, lambda t, A: t * jnp.eye(A.shape[-1]) - A)


def _growth_row(what: str, size: int) -> Row:
    if what == "unknowns":
        found = speed.correlation_row(round((2 * size) ** 0.5))
        seconds, first, right = found["seconds"], found["first"], found["error"] < 1e-5
    elif what == "blocks":
        blocks = data.almost_correlation(5, batch=(size,))
        sol, found = harness.solve((_LARGEST_EIGENVALUE, 0.0, blocks))
        seconds, first = found["seconds"], found["first"]
        right = abs(float(sol.x) - np.linalg.eigvalsh(blocks).max()) < 1e-6
    else:
        targets, start = data.almost_correlation(5, batch=(size,)), nsdp.Symmetric(np.eye(5))
        solve = lambda A: nsdp.solve_batch(speed.CORRELATION, start, A).x
        program, first = harness.compiled(solve, targets)
        X, seconds = harness.timed(lambda: program(targets))
        first += seconds
        right = max(map(judge.correlation_error, targets, np.asarray(X))) < 1e-5
    return {"what": what, "size": size, "right": right, "first": first, "seconds": seconds}


def growth(settings: Settings) -> Iterator[Row]:
    sizes = {"unknowns": 5_000, "blocks": 300, "batch": 100}
    for what in settings.chosen(sizes):
        for size in (sizes[what], 10 * sizes[what]):
            yield _row(settings, what, _growth_row, what, size)
