"""Reading the plants of a design."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._inputs import known
from .._numerics.backend import is_traced
from ._systems.given import Given
from ._systems.plant import Plant, System, joined
from ._systems.ports import PlantSizes
from ._systems.reading import common_step, from_systems


class PlantData(NamedTuple):
    matrices: tuple[Any, ...]  # (A, B, C, D), as NumPy's arrays unless they are traced
    layout: PlantSizes
    labels: tuple[list[str], list[str]]  # the names of the inputs and the outputs, if they have any
    given: list[Given]  # a transfer function's whole form, since `matrices` are a reduced one


def _depth(value: Any) -> int:
    """How many indices lead to the first number. A system counts as its four matrices."""
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 3)
    return 3 if hasattr(value, "isctime") else np.ndim(value)


def _matrix(name: str, given: Any) -> Any:
    library = jnp if is_traced(given) else np
    matrix = library.asarray(given)
    real = matrix.dtype.kind in "biuf" and matrix.ndim <= 2
    if not real or ((values := known(matrix)) is not None and not np.isfinite(values).all()):
        raise ValueError(f"The plant's {name} must be a real matrix, with no NaN or infinity.")
    return library.atleast_2d(matrix).astype(float)


def _from_matrices(matrices: Any, nmeas: Any, ncon: Any) -> tuple[tuple[Any, ...], PlantSizes]:
    if not isinstance(matrices, list | tuple) or len(matrices) != 4:
        raise TypeError("A plant is a python-control system, or a tuple (A, B, C, D).")
    A, B, C, D = map(_matrix, "ABCD", matrices)
    states, shape = len(A), (len(C), B.shape[1])
    if D.size == 1 and not np.any(known(D)):
        D = (jnp if is_traced(D) else np).broadcast_to(D, shape)
    found = [M.shape for M in (A, B, C, D)]
    if not A.size or found != [(states, states), (states, shape[1]), (shape[0], states), shape]:
        raise ValueError(f"The plant's A, B, C and D have shapes that do not fit: {found}.")
    for name, count, available in (("nmeas", nmeas, shape[0]), ("ncon", ncon, shape[1])):
        if not isinstance(count, int | np.integer) or not 0 < count < available:
            raise ValueError(f"`{name}` must be a whole number from 1 to {available - 1}: {count}.")
    return (A, B, C, D), PlantSizes(states, shape[1] - ncon, ncon, shape[0] - nmeas, nmeas)


def read_plants(plants: Any, nmeas: Any, ncon: Any, dt: Any) -> tuple[list[PlantData], Any]:
    """Each plant, and their common time step. They need not have equally many states."""
    plants = [plants] if _depth(plants) < 4 else list(plants)
    if not plants:
        raise ValueError("The list of plants is empty.")
    dt = common_step([dt, *(plant.dt for plant in plants if hasattr(plant, "isctime"))])

    def read(plant: Any) -> PlantData:
        if not hasattr(plant, "isctime"):
            return PlantData(*_from_matrices(plant, nmeas, ncon), ([], []), [])
        given: list[Given] = []
        if hasattr(plant, "A"):
            matrices = plant.A, plant.B, plant.C, plant.D
        else:
            (*parts, D22), _, given = from_systems(plant, nmeas, ncon, dt)
            matrices = joined(System(Plant(*parts), D22, bool(dt)))
        labels = list(plant.input_labels), list(plant.output_labels)
        return PlantData(*_from_matrices(matrices, nmeas, ncon), labels, given)

    return list(map(read, plants)), dt
