"""Checks of answers in NumPy. Nothing here calls the solver or the package's own helpers."""

import numpy as np
import scipy.linalg
import scipy.optimize

Plant = tuple[np.ndarray, ...]


def close_loop(plant: Plant, K: np.ndarray) -> Plant:
    A, B1, B, C1, C, D11, D12, D21 = plant
    return A + B @ K @ C, B1 + B @ K @ D21, C1 + D12 @ K @ C, D11 + D12 @ K @ D21


def is_stable(A: np.ndarray) -> bool:
    return bool(np.isfinite(A).all() and np.linalg.eigvals(A).real.max() < 0)


def hinf_norm(plant: Plant, K: np.ndarray) -> float:
    """The peak on a frequency grid that holds every pole's frequency, refined locally."""
    A, B, C, D = close_loop(plant, np.asarray(K))
    if not is_stable(A):
        return np.inf
    poles = np.linalg.eigvals(A)

    def gain(frequencies: np.ndarray) -> np.ndarray:
        shifted = 1j * np.reshape(frequencies, (-1, 1, 1)) * np.eye(len(A)) - A
        return np.linalg.norm(C @ np.linalg.solve(shifted, B[None]) + D, 2, axis=(1, 2))

    sweep = np.geomspace(np.abs(poles).min() / 100, np.abs(poles).max() * 100, 600)
    grid = np.unique(np.concatenate([[0], sweep, np.abs(poles.imag)]))
    gains = gain(grid)
    peaks = np.flatnonzero((gains[1:-1] >= gains[:-2]) & (gains[1:-1] >= gains[2:])) + 1
    refined = [
        -scipy.optimize.minimize_scalar(
            lambda w: -gain(w)[0],
            bounds=(grid[i - 1], grid[i + 1]),
            options={"xatol": 1e-8 * grid[i]},
        ).fun
        for i in peaks[np.argsort(-gains[peaks])[:6]]
    ]
    return float(max(gains.max(), np.linalg.norm(D, 2), *refined))


def hinf_at_most(plant: Plant, K: np.ndarray, level: float) -> bool:
    """`hinf_norm` <= level, after a look at the poles' frequencies that settles most cases."""
    A, B, C, D = close_loop(plant, K)
    if not is_stable(A):
        return False
    shifted = 1j * np.append(0, np.abs(np.linalg.eigvals(A)))[:, None, None] * np.eye(len(A)) - A
    glance = np.linalg.norm(C @ np.linalg.solve(shifted, B[None]) + D, 2, axis=(1, 2)).max()
    return bool(glance <= level and hinf_norm(plant, K) <= level)


def h2_norm(plant: Plant, K: np.ndarray) -> float:
    A, B, C, D = close_loop(plant, np.asarray(K))
    if not is_stable(A) or np.abs(D).max() > 1e-6:
        return np.inf
    return float(np.sqrt(np.trace(C @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) @ C.T)))


def system_norm(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, norm: str, discrete: bool = False
) -> float:
    """The norm, "hinf" or "h2", of a loop that is already closed."""
    if not discrete:
        plant = A, B, 0 * B, C, 0 * C, D, 0 * D, 0 * D
        return (hinf_norm if norm == "hinf" else h2_norm)(plant, np.zeros(D.T.shape))
    poles = np.linalg.eigvals(A)
    if np.abs(poles).max() >= 1:
        return np.inf
    if norm == "h2":
        gramian = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
        return float(np.sqrt(np.trace(C @ gramian @ C.T + D @ D.T)))
    angles = np.concatenate([[0], np.geomspace(1e-5, np.pi, 20_000), np.angle(poles)])
    shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A
    return float(np.linalg.norm(C @ np.linalg.solve(shifted, B[None]) + D, 2, axis=(1, 2)).max())


def relative_violation(matrix: np.ndarray) -> float:
    """The most negative eigenvalue of a matrix or stack, over the larger of 1 and its norm."""
    if not np.isfinite(matrix).all():
        return np.inf
    values = np.linalg.eigvalsh(matrix)
    return float(max(0, -values.min()) / max(1, np.abs(values).max()))


def truss_violation(truss: dict, x: np.ndarray) -> float:
    """The worst violation of the compliance, buckling and sign constraints."""
    nodes, f, free = np.array(truss["nodes"]), np.array(truss["f"]), truss["free_dofs"]
    b, d = np.zeros((2, len(x), *nodes.shape))
    for bar, (p, q) in enumerate(truss["bars"]):
        e = (nodes[q] - nodes[p]) / np.sum((nodes[q] - nodes[p]) ** 2)
        b[bar, p], b[bar, q] = -e, e
        d[bar, p], d[bar, q] = (-e[1], e[0]), (e[1], -e[0])
    b, d = b.reshape(len(x), -1)[:, free], d.reshape(len(x), -1)[:, free]
    K = b.T * x @ b
    u = np.linalg.solve(K, f)
    buckling = -np.linalg.eigvalsh(K + d.T * (x * (b @ u)) @ d)[0]
    return float(max(f @ u / truss["compliance"] - 1, buckling, -x.min(), 0))


def correlation_error(A: np.ndarray, X: np.ndarray, weights: np.ndarray | None = None) -> float:
    """How far X is from the nearest correlation matrix to A, by its optimality conditions.

    X is optimal when it has a unit diagonal and is the PSD part of X - gradient + diag(y), and
    complementarity fixes y. The result is a largest entry.
    """
    if not np.isfinite(X).all():
        return np.inf
    gradient = (X - A) * (1 if weights is None else weights**2)
    values, vectors = np.linalg.eigh(X - gradient + np.diag(np.sum(gradient * X, axis=1)))
    projection = vectors * np.maximum(values, 0) @ vectors.T
    return float(max(np.abs(X - projection).max(), np.abs(np.diag(X) - 1).max()))


def nearest_correlation(A: np.ndarray) -> np.ndarray:
    """The answer for a small A, to rounding, from the dual equation diag([A + diag(y)]_+) = 1."""

    def projection(y: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(A + np.diag(y))
        return vectors * np.maximum(values, 0) @ vectors.T

    root = scipy.optimize.root(lambda y: np.diag(projection(y)) - 1, np.zeros(len(A)), tol=1e-14)
    return projection(root.x)


def correlation_gradient_error(A: np.ndarray, gradient: np.ndarray, probe: np.ndarray) -> float:
    """The error in the gradient of <probe, X(A)> along `probe`, relative to central differences."""
    step = 1e-5 * probe
    slope = np.sum(probe * (nearest_correlation(A + step) - nearest_correlation(A - step))) / 2e-5
    return float(abs(np.sum(gradient * probe) / slope - 1))
