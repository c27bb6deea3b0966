"""Eight families with closed-form answers, on which no default is ever tuned.

Run them only to report their count. Whoever changes the method because of one of them must
replace it with a new family.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import nsdp_jax as nsdp

from .case import Case, Verdict


def _negativity(*matrices: np.ndarray) -> float:
    spectra = map(np.linalg.eigvalsh, matrices)
    return max(0.0, *(-w.min() / max(1.0, w.max()) for w in spectra))


def _rotation(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


BURG = nsdp.Problem(
    lambda R, _: -jnp.linalg.slogdet(R)[1],
    psd=lambda R, _: R,
    eq=lambda R, known: (jnp.diag(R) - known[0], jnp.diag(R, 1) - known[1]),
)


def spectral_estimation(seed: int) -> Case:
    """Burg's maximum-entropy extension of two known lags. A pole lies just outside the cone."""
    rng, n = np.random.default_rng(seed), 7
    variances, correlations = 10 ** rng.uniform(-1, 2, n), rng.uniform(-0.98, 0.98, n - 1)
    lag = correlations * np.sqrt(variances[1:] * variances[:-1])
    best = -np.log(variances).sum() - np.log(1 - correlations**2).sum()

    def judge(R: np.ndarray) -> Verdict:
        errors = np.r_[np.diag(R) - variances, np.diag(R, 1) - lag] / variances.max()
        return -np.linalg.slogdet(R)[1], max(_negativity(R), np.abs(errors).max())

    return Case(BURG, nsdp.Symmetric(np.eye(n)), (variances, lag), judge, best, convex=True)


SCALED_NORM = nsdp.Problem(
    lambda x, _: x["gain"],
    psd=lambda x, M: x["gain"] * jnp.diag(x["d"]) - M.T @ (x["d"][:, None] * M),
    ineq=lambda x, _: x["d"] - 1,
)


def epidemic_threshold(seed: int) -> Case:
    """The least diagonally scaled norm of contacts is their Perron root. The scale is free."""
    rng, n = np.random.default_rng(seed), 6
    M = rng.uniform(size=(n, n)) ** 3 * 10 ** rng.uniform(-1, 1, n)

    def judge(x: Any) -> Verdict:
        root = np.sqrt(np.abs(x["d"]))
        gain = np.linalg.norm(root[:, None] * M / root, 2) ** 2
        return gain, max(0.0, 1 - x["d"].min(), 1 - x["gain"] / gain)

    best = np.abs(np.linalg.eigvals(M)).max() ** 2
    return Case(SCALED_NORM, {"d": np.ones(n), "gain": 1.0}, M, judge, best, convex=True)


def _ranges(Z: Any, args: Any) -> tuple[Any, Any]:
    links, squares = args
    return Z[:2, :2] - np.eye(2), ((links @ Z) * links).sum(1) - squares


SENSORS = nsdp.Problem(lambda Z, _: -jnp.trace(Z), psd=lambda Z, _: Z, eq=_ranges)


def sensor_positions(seed: int) -> Case:
    """Biswas and Ye's relaxation with exact ranges, which leave one point and so no interior."""
    rng, n = np.random.default_rng(seed), 5
    known = np.c_[np.eye(2), rng.uniform(-1, 1, (2, n))]
    anchors = np.pad([[-2.0, -1], [2, -1], [0, 2]], ((0, 0), (0, n)))
    nodes, links = [*anchors], []
    for sensor in np.eye(n + 2)[2:]:
        links += [sensor - node for node in nodes[-3:]]
        nodes.append(sensor)
    args = np.array(links), np.sum((np.array(links) @ known.T) ** 2, 1)

    def judge(Z: np.ndarray) -> Verdict:
        return -np.trace(Z), max(_negativity(Z), *(np.abs(e).max() for e in _ranges(Z, args)))

    return Case(SENSORS, nsdp.Symmetric(np.eye(n + 2)), args, judge, -np.sum(known**2), convex=True)


def _error_covariance(x: Any, args: Any) -> Array:
    A, C, noise = args
    closed = A - x["L"] @ C
    return closed @ x["P"] @ closed.T + noise + x["L"] @ x["L"].T - x["P"]


FILTER = nsdp.Problem(lambda x, _: jnp.trace(x["P"]), lambda x, _: x["P"], eq=_error_covariance)


def kalman_gain(seed: int) -> Case:
    """The steady filter of an unstable process, from its covariance's cubic equation."""
    rng, n = np.random.default_rng(seed), 4
    A, C = rng.normal(size=(n, n)), rng.normal(size=(2, n))
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    args = A, C, np.diag(rng.uniform(0.05, 1, n))

    def judge(x: Any) -> Verdict:
        error = np.abs(_error_covariance(x, args)).max() / max(1.0, np.abs(x["P"]).max())
        return np.trace(x["P"]), max(_negativity(x["P"]), error)

    best = np.trace(scipy.linalg.solve_discrete_are(A.T, C.T, args[2], np.eye(2)))
    x0 = {"L": np.zeros((n, 2)), "P": nsdp.Symmetric(np.eye(n))}
    return Case(FILTER, x0, args, judge, best, convex=True)


def _transport_cost(X: Array, C: Array) -> Array:
    values, vectors = jnp.linalg.eigh(X)
    return jnp.trace(C @ X) - 2 * jnp.trace(vectors * jnp.sqrt(values) @ vectors.T)


TRANSPORT = nsdp.Problem(_transport_cost, psd=lambda X, _: [X, 2 * jnp.eye(len(X)) - X])


def gaussian_transport(seed: int) -> Case:
    """A Wasserstein proximal step, through stock `eigh`, whose derivatives are NaN at the start."""
    rng, n = np.random.default_rng(seed), 5
    c, Q = np.r_[rng.uniform(0.3, 0.7), rng.uniform(0.8, 5, n - 1)], _rotation(rng, n)
    C, spectrum = Q * c @ Q.T, np.minimum(c**-2, 2)

    def judge(X: np.ndarray) -> Verdict:
        roots = np.sqrt(np.linalg.eigvalsh(X).clip(0))
        return np.trace(C @ X) - 2 * roots.sum(), _negativity(X, 2 * np.eye(n) - X)

    best = c @ spectrum - 2 * np.sqrt(spectrum).sum()
    return Case(TRANSPORT, nsdp.Symmetric(np.eye(n)), C, judge, best, convex=True)


def _inside_faces(x: Any, args: Any) -> tuple[Array, Array]:
    normals, offsets = args
    reach, room = normals @ x["B"], offsets - normals @ x["centre"]
    arrows = jnp.pad(reach[:, None], ((0, 0), (0, len(x["B"])), (1, 0)))
    return x["B"], arrows + arrows.mT + room[:, None, None] * jnp.eye(len(x["B"]) + 1)


ELLIPSOID = nsdp.Problem(lambda x, _: -jnp.linalg.slogdet(x["B"])[1], psd=_inside_faces)


def free_space(seed: int) -> Case:
    """The largest ellipsoid in a robot's slanted corridor, in millimetres, from outside it."""
    rng, n = np.random.default_rng(seed), 3
    edges = _rotation(rng, n) * 10 ** rng.uniform(1.5, 3.5, n) @ _rotation(rng, n)
    normals = np.vstack([np.linalg.inv(edges), -np.linalg.inv(edges)])
    offsets = 1 + normals @ rng.uniform(-3000, 3000, n)

    def judge(x: Any) -> Verdict:
        overlap = np.linalg.norm(normals @ x["B"], axis=1) + normals @ x["centre"] - offsets
        return -np.linalg.slogdet(x["B"])[1], max(_negativity(x["B"]), overlap.max())

    x0 = {"B": nsdp.Symmetric(np.eye(n)), "centre": np.zeros(n)}
    return Case(ELLIPSOID, x0, (normals, offsets), judge, -np.linalg.slogdet(edges)[1], convex=True)


ORBITALS = nsdp.Problem(
    lambda P, H: jnp.sum(H * P),
    psd=lambda P, _: P,
    eq=lambda P, _: (P @ P - P, jnp.trace(P) - 2),
)


def occupied_orbitals(seed: int) -> Case:
    """The idempotent density matrix of a Hueckel chain: redundant curved equations, no interior."""
    rng, n = np.random.default_rng(seed), 6
    bonds = np.diag(rng.uniform(-3, -2, n - 1), 1)
    H = np.diag(rng.uniform(-12, -10, n)) + bonds + bonds.T

    def judge(P: np.ndarray) -> Verdict:
        return np.sum(H * P), max(np.abs(P @ P - P).max(), abs(np.trace(P) - 2))

    x0 = nsdp.Symmetric(np.diag(np.arange(n) < 2).astype(float))
    return Case(ORBITALS, x0, H, judge, np.linalg.eigvalsh(H)[:2].sum(), convex=True)


def _bell_value(x: Any, tilt: Any, xp: Any = jnp) -> Any:
    (A0, A1), (B0, B1) = x["A"], x["B"]
    operator = xp.kron(A0, tilt * xp.eye(2) + B0 + B1) + xp.kron(A1, B0 - B1)
    return xp.trace(x["state"] @ operator)


def _physical(x: Any, _: Any) -> list[Any]:
    return [x["state"], *(np.eye(2) + sign * x[side] for side in "AB" for sign in (1, -1))]


BELL = nsdp.Problem(
    lambda x, tilt: -_bell_value(x, tilt), _physical, eq=lambda x, _: jnp.trace(x["state"]) - 1
)


def bell_violation(seed: int) -> Case:
    """The tilted CHSH value sqrt(8 + 2 tilt^2). It is trilinear, and the start is a good one."""
    rng = np.random.default_rng(seed)
    tilt, angles = rng.uniform(0, 0.8), np.pi / 4 * np.array([0, 2, 1, -1]) + rng.normal(0, 0.2, 4)
    cos, sin = np.cos(angles), np.sin(angles)
    observables = 0.9 * np.array([[cos, sin], [sin, -cos]]).transpose(2, 0, 1)
    state = 0.45 * np.outer([1, 0, 0, 1], [1, 0, 0, 1]) + 0.025 * np.eye(4)

    def judge(x: Any) -> Verdict:
        violation = max(_negativity(*_physical(x, None)), abs(np.trace(x["state"]) - 1))
        return -_bell_value(x, tilt, np), violation

    parts = {"state": state, "A": observables[:2], "B": observables[2:]}
    x0 = {name: nsdp.Symmetric(part) for name, part in parts.items()}
    return Case(BELL, x0, tilt, judge, -np.sqrt(8 + 2 * tilt**2))


FAMILIES = {
    family.__name__: family
    for family in (
        spectral_estimation,
        epidemic_threshold,
        sensor_positions,
        kalman_gain,
        gaussian_transport,
        free_space,
        occupied_orbitals,
        bell_violation,
    )
}
