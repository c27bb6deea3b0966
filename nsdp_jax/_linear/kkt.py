"""The linear system of a Newton step: build it, factorise it with its inertia, and solve.

    (H + J' C J) dx - A' dy = r,    A dx = e

H is the Hessian of L, A the Jacobian of the equations, and J that of the cones after a
`QuadraticForm`'s rotations. C are that form's weights on the cones. Its weights a on the equations
are used where those are treated as the penalty A' diag(a) A.

Each implementation of `KKT` is called a form of the system. The forms differ in cost, and give the
same step up to rounding.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from .._model.cones import Cones, Stacks
from .._model.curvature import QuadraticForm
from .._model.oracle import Evaluation
from .._model.program import Pull, Push

# A function that gives the matrices L and R for which the cones' quadratic form is tr(dG L dG R).
Factors = Callable[[], tuple[Stacks, Stacks]]


class Factorisation(NamedTuple):
    # Whether the matrix has the inertia of a strictly convex problem. If not, `solve` is of no use.
    has_inertia: Array
    solve: Callable[[Array, Array], tuple[Array, Array]]  # (r, e) -> (dx, dy)


class NewtonSystem(Protocol):
    def factorise(self, shift: Array, rounding: Array) -> Factorisation:
        """Factorise, after adding `shift` and `rounding` times each pivot's rounding error to H's
        diagonal."""


class KKT(Protocol):
    """One form of the Newton system. An instance holds what it has found of the problem's
    sparsity."""

    def hessian(self, at: Evaluation, multipliers: Cones) -> Any:
        """H, as `build` takes it."""

    def is_semidefinite(self, at: Evaluation, hessian: Any) -> Array:
        """Whether H is PSD, to the rounding error of its entries."""

    def build(self, at: Evaluation, hessian: Any, form: QuadraticForm, factors: Factors) -> Any:
        """The `NewtonSystem` for this Hessian and these weights."""


@dataclasses.dataclass(frozen=True)
class Condensed(abc.ABC):
    """A `NewtonSystem` that holds the matrix H + J' C J, so that a trust region can use it too."""

    form: QuadraticForm
    hessian: Any  # H
    equations: Any  # the transposed Jacobian of the equations, with a row for each variable
    push: Push  # dx -> J dx
    pull: Pull  # dz -> J' dz

    @abc.abstractmethod
    def pencil(self, weight: Array) -> Any:
        """The pencil of H + J' C J + A' diag(a) A, and of `weight` J' C J."""

    @abc.abstractmethod
    def factorise(self, shift: Array, rounding: Array) -> Factorisation: ...
