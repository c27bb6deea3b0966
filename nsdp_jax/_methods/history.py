"""What a solve counts, records and shows as it goes, in arrays of fixed size."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from .._model.cones import Cones
from .._model.optimality import first_order
from .._model.oracle import Evaluation, Oracle
from .._model.structure import Structure
from .._numerics.arrays import with_row
from .._numerics.backend import is_stepped, xp
from .._numerics.control import when
from .names import ALGEBRA, STAGES


class Display(Protocol):
    def show(self, wanted: Array, count: Array, last: Array, **figures: Array) -> None:
        """Show the steps so far, and some figures."""


@jax.tree_util.register_static
class Observer:
    """Python-side state of a solve: its progress display, and its last checkpoint."""

    def __init__(self, display: Display | None = None) -> None:
        self.display = display
        # If a stepped solve is cut short, this gives its best point and its log.
        self.conclude: Callable[[], tuple[Any, Log]] | None = None


class HistoryRows(NamedTuple):
    """`History` in the solver's flat form."""

    x: Array
    multipliers: Cones
    figures: Array  # the float fields of `History`, from `objective` to `penalty`
    inner_steps: Array


def _without_penalty(stationarity: Array) -> tuple[Array, Array]:
    return stationarity, xp.full_like(stationarity, xp.inf)


class Log(NamedTuple):
    counts: Array  # the four fields of `Stats`
    # For each of `STAGES`: the index in `ALGEBRA` of its linear algebra, or -1 if it has not run.
    methods: Array
    rows: HistoryRows | None = None
    observer: Observer | None = None

    @classmethod
    def empty(cls, structure: Structure, x: Array, length: int, observer: Observer | None) -> "Log":
        nothing = xp.zeros(4, int), xp.full(len(STAGES), -1, int)
        if not length:
            return cls(*nothing, None, observer)
        unfilled = lambda shape: xp.full((length, *shape), xp.nan, x.dtype)
        multipliers = structure.shapes.map(lambda like: unfilled(like.shape))
        rows = HistoryRows(unfilled(x.shape), multipliers, unfilled((6,)), xp.full(length, -1, int))
        return cls(*nothing, rows, observer)

    @property
    def outer_steps(self) -> Array:
        return self.counts[0]

    @property
    def inner_steps(self) -> Array:
        return self.counts[1]

    @property
    def products(self) -> Array:
        return self.counts[3]

    def counted(self, outer: Any = 0, inner: Any = 0, eighs: Any = 0, products: Any = 0) -> "Log":
        more = xp.array([outer, inner, eighs, products], int)
        return Log(self.counts + more, *self[1:])

    def bare(self) -> "Log":
        """The log without its history and its observer."""
        return Log(self.counts, self.methods)

    def noting(self, stage: str, algebra: str = "none", ran: Array | bool = True) -> "Log":
        here = (xp.arange(len(STAGES)) == list(STAGES).index(stage)) & ran
        return self._replace(methods=xp.where(here, list(ALGEBRA).index(algebra), self.methods))

    def recorded(
        self,
        wanted: Array | bool,
        oracle: Oracle,
        at: Callable[[], Evaluation],
        multipliers: Cones,
        report: Any = _without_penalty,
    ) -> "Log":
        """The log with one more outer step, if `wanted`. `report` gives that row's `epsilon` and
        `penalty`."""

        def with_new_row(rows: HistoryRows) -> HistoryRows:
            point = at()
            residuals = first_order(oracle, point, multipliers)
            figures = xp.stack([point.objective, *residuals, *report(residuals[0])])
            index = xp.minimum(self.outer_steps, len(rows.x) - 1)
            new = HistoryRows(point.x, multipliers, figures, self.inner_steps)
            return jax.tree.map(lambda old, row: with_row(old, index, row), rows, new)

        rows = self.rows and when(wanted, with_new_row, self.rows)
        return self._replace(rows=rows).counted(outer=wanted)

    @property
    def is_shown(self) -> bool:
        return self.observer is not None and self.observer.display is not None

    def show(self, wanted: Array | bool, last: bool = False, **figures: Array) -> None:
        if self.observer is not None and self.observer.display is not None:
            self.observer.display.show(
                xp.asarray(wanted), self.inner_steps, xp.asarray(last), **figures
            )

    def checkpoint(self, best: Callable[[], Any]) -> None:
        """Store a function that gives the best point so far, in case Ctrl-C or the time limit ends
        the solve."""
        if is_stepped() and self.observer is not None:
            self.observer.conclude = lambda: (best(), self)
