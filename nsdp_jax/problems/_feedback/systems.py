"""Reading python-control systems, without importing that package."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

# A smaller realisation must match each entry of the frequency response this well.
_SAME_RESPONSE = 1e-7


def is_system(value: Any) -> bool:
    """Whether `value` is a system, or a list that holds one."""
    items = value if isinstance(value, list | tuple) else [value]
    return any(hasattr(item, "isctime") for item in items)


def common_step(steps: Sequence[Any]) -> Any:
    """The one `dt` that fits them all. None fits any, and True any that is positive."""
    for dt in steps:
        if dt is not None and not (np.ndim(dt) == 0 and np.isreal(dt) and 0 <= dt < np.inf):
            raise ValueError(f"`dt` must be 0, a positive time step or True, not {dt!r}.")
    stated = [dt for dt in steps if dt is not None]
    numbers = [dt for dt in stated if dt is not True]
    if len({dt > 0 for dt in stated}) > 1 or not np.allclose(numbers, numbers[:1], atol=0):
        raise ValueError(
            f"The time steps differ: dt is {' and '.join(map(str, dict.fromkeys(stated)))}. "
            "Sample every plant at one step, with `control.c2d`."
        )
    return (numbers or stated or [0])[0]


def _reachable(A: np.ndarray, B: np.ndarray, threshold: float) -> np.ndarray:
    """An orthonormal basis of span(B, A B, ...), without directions weaker than the threshold."""
    basis, block = B[:, :0], B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        left, singular, _ = np.linalg.svd(block, full_matrices=False)
        new = left[:, singular > threshold]
        basis, block = np.hstack([basis, new]), A @ new / (np.linalg.norm(A) or 1)
    return basis


def _minimal(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, ...]:
    """A realisation without the copies of a pole that several entries share.

    No controller could move such a copy, so an unstable one would make the problem infeasible.
    """
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B, C, speeds = B / scale[:, None], C * scale, np.abs(np.linalg.eigvals(A))
    points = np.exp(1j) * np.append(speeds[speeds > _SAME_RESPONSE * speeds.max()], 1)

    def response(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])

    whole = response(A, B, C)
    sizes = np.where(whole != 0, np.abs(whole), np.abs(whole).max())
    for threshold in _SAME_RESPONSE ** np.linspace(1, 2, 8):
        V = _reachable(A, B, threshold)
        V = V @ _reachable((V.T @ A @ V).T, (C @ V).T, threshold)
        smaller = V.T @ A @ V, V.T @ B, C @ V
        if (np.abs(response(*smaller) - whole) <= _SAME_RESPONSE * sizes).all():
            return smaller
    return A, B, C


def _realised(system: Any) -> Matrices:
    """A transfer function's matrices. `control.ss` needs Slycot for one with several inputs."""
    D = np.zeros((system.noutputs, system.ninputs))
    blocks, inputs, outputs = [], [], []
    for i, j in np.ndindex(D.shape):
        top, bottom = (np.trim_zeros(np.ravel(p[i][j]), "f") for p in (system.num, system.den))
        if len(top) > len(bottom):
            raise ValueError(
                f"The transfer function from input {j} to output {i} is improper: it has more "
                "zeros than poles. Give the weight a fast pole for each extra zero."
            )
        top = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0]
        D[i, j], rest = top[0], top[1:] - top[0] * bottom[1:] / bottom[0]
        if rest.any():
            blocks.append(scipy.linalg.companion(bottom))
            inputs.append(np.outer(np.eye(len(rest))[0], np.eye(D.shape[1])[j]))
            outputs.append(np.outer(np.eye(len(D))[i], rest))
    if not blocks:
        raise ValueError("The system has no states.")
    A, B, C = _minimal(scipy.linalg.block_diag(*blocks), np.vstack(inputs), np.hstack(outputs))
    return A, B, C, D


def _padded(matrices: Matrices, states: int, discrete: bool) -> Matrices:
    """With stable states that nothing touches, up to that many."""
    A, B, C, D = matrices
    extra, pole = states - len(A), 0 if discrete else -(np.abs(np.linalg.eigvals(A)).mean() or 1)
    A = scipy.linalg.block_diag(A, pole * np.eye(extra))
    return A, np.pad(B, ((0, extra), (0, 0))), np.pad(C, ((0, 0), (0, extra))), D


def _stacked(systems: Sequence[Any], discrete: bool) -> list[np.ndarray]:
    found = [
        tuple(np.asarray(getattr(system, name)) for name in "ABCD")
        if hasattr(system, "A")
        else _realised(system)
        for system in systems
    ]
    # How many states a transfer function gets is our choice, so it cannot be the user's mistake.
    states = max(len(matrices[0]) for matrices in found)
    found = [
        matrices if hasattr(system, "A") else _padded(matrices, states, discrete)  # type: ignore[arg-type]
        for system, matrices in zip(systems, found, strict=True)
    ]
    if len(set(shapes := [(len(A), *D.shape) for A, *_, D in found])) > 1:
        raise ValueError(
            f"The plants have unequal shapes: their (states, outputs, inputs) are {shapes}. "
            "To even out states, add stable ones with zero rows in B."
        )
    return [np.stack(matrices) for matrices in zip(*found, strict=True)]


def from_systems(given: Any, nmeas: Any, ncon: Any, dt: Any) -> tuple[tuple[Any, ...], Any]:
    """The nine matrices and `dt`. The last `ncon` inputs are u, and the last `nmeas` outputs y."""
    several = isinstance(given, list | tuple)
    systems = given if several else [given]
    if not all(hasattr(s, "isctime") and (hasattr(s, "A") or hasattr(s, "num")) for s in systems):
        raise TypeError("Each system must be a StateSpace or a TransferFunction.")
    dt = common_step([*(system.dt for system in systems), dt or None])
    A, B, C, D = (m if several else m[0] for m in _stacked(systems, bool(dt)))
    for name, count, available in (("nmeas", nmeas, D.shape[-2]), ("ncon", ncon, D.shape[-1])):
        if not isinstance(count, int | np.integer) or not 0 < count < available:
            raise ValueError(f"`{name}` must be a whole number from 1 to {available - 1}: {count}.")
    (B1, B), (C1, C) = np.split(B, [-ncon], -1), np.split(C, [-nmeas], -2)
    (D11, D12), (D21, D22) = (np.split(rows, [-ncon], -1) for rows in np.split(D, [-nmeas], -2))
    return (A, B1, B, C1, C, D11, D12, D21, D22 if D22.any() else None), dt
