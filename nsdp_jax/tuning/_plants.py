"""Reading the plants of a design."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._inputs import known
from .._systems.given import Given
from .._systems.plant import Design, Plant
from .._systems.reading import common_step, from_systems
from .._tuner.loop import split


class Read(NamedTuple):
    design: Design
    given: list[Given]  # a transfer function's whole form, since `design` is a reduced one
    matrices: Any  # (A, B, C, D) as the user gave them, if some are traced


def _depth(value: Any) -> int:
    """How many indices lead to the first number. A system counts as its four matrices."""
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 3)
    return 3 if hasattr(value, "isctime") else np.ndim(value)


def _values(name: str, matrix: Any) -> np.ndarray:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(matrix))
    values = known(jax.numpy.asarray(matrix)) if traced else np.asarray(matrix)
    if values is None:
        raise ValueError(
            "`tune` takes its steps in Python, which it cannot under `jit` or `vmap`. Call it "
            "outside them. `jax.grad` works."
        )
    if values.dtype.kind not in "biuf" or values.ndim > 2 or not np.isfinite(values).all():
        raise ValueError(f"The plant's {name} must be a real matrix, with no NaN or infinity.")
    return np.atleast_2d(values).astype(float)


def _from_matrices(matrices: Any, nmeas: Any, ncon: Any, discrete: bool) -> Read:
    if not isinstance(matrices, list | tuple) or len(matrices) != 4:
        raise TypeError("A plant is a python-control system, or a tuple (A, B, C, D).")
    A, B, C, D = map(_values, "ABCD", matrices)
    states, shape = len(A), (len(C), B.shape[1])
    D = np.zeros(shape) if D.size == 1 and not D.any() else D
    found = [M.shape for M in (A, B, C, D)]
    if not A.size or found != [(states, states), (states, shape[1]), (shape[0], states), shape]:
        raise ValueError(f"The plant's A, B, C and D have shapes that do not fit: {found}.")
    for name, count, available in (("nmeas", nmeas, shape[0]), ("ncon", ncon, shape[1])):
        if not isinstance(count, int | np.integer) or not 0 < count < available:
            raise ValueError(f"`{name}` must be a whole number from 1 to {available - 1}: {count}.")
    design = split((A, B, C, D), ncon, nmeas, discrete)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(matrices))
    return Read(
        design if design.D22.any() else design._replace(D22=None), [], matrices if traced else None
    )


def read_plants(plants: Any, nmeas: Any, ncon: Any, dt: Any) -> tuple[list[Read], Any]:
    """Each plant, and their common time step. They need not have equally many states."""
    plants = [plants] if _depth(plants) < 4 else list(plants)
    if not plants:
        raise ValueError("The list of plants is empty.")
    dt = common_step([dt, *(plant.dt for plant in plants if hasattr(plant, "isctime"))])

    def read(plant: Any) -> Read:
        if not hasattr(plant, "isctime"):
            return _from_matrices(plant, nmeas, ncon, bool(dt))
        if hasattr(plant, "A"):
            return _from_matrices((plant.A, plant.B, plant.C, plant.D), nmeas, ncon, bool(dt))
        (*matrices, D22), _, given = from_systems(plant, nmeas, ncon, dt)
        return Read(Design(Plant(*matrices), D22, bool(dt)), given, None)

    return list(map(read, plants)), dt
