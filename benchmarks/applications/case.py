"""One application problem, with a judge that shares no code with the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import nsdp_jax as nsdp

Verdict = tuple[float, float]
# On the relative constraint violation.
MOST_VIOLATION = 1e-6


class Case(NamedTuple):
    """`judge(x)` works in NumPy. It recomputes the value that the user wants least, and the
    largest relative violation. `best` is that value's optimum, found by another route.
    """

    problem: nsdp.Problem
    x0: Any
    args: Any
    judge: Callable[[Any], Verdict]
    best: float
    tolerance: float = 1e-5  # on value - best, relative to 1 + |best|
    convex: bool = False  # every local optimum is global

    def verdict(self, x: Any, status: str) -> str:
        """solved; unclaimed (right, but no success); local (a worse minimum); failed; WRONG."""
        value, violation = self.judge(x)
        feasible = violation <= MOST_VIOLATION and np.isfinite(value)
        excess = (value - self.best) / (1 + abs(self.best))
        if feasible and excess <= self.tolerance:
            return "solved" if status == "successful" else "unclaimed"
        if status not in ("successful", "acceptable"):
            return "failed"
        sound = violation <= 100 * MOST_VIOLATION and np.isfinite(value)
        if not sound or (self.convex and excess > 100 * self.tolerance):
            return "WRONG"
        return "local" if feasible and not self.convex else "failed"
