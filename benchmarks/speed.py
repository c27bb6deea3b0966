"""Tables of time, as ratios to peers in the same run. Every answer is checked first."""

import functools
import shutil
import subprocess
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nsdp_jax as nsdp
from nsdp_jax import problems

from . import conic_peers, data, harness, judge, reliability
from .harness import Row, Settings

# The shift in the geometric mean of SDPLIB times, in seconds.
_SHIFT = 1.0
_FIRST_CALLS = 3

CORRELATION = nsdp.Problem(
    lambda X, A: jnp.sum((X - A) ** 2) / 2, psd=lambda X, _: X, eq=lambda X, _: jnp.diag(X) - 1
)


def correlation_row(order: int, weights: np.ndarray | None = None) -> Row:
    target = data.almost_correlation(order)
    sol, row = harness.solve(problems.nearest_correlation(target, weights=weights))
    error = judge.correlation_error(target, np.asarray(sol.x["X"]), weights)
    return {
        "order": order,
        "error": error,
        **row,
        "time in eighs": row["seconds"] / harness.eigh_seconds(order),
    }


def _against_scs(order: int, weights: np.ndarray | None = None) -> Row:
    row, target = correlation_row(order, weights), data.almost_correlation(order)
    x, seconds = harness.timed(conic_peers.scs(conic_peers.from_correlation(target, weights), 600))
    X = (conic_peers.correlation_map(order) @ x).reshape(target.shape)
    error = judge.correlation_error(target, X, weights)
    ratio = seconds / row["seconds"] if max(error, row["error"]) < 1e-5 else None
    return {**row, "SCS error": error, "SCS seconds": seconds, "times as fast": ratio}


def correlation(settings: Settings) -> Iterator[Row]:
    return map(_against_scs, settings.chosen([120, 240, 500]))


def weighted_correlation(settings: Settings) -> Iterator[Row]:
    """A weight on each entry, log-uniform over some decades, so that it is no projection."""
    for order in settings.chosen([120, 240]):
        for decades in (0.5, 2):
            weights = 10 ** (decades / 2 * data.almost_correlation(order, 1))
            yield {"decades": decades, **_against_scs(order, weights)}


def _value_and_gradient(
    nearest: Any, targets: jax.Array, probe: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, float]:
    def loss(targets: jax.Array) -> tuple[jax.Array, jax.Array]:
        X = nearest(targets)
        return jnp.sum(X * probe), X

    program, compiling = harness.compiled(jax.grad(loss, has_aux=True), targets)
    since = time.perf_counter()
    gradient, X = jax.block_until_ready(program(targets))  # this call may compile the solver
    first, seconds = time.perf_counter() - since, harness.timed(lambda: program(targets))[1]
    return np.asarray(X), np.asarray(gradient + gradient.mT) / 2, compiling + first, seconds


def batch(settings: Settings) -> Iterator[Row]:
    count = 256
    for order in settings.chosen([5, 10, 20]):
        targets = data.almost_correlation(order, batch=(count,))
        probe = data.almost_correlation(order, 1)
        start = nsdp.Symmetric(np.eye(order))
        ours = lambda A, start=start: nsdp.solve_batch(CORRELATION, start, A).x
        row: Row = {"order": order}
        for name, nearest in (
            ("", ours),
            ("Moreau ", conic_peers.moreau_correlations(order, count, settings.device)),
        ):
            X, gradient, row[name + "first"], seconds = _value_and_gradient(
                nearest, jnp.asarray(targets), probe
            )
            row[name + "error"] = max(map(judge.correlation_error, targets, X))
            errors = map(judge.correlation_gradient_error, targets[:8], gradient, [probe] * 8)
            row[name + "gradient error"] = float(np.max(list(errors)))
            row[name + "ms each"] = 1000 * seconds / count
        stats = nsdp.solve_batch(CORRELATION, start, targets).stats
        row["mean eighs"] = float(stats.eigendecompositions.mean())
        row["time in eighs"] = row["ms each"] / 1000 / harness.eigh_seconds(order)
        yield {**row, "times as fast": row["Moreau ms each"] / row["ms each"]}


def _peer_on_sdplib(settings: Settings, peer: Any, name: str, printed: str) -> Row:
    sdp = data.linear_sdp(data.sdplib_path(settings.folder, name))
    x, seconds = harness.timed(peer(conic_peers.from_sdp(sdp), settings.time_limit))
    return {"seconds": seconds, "right": sdp.is_solved_by(x, printed)}


def csdp_seconds(settings: Settings, name: str, printed: str) -> float | None:
    path = data.sdplib_path(settings.folder, name)
    try:
        seconds, x = conic_peers.csdp(path, settings.time_limit)
    except subprocess.TimeoutExpired:
        return None
    return seconds if data.linear_sdp(path).is_solved_by(x, printed) else None


def sdplib(settings: Settings) -> Iterator[Row]:
    """Clarabel gets the better of its two decomposition settings, file by file."""
    optima = data.sdplib_optima(settings.folder, "core")
    clarabels = [functools.partial(conic_peers.clarabel, decompose=on) for on in (True, False)]
    peers: dict[str, list[Any]] = {"Clarabel": clarabels, "SCS": [conic_peers.scs]}
    for name in settings.chosen(optima):
        row = reliability.sdplib_row(settings, name, optima[name])
        if shutil.which("csdp"):
            row["CSDP seconds"] = csdp_seconds(settings, name, optima[name])
        for title, variants in peers.items():
            best = None
            for peer in variants:
                # A peer checks the time only between iterations, so it runs in a child process.
                limit = (best or settings.time_limit) + 2
                task = (settings, peer, name, optima[name])
                found = harness.isolated(settings, limit, _peer_on_sdplib, *task)
                if found and found["right"]:
                    best = min(found["seconds"], best or np.inf)
            row[f"{title} seconds"] = best
        yield row


def times(rows: list[Row], limit: float = np.inf) -> dict[str, list[float]]:
    """Each solver's seconds on each row, with `limit` for a failure."""
    found = {"nsdp_jax": [row["seconds"] if row.get("right", True) else None for row in rows]}
    for key in rows[0]:
        if key.endswith(" seconds"):
            found[key.removesuffix(" seconds")] = [row[key] for row in rows]
    return {name: [limit if t is None else min(t, limit) for t in ts] for name, ts in found.items()}


def sdplib_summary(rows: list[Row], settings: Settings) -> Row:
    summary: Row = {"time limit": settings.time_limit, "shift": _SHIFT}
    for name, seconds in times(rows, settings.time_limit).items():
        summary[f"{name} solved in time"] = sum(t < settings.time_limit for t in seconds)
        summary[f"{name} shifted geometric mean"] = harness.geometric_mean(seconds, _SHIFT)
    found = times(rows)
    ours = found.pop("nsdp_jax")
    for name, theirs in found.items():
        ratios = [o / t for o, t in zip(ours, theirs, strict=True) if o + t < np.inf]
        summary[f"times as long as {name}, over {len(ratios)} files"] = harness.geometric_mean(
            ratios
        )
    return summary


def _first_call(solver: str, how: str) -> Row:
    weights, slopes = np.array([1.0, 1, 2, 1]), np.array([-5.0, -5, -21, 7])
    objective = lambda x, slopes: x @ (weights * x) + x @ slopes
    psd = lambda x, _: jnp.array([[2 * x[3], x[0]], [x[0], 2 * x[3]]])
    problem = nsdp.Problem(objective, psd, ineq=lambda x, _: 8 - x @ x)
    start, data = jax.block_until_ready((jnp.zeros(4), jnp.asarray(slopes)))
    solve = lambda data: nsdp.solve(problem, start, data).x
    if solver == "optimistix":
        import optimistix

        bfgs: Any = optimistix.BFGS(1e-7, 1e-7)
        solve = lambda data: optimistix.minimise(objective, bfgs, start, data).value
    with_slope = jax.grad(lambda data: (lambda x: (x @ x, x))(solve(data)), has_aux=True)
    since = time.perf_counter()
    options = nsdp.compiler_options() if "options" in how and solver != "optimistix" else None
    call = with_slope if "grad" in how else solve
    call = jax.jit(call, compiler_options=options) if "jit" in how else call
    *slope, x = map(np.asarray, jax.tree.leaves(call(data)))
    seconds = time.perf_counter() - since
    if solver == "optimistix":
        pairs = [(x, -slopes / weights / 2), *((s, -x / weights) for s in slope)]
        right = all(np.allclose(a, b, atol=1e-4) for a, b in pairs)
    else:  # x stays on the ball, and x1 = 2 x4 makes the matrix singular
        right = np.allclose([x @ x, x[0]], [8, 2 * x[3]], atol=1e-6) and np.allclose(
            slope, 0, atol=1e-6
        )
    return {"seconds": seconds, "right": bool(right)}


def first_call(settings: Settings) -> Iterator[Row]:
    """Each solver's least time over several fresh processes, taken in turn."""
    for how in settings.chosen(["plain", "grad", "jit", "jit of grad", "jit of grad with options"]):
        once = lambda solver, how=how: harness.isolated(settings, 600, _first_call, solver, how)
        runs = [(once("nsdp_jax"), once("optimistix")) for _ in range(_FIRST_CALLS)]
        ours, theirs = (min(r["seconds"] for r in rows if r) for rows in zip(*runs, strict=True))
        yield {
            "name": how,
            "right": all(row and row["right"] for pair in runs for row in pair),
            "seconds": ours,
            "optimistix seconds": theirs,
            "times as long": ours / theirs,
        }
