"""What the tuner asks of a goal."""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np

from .._measures.base import Measure, Setting
from .._measures.loop import FeedbackLoop
from .._systems.plant import Channel
from .._systems.ports import Ports

# A goal is met if it misses by no more than this fraction, which is the accuracy of a norm. Without
# it |T| <= 1 could not be met with an integrator, where |T(0)| is exactly 1.
ROUNDING = 1e-9


def number(name: str, value: Any) -> float:
    try:
        return float(value)
    except TypeError as error:
        raise TypeError(
            f"`{name}` must be a plain number. Only the plant and the start may be traced."
        ) from error


def signals(name: str, given: Any) -> tuple[int | str, ...] | None:
    """Indices or names, from one or a list."""
    if given is None:
        return None
    entries = np.array(given, object).tolist()
    entries = entries if isinstance(entries, list) else [entries]
    is_entry = lambda e: isinstance(e, str | int | np.integer) and not isinstance(e, bool)
    if not entries or not all(map(is_entry, entries)):
        raise ValueError(f"`{name}` must be a list of at least one index or name, not {given!r}.")
    return tuple(e if isinstance(e, str) else int(e) for e in entries)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if type(value) is tuple:
        return f"[{', '.join(map(_shown, value))}]"
    return repr(value)


@dataclasses.dataclass(frozen=True, repr=False)
class Goal:
    """A requirement on the closed loop. It holds if the `value` of each of its measures is at most
    `level`."""

    may_be_soft: ClassVar[bool] = True

    def channels(self, ports: Ports) -> list[Channel]:
        """The closed-loop maps that the goal is about, for one plant. It adds any signal that it
        needs to `ports`."""
        return []

    def measures(
        self, loop: FeedbackLoop, channels: list[Channel], setting: Setting
    ) -> list[Measure]:
        raise NotImplementedError

    @property
    def level(self) -> float:
        return 1.0

    def holds(self, measure: Any) -> bool:
        return bool(measure.value <= self.level * (1 + ROUNDING) ** 2)

    def reported(self, measures: list[Any], dt: float) -> Any:
        """The goal's value in its own units, on the worst plant: a number or a pair.

        There are no measures if a loop is unstable, and then it is the worst there can be.
        """
        raise NotImplementedError

    def described(self, value: Any) -> str:
        """The value from `reported` as text, with its units."""
        return f"{value:.6g}"

    def miss(self, value: Any) -> str:
        """Text that says by how much the value from `reported` misses the goal."""
        return f"has {self.described(value)}"

    def _checked(self, name: str, least: float, most: float = math.inf) -> None:
        """Store a field as a float, which must lie in [least, most)."""
        object.__setattr__(self, name, value := number(name, getattr(self, name)))
        if not least <= value < most:
            raise ValueError(f"`{name}` must be at least {least:g} and below {most}, not {value}.")

    def __repr__(self) -> str:
        fields = ((f.name, getattr(self, f.name), f.default) for f in dataclasses.fields(self))
        shown = (f"{name}={_shown(v)}" for name, v, default in fields if self._shows(v, default))
        return f"{type(self).__name__}({', '.join(shown)})"

    def _shows(self, value: Any, default: Any) -> bool:
        return bool(value != default)


def worst(measures: list[Measure]) -> float:
    """The square root of the measures' greatest value."""
    return math.sqrt(max((measure.value for measure in measures), default=math.inf))
