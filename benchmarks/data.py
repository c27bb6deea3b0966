"""The reference data folder, and problems made from it. See docs/benchmarks.md for its layout."""

import csv
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import nsdp_jax as nsdp
from nsdp_jax.problems import Instance

from . import judge

# The least H-infinity norms seen, by short searches.
LARGE_PLANTS = {"HE6": 192.35, "JE3": 5.096, "AC14": 101.71, "EB5": 2.0564, "CSE2": 0.02}
LARGE_PLANTS |= {"BDT2": 0.8163, "CDP": 30.01, "CM4": 0.8165}
# PENLAB 1.04's local optima (Fiala, Kocvara and Stingl).
TRUSS_VOLUMES = {"tim": 12086.520, "t3x3": 8.1776804}


def plant(folder: Path, name: str) -> judge.Plant:
    matrices = json.loads((folder / "compleib" / f"{name}.json").read_text())
    keys = "A", "B1", "B", "C1", "C", "D11", "D12", "D21"
    return tuple(np.array(matrices[key], float) for key in keys)


def best_known(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "compleib-best-known.json").read_text())


def truss(folder: Path, name: str) -> dict[str, Any]:
    return json.loads((folder / "trusses.json").read_text())[name]


def sdplib_optima(folder: Path, group: str) -> dict[str, str]:
    """Published optima as printed, since their digits say how exact they are."""
    with open(folder / "sdplib-optima.csv", newline="") as file:
        return {row["name"]: row["optimum"] for row in csv.DictReader(file) if row["set"] == group}


def matches_optimum(value: float, printed: str) -> bool:
    """Within 1e-5 relative, or one unit of the last printed digit."""
    digits, exponent = printed.split("e")
    last_digit = 10.0 ** (int(exponent) - len(digits.split(".")[1]))
    return abs(value - float(printed)) <= max(1e-5 * abs(float(printed)), last_digit)


class LinearSdp(NamedTuple):
    """An SDPLIB file, read apart from `read_sdpa`. Each block is a sparse map of (-1, x)."""

    c: np.ndarray
    orders: list[int]
    blocks: list[scipy.sparse.csr_array]

    def violation(self, x: np.ndarray) -> float:
        values = (block @ np.append(-1, x) for block in self.blocks)
        return max(
            judge.relative_violation(v.reshape((d, d) if d > 0 else (-d, 1, 1)))
            for v, d in zip(values, self.orders, strict=True)
        )

    def is_solved_by(self, x: np.ndarray, printed: str) -> bool:
        return matches_optimum(self.c @ x, printed) and self.violation(x) <= 1e-6


def sdplib_path(folder: Path, name: str) -> Path:
    return folder / "sdplib" / f"{name}.dat-s"


def linear_sdp(path: Path) -> LinearSdp:
    text = re.sub(r'(?m)^["*].*$|[{}(),]', " ", path.read_text())
    numbers = np.array(text.split(), float)
    size, count = numbers[:2].astype(int)
    orders, c, entries = np.split(numbers[2:], [count, count + size])
    entries, blocks = entries.reshape(-1, 5), []
    for index, order in enumerate(orders.astype(int)):
        own = entries[entries[:, 1] == index + 1]
        own = np.vstack([own, own[own[:, 2] != own[:, 3]][:, [0, 1, 3, 2, 4]]])
        matrix, _, i, j = own[:, :4].astype(int).T
        rows, height = ((i - 1) * order + j - 1, order**2) if order > 0 else (i - 1, -order)
        blocks.append(scipy.sparse.csr_array((own[:, 4], (rows, matrix)), (height, size + 1)))
    return LinearSdp(c, orders.astype(int).tolist(), blocks)


def bounded_real(plant: Any, K: Any, P: Any, gamma: Any, xp: Any = np) -> Any:
    """The matrix that is PSD when P proves the closed loop's norm to be at most gamma."""
    A, B, C, D = judge.close_loop(plant, K)
    inputs, outputs = gamma * xp.eye(B.shape[1]), gamma * xp.eye(len(C))
    return -xp.block([[A.T @ P + P @ A, P @ B, C.T], [B.T @ P, -inputs, D.T], [C, D, -outputs]])


TEXTBOOK = nsdp.Problem(
    lambda x, _: x["gamma"],
    psd=lambda x, plant: (bounded_real(plant, x["K"], x["P"], x["gamma"], jnp), x["P"]),
)


def textbook(plant: judge.Plant, K: np.ndarray | None) -> Instance:
    """The bilinear form as a user would type it: from K = 0, P = I, or feasibly from a given K."""
    P, gamma = np.eye(len(plant[0])), 1.0
    if K is None:
        K = np.zeros((plant[2].shape[1], len(plant[4])))
    else:
        P = scipy.linalg.solve_continuous_lyapunov(judge.close_loop(plant, K)[0].T, -P)
        while np.linalg.eigvalsh(bounded_real(plant, K, P, gamma))[0] <= 0:
            gamma *= 2
    return Instance(TEXTBOOK, {"K": K, "P": nsdp.Symmetric(P), "gamma": gamma}, plant)


def disguised(plant: judge.Plant, seed: int) -> judge.Plant:
    """The same plant in other state coordinates and units, with the same best norm.

    States are mixed and scaled by up to 100 either way; so are the units of u and y.
    """
    A, B1, B, C1, C, D11, D12, D21 = plant
    rng = np.random.default_rng(seed)
    units = lambda count: np.power(10.0, rng.uniform(-2, 2, (count,)))
    T = units(len(A))[:, None] * np.linalg.qr(rng.normal(size=A.shape))[0]
    inverse, u, y = np.linalg.inv(T), units(B.shape[1]), units(len(C))[:, None]
    return T @ A @ inverse, T @ B1, T @ B * u, C1 @ inverse, y * C @ inverse, D11, D12 * u, y * D21


def almost_correlation(order: int, seed: int = 0, batch: tuple[int, ...] = ()) -> np.ndarray:
    """Symmetric matrices with a unit diagonal and other entries uniform in [-1, 1]."""
    upper = np.triu(np.random.default_rng(seed).uniform(-1, 1, (*batch, order, order)), 1)
    return upper + upper.swapaxes(-1, -2) + np.eye(order)
