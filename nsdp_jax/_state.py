"""What the loop carries from one pass to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._cones import Cones
from ._inner.base import Inner
from ._outer import stopping
from ._outer.base import Outer, Progress
from ._program import Program
from ._scaling import Scales, Units
from ._solution import Stats
from ._subproblem import Point, Weights


class State(NamedTuple):
    weights: Weights
    point: Point
    model: Any  # the inner method's
    memory: Any  # the outer method's
    monitor: stopping.Monitor
    units: Units
    scales: Scales  # at the last review
    progress: Progress
    moved: Array  # how far x has come since the model was built
    tether: Array | None  # the strength of the pull that the model includes
    stale: Array  # the model must be rebuilt
    refresh: Array  # `point` holds only an x, and must be evaluated
    predictor: Array  # `point` holds an expansion of the merit; see `reweight`
    stride: Array  # the multiple of the next Newton step to take
    check: Array  # test the point's curvature
    first: Array  # no review has happened since the start, or the restart
    hit_nonfinite: Array  # the last step led to a point that is not finite
    stats: Stats
    history: Any
    result: Array

    def updated(self, **changes: Any) -> "State":
        """`_replace`, keeping every dtype as a loop's carry must."""
        keep_dtype = lambda new, old: lax.convert_element_type(new, old.dtype)
        present = {name: getattr(self, name) for name in changes}
        return self._replace(**jax.tree.map(keep_dtype, changes, present))

    def when(self, condition: Array, function: Callable[["State"], "State"]) -> "State":
        return lax.cond(condition, lambda: function(self), lambda: self)

    def counted(self, outer: Any = 0, inner: Any = 0, eigh: Any = 0, products: Any = 0) -> Stats:
        return jax.tree.map(jnp.add, self.stats, Stats(outer, inner, eigh, products))


def initial(
    program: Program, inner: Inner, outer: Outer, x: Array, units: Units, rows: Cones, history: Any
) -> State:
    """A state whose first pass evaluates x and reviews it. Until then most of it is filler."""
    zero, count, no = jnp.zeros((), x.dtype), jnp.array(0), jnp.array(False)
    weights, memory = outer.start(x, rows, count)
    values, spectra, vector = program.zeros(), weights.shift, jnp.zeros_like(x)
    objective = program.objective(x)
    point = Point(x, objective, values, spectra, values.psd, spectra, values, vector, zero)
    scales = Scales(units.typical, rows, zero, vector, zero, zero, no)
    state = State(
        weights=weights,
        point=point,
        model=inner.init(point),
        memory=memory,
        monitor=stopping.start(point, scales),
        units=units,
        scales=scales,
        progress=Progress(no, no, no, zero, zero + 1, count, zero, no, no),
        moved=zero,
        tether=outer.tether(weights, scales, count) if inner.dense else None,
        stale=~no,
        refresh=~no,
        predictor=no,
        stride=zero + 1,
        check=no,
        first=~no,
        hit_nonfinite=no,
        stats=Stats(count, count, count, count),
        history=history,
        result=jnp.array(stopping.RUNNING),
    )
    return state.updated(**state._asdict())
