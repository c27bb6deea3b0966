"""What is known of a problem before it is evaluated: its shapes, and what tracing proves."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from .._numerics.arrays import piece
from .._numerics.backend import xp
from .cones import Cones, Kinds, Layout
from .variables import Leaf

_LARGE = 200


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """The shapes and the degrees of a problem. A property that tracing does not prove is taken to
    be false."""

    layout: Layout
    lengths: tuple[int, ...]  # how many variables each of the user's arrays holds
    affine_objective: bool
    quadratic_objective: bool  # f has degree at most 2
    curved: tuple[bool, ...]  # for each of the user's constraint arrays: it is not affine
    interior: tuple[bool, ...]  # for each of those arrays: it is marked `Interior`
    forward_objective: bool  # f has forward-mode derivatives
    forward_constraints: bool
    quadratic: bool = False  # every function has degree at most 2
    by_differences: bool = False  # no mode gives second derivatives
    # The problem is a projection whatever its data, so it needs no other quick method.
    projection: bool = False
    # Whether the problem has a sparse factor. Python then takes its steps, under `jit` too.
    sparse: bool = False
    convex_objective: bool = False  # f is a convex quadratic whatever its data
    # For each of `lengths`: it is a `Symmetric` variable that the conic method eliminates.
    eliminated: tuple[bool, ...] = ()
    leaves: tuple[Leaf, ...] = ()  # the user's arrays, for each of `lengths`

    @functools.cached_property
    def size(self) -> int:
        """n, the number of variables."""
        return sum(self.lengths)

    @functools.cached_property
    def shapes(self) -> Cones:
        return self.layout.shapes

    @property
    def kinds(self) -> Kinds:
        return self.layout.kinds

    @property
    def forward(self) -> bool:
        return self.forward_objective and self.forward_constraints

    @functools.cached_property
    def affine_constraints(self) -> bool:
        return not any(self.curved)

    @functools.cached_property
    def curved_equations(self) -> np.ndarray:
        """For each equation, whether its array is not affine."""
        counts = [spec.count * spec.is_equation for spec in self.layout.specs]
        return np.repeat(np.array(self.curved, bool), np.array(counts, int))

    @functools.cached_property
    def curved_matrices(self) -> tuple[np.ndarray, ...]:
        """For each stack, a column that is true where the matrix is not affine."""
        return self.layout.by_matrix(self.curved)

    @functools.cached_property
    def interior_matrices(self) -> tuple[np.ndarray, ...]:
        """For each stack, a column that is true where the matrix is marked `Interior`."""
        return self.layout.by_matrix(self.interior)

    @functools.cached_property
    def linear(self) -> bool:
        return self.affine_objective and self.affine_constraints

    @functools.cached_property
    def curved_scalars(self) -> tuple[np.ndarray, ...]:
        """`curved_matrices`, for the scalar inequalities alone."""
        pairs = zip(self.curved_matrices, self.kinds, strict=True)
        return tuple(curved & (cone.order == 1) for curved, cone in pairs)

    @property
    def has_exact_model(self) -> bool:
        """Whether the problem is a quadratic under linear equations, which one Newton step
        solves."""
        return self.quadratic_objective and self.affine_constraints and not self.shapes.stacks

    @property
    def is_conic(self) -> bool:
        """Whether the problem has cones, affine constraints and a quadratic f, convex or not."""
        return self.quadratic_objective and self.affine_constraints and bool(self.kinds)

    @functools.cached_property
    def eliminated_variables(self) -> np.ndarray:
        return np.repeat(self.eliminated, self.lengths)

    @functools.cached_property
    def is_large(self) -> bool:
        """Whether the problem has hundreds of variables and of constraints, so that errors add up
        in its sums."""
        return min(self.size, sum(array.shape[0] for array in self.shapes.arrays)) >= _LARGE

    @property
    def has_matrices(self) -> bool:
        """Whether some cone has more than one eigenvalue."""
        return any(cone.order > 1 for cone in self.kinds)

    @functools.cached_property
    def order(self) -> int:
        """m: how many eigenvalues the cones have, or 1 if none."""
        return max(1, sum(self.shapes.each(lambda cone, stack: stack.shape[0] * cone.order)))

    @functools.cached_property
    def entries(self) -> int:
        """How many numbers the constraints' arrays hold."""
        return sum(math.prod(array.shape) for array in self.shapes.arrays)

    def zeros(self) -> Cones:
        return self.shapes.map(lambda like: xp.zeros(like.shape, like.dtype))

    def ravel(self, cones: Cones) -> Array:
        """The entries along one last axis, after any leading axes. A part that is None is zero."""
        if cones.eq is None or cones.stacks is None:
            pairs = zip(cones[:2], self.zeros()[:2], strict=True)
            cones = cones.like(*(zeros if part is None else part for part, zeros in pairs))
        leading = cones.eq.shape[:-1]
        parts = [a.reshape(*leading, -1) for a in cones.arrays if a.size] or [cones.eq]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, -1)

    def unravel(self, flat: Array) -> Cones:
        """The inverse of `ravel`."""
        leading = flat.shape[:-1]
        parts = [piece(flat, a, count, -1).reshape(leading + s) for a, count, s in self._places]
        return Cones(parts[0], tuple(parts[1:]), self.kinds)

    @functools.cached_property
    def _places(self) -> list[Any]:
        shapes = [array.shape for array in self.shapes.arrays]
        counts = list(map(math.prod, shapes))
        return [(sum(counts[:i]), counts[i], shape) for i, shape in enumerate(shapes)]
