"""A computation that can be stepped, compiled apart or inlined; and the user's choice among
those."""

import math
from typing import Any, NamedTuple, Protocol

from .._model.oracle import Functions
from .._model.structure import Structure


class RunMode(NamedTuple):
    inlined: bool = False  # the computation is a part of the caller's compiled program
    switches: bool = True  # if not inlined: once it is compiled, it is no longer stepped
    time_limit: float = math.inf  # seconds, for one call from the caller's program


class Effort(NamedTuple):
    """An estimate of a stepped run's time, from counts alone. The unit is one small step."""

    python: float  # the interpreter's overhead, which compiling removes
    arithmetic: float


class Computation(Protocol):
    """A function of a problem that is written on `xp`. Equal ones share their compiled code."""

    def __call__(self, functions: Functions, *operands: Any) -> Any: ...

    def like(self, structure: Structure, *operands: Any) -> Any:
        """A pytree with the result's shapes and kinds of number, found without tracing."""

    def effort(self, structure: Structure, result: Any) -> Effort: ...

    def compiling_effort(self, structure: Structure, parts: int) -> float:
        """An estimate of the time to trace and compile these parts, in the unit of `Effort`."""

    def limited_to(self, parts: int) -> "Computation":
        """The computation with only some of its optional parts, given as the bits of an integer."""
        return self

    def parts_of(self, result: Any) -> Any:
        """The leaf of a result that says which optional parts it needed, if there are any. The
        result is valid only if none of them was left out."""
        return None

    def is_regular(self, structure: Structure) -> bool:
        """Whether all members of a batch take about equally many steps."""
