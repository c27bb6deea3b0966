"""The trust-region method's settings, and its rule for the radius."""

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array

from .._curvature import dense_is_affordable
from .._program import Program
from .base import Inner, Step
from .dense import Dense
from .first_order import FirstOrder
from .matrix_free import MatrixFree

# Where an objective with curvature meets variables that fill their matrices, as in covariance
# fitting, few conjugate-gradient steps are needed. They win from about this many variables.
_FITTING_SIZE = 50

# The least share of the promised decrease that accepts a step, keeps the radius, and widens it.
_ACCEPT, _KEEP, _WIDEN = 0.01, 0.25, 0.7
_SHRINK, _GROW = 0.4, 3.0


class TrustRegion(eqx.Module):
    """Newton steps within a trust region, ending where the Hessian is nearly PSD.

    `matrix_free=False` forms and factorises the Hessian. `True` uses Hessian products alone. The
    default picks whichever should cost less for the problem's shapes.
    """

    matrix_free: bool | None = None


def prefers_dense(program: Program) -> bool:
    """Whether to form n x n matrices for this problem."""
    unknowns = sum(k * d * (d + 1) // 2 for k, d, _ in (s.shape for s in program.shapes.psd))
    fitting = program.affine_constraints and not program.affine_objective
    fitting = fitting and program.size >= unknowns >= _FITTING_SIZE
    return dense_is_affordable(program) and not fitting


def choose_inner(
    setting: TrustRegion | optax.GradientTransformation, program: Program, x: Array, shaped: bool
) -> Inner:
    if not isinstance(setting, TrustRegion):
        return FirstOrder(program, setting)
    dense = prefers_dense(program) if setting.matrix_free is None else not setting.matrix_free
    return Dense(program, x, shaped) if dense else MatrixFree(program)


def judge(ratio: Array, step: Step, radius: Array) -> tuple[Array, Array]:
    """Whether to accept a step that achieved `ratio` of its promise, and the next radius."""
    widened = jnp.where((ratio > _WIDEN) & step.at_edge, _GROW * radius, radius)
    return ratio > _ACCEPT, jnp.where(ratio > _KEEP, widened, _SHRINK * step.length)
