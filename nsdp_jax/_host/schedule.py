"""When a computation is compiled, and when its compiled code takes over from stepping.

Nothing here reads the time. Each problem has a count of the `Effort` spent on it, so a script
switches at the same call on every run, and gets the same bits. If the compiler has not finished
when the count says that it should have, the call waits for it.

Only the parts of a computation that its runs have needed are compiled. A run that needs another
part is stepped, and such runs count towards a compilation with more parts.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

from .._numerics.background import in_background, sharing_python
from .._numerics.compilation import quick_options
from .computation import Effort

# Compiling starts once the stepped runs have taken this fraction of the estimated time to compile.
# For a small problem that is after 10 to 20 calls.
START = 0.1
# A computation is never compiled if the interpreter's overhead is below this fraction of its
# arithmetic.
_LEAST_SAVING = 0.15


@dataclasses.dataclass
class Count:
    """The effort spent on one problem, over all its computations."""

    spent: float = 0.0
    compiled_by: float = 0.0  # the effort by which every compilation that has begun should be done
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)


class Code(NamedTuple):
    parts: int
    executable: Future[Any]


class Schedule:
    """The schedule of one computation for one shape of its operands. `effort` and `lower` take a
    set of parts. `lower` traces them, on any thread."""

    def __init__(
        self, count: Count, effort: Callable[[int], float], lower: Callable[[int], Any]
    ) -> None:
        self._count, self._effort, self._lower = count, effort, lower
        self._parts = 0  # the parts of the computation that any run has needed
        self._saving = 0.0  # what compiled code would have saved in the last stepped run
        self._savings = 0.0  # `_saving`, summed over the stepped runs since the last switch
        self._next: Code | None = None
        self._due = math.inf  # the effort at which `_next` takes over
        self.code: Code | None = None  # the compiled code that is in use

    def _compile(self, parts: int) -> Any:
        with sharing_python():
            lowered = self._lower(parts)
        return lowered.compile(quick_options(False))

    def require(self, parts: int) -> None:
        """Include these parts in any later compilation."""
        with self._count.lock:
            self._parts |= parts

    def record(self, effort: Effort) -> None:
        """Add the effort of a stepped run to the counts."""
        with self._count.lock:
            self._count.spent += sum(effort)
            self._saving = effort.python * (effort.python > _LEAST_SAVING * effort.arithmetic)
            self._savings += self._saving

    def switches(self, runs: int, begun: bool) -> bool:
        """Whether new code takes over for the next so many runs. If not, the first is stepped.

        Tracing would slow the stepping of a batch that has `begun`, so it waits for the next call.
        """
        count = self._count
        with count.lock:
            ahead, compiling = (runs - 1) * self._saving, self._effort(self._parts)
            # A batch waits for the compiler if that is quicker than stepping through its members.
            waits = ahead > min(self._due - count.spent, compiling)
            starts = self._savings >= START * compiling and not begun
            if self._next is None and (waits or starts):
                # Computations are compiled one at a time, so each is due after the earlier ones.
                self._due = count.compiled_by = max(count.spent, count.compiled_by) + compiling
                job = functools.partial(self._compile, self._parts)
                self._next = Code(self._parts, in_background(job))
            if waits:
                count.spent, self._due = max(count.spent, self._due), math.inf
                self.code, self._next, self._saving, self._savings = self._next, None, 0.0, 0.0
            return waits
