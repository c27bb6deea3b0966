"""Reading python-control systems, without importing that package."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from .given import Given
from .realisation import minimal, redundant_poles, whole

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def is_system(value: Any) -> bool:
    """Whether `value` is a system, or a list that holds one."""
    items = value if isinstance(value, list | tuple) else [value]
    return any(hasattr(item, "isctime") for item in items)


def common_step(steps: Sequence[Any]) -> Any:
    """The one time step that fits all the given ones. None fits any step, and True fits any that is
    positive."""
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
    dt = (numbers or stated or [0])[0]
    return dt.item() if hasattr(dt, "item") else dt


def realised(system: Any, discrete: bool) -> Matrices:
    if hasattr(system, "A"):
        return tuple(np.asarray(getattr(system, name)) for name in "ABCD")  # type: ignore[return-value]
    A, B, C, D = minimal(system, discrete)
    return A + discrete * np.eye(len(A)), B, C, D


def _given(system: Any, kept: np.ndarray, nmeas: int, ncon: int, discrete: bool) -> Given:
    """The system from u to y, with all its states. `kept` is the A that the solver gets."""
    kept = kept - discrete * np.eye(len(kept))
    if hasattr(system, "A"):
        (_, B, C, D), A, dropped = realised(system, discrete), kept, np.zeros(0, complex)
    else:
        A, B, C, D = whole(system, discrete)
        dropped = redundant_poles(system, np.linalg.eigvals(kept), discrete)
    return Given(A, B[:, -ncon:], C[-nmeas:], D[-nmeas:, -ncon:], dropped)


def _padded(matrices: Matrices, states: int, discrete: bool) -> Matrices:
    """The matrices with decoupled stable states added, up to the given number of states."""
    A, B, C, D = matrices
    extra, pole = states - len(A), 0 if discrete else -(np.abs(np.linalg.eigvals(A)).mean() or 1)
    A = scipy.linalg.block_diag(A, pole * np.eye(extra))
    return A, np.pad(B, ((0, extra), (0, 0))), np.pad(C, ((0, 0), (0, extra))), D


def _stacked(systems: Sequence[Any], found: list[Matrices], discrete: bool) -> list[np.ndarray]:
    # The order of a transfer function's realisation is not the user's choice, so unequal orders are
    # padded.
    states = max(len(matrices[0]) for matrices in found)
    found = [
        matrices if hasattr(system, "A") else _padded(matrices, states, discrete)
        for system, matrices in zip(systems, found, strict=True)
    ]
    if len(set(shapes := [(len(A), *D.shape) for A, *_, D in found])) > 1:
        raise ValueError(
            f"The plants have unequal shapes: their (states, outputs, inputs) are {shapes}. "
            "To even out states, add stable ones with zero rows in B."
        )
    return [np.stack(matrices) for matrices in zip(*found, strict=True)]


def from_systems(
    given: Any, nmeas: Any, ncon: Any, dt: Any
) -> tuple[tuple[Any, ...], Any, list[Given]]:
    """The nine matrices, `dt`, and the systems for the audit.

    The last `ncon` inputs are u, and the last `nmeas` outputs y.
    """
    several = isinstance(given, list | tuple)
    systems = given if several else [given]
    if not all(hasattr(s, "isctime") and (hasattr(s, "A") or hasattr(s, "num")) for s in systems):
        raise TypeError("Each system must be a StateSpace or a TransferFunction.")
    dt = common_step([*(system.dt for system in systems), dt or None])
    found = [realised(system, bool(dt)) for system in systems]
    A, B, C, D = (m if several else m[0] for m in _stacked(systems, found, bool(dt)))
    for name, count, available in (("nmeas", nmeas, D.shape[-2]), ("ncon", ncon, D.shape[-1])):
        if not isinstance(count, int | np.integer) or not 0 < count < available:
            raise ValueError(f"`{name}` must be a whole number from 1 to {available - 1}: {count}.")
    (B1, B), (C1, C) = np.split(B, [-ncon], -1), np.split(C, [-nmeas], -2)
    (D11, D12), (D21, D22) = (np.split(rows, [-ncon], -1) for rows in np.split(D, [-nmeas], -2))
    originals = [
        _given(s, m[0], nmeas, ncon, bool(dt)) for s, m in zip(systems, found, strict=True)
    ]
    return (A, B1, B, C1, C, D11, D12, D21, D22 if D22.any() else None), dt, originals
