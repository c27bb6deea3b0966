"""One wait, measured in a fresh process with whichever `nsdp_jax` is first on the path.

It prints JSON, and imports nothing else of the benchmarks, so that it also runs an earlier release.
"""

import importlib
import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nsdp_jax as nsdp


def application(folder: str, name: str, calls: str) -> dict[str, Any]:
    sys.path.insert(0, folder)
    modules = [importlib.import_module(path.stem) for path in Path(folder).glob("families_*.py")]
    case = next(module.FAMILIES[name] for module in modules if name in module.FAMILIES)(0)
    best, seconds = json.loads(Path(folder, "references.json").read_text())[name]["0"], []
    for _ in range(int(calls)):
        since = time.perf_counter()
        sol = jax.block_until_ready(nsdp.solve(case.problem, case.x0, case.args, throw=False))
        seconds.append(time.perf_counter() - since)
    value, violation = case.judge(jax.tree.map(np.asarray, sol.x))
    right = violation <= case.max_violation and value - best <= case.tolerance * (1 + abs(best))
    return {"first": seconds[0], "last": seconds[-1], "all": sum(seconds), "right": bool(right)}


def correlation(order: str) -> dict[str, Any]:
    noise = np.triu(np.random.default_rng(0).uniform(-1, 1, (int(order),) * 2), 1)
    problem, x0, args = nsdp.problems.nearest_correlation(noise + noise.T + np.eye(int(order)))
    since = time.perf_counter()
    solve = jax.jit(lambda args: nsdp.solve(problem, x0, args).x["X"]).lower(args).compile()
    seconds, X = time.perf_counter() - since, np.asarray(solve(args))
    right = np.linalg.eigvalsh(X)[0] > -1e-7 and np.abs(X.diagonal() - 1).max() < 1e-7
    return {"all": seconds, "right": bool(right)}


def layer(kind: str, calls: str) -> dict[str, Any]:
    """The nearest point of the unit disc, or of the matrices with a spectral norm of at most 1."""
    data = 2 * np.random.default_rng(0).normal(size=(64, 2) if kind == "batch" else (3, 2))
    disc = lambda x, _: jnp.array([[1 + x[0], x[1]], [x[1], 1 - x[0]]])
    psd = disc if kind == "batch" else lambda x, _: jnp.eye(3) - x @ x.T
    problem = nsdp.Problem(lambda x, a: jnp.sum((x - a) ** 2), psd=psd)
    nearest = lambda a: nsdp.solve(problem, jnp.zeros(a.shape), a, throw=False).x

    def exact(a: Any) -> Any:
        U, values, V = jnp.linalg.svd(a[:, None] if kind == "batch" else a, full_matrices=False)
        return ((U * jnp.minimum(values, 1)[..., None, :]) @ V).reshape(a.shape)

    timed = lambda f: f if kind == "plain" else jax.jit(jax.grad(lambda a: f(a).sum()))
    function, seconds = timed(jax.vmap(nearest) if kind == "batch" else nearest), []
    for _ in range(int(calls)):
        since = time.perf_counter()
        found = jax.block_until_ready(function(jnp.asarray(data)))
        seconds.append(time.perf_counter() - since)
    early, late = np.median(seconds[1:9]), np.median(seconds[-100:])
    times = {"first": seconds[0], "early": early, "late": late, "worst later": max(seconds[1:])}
    right = np.allclose(found, timed(exact)(data), atol=1e-4)
    return times | {"all": sum(seconds), "right": bool(right)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    measure: Any = {f.__name__: f for f in (application, correlation, layer)}[sys.argv[1]]
    print(json.dumps(measure(*sys.argv[2:])))
