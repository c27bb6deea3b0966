"""A plant with the further inputs, outputs and weights that its goals need.

The system matrix [[A, B], [C, D]] of the result is L S R + Q, for the plant's own S. So a
derivative in the result is easily made one in the plant.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .modes import growth
from .plant import Channel, System, split
from .reading import common_step, realised


class Weight(NamedTuple):
    """A stable system, in a form that can be compared and hashed."""

    entries: tuple[tuple[float, ...], ...]  # the rows of [[A, B], [C, D]]
    states: int
    dt: Any

    @classmethod
    def of(cls, weight: Any) -> "Weight":
        if isinstance(weight, cls):
            return weight
        if not hasattr(weight, "isctime"):
            if not (np.ndim(weight) == 0 and np.isreal(weight) and 0 < abs(weight) < np.inf):
                raise ValueError(
                    f"`weight` must be a nonzero number or a python-control system, not {weight!r}."
                )
            return cls(((float(weight),),), 0, None)
        A, B, C, D = realised(weight, bool(weight.dt))
        if np.any(growth(np.linalg.eigvals(A), bool(weight.dt)) >= 0):
            raise ValueError("`weight` must be stable. Move an integrator's pole slightly left.")
        entries = np.block([[A, B], [C, D]]).tolist()
        return cls(tuple(map(tuple, entries)), len(A), weight.dt if len(A) else None)

    def matrices(self, inputs: int) -> list[np.ndarray]:
        """The weight's matrices for so many signals. A weight with one input and one output applies
        to each."""
        whole, n = np.array(self.entries), self.states
        parts = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
        if parts[3].shape == (1, 1):
            return [np.kron(np.eye(inputs), part) for part in parts]
        if parts[3].shape[1] != inputs:
            raise ValueError(f"`weight` has {parts[3].shape[1]} inputs, for {inputs} outputs.")
        return list(parts)

    def __repr__(self) -> str:
        number = not self.states and np.size(self.entries) == 1
        return f"{self.entries[0][0]:g}" if number else f"<{self.states} states>"


class PlantSizes(NamedTuple):
    """How many states and signals a plant has."""

    states: int
    w: int
    u: int
    z: int
    y: int


# A linear combination of rows of S, by ("row", i), and of the result's columns, by their keys.
Signal = dict[Any, float]


def _named(name: str, labels: Sequence[str]) -> list[int]:
    """The indices of the signals with this name. A name also stands for all the entries of a vector
    signal, as "y" does for "y[0]"."""
    entry = re.compile(re.escape(name) + r"(\[\d+\])?")
    return [index for index, label in enumerate(labels) if entry.fullmatch(label)]


class Ports:
    """The signals that the goals need. Each goal registers its own, and `extended` then gives the
    plant that has them all."""

    def __init__(
        self, layout: PlantSizes, labels: tuple[Sequence[str], Sequence[str]], dt: Any
    ) -> None:
        self._n, self._w, self.ncon, self._z, self._nmeas = self._layout = layout
        self._labels, self._dt, self.dt = labels, dt, float(dt)
        self._states: list[Signal] = []  # the derivatives of the weights' states
        self._outputs: list[Signal] = []
        self._inputs: list[int] = []  # for each added input, the entry of u to which it is added

    def _added_to_control(self, index: int) -> int:
        self._inputs += [index] * (index not in self._inputs)
        return self._w + self._inputs.index(index)

    def _added_output(self, signal: Signal) -> int:
        self._outputs.append(signal)
        return self._z + len(self._outputs) - 1

    def _index(self, entry: int, what: str, signal: str, count: int) -> int:
        if not -count <= entry < count:
            raise ValueError(f"`{what}` counts from 0, and {signal} has {count} entries.")
        return entry % count

    def _unknown(self, name: str, labels: Sequence[str]) -> ValueError:
        known = f"It has {list(labels)}." if labels else "Only a python-control plant has names."
        return ValueError(f"The plant has no signal {name!r} that fits there. {known}")

    def inputs(self, entries: Sequence[int | str] | None) -> tuple[int, ...]:
        """The indices of the given entries in the extended w. The name of a control stands for a
        disturbance on it."""
        found = []
        for entry in range(self._w) if entries is None else entries:
            if isinstance(entry, int):
                found.append(self._index(entry, "inputs", "w", self._w))
            elif named := _named(entry, self._labels[0]):
                found += [i if i < self._w else self._added_to_control(i - self._w) for i in named]
            else:
                raise self._unknown(entry, self._labels[0])
        return tuple(found)

    def _signals(self, entry: int | str) -> list[Signal]:
        if isinstance(entry, int):
            return [{("row", self._n + self._index(entry, "outputs", "z", self._z)): 1}]
        if named := _named(entry, self._labels[1]):
            return [{("row", self._n + i): 1} for i in named]
        if named := _named(entry, controls := self._labels[0][self._w :]):
            return [{("u", i): 1} for i in named]
        raise self._unknown(entry, [*self._labels[1], *controls])

    def _weighted(self, given: list[Signal], weight: Weight) -> list[Signal]:
        common_step([self._dt, weight.dt])
        A, B, C, D = weight.matrices(len(given))
        terms = [{("weight", len(self._states) + i): 1.0} for i in range(len(A))] + given

        def combined(factors: np.ndarray) -> Signal:
            found: Signal = {}
            for factor, signal in zip(factors, terms, strict=True):
                found |= {key: found.get(key, 0) + factor * v for key, v in signal.items()}
            return found

        self._states += map(combined, np.hstack([A, B]))
        return list(map(combined, np.hstack([C, D])))

    def outputs(
        self, entries: Sequence[int | str] | None, weight: Weight | None = None
    ) -> tuple[int, ...]:
        """The indices of the given entries in the extended z. A name may also be a measurement's or
        a control's."""
        given = [
            s for e in (range(self._z) if entries is None else entries) for s in self._signals(e)
        ]
        own: list[Signal] = [{("row", self._n + i): 1} for i in range(self._z)]
        given = given if weight is None else self._weighted(given, weight)
        return tuple(own.index(s) if s in own else self._added_output(s) for s in given)

    def balanced_sensitivity(self, index: int, factor: float) -> Channel:
        """The channel of factor (S - 1/2) at one entry of u: from a disturbance d on it to u + d /
        2."""
        disturbance = self._added_to_control(index)
        output = self._added_output({("u", index): factor, ("w", disturbance): factor / 2})
        return Channel((disturbance,), (output,))

    def factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The L, R and Q of this module's docstring. The weights' states follow the plant's, and
        new signals follow w and z."""
        n, w, z, m = self._n, self._w, self._z, len(self._states)
        own_rows = lambda start, count: [{("row", start + i): 1} for i in range(count)]
        rows: list[Any] = [*own_rows(0, n), *self._states, *own_rows(n, z), *self._outputs]
        rows += own_rows(n + z, self._nmeas)
        identity, controls = np.eye(n + w + self.ncon), n + w + np.arange(self.ncon)
        copied = np.concatenate([n + np.arange(w), controls[self._inputs], controls]).astype(int)
        R = np.hstack([identity[:, :n], np.zeros((len(identity), m)), identity[:, copied]])
        first = {"weight": n, "w": n + m, "u": R.shape[1] - self.ncon}
        L, Q = np.zeros((len(rows), n + z + self._nmeas)), np.zeros((len(rows), R.shape[1]))
        for i, row in enumerate(rows):
            for (kind, j), factor in row.items():
                (L if kind == "row" else Q)[i, first.get(kind, 0) + j] = factor
        return L, R, Q

    def extended(self, S: np.ndarray) -> System:
        (L, R, Q) = self.factors()
        layout = self._layout._replace(states=self._n + len(self._states))
        return from_matrix(L @ S @ R + Q, layout, bool(self.dt))


def from_matrix(S: Any, layout: PlantSizes, discrete: bool) -> System:
    """The plant whose system matrix is [[A, B], [C, D]]."""
    n = layout.states
    system = split((S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:]), layout.u, layout.y, discrete)
    plain = isinstance(S, np.ndarray) and not system.D22.any()
    return system._replace(D22=None) if plain else system
