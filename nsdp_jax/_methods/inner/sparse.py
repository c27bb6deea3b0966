"""Primal-dual steps from a sparse factor, in the same norm as dense ones."""

import dataclasses
from typing import Any, ClassVar

from ..._linear.assembly import System
from ..._linear.sparse.factor import Pencil
from ..._model.newton import Model
from ..._model.oracle import Evaluation, Oracle
from ..._numerics.backend import xp
from ..._numerics.probes import generic
from .base import Proposal, Request
from .factored import Guess, factored_step


@dataclasses.dataclass(frozen=True)
class Sparse:
    oracle: Oracle
    second_order: ClassVar[bool] = True

    def init(self, at: Evaluation) -> Guess:
        return Guess(xp.zeros((), at.x.dtype), xp.zeros_like(at.x))

    def propose(self, memory: Guess, model: Model, request: Request) -> tuple[Proposal, Guess]:
        functions: Any = self.oracle.functions
        at, form, x = model.point.at, model.form, model.point.at.x
        lagrangian = functions.sparse_hessian(x, model.multipliers, self.oracle.objective_weight)
        hessian, cones = functions.assemble(x, lagrangian, form)
        metric = cones.times(2 / model.complementarity).padded(request.sizes**-2 / x.size**0.5)
        pencil = Pencil(hessian.padded(model.stiffness + request.proximal), metric)

        (push, pull), equations = (
            self.oracle.linearise(at),
            functions.sparse_jacobian(x)[: at.values.eq.size].T,
        )
        rotated = lambda d: form.rotate(push(d)), lambda c: pull(form.restore(c))
        system = System(lagrangian, cones, equations, *rotated)
        moved = (hessian.diagonal() != 0) | (hessian @ generic(x.shape, x.dtype) != 0)
        noise = moved * generic(x.shape, x.dtype) / metric.diagonal() ** 0.5
        return factored_step(model, request, system, pencil, memory, noise, model.complementarity)
