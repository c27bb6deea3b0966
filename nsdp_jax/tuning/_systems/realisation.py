"""State-space forms of a transfer function: a whole one, and a minimal one.

In discrete time both are found for delta = z - 1, and A stands for A - I. Quick sampling crowds
the poles about z = 1, where only their distances from 1 tell them apart.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

# A smaller realisation must match each entry of the response this well, or as well as the
# coefficients determine it, but never worse than `_WORST_RESPONSE`.
_SAME_RESPONSE, _WORST_RESPONSE = 1e-7, 1e-2
# Two poles count as one if they differ by this fraction. It is large because rounding splits a
# repeated pole widely.
SAME_POLE = 1e-2
# A zero cancels a pole if they differ by at most `_COMMON` times its size, or `_NOISE` times the
# fastest pole. An entry of the response is rounding error if it is below `_NOISE` times its row and
# its column.
_COMMON, _NOISE = 1e-10, 1e-14


class Realisation(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def response(self, points: np.ndarray) -> np.ndarray:
        """The frequency response, without the feedthrough D."""
        shifted = points[:, None, None] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(shifted, self.B[None])


def _in_delta(coefficients: np.ndarray) -> np.ndarray:
    """The coefficients of p(1 + delta), found in exact arithmetic, since nearly all their digits
    cancel."""
    rising = [Fraction(float(c)) for c in coefficients[::-1]]
    shifted = (sum(math.comb(k, j) * c for k, c in enumerate(rising)) for j in range(len(rising)))
    return np.array(list(map(float, shifted)))[::-1]


def _polynomials(system: Any, i: int, j: int) -> list[np.ndarray]:
    return [np.trim_zeros(np.ravel(p[i][j]), "f") for p in (system.num, system.den)]


def _cancelled(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A numerator and a denominator without their common factors, to rounding. `control.tf` keeps
    such factors, as in s / s."""
    zeros, poles = np.roots(top), np.roots(bottom)
    apart = np.abs(zeros[:, None] - poles)
    common = apart <= _COMMON * np.abs(poles) + _NOISE * np.abs(poles).max(initial=0)
    rows, columns = scipy.optimize.linear_sum_assignment(~common)
    rows, columns = (places[common[rows, columns]] for places in (rows, columns))
    if not rows.size:
        return top, bottom
    rest = lambda p, roots, lost: p[0] * np.atleast_1d(np.poly(np.delete(roots, lost))).real
    return rest(top, zeros, rows), rest(bottom, poles, columns)


def whole(system: Any, discrete: bool) -> Realisation:
    """A realisation in which each entry has its own states. `control.ss` needs Slycot if there are
    several inputs."""
    D = np.zeros((system.noutputs, system.ninputs))
    blocks, inputs, outputs = [], [], []
    for i, j in np.ndindex(D.shape):
        top, bottom = (_in_delta(p) if discrete else p for p in _polynomials(system, i, j))
        if len(top) > len(bottom):
            raise ValueError(
                f"The transfer function from input {j} to output {i} is improper: it has more "
                "zeros than poles. Give the weight a fast pole for each extra zero."
            )
        top, bottom = _cancelled(top, bottom)
        top = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0]
        D[i, j], rest = top[0], top[1:] - top[0] * bottom[1:] / bottom[0]
        if rest.any():
            blocks.append(scipy.linalg.companion(bottom))
            inputs.append(np.outer(np.eye(len(rest))[0], np.eye(D.shape[1])[j]))
            outputs.append(np.outer(np.eye(len(D))[i], rest))
    if not blocks:
        raise ValueError("The system has no states.")
    A, B, C = scipy.linalg.block_diag(*blocks), np.vstack(inputs), np.hstack(outputs)
    A, _, _, scale, _ = scipy.linalg.lapack.dgebal(A, scale=1)
    return Realisation(A, B / scale[:, None], C * scale, D)


def reachable(A: np.ndarray, B: np.ndarray, threshold: float) -> np.ndarray:
    """An orthonormal basis of span(B, A B, ...), without directions weaker than the threshold."""
    basis, block = B[:, :0], B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        left, singular, _ = np.linalg.svd(block, full_matrices=False)
        new = left[:, singular > threshold]
        basis, block = np.hstack([basis, new]), A @ new / (np.linalg.norm(A) or 1)
    return basis


def _beside_the_poles(A: np.ndarray, discrete: bool) -> np.ndarray:
    """Points as far from each pole as it is from 0, and as it is from the stability boundary."""
    poles = np.linalg.eigvals(A)
    speeds = np.abs(poles)
    margins = np.abs(np.abs(1 + poles) - 1 if discrete else poles.real)
    moving = speeds > np.finfo(float).eps * len(A) * speeds.max()
    margins = np.maximum(margins, _WORST_RESPONSE * speeds)
    points = [np.exp(1j) * speeds[moving], (poles + np.exp(1j) * margins / 2)[moving]]
    return np.concatenate([*points, [np.exp(1j) * (speeds.max() or 1) * 2]])


def _uncertainty(system: Any, points: np.ndarray) -> np.ndarray:
    """The relative error that the rounding of its coefficients leaves in each entry."""
    errors = np.zeros((len(points), system.noutputs, system.ninputs))
    for i, j in np.ndindex(errors.shape[1:]):
        for p in filter(np.any, _polynomials(system, i, j)):
            terms = np.polyval(np.abs(p), np.abs(points)) * len(p) * np.finfo(float).eps
            errors[:, i, j] += terms / np.maximum(np.abs(np.polyval(p, points)), terms)
    return errors


def minimal(system: Any, discrete: bool) -> Realisation:
    """The realisation without the copies of a pole that several entries share.

    No controller could move such a copy, so an unstable one would make the problem infeasible.
    """
    A, B, C, D = full = whole(system, discrete)
    points = _beside_the_poles(A, discrete)
    response = full.response(points)
    sizes = np.where(response != 0, np.abs(response), np.abs(response).max())
    beside = np.minimum(np.abs(response).max(1)[:, None], np.abs(response).max(2)[..., None])
    sizes = np.maximum(sizes, 100 * _NOISE / _SAME_RESPONSE * beside)
    # An error in one entry's copy of a pole spreads to the others that share it.
    noise = _uncertainty(system, points + discrete).max((1, 2), keepdims=True)
    allowed = np.clip(noise, _SAME_RESPONSE, _WORST_RESPONSE)
    for threshold in np.geomspace(allowed.max(), _SAME_RESPONSE**2, 16):
        V = reachable(A, B, threshold)
        V = V @ reachable((V.T @ A @ V).T, (C @ V).T, threshold)
        smaller = Realisation(V.T @ A @ V, V.T @ B, C @ V, D)
        if (np.abs(smaller.response(points) - response) <= allowed * sizes).all():
            return smaller
    return full


def redundant_poles(system: Any, kept: np.ndarray, discrete: bool) -> np.ndarray:
    """The poles of the whole form that are rightly not among those `kept`.

    Each is a copy of one that is kept, or is cancelled by a zero. No controller moves them.
    """
    poles = np.linalg.eigvals(whole(system, discrete).A).astype(complex)
    lost = np.delete(poles, scipy.optimize.linear_sum_assignment(np.abs(poles[:, None] - kept))[0])
    tops = (_polynomials(system, i, j)[0] for i, j in np.ndindex(system.noutputs, system.ninputs))
    zeros = np.concatenate([np.roots(_in_delta(top) if discrete else top) for top in tops])
    slack = SAME_POLE * np.abs(lost) + _SAME_RESPONSE * np.abs(poles).max()
    return lost[np.abs(lost[:, None] - np.append(kept, zeros)).min(1, initial=np.inf) <= slack]
