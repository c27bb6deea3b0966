"""Evaluating each `Reading` in JAX. Those that differ only in their sources go through one `vmap`.

So a model written as a loop over a horizon traces and compiles as one written with matrices does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .. import Interior
from ._atoms import DEFINITE, TAKE_SPARSE, VALUES, adjoint, dense, hermitian_part, key_of, name_of
from ._constraints import Stated
from ._epigraphs import EPIGRAPHS
from ._reading import Operation, Reading, Source, fingerprint
from ._statement import Statement

Values = dict[int, Array]  # the values of the variables and parameters, by their ids


class Evaluated(NamedTuple):
    value: Any  # the value of a term of the objective
    stated: Stated
    starts: list[Any]  # the starting values of its auxiliary variables, unless they were given


def _within_domain(to: Statement, step: Operation, index: int, value: Array) -> Array:
    function = step.domain[index]
    if index in step.lifted:
        inside = jnp.eye(len(value), dtype=value.dtype) if function is DEFINITE else 0.5
        usable = lambda: (
            jnp.isfinite(value) & (function is not DEFINITE) & (function(value).real.min() > 0)
        )
        own = to.variable(lambda: jnp.where(usable().all(), value, inside))
        to.eq(own - value)
        value = own
    (to.psd if function is DEFINITE else to.ineq)(Interior(function(value)))
    return value


def _value_of_step(to: Statement, step: Operation, inputs: list[Any]) -> Array:
    atom, name = step.expression, name_of(step.expression)
    inputs = inputs if name in TAKE_SPARSE else list(map(dense, inputs))
    for index in step.asymmetric:
        M = inputs[index]
        to.eq((M - adjoint(M))[..., *np.triu_indices(M.shape[-1], not jnp.iscomplexobj(M))])
        inputs[index] = hermitian_part(M)
    for index in step.domain:
        inputs[index] = _within_domain(to, step, index, inputs[index])
    value = (
        EPIGRAPHS[step.epigraph](to, atom, *inputs)
        if step.epigraph
        else VALUES[name](atom, *inputs)
    )
    if step.sign:
        to.ineq(step.sign * value)
    # CVXPY knows that some results of complex arithmetic are real, such as a Hermitian trace.
    value = value.real if jnp.iscomplexobj(value) and atom.is_real() else value
    return jnp.reshape(value, atom.shape)


def _evaluated(reading: Reading, sources: list[Any], own: list[Array] | None) -> Evaluated:
    to, values = Statement(own), list[Any]()
    for step in reading.steps:
        if step.source is None:
            values.append(_value_of_step(to, step, [values[i] for i in step.inputs]))
        else:
            values.append(sources[step.source])
    results = [dense(values[i]) for i in reading.results]
    if reading.form is None:
        return Evaluated(jnp.sum(results[0]).real, to.arrays, to.starts)
    reading.form.state(
        to, reading.item, *(map(hermitian_part, results) if reading.symmetrised else results)
    )
    return Evaluated(None, to.arrays, to.starts)


def _picked(source: Source, whole: Any) -> Any:
    return (
        whole if source.index is None else whole[key_of(source.index)].reshape(source.index.shape)
    )


class _Column:
    """One source of each reading in a group."""

    def __init__(self, sources: list[Source]) -> None:
        self._first = first = sources[0]
        identity = lambda s: (
            (s.leaf.id, s.index is not None and fingerprint(key_of(s.index)))
            if s.leaf is not None
            else fingerprint(s.value)
        )
        self.is_shared = len(sources) == 1 or len(set(map(identity, sources))) == 1
        if self.is_shared:
            return
        if first.leaf is None:
            self._stacked = np.stack([source.value for source in sources])
            return
        self._leaves = list({source.leaf.id: source.leaf for source in sources}.values())
        ends = np.cumsum([0, *(leaf.size for leaf in self._leaves)])
        places = {
            leaf.id: np.arange(start, start + leaf.size).reshape(leaf.shape)
            for leaf, start in zip(self._leaves, ends, strict=False)
        }
        self._stacked = np.stack([_picked(source, places[source.leaf.id]) for source in sources])

    def value(self, values: Values) -> Any:
        first = self._first
        if first.leaf is None:
            value = first.value if self.is_shared else self._stacked
            return value if scipy.sparse.issparse(value) else jnp.asarray(value)
        if self.is_shared:
            return _picked(first, values[first.leaf.id])
        return jnp.concatenate([values[leaf.id].ravel() for leaf in self._leaves])[self._stacked]


class ReadingGroup:
    """Readings with the same key. If there are several, every array that the group gives has a
    leading axis."""

    def __init__(self, name: str, readings: list[Reading]) -> None:
        self.readings, count = readings, len(readings)
        self.name = name if count == 1 else f"{name} and {count - 1} like it"
        self._columns = [_Column(list(c)) for c in zip(*(r.sources for r in readings), strict=True)]

    def evaluate(self, values: Values, own: list[Array] | None) -> Evaluated:
        sources, first = [column.value(values) for column in self._columns], self.readings[0]
        if len(self.readings) == 1:
            return _evaluated(first, sources, own)
        mapped = {i: sources[i] for i, column in enumerate(self._columns) if not column.is_shared}

        def member(mapped: dict[int, Array], own: list[Array] | None) -> Evaluated:
            return _evaluated(first, [mapped.get(i, s) for i, s in enumerate(sources)], own)

        return jax.vmap(member, axis_size=len(self.readings))(mapped, own)

    def member(self, stated: Stated, index: int) -> Stated:
        """One reading's part of the group's arrays."""
        if len(self.readings) == 1:
            return stated
        return {kind: [array[index] for array in arrays] for kind, arrays in stated.items()}
