"""What a design is asked for."""

import dataclasses
import math
from typing import Any

import numpy as np


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except TypeError as error:
        raise TypeError(
            f"`{name}` must be a plain number. Only the plant may depend on a traced value."
        ) from error


def _entries(name: str, given: Any) -> tuple[int, ...] | None:
    if given is None:
        return None
    entries = np.atleast_1d(given)
    if entries.ndim > 1 or not entries.size or entries.dtype.kind not in "iu":
        raise ValueError(f"`{name}` must be a list of at least one index, not {given!r}.")
    return tuple(entries.tolist())


@dataclasses.dataclass(frozen=True, repr=False)
class _Printed:
    def __repr__(self) -> str:
        shown = {
            k: list(v) if isinstance(v, tuple) else f"{v:g}" for k, v in vars(self).items() if v
        }
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"


@dataclasses.dataclass(frozen=True, repr=False)
class Norm(_Printed):
    inputs: Any = None
    outputs: Any = None
    bound: Any = None

    def __post_init__(self) -> None:
        for name in ("inputs", "outputs"):
            object.__setattr__(self, name, _entries(name, getattr(self, name)))
        if self.bound is not None:
            object.__setattr__(self, "bound", _number("bound", self.bound))
            if not 0 < self.bound < math.inf:
                raise ValueError(f"`bound` must be positive and finite, not {self.bound}.")


class Hinf(Norm):
    """The peak gain from the entries `inputs` of w to the entries `outputs` of z, or from all.

    It is taken on the worst plant. In `subject_to` it needs a `bound`.
    """


class H2(Norm):
    """As `Hinf`, for the H2 norm, which is not squared.

    In continuous time it is finite only without feedthrough, so that is a constraint too.
    """


@dataclasses.dataclass(frozen=True, repr=False)
class Poles(_Printed):
    """Re s <= -decay and -Re s >= damping |s|, for each pole s that the controller can move.

    In discrete time s is log(z) / dt.
    """

    decay: Any = 0
    damping: Any = 0

    def __post_init__(self) -> None:
        for name, most in (("decay", math.inf), ("damping", 1)):
            object.__setattr__(self, name, value := _number(name, getattr(self, name)))
            if not 0 <= value < most:
                raise ValueError(f"`{name}` must be at least 0 and below {most}, not {value}.")


Requirement = Norm | Poles
