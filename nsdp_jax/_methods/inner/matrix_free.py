"""Steps from Hessian products alone."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from ..._model.curvature import preconditioner, response
from ..._model.newton import QuadraticModel
from ..._model.oracle import Evaluation, Oracle
from ..._numerics.arrays import eps, roundoff
from ..._numerics.backend import xp
from ..._numerics.control import either
from ..._numerics.krylov import Operator
from ..._steps.base import TrustRegionStep
from ..._steps.matrix_free import FORCING, search_for_curvature, steihaug
from .base import StepProposal, StepRequest


@dataclasses.dataclass(frozen=True)
class MatrixFree:
    oracle: Oracle
    second_order: ClassVar[bool] = True

    def init(self, at: Evaluation) -> None:
        return None

    def propose(
        self, memory: None, model: QuadraticModel, request: StepRequest
    ) -> tuple[StepProposal, None]:
        oracle, at, radius = self.oracle, model.point.at, request.radius
        x, (push, pull) = at.x, oracle.linearise(at)
        lagrangian, respond = oracle.hessian_product(at, model.multipliers), response(model.form)
        # The trust region's radius bounds a root mean square, so a radius of 1 lets every variable
        # change by its own size.
        units, shift = request.sizes * x.size**0.5, model.stiffness + request.proximal
        own = lambda h: lagrangian(h) + shift * h
        whole = lambda h: own(h) + pull(respond(push(h)))
        diagonal = preconditioner(own, pull, model.form, units)

        # Under `vmap` both branches run. So each branch is told whether it is `wanted`, and ends at
        # once if it is not.
        def descend() -> tuple[TrustRegionStep, Array]:
            # The residual of conjugate gradients becomes an error in the dual estimates, so with
            # those the forcing term is far smaller.
            forcing = FORCING if model.duals is None else eps(x) ** 0.5
            options: Any = {"wanted": ~request.check, "forcing": forcing}
            return steihaug(
                whole, model.gradient, diagonal, units, radius, **options
            ), request.check

        def search(
            product: Operator, diagonal: Array, wanted: Array
        ) -> tuple[TrustRegionStep, Array]:
            return search_for_curvature(
                product, model.gradient, diagonal, units, radius, wanted=wanted
            )

        def check() -> tuple[TrustRegionStep, Array]:
            # The penalty's part of the Hessian is PSD. So if the Hessian of L alone is definite,
            # the sum is too, and that test takes far fewer products.
            found = search(own, preconditioner(own, pull, None, units), request.check)
            padded = lambda h: whole(h) + roundoff(x) * diagonal * h
            further = lambda: search(padded, diagonal, request.check & ~found[1])
            return either(found[1], lambda: found, further)

        # A linear problem has no negative curvature to look for.
        step, convex = (
            descend() if oracle.structure.linear else either(request.check, check, descend)
        )
        change = None if model.duals is None else model.form.rotate(push(step.direction))
        return StepProposal(step, xp.asarray(convex), change), None
