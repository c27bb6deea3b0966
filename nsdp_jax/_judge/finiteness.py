"""Which of a problem's values and derivatives are NaN or infinite at a point."""

from typing import NamedTuple

from jax import Array

from .._model.cones import Cones
from .._model.oracle import Evaluation, Oracle
from .._model.structure import Structure
from .._numerics.arrays import all_finite, total
from .._numerics.backend import xp
from .._numerics.probes import generic


class Nonfinite(NamedTuple):
    """What is NaN or infinite at a point. The last two fields have an entry for each constraint
    array."""

    x: Array
    objective: Array
    gradient: Array
    hessian: Array  # whether the Lagrangian's Hessian is not finite
    values: Array
    jacobian: Array

    @classmethod
    def of(cls, oracle: Oracle, at: Evaluation) -> "Nonfinite":
        noise, structure = generic(at.x.shape, at.x.dtype), oracle.structure
        bad = lambda array: ~all_finite(array)

        def by_array(cones: Cones) -> Array:
            parts = (part for _, part in structure.layout.split(cones))
            return xp.asarray([part is not None and bad(part) for part in parts], bool)

        bend = oracle.hessian_product(at, structure.zeros())(noise)
        arrays = by_array(at.values), by_array(oracle.linearise(at)[0](noise))
        return cls(bad(at.x), bad(at.objective), bad(at.gradient), bad(bend), *arrays)

    @classmethod
    def nothing(cls, structure: Structure) -> "Nonfinite":
        no, none = xp.asarray(False), xp.zeros(len(structure.layout.specs), bool)
        return cls(no, no, no, no, none, none)

    @property
    def any(self) -> Array:
        return total(self) > 0
