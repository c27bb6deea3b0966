"""Sparse applications of any size, each a plain `Problem` with a peer and a NumPy judge."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse

import nsdp_jax as nsdp

from . import conic_peers


class Case(NamedTuple):
    instance: tuple[nsdp.Problem, np.ndarray, Any]
    judge: Callable[[np.ndarray], tuple[float, float]]  # the objective and the violation
    peer_name: str
    peer: Callable[[], Callable[[], np.ndarray]]  # builds its model, and returns the solve


def truss(side: int, depth: int | None = None) -> Case:
    """The lightest cantilever whose compliance is at most 1, on a grid of side x depth nodes."""
    depth = depth or side
    nodes = np.argwhere(np.ones((side, depth)))
    near = np.abs(nodes[:, None] - nodes).max(-1) == 1
    bars = np.argwhere(np.triu(near) & (nodes[:, 0] > 0))
    span = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    # The wall's nodes get no rows, and row 0 is the compliance's.
    rows = (2 * bars[:, :, None] + [0, 1]).reshape(-1, 4) - 2 * depth + 1
    b = np.hstack([-span, span]) / np.sum(span**2, 1, keepdims=True) * (rows > 0)
    rows, order = np.maximum(rows, 0), 2 * depth * (side - 1) + 1
    places, values = (rows[:, :, None] * order + rows[:, None]), b[:, :, None] * b[:, None]
    constant = np.zeros((order, order))
    constant[0, 0], constant[0, -1], constant[-1, 0] = 1, 1 / side, 1 / side
    assemble = lambda x: jnp.zeros(order**2).at[places].add(x[:, None, None] * values)
    psd = lambda x, _: constant + assemble(x).reshape(order, order)
    problem = nsdp.Problem(lambda x, _: x.sum(), psd, ineq=lambda x, _: x)
    columns = np.repeat(np.arange(len(bars)), 16)
    F = sparse.csc_matrix((values.ravel(), (places.ravel(), columns)), (order**2, len(bars)))

    def judge(x: np.ndarray) -> tuple[float, float]:
        least = np.linalg.eigvalsh(constant + (F @ x).reshape(order, order))[0]
        return x.sum(), max(-least, -x.min(), 0)

    count = len(bars)
    A, right = -sparse.vstack([sparse.eye(count), F]), np.append(np.zeros(count), constant)
    conic = conic_peers.Conic(
        sparse.csc_matrix((count, count)), np.ones(count), A, right, 0, count, [order]
    )
    peer = lambda: conic_peers.clarabel(conic, 600)
    return Case((problem, np.ones(count), None), judge, "Clarabel", peer)


def _with_discs(model: Callable[[Any, Any], Any], start: np.ndarray, bounds: np.ndarray) -> Case:
    """`model(x, xp)` gives f, a list of equations, and points (a, b) to keep in the unit disc.

    We state each disc as a 2 x 2 matrix. IPOPT gets it as a scalar, and the bounds as bounds.
    """

    def discs(x: Any, _: None) -> Any:
        a, b = model(x, jnp)[2]
        return jnp.array([[1 + a, b], [b, 1 - a]]).transpose(2, 0, 1)

    low, high = (np.flatnonzero(np.isfinite(side)) for side in bounds)
    problem = nsdp.Problem(
        objective=lambda x, _: model(x, jnp)[0],
        psd=discs,
        eq=lambda x, _: model(x, jnp)[1],
        ineq=lambda x, _: (x[low] - bounds[0, low], bounds[1, high] - x[high]),
    )

    def judge(x: np.ndarray) -> tuple[float, float]:
        value, equations, points = model(x, np)
        excess = [*map(np.abs, equations), np.hypot(*points) - 1, bounds[0] - x, x - bounds[1]]
        return value, np.hstack(excess).max()

    def peer() -> Callable[[], np.ndarray]:
        ca: Any = importlib.import_module("casadi")
        x = ca.SX.sym("x", len(start))
        value, equations, (a, b) = model(x, ca)
        g = ca.vertcat(*equations, a**2 + b**2 - 1)
        options = {"tol": conic_peers.TOL, "print_level": 0, "sb": "yes"}
        settings = {"ipopt": options, "print_time": False}
        solver = ca.nlpsol("peer", "ipopt", {"x": x, "f": value, "g": g}, settings)
        floor = np.where(np.arange(g.numel()) < g.numel() - a.numel(), 0, -np.inf)
        limits = {"lbx": bounds[0], "ubx": bounds[1], "lbg": floor, "ubg": 0}
        return lambda: solver(x0=start, **limits)["x"].full().ravel()

    return Case((problem, start, None), judge, "IPOPT", peer)


def _parts(x: Any, count: int, size: int) -> list[Any]:
    return [x[k * size : (k + 1) * size] for k in range(count)]


def power_network(buses: int) -> Case:
    """AC optimal power flow on a ring with a generator at each bus, and rated lines."""
    rng, ahead, behind = np.random.default_rng(0), *(np.roll(range(buses), k) for k in (-1, 1))
    load, price = rng.uniform(0.2, 0.6, buses), rng.uniform(1, 3, buses)
    conductance, susceptance, rating = 2.0, 10.0, 0.3

    def model(x: Any, xp: Any) -> Any:
        v, angle, p, q = _parts(x, 4, buses)

        def flow(to: np.ndarray) -> tuple[Any, Any]:
            along = v**2 - v * v[to] * xp.cos(angle - angle[to])
            across = v * v[to] * xp.sin(angle - angle[to])
            return (
                conductance * along + susceptance * across,
                susceptance * along - conductance * across,
            )

        (p1, q1), (p2, q2) = flow(ahead), flow(behind)
        equations = [p - load - p1 - p2, q - load / 3 - q1 - q2, angle[:1]]
        return xp.dot(p + p**2 / 2, price), equations, (p1 / rating, q1 / rating)

    bounds = np.repeat([[0.95, -np.inf, 0, -0.5], [1.05, np.inf, 1, 0.5]], buses, 1)
    return _with_discs(model, np.repeat([1.0, 0, 0.5, 0], buses), bounds)


def long_horizon(steps: int) -> Case:
    """A cart with a bounded speed and turn follows a wavy path."""
    time, dt = np.arange(1, steps + 1) / 5, 0.2
    before, started = np.roll(range(steps), 1), np.arange(steps) > 0

    def model(x: Any, xp: Any) -> Any:
        east, north, heading, speed, turn = _parts(x, 5, steps)
        rates = speed * xp.cos(heading), speed * xp.sin(heading), turn
        pairs = zip((east, north, heading), rates, strict=True)
        equations = [state - state[before] * (1.0 * started) - dt * rate for state, rate in pairs]
        errors = east - 0.7 * time, north - np.sin(0.8 * time), turn / 3
        return sum(xp.dot(e, e) for e in errors), equations, (speed, turn)

    start = np.concatenate([0.7 * time, np.repeat([0.0, 0, 0.7, 0], steps)])
    return _with_discs(model, start, np.repeat([[-np.inf], [np.inf]], 5 * steps, 1))


def mesh(side: int) -> Case:
    """A loaded membrane with a nonlinear spring, under a ceiling, whose slope is at most 1."""
    h, index = 1 / (side + 1), np.pad(np.arange(side**2).reshape(side, side), 1, constant_values=-1)
    corners = [index[:-1, :-1].ravel(), index[1:, :-1].ravel(), index[:-1, 1:].ravel()]
    across, along = np.meshgrid(*[h * np.arange(1, side + 1)] * 2)
    load = (12 * (1 + np.sin(5 * across) * along)).ravel()

    def model(x: Any, xp: Any) -> Any:
        here, east, north = (x[np.maximum(i, 0)] * (1.0 * (i >= 0)) for i in corners)
        a, b = (east - here) / h, (north - here) / h
        return h * h * ((xp.dot(a, a) + xp.dot(b, b)) / 2 + xp.dot(x, 20 * x**3 - load)), [], (a, b)

    return _with_discs(model, np.zeros(side**2), np.repeat([[-np.inf], [0.3]], side**2, 1))


def heated_plate(side: int) -> Case:
    """Bounded heating steers a radiating plate to a pattern, and the heating's slope is limited."""
    h, index = 1 / (side + 1), np.pad(np.arange(side**2).reshape(side, side), 1, constant_values=-1)
    around = [
        a.ravel() for a in (index[2:, 1:-1], index[1:-1, 2:], index[:-2, 1:-1], index[1:-1, :-2])
    ]
    across, along = np.meshgrid(*[h * np.arange(1, side + 1)] * 2)
    wanted = (np.sin(np.pi * across) * np.sin(2 * np.pi * along) ** 2).ravel()

    def model(x: Any, xp: Any) -> Any:
        heat, source = _parts(x, 2, side**2)
        beside = lambda field, i: field[np.maximum(i, 0)] * (1.0 * (i >= 0))
        balance = sum(beside(heat, i) for i in around) - 4 * heat + h * h * (source - heat**3)
        slopes = tuple((beside(source, i) - source) / (400 * h) for i in around[:2])
        return (
            h * h * (xp.dot(heat - wanted, heat - wanted) + 1e-4 * xp.dot(source, source)),
            [balance],
            slopes,
        )

    bounds = np.repeat([[-np.inf, -20], [0.6, 30]], side**2, 1)
    return _with_discs(model, np.zeros(2 * side**2), bounds)


def glider(steps: int) -> Case:
    """A point with quadratic drag and bounded thrust tracks a circle, above a floor."""
    dt, before, started = 0.1, np.roll(range(steps), 1), 1.0 * (np.arange(steps) > 0)
    angle = 0.09 * np.arange(steps)

    def model(x: Any, xp: Any) -> Any:
        east, up, u, w, a, b = _parts(x, 6, steps)
        drag = 0.2 * xp.sqrt(u**2 + w**2 + 0.01)
        pairs = zip((east, up, u, w), (u, w, a - drag * u, b - drag * w - 0.3), strict=True)
        equations = [state - state[before] * started - dt * rate for state, rate in pairs]
        errors = east - np.cos(angle), up - np.sin(angle), a / 10, b / 10
        return dt * sum(xp.dot(e, e) for e in errors), equations, (a, b)

    bounds = np.repeat([[-np.inf, -0.7, *[-np.inf] * 4], [np.inf] * 6], steps, 1)
    return _with_discs(model, np.zeros(6 * steps), bounds)


def convoy(count: int) -> Case:
    """Vehicles are drawn to random places, within range of the next, and share one budget."""
    places = np.cumsum(np.random.default_rng(1).normal(size=(2, count)), 1) / 2

    def model(x: Any, xp: Any) -> Any:
        east, north, power = _parts(x, 3, count)
        cost = sum(xp.dot(e, e) for e in (east - places[0], north - places[1], power - 1))
        links = tuple((z[1:] - z[:-1]) / power[1:] for z in (east, north))
        return cost, [xp.dot(power, np.ones(count)) - 0.6 * count], links

    bounds = np.repeat([[-np.inf, -np.inf, 0.1], [np.inf, np.inf, 2]], count, 1)
    return _with_discs(model, np.append(places, np.ones(count)), bounds)


def irrigation(count: int) -> Case:
    """Fields on a tree of leaky channels share one source, and each pump's duty is limited."""
    rng, parent = np.random.default_rng(2), np.maximum(np.arange(count) - 1, 0) // 3
    worth, lift = rng.uniform(0.5, 2, count), rng.uniform(0.2, 0.8, count)
    children = [np.minimum(3 * np.arange(count) + k, count - 1) for k in (1, 2, 3)]
    exists = [1.0 * (3 * np.arange(count) + k < count) for k in (1, 2, 3)]

    def model(x: Any, xp: Any) -> Any:
        flow, use, head = _parts(x, 3, count)
        passed = sum(flow[child] * on for child, on in zip(children, exists, strict=True))
        balance = flow * (1 - head / 50) - use - passed
        cost = xp.dot(head - head[parent], head - head[parent]) - xp.dot(xp.log(use * head), worth)
        return cost, [balance, flow[:1] - count / 2], (use * lift, head / 2)

    bounds = np.repeat([[0, 0.01, 0.1], [np.inf] * 3], count, 1)
    return _with_discs(model, np.ones(3 * count), bounds)


def covariance_steering(stages: int, noise: Any = 0.1) -> tuple[nsdp.Problem, Any, Any]:
    """A gain at each stage holds a pendulum's covariance under a cap, as its mean follows a path.

    The covariance follows the linearised dynamics. `args` is the size of the noise.
    """
    dt, path = 0.2, 0.8 * np.sin(np.arange(stages) / 6)

    def following(x: Any, noise: Any) -> tuple[Any, Any]:
        (angle, rate), (k1, k2), one = x["mean"].T, x["K"].T, jnp.ones(stages)
        mean = jnp.stack([angle + dt * rate, rate + dt * (jnp.sin(angle) + x["u"])], 1)
        A = jnp.array([[one, dt * one], [dt * (jnp.cos(angle) + k1), 1 + dt * k2]]).transpose(
            2, 0, 1
        )
        return mean, A @ x["P"] @ A.mT + noise**2 * jnp.eye(2)

    def equations(x: Any, noise: Any) -> list[Any]:
        mean, P = following(x, noise)
        mean = x["mean"] - jnp.vstack([jnp.zeros(2), mean[:-1]])
        P = x["P"] - jnp.vstack([noise**2 * jnp.eye(2)[None], P[:-1]])
        return [mean, P[:, [0, 0, 1], [0, 1, 1]]]

    def cost(x: Any, _: Any) -> Any:
        effort = jnp.einsum("ti,tij,tj->", x["K"], x["P"], x["K"]) + x["u"] @ x["u"] / 10
        return (
            jnp.sum((x["mean"][:, 0] - path) ** 2) + effort + 1e-3 * jnp.sum(x["K"] ** 2)
        ) / stages

    problem = nsdp.Problem(cost, lambda x, _: [x["P"], 0.12 * jnp.eye(2) - x["P"]], equations)
    start = {"mean": np.zeros((stages, 2)), "u": np.zeros(stages), "K": np.full((stages, 2), -2.0)}
    return problem, start | {"P": nsdp.Symmetric(np.tile(0.06 * np.eye(2), (stages, 1, 1)))}, noise


# Each with two sizes, of which the second has about ten times the unknowns.
CASES: dict[str, tuple[Callable[[int], Case], int, int]] = {
    "power network": (power_network, 2_500, 25_000),
    "long horizon": (long_horizon, 2_000, 20_000),
    "mesh": (mesh, 100, 316),
}

OTHERS = {"convoy": (convoy, 3_300), "truss": (truss, 11)}

# Never to be tuned on. One that has guided a change moves to `OTHERS`.
HELD_OUT = {
    "heated plate": (heated_plate, 70),
    "glider": (glider, 1_700),
    "irrigation": (irrigation, 3_300),
}
