"""Convex cone programs from several fields, each stated in JAX and in CVXPY.

CVXPY gives Clarabel its data, and evaluates our answer's objective and constraints.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import nsdp_jax as nsdp
from nsdp_jax import norm_at_most

from . import harness
from .conic_peers import TOL
from .harness import Row, Settings


class Case(NamedTuple):
    problem: nsdp.Problem
    start: dict[str, Any]
    # (the module cvxpy, a variable for each entry of `start`) -> the objective, and the
    # constraints.
    model: Callable[[Any, dict[str, Any]], tuple[Any, list[Any]]]


def _zeros(**shapes: Any) -> dict[str, Any]:
    return {name: np.zeros(shape) for name, shape in shapes.items()}


def portfolio(rng: Any, n: int = 1000, k: int = 50) -> Case:
    """The greatest return at a given risk, under a factor model."""
    F, d, mean = rng.normal(size=(k, n)) / 10, rng.uniform(0.05, 0.3, n), rng.uniform(0, 0.1, n)
    problem = nsdp.Problem(
        lambda v, _: -mean @ v["w"],
        eq=lambda v, _: v["w"].sum() - 1,
        ineq=lambda v, _: [v["w"], 0.05 - v["w"]],
        soc=lambda v, _: norm_at_most(jnp.concatenate([F @ v["w"], d * v["w"]]), 0.05),
    )

    def model(cp: Any, v: Any) -> Any:
        risk = cp.norm(cp.hstack([F @ v["w"], cp.multiply(d, v["w"])]))
        return -mean @ v["w"], [cp.sum(v["w"]) == 1, v["w"] >= 0, v["w"] <= 0.05, risk <= 0.05]

    return Case(problem, _zeros(w=n), model)


def robust_program(rng: Any, n: int = 100, m: int = 150, k: int = 10) -> Case:
    """A linear program whose rows lie in ellipsoids (Ben-Tal and Nemirovski, 1999)."""
    A, P, c = rng.normal(size=(m, n)), rng.normal(size=(m, k, n)) / 10, rng.normal(size=n)
    problem = nsdp.Problem(
        lambda v, _: c @ v["x"], soc=lambda v, _: norm_at_most(P @ v["x"], 1 - A @ v["x"])
    )
    rows = lambda cp, x: [cp.norm(P[i] @ x) <= 1 - A[i] @ x for i in range(m)]
    return Case(problem, _zeros(x=n), lambda cp, v: (c @ v["x"], rows(cp, v["x"])))


def group_lasso(rng: Any, m: int = 300, groups: int = 50, size: int = 8) -> Case:
    """The square-root form (Bunea, Lederer and She, 2014)."""
    A = rng.normal(size=(m, groups * size))
    b = A[:, : 5 * size].sum(1) + rng.normal(size=m)
    problem = nsdp.Problem(
        lambda v, _: v["r"] + 3 * v["t"].sum(),
        soc=lambda v, _: [
            norm_at_most(A @ v["x"].ravel() - b, v["r"]),
            norm_at_most(v["x"], v["t"]),
        ],
    )

    def model(cp: Any, v: Any) -> Any:
        fit = cp.SOC(v["r"], A @ cp.vec(v["x"], order="C") - b)
        return v["r"] + 3 * cp.sum(v["t"]), [fit, cp.SOC(v["t"], v["x"], axis=1)]

    return Case(problem, _zeros(x=(groups, size), t=groups, r=()), model)


def denoising(rng: Any, n: int = 64) -> Case:
    """An image of least total variation (Rudin, Osher and Fatemi, 1992)."""
    grid = np.linspace(-1, 1, n)
    image = (np.hypot(grid, grid[:, None]) < 0.6) + rng.normal(size=(n, n)) / 5
    slopes = lambda u: (u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1])
    problem = nsdp.Problem(
        lambda v, _: jnp.sum((v["u"] - image) ** 2) + v["t"].sum() / 2,
        soc=lambda v, _: norm_at_most(jnp.stack(slopes(v["u"]), -1), v["t"]),
    )

    def model(cp: Any, v: Any) -> Any:
        flat = lambda a: cp.vec(a, order="C")
        cone = cp.SOC(flat(v["t"]), cp.vstack(list(map(flat, slopes(v["u"])))))
        return cp.sum_squares(v["u"] - image) + cp.sum(v["t"]) / 2, [cone]

    return Case(problem, _zeros(u=(n, n), t=(n - 1, n - 1)), model)


def antenna(rng: Any, n: int = 60, m: int = 360) -> Case:
    """Complex weights of least sidelobe level (Lebret and Boyd, 1997)."""
    angles = np.linspace(0.15, 2 * np.pi - 0.15, m)
    places = rng.uniform(0, 5, (2, n))
    steer = lambda a: np.exp(2j * np.pi * np.stack([np.cos(a), np.sin(a)], -1) @ places)
    A, main = steer(angles), steer(0.0)
    problem = nsdp.Problem(
        lambda v, _: v["t"],
        eq=lambda v, _: main @ v["w"] - 1,
        soc=lambda v, _: [norm_at_most((A @ v["w"])[:, None], v["t"]), norm_at_most(v["w"], 1.0)],
    )
    rows = lambda cp, w, t: [main @ w == 1, cp.abs(A @ w) <= t, cp.norm(w) <= 1]
    return Case(
        problem,
        {"w": np.zeros(n, complex), "t": 0.0},
        lambda cp, v: (v["t"], rows(cp, v["w"], v["t"])),
    )


def landing(rng: Any, steps: int = 1000) -> Case:
    """A descent of least fuel, within a glide cone (Acikmese and Ploen, 2007)."""
    h, g, first = 40 / steps, np.array([0, 0, 3.7]), np.array([400, 200, 1000, -10, 20, -40.0])
    first = first * rng.uniform(0.9, 1.1, 6)

    def motion(x: Any, u: Any) -> list[Any]:
        p, v = x[:, :3], x[:, 3:]
        return [
            v[1:] - v[:-1] - h * (u - g[None]),
            p[1:] - p[:-1] - h * (v[1:] + v[:-1]) / 2,
            x[0] - first,
            x[-1],
        ]

    problem = nsdp.Problem(
        lambda v, _: h * v["t"].sum(),
        eq=lambda v, _: motion(v["x"], v["u"]),
        ineq=lambda v, _: 9 - v["t"],
        soc=lambda v, _: [
            norm_at_most(v["u"], v["t"]),
            norm_at_most(v["x"][:, :2], 1 + 2 * v["x"][:, 2]),
        ],
    )

    def model(cp: Any, v: Any) -> Any:
        x, u, t = v["x"], v["u"], v["t"]
        cones = [cp.SOC(t, u, axis=1), cp.SOC(1 + 2 * x[:, 2], x[:, :2], axis=1), t <= 9]
        return h * cp.sum(t), [row == 0 for row in motion(x, u)] + cones

    return Case(problem, _zeros(x=(steps + 1, 6), u=(steps, 3), t=steps), model)


def support_vectors(rng: Any, m: int = 600, n: int = 100) -> Case:
    """A soft-margin classifier (Cortes and Vapnik, 1995)."""
    X = rng.normal(size=(m, n))
    X = X * np.sign(X[:, :5].sum(1) + rng.normal(size=m))[:, None]
    problem = nsdp.Problem(
        lambda v, _: v["w"] @ v["w"] / 2 + v["e"].sum(),
        ineq=lambda v, _: [v["e"], X @ v["w"] - 1 + v["e"]],
    )
    cost = lambda cp, w, e: cp.sum_squares(w) / 2 + cp.sum(e)
    model = lambda cp, v: (cost(cp, v["w"], v["e"]), [v["e"] >= 0, X @ v["w"] >= 1 - v["e"]])
    return Case(problem, _zeros(w=n, e=m), model)


def experiment(rng: Any, m: int = 300, n: int = 20) -> Case:
    """An E-optimal design (Boyd and Vandenberghe, 2004, section 7.5)."""
    V = rng.normal(size=(m, n))
    problem = nsdp.Problem(
        lambda v, _: -v["t"],
        psd=lambda v, _: (V.T * v["w"]) @ V - v["t"] * np.eye(n),
        eq=lambda v, _: v["w"].sum() - 1,
        ineq=lambda v, _: v["w"],
    )
    rows = lambda cp, w, t: [V.T @ cp.diag(w) @ V >> t * np.eye(n), cp.sum(w) == 1, w >= 0]
    return Case(problem, _zeros(w=m, t=()), lambda cp, v: (-v["t"], rows(cp, v["w"], v["t"])))


def clustering(rng: Any, n: int = 50) -> Case:
    """The relaxation of a maximum cut, with the matrix as the variable."""
    W = np.triu(rng.random((n, n)) < 0.3, 1) * 1.0
    problem = nsdp.Problem(
        lambda v, _: jnp.sum(W * v["X"]),
        psd=lambda v, _: v["X"],
        eq=lambda v, _: jnp.diag(v["X"]) - 1,
    )
    model = lambda cp, v: (cp.sum(cp.multiply(W, v["X"])), [v["X"] >> 0, cp.diag(v["X"]) == 1])
    return Case(problem, {"X": nsdp.Symmetric(np.eye(n))}, model)


def facilities(rng: Any, n: int = 40, m: int = 100) -> Case:
    """Weber's problem with several facilities, which also supply each other in a ring."""
    towns, w = rng.uniform(0, 100, (m, 2)), rng.exponential(size=(n, m)) ** 3
    ring = np.roll(np.eye(n), 1, 0) - np.eye(n)
    problem = nsdp.Problem(
        lambda v, _: jnp.sum(w * v["t"]) + 30 * v["r"].sum(),
        soc=lambda v, _: [
            norm_at_most(v["x"][:, None] - towns, v["t"]),
            norm_at_most(ring @ v["x"], v["r"]),
        ],
    )

    def model(cp: Any, v: Any) -> Any:
        cones = [cp.SOC(v["t"][i], v["x"][i : i + 1] - towns, axis=1) for i in range(n)]
        cost = cp.sum(cp.multiply(w, v["t"])) + 30 * cp.sum(v["r"])
        return cost, [*cones, cp.SOC(v["r"], ring @ v["x"], axis=1)]

    return Case(problem, _zeros(x=(n, 2), t=(n, m), r=n), model)


def equaliser(rng: Any, n: int = 80, m: int = 600) -> Case:
    """An FIR filter whose product with a channel is nearest to a delay, at its worst frequency."""
    w = np.linspace(0, np.pi, m)
    channel = np.exp(-1j * np.outer(w, np.arange(12))) @ rng.normal(size=12)
    A, b = channel[:, None] * np.exp(-1j * np.outer(w, np.arange(n))), np.exp(-0.5j * n * w)
    problem = nsdp.Problem(
        lambda v, _: v["t"], soc=lambda v, _: norm_at_most((A @ v["h"] - b)[:, None], v["t"])
    )
    return Case(
        problem, _zeros(h=n, t=()), lambda cp, v: (v["t"], [cp.abs(A @ v["h"] - b) <= v["t"]])
    )


def transport(rng: Any, n: int = 120) -> Case:
    """Kantorovich's plan between two clouds of points."""
    cost = ((rng.normal(size=(n, 1, 2)) - rng.normal(size=(n, 2))) ** 2).sum(-1)
    a, b = rng.dirichlet(np.full(n, 5), 2)
    problem = nsdp.Problem(
        lambda v, _: jnp.sum(cost * v["P"]),
        eq=lambda v, _: [v["P"].sum(1) - a, v["P"].sum(0) - b],
        ineq=lambda v, _: v["P"],
    )
    rows = lambda cp, P: [cp.sum(P, 1) == a, cp.sum(P, 0) == b, P >= 0]
    return Case(
        problem,
        _zeros(P=(n, n)),
        lambda cp, v: (cp.sum(cp.multiply(cost, v["P"])), rows(cp, v["P"])),
    )


def switched_system(rng: Any, n: int = 15, modes: int = 6) -> Case:
    """A common Lyapunov matrix of least trace."""
    A = rng.normal(size=(modes, n, n)) / n**0.5 - 1.5 * np.eye(n)
    problem = nsdp.Problem(
        lambda v, _: jnp.trace(v["P"]),
        psd=lambda v, _: [v["P"], -A.mT @ v["P"] - v["P"] @ A - np.eye(n)],
    )
    rows = lambda P: [P >> 0, *(a.T @ P + P @ a << -np.eye(n) for a in A)]
    return Case(
        problem, {"P": nsdp.Symmetric(np.eye(n))}, lambda cp, v: (cp.trace(v["P"]), rows(v["P"]))
    )


TUNED = (
    portfolio,
    robust_program,
    group_lasso,
    denoising,
    antenna,
    landing,
    support_vectors,
    experiment,
    clustering,
)
HELD_OUT = facilities, equaliser, transport, switched_system


def _row(make: Callable[..., Case]) -> Row:
    import cvxpy as cp

    case = make(np.random.default_rng(0))
    sol, row = harness.solve((case.problem, case.start))
    symmetric = lambda name: isinstance(case.start[name], nsdp.Symmetric)
    variables = {
        name: cp.Variable(x.shape, symmetric=symmetric(name), complex=bool(np.iscomplexobj(x)))
        for name, x in sol.x.items()
    }
    objective, constraints = case.model(cp, variables)
    model: Any = cp.Problem(cp.Minimize(objective), constraints)
    options = {"tol_gap_abs": TOL, "tol_gap_rel": TOL, "tol_feas": TOL, "warm_start": False}
    # Clarabel's own time, with its setup. CVXPY's conversion is left out.
    seconds, best = harness.fastest(
        lambda: (model.solve("CLARABEL", **options), model.solver_stats.solve_time)[::-1]
    )
    for name, variable in variables.items():
        variable.value = np.asarray(sol.x[name])
    violation = max(float(np.max(constraint.violation())) for constraint in constraints)
    above = (objective.value - best) / max(abs(best), 1e-2)
    right = bool(sol.success) and violation < 1e-6 and above < 1e-5
    peer = {"peer steps": model.solver_stats.num_iters, "peer seconds": seconds}
    return {
        "name": make.__name__,
        "right": right,
        "above peer": float(above),
        "violation": violation,
        **row,
        **peer,
    }


def _table(cases: Any) -> Callable[[Settings], Iterator[Row]]:
    named = {make.__name__: make for make in cases}
    return lambda settings: (_row(named[name]) for name in settings.chosen(named))


tuned, held_out = _table(TUNED), _table(HELD_OUT)
