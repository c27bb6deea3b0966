"""IPOPT on G = L L', and a convex-concave loop on Clarabel, for H-infinity output feedback.

Each takes a plant and a strictly feasible (K, P, gamma), and returns the time to reach a target and
the gain that it reached. Building their models is not counted, as compiling ours is not.
"""

import importlib
import time
from typing import Any

import numpy as np
import scipy.sparse as sparse

from . import conic_peers, harness, judge
from .data import bounded_real

Start = tuple[np.ndarray, np.ndarray, float]
Reached = tuple[float, np.ndarray]


def ipopt(plant: judge.Plant, start: Start, target: float, time_limit: float) -> Reached:
    """A watched run finds the first iterate to meet `target`. An unwatched one is timed."""
    ca: Any = importlib.import_module("casadi")

    K0, P0, gamma0 = start
    factors = [np.linalg.cholesky(m) for m in (P0, bounded_real(plant, *start))]
    K, gamma = ca.SX.sym("K", *K0.shape), ca.SX.sym("gamma")
    R, L = (ca.SX.sym("L", ca.Sparsity.lower(len(factor))) for factor in factors)
    (A, B, C, D), P = judge.close_loop(tuple(map(ca.DM, plant)), K), R @ R.T
    inputs, outputs = gamma * np.eye(B.shape[1]), gamma * np.eye(C.shape[0])
    matrix = ca.blockcat([[A.T @ P + P @ A, P @ B, C.T], [B.T @ P, -inputs, D.T], [C, D, -outputs]])
    x = ca.vertcat(ca.vec(K), gamma, *R.nonzeros(), *L.nonzeros())
    g = ca.vertcat(*ca.tril(matrix + L @ L.T).nonzeros())
    x0 = np.concatenate([K0.ravel("F"), [gamma0], *(f.T[np.triu_indices(len(f))] for f in factors)])
    # Without these bounds IPOPT wanders among the factors' signs, and solves far fewer plants.
    diagonals = (np.eye(len(f))[np.triu_indices(len(f))] for f in factors)
    signed = np.concatenate([np.zeros(K0.size), [1], *diagonals])
    problem = {"x0": x0, "lbx": np.where(signed, 0, -np.inf), "lbg": 0, "ubg": 0}
    gain_of = lambda x: np.array(x).ravel()[: K0.size].reshape(K0.shape, order="F")
    gains: list[np.ndarray] = []
    clock = {"since": 0.0, "spent": 0.0}

    class Watch(ca.Callback):
        def __init__(self) -> None:
            super().__init__()
            self.construct("watch", {})

        def get_n_in(self) -> int:
            return ca.nlpsol_n_out()

        def get_sparsity_in(self, index: int) -> Any:
            sizes = {"x": x.numel(), "lam_x": x.numel(), "g": g.numel(), "lam_g": g.numel(), "f": 1}
            size = sizes.get(ca.nlpsol_out(index))
            return ca.Sparsity.dense(size) if size else ca.Sparsity(0, 0)

        def eval(self, arguments: list[Any]) -> list[int]:
            clock["spent"] += time.perf_counter() - clock["since"]
            gains.append(gain_of(arguments[0]))
            done = judge.hinf_at_most(plant, gains[-1], target) or clock["spent"] > time_limit
            clock["since"] = time.perf_counter()
            return [int(done)]

    def solver(steps: int, **more: Any) -> Any:
        options = {"tol": conic_peers.TOL, "print_level": 0, "sb": "yes", "max_iter": steps}
        settings = {"ipopt": options, "print_time": False, **more}
        return ca.nlpsol("hinf", "ipopt", {"x": x, "f": gamma, "g": g}, settings)

    watch = Watch()
    watched = solver(100_000, iteration_callback=watch)
    clock["since"] = time.perf_counter()
    watched(**problem)
    if not judge.hinf_at_most(plant, gains[-1], target):
        return clock["spent"], gains[-1]
    unwatched = solver(watched.stats()["iter_count"])
    found, seconds = harness.timed(lambda: gain_of(unwatched(**problem)["x"]))
    return seconds, found


def convex_concave(plant: judge.Plant, start: Start, target: float, time_limit: float) -> Reached:
    """Bound the bilinear remainder X'Y + Y'X by X'X + Y'Y, and solve that SDP again and again."""
    A, B1, B, C1, C, _, _, D21 = plant
    K, P, gamma = start
    n, (u, y), upper = len(A), K.shape, np.triu_indices(len(A))
    size = K.size + len(upper[0]) + 1

    def split(v: np.ndarray) -> Start:
        dP = np.zeros((n, n))
        dP[upper] = v[K.size : -1]
        return v[: K.size].reshape(u, y), dP + np.triu(dP, 1).T, v[-1]

    def blocks(v: np.ndarray) -> np.ndarray:
        dK, dP, dgamma = split(v)
        X = np.hstack([B.T @ dP, np.zeros((u, B1.shape[1] + len(C1)))])
        Y = np.hstack([dK @ C, dK @ D21, np.zeros((u, len(C1)))])
        linear = bounded_real(plant, K + dK, P + dP, gamma + dgamma) + X.T @ Y + Y.T @ X
        both = np.vstack([X, Y])
        bordered = np.block([[linear, both.T], [both, np.eye(2 * u)]])
        return np.concatenate([bordered.ravel(), (P + dP).ravel()])

    total = 0.0
    orders = [n + B1.shape[1] + len(C1) + 2 * u, n]
    while total < time_limit and not judge.hinf_at_most(plant, K, target):
        constant = blocks(np.zeros(size))
        slopes = np.transpose([constant - blocks(e) for e in np.eye(size)])
        slopes[np.abs(slopes) < 1e-13 * np.abs(constant).max()] = 0
        conic = conic_peers.Conic(
            sparse.csc_matrix((size, size)), np.eye(size)[-1], slopes, constant, 0, 0, orders
        )
        step, spent = harness.timed(conic_peers.clarabel(conic, time_limit))
        dK, dP, dgamma = split(step)
        if not dgamma < -1e-8 * gamma:
            break
        K, P, gamma = K + dK, P + dP, gamma + dgamma
        total += spent
    return total, K
