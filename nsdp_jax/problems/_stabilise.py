"""A strictly feasible start for the control problems, found in NumPy.

The gain comes from a quadratic cost on A - shift I, with the shift lowered until the loop is
stable. The search runs in balanced coordinates, so the plant's own units do not matter.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ._closed_loop import ClosedLoop
from ._plant import Plant

# Each round keeps this share of the gap between the shift and the rightmost pole.
_SHIFT_KEPT, _ROUNDS, _DESCENT_STEPS = 0.3, 40, 40
# The search's cost weighs every state and input, by this much of the plant's own weights.
_REGULARISATION = 1e-3
# Gramians are raised by this share of their size, so that hidden modes can be balanced too.
_GRAMIAN_FLOOR = 1e-6
# Random gains tried for each random start.
_SAMPLE = 200
# The start's bound on the H-infinity norm, over the least that its storage function allows.
_HEADROOM = 1.2


class Start(NamedTuple):
    K: np.ndarray
    P: np.ndarray  # the storage function in the plant's coordinates, over `level`
    level: np.ndarray  # a strict bound on the H-infinity norm, or on the squared H2 norm


def _lyapunov(A: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """X with A X + X A' + Q = 0."""
    with warnings.catch_warnings():
        # SciPy warns of poles close to the axis, where the search is meant to go.
        warnings.simplefilter("ignore", RuntimeWarning)
        X = scipy.linalg.solve_continuous_lyapunov(A, -Q)
    return (X + X.T) / 2


def _abscissa(A: np.ndarray) -> float:
    return np.linalg.eigvals(A).real.max()


def _rate(A: np.ndarray) -> float:
    """A typical speed of the system."""
    speeds = np.abs(np.linalg.eigvals(A))
    moving = speeds[speeds > 1e-6 * speeds.max()]
    return float(np.exp(np.log(moving).mean())) if moving.size else 1.0


def _unit(matrix: np.ndarray, axis: int | None = None) -> np.ndarray:
    size = np.linalg.norm(matrix, axis=axis, keepdims=True)
    return matrix / np.where(size > 0, size, 1)


def balancing(plant: Plant) -> np.ndarray:
    """Coordinates T x in which every state is about as easy to drive as to see."""
    shifted = plant.A - (max(_abscissa(plant.A), 0) + _rate(plant.A)) * np.eye(len(plant.A))
    T = np.diag(1 / scipy.linalg.matrix_balance(plant.A, permute=False, separate=True)[1][0])
    # The floor on the Gramians depends on the coordinates; a second pass removes most of that.
    for _ in range(2):
        inverse = np.linalg.inv(T)
        now, A = plant.transformed(T, inverse), T @ shifted @ inverse
        B, C = (
            np.hstack([_unit(now.B1), _unit(now.B, 0)]),
            np.vstack([_unit(now.C1), _unit(now.C, 1)]),
        )
        drive, see = (
            np.linalg.cholesky(_unit(W) + _GRAMIAN_FLOOR * np.eye(len(A)))
            for W in (_lyapunov(A, B @ B.T), _lyapunov(A.T, C.T @ C))
        )
        left, singular, _ = np.linalg.svd(see.T @ drive)
        T = (left / np.sqrt(singular)).T @ see.T @ T
    return T


def gain_space(
    plant: Plant, pattern: np.ndarray, strictly_proper: bool
) -> tuple[np.ndarray, np.ndarray]:
    """K0 and a stack of directions that span the gains allowed, each of natural size."""
    sizes = np.outer(np.linalg.norm(plant.B, axis=0), np.linalg.norm(plant.C, axis=1))
    sizes = _rate(plant.A) / np.where(sizes > 0, sizes, 1)
    directions = np.diag(sizes.ravel())[pattern.ravel()].reshape(-1, *pattern.shape)
    if not strictly_proper or not len(directions):
        return np.zeros(pattern.shape), directions
    effect = (plant.D12 @ directions @ plant.D21).reshape(len(directions), -1).T
    cancel = np.linalg.lstsq(effect, -plant.D11.ravel())[0]
    free = scipy.linalg.null_space(effect).T if effect.any() else np.eye(len(directions))
    return np.tensordot(cancel, directions, 1), np.tensordot(free, directions, 1)


def _stabilising_gain(
    plant: Plant, origin: np.ndarray, directions: np.ndarray, theta: np.ndarray, polish: bool
) -> np.ndarray:
    identity, rate = np.eye(len(plant.A)), _rate(plant.A)
    gain = lambda theta: origin + np.tensordot(theta, directions, 1)
    state_weight = _REGULARISATION * (np.sum(plant.C1**2) or 1) / len(identity)
    noise_weight = _REGULARISATION * (np.sum(plant.B1**2) or 1) / len(identity)

    def cost(theta: np.ndarray, shift: float) -> tuple[float, np.ndarray]:
        A, B, C, _ = plant.close(gain(theta))
        A = A - shift * identity
        if _abscissa(A) >= 0:
            return np.inf, np.zeros_like(theta)
        noise = B @ B.T + noise_weight * identity
        P, X = _lyapunov(A.T, C.T @ C + state_weight * identity), _lyapunov(A, noise)
        value = np.sum(P * noise)
        if not value > 0:
            return np.inf, np.zeros_like(theta)
        slope = (plant.B.T @ P + plant.D12.T @ C) @ X @ plant.C.T + plant.B.T @ P @ B @ plant.D21.T
        # A light price on the gain keeps it finite where the cost has no minimum.
        price = 1 + _REGULARISATION * theta @ theta
        gradient = (
            2 * np.tensordot(directions, slope, 2) / value + 0.2 * _REGULARISATION * theta / price
        )
        return np.log(value) + 0.1 * np.log(price), gradient

    def descend(theta: np.ndarray, shift: float) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = {"maxiter": _DESCENT_STEPS, "gtol": 1e-3}
            found = scipy.optimize.minimize(
                cost, theta, (shift,), "BFGS", jac=True, options=options
            )
        return found.x if np.isfinite(found.fun) else theta

    rightmost = lambda theta: _abscissa(plant.close(gain(theta))[0])
    shift = rightmost(theta) + max(abs(rightmost(theta)), 0.1 * rate)
    for _ in range(_ROUNDS if theta.size else 0):
        if rightmost(theta) < -1e-6 * rate:
            return gain(descend(theta, 0.0) if polish else theta)
        theta = descend(theta, shift)
        shift = rightmost(theta) + _SHIFT_KEPT * (shift - rightmost(theta))
    return gain(theta)


def _certificate(loop: ClosedLoop, h2: bool) -> tuple[np.ndarray, float]:
    """P and a level that satisfy the inequality strictly, for a stable loop."""
    A, B, C, D = loop
    identity = np.eye(len(A))
    if h2:
        seen, everything = _lyapunov(A.T, C.T @ C), _lyapunov(A.T, identity)
        own, other = (np.trace(B.T @ W @ B) for W in (seen, everything))
        P = seen + everything * (own / other if own > 0 else 1)
        level = np.trace(B.T @ P @ B) or 1.0
        return P / level, level
    # The state joins the output, at the same gain, so the plant's own inequality is strict.
    own, other = loop.hinf_norm, ClosedLoop(A, B, identity, 0 * B).hinf_norm
    C, D = np.vstack([C, identity * (own / other if own * other else 1)]), np.vstack([D, 0 * B])
    level = _HEADROOM * ClosedLoop(A, B, C, D).hinf_norm or 1.0
    C, D = C / level, D / level
    R = D.T @ D - np.eye(B.shape[1])
    return scipy.linalg.solve_continuous_are(A, B, C.T @ C, R, s=C.T @ D), level


def _push_poles_left(plant: Plant, origin: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Coordinates of a gain from BFGS on the rightmost pole, which stops once that is stable.

    This moves an unstable mode that the quadratic cost hardly sees. The function has kinks, so
    the line search only backtracks.
    """

    def rightmost(theta: np.ndarray) -> tuple[float, np.ndarray]:
        A = plant.close(origin + np.tensordot(theta, directions, 1))[0]
        poles, left, right = scipy.linalg.eig(A, left=True)
        index = poles.real.argmax()
        u, v = left[:, index].conj(), right[:, index]
        slope = np.outer(u @ plant.B, plant.C @ v) / (u @ v or 1)
        return poles[index].real, np.tensordot(directions, slope.real, 2)

    theta, inverse = np.zeros(len(directions)), np.eye(len(directions))
    value, gradient = rightmost(theta)
    for _ in range(5 * _DESCENT_STEPS):
        if value < -1e-6 * _rate(plant.A):
            break
        for step in np.outer(0.5 ** np.arange(40), -inverse @ gradient):
            new_value, new_gradient = rightmost(theta + step)
            if new_value < value + 1e-4 * gradient @ step:
                break
        else:
            break
        if (bend := (new_gradient - gradient) @ step) > 0:
            keep = np.eye(len(theta)) - np.outer(step, new_gradient - gradient) / bend
            inverse = keep @ inverse @ keep.T + np.outer(step, step) / bend
        theta, value, gradient = theta + step, new_value, new_gradient
    return theta


def _random_gain(
    plant: Plant, origin: np.ndarray, directions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Coordinates of a random gain: a stabilising one, if a sample holds any.

    Descent from unstable gains tends to end in one place, so stable ones make better starts.
    Good high gains are often close to rank one, and half the sample is drawn near those.
    """
    sizes = np.abs(directions).sum(0)
    rows, columns = (rng.normal(size=(_SAMPLE, count)) for count in origin.shape)
    rank_one = rows[:, :, None] * columns[:, None, :] * (np.arange(_SAMPLE) % 2)[:, None, None]
    inverse = np.linalg.pinv(directions.reshape(len(directions), origin.size))
    thetas = (rank_one * sizes).reshape(_SAMPLE, -1) @ inverse * 10 ** rng.uniform(0, 3)
    thetas += rng.normal(size=thetas.shape) * 10 ** rng.uniform(-1, 1.5, (_SAMPLE, 1))
    loops = plant.close(origin + np.tensordot(thetas, directions, 1))[0]
    stable = np.linalg.eigvals(loops).real.max(1) < -1e-3 * _rate(plant.A)
    # Small gains near a stable plant are plentiful and alike, so large ones are preferred.
    return thetas[np.argmax(stable * np.linalg.norm(thetas, axis=1))]


def find_start(
    plant: Plant, pattern: np.ndarray, h2: bool, rng: np.random.Generator | None = None
) -> Start:
    """A start from K = 0, or from a random gain. It is infeasible if no gain was stabilising."""
    T = balancing(plant)
    plant = plant.transformed(T, np.linalg.inv(T))
    origin, directions = gain_space(plant, pattern, h2)
    fallback = np.random.default_rng(0)
    for attempt in range(8):
        theta = np.zeros(len(directions))
        if attempt == 1 and not rng:
            theta = _push_poles_left(plant, origin, directions)
        elif rng or attempt:
            theta = _random_gain(plant, origin, directions, rng or fallback)
        K = _stabilising_gain(plant, origin, directions, theta, polish=rng is None)
        loop = ClosedLoop(*plant.close(K))
        if not loop.stable:
            continue
        try:
            P, level = _certificate(loop, h2)
            np.linalg.cholesky(P)
        except np.linalg.LinAlgError:
            continue
        return Start(K, T.T @ P @ T, np.asarray(level))
    return Start(origin, T.T @ T, np.asarray(1.0))
