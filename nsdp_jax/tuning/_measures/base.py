"""What the search asks of a quantity that is measured on one closed loop."""

import math
from typing import Any, NamedTuple

import numpy as np

from .blocks import QuadraticBlocks


class Setting(NamedTuple):
    """What a measure may need besides its loop."""

    dt: float  # the sampling time; 0 in continuous time
    fixed: Any  # the plant's poles that no controller moves
    seeds: np.ndarray  # frequencies at which earlier loops had peaks


class Measure:
    """A function of the closed loop, whose `value` is to be lowered or kept below a level. For a
    norm it is the square."""

    loop: Any
    value: float = math.inf

    def blocks(
        self, E: np.ndarray, level: float, earlier: np.ndarray | None
    ) -> list[QuadraticBlocks]:
        """Matrices whose greatest eigenvalue is value / level, for steps along the gains E.

        `earlier` are frequencies to keep in the model. None asks for exact second derivatives.
        """
        raise NotImplementedError

    def verified(self) -> "Measure":
        """The measure after a test that does not depend on sampled frequencies or times."""
        return self
