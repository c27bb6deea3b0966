"""The solvers as users name them."""

from typing import Any

import equinox as eqx
import optax


class TrustRegion(eqx.Module):
    """Newton steps within a trust region, ending where the Hessian is nearly PSD.

    `matrix_free=False` forms and factorises the Hessian. `True` uses Hessian products alone. The
    default picks whichever should cost less for the problem's shapes.
    """

    matrix_free: bool | None = None


def _check(tol: Any, inner: Any) -> None:
    if tol is not None and not 0 < tol < 1:
        raise ValueError(f"`tol` must lie between 0 and 1, but is {tol}.")
    if not isinstance(inner, TrustRegion | optax.GradientTransformation):
        raise TypeError(
            "`inner` must be `TrustRegion()` or an optax optimiser, as `optax.adam(1e-2)`."
        )


class AugmentedLagrangian(eqx.Module):
    """The default solver. It needs no feasible start, and scales the problem itself.

    `tol` defaults to 1e-7 in float64 and 1e-4 in float32. `inner` is `TrustRegion()` or an optax
    optimiser, with which curvature is not checked.
    """

    tol: float | None = None
    inner: TrustRegion | optax.GradientTransformation = TrustRegion()

    def __check_init__(self) -> None:
        _check(self.tol, self.inner)


class PenaltyMethod(eqx.Module):
    """Yamakawa's Algorithm 1: minimise f + gamma (|g|^2 / 2 + tr([-G]_+^4) / 4), unscaled.

    gamma starts at `gamma0`, and is multiplied by `theta` when the violation fails to fall to
    `eta` times its last value. The theory assumes a feasible start. The violation falls only
    like gamma^(-1/3), so `tol` defaults to 5e-4 in float64 and 1e-2 in float32.
    """

    tol: float | None = None
    eta: float = 0.5
    theta: float = 10.0
    gamma0: float = 1.0
    inner: TrustRegion | optax.GradientTransformation = TrustRegion()

    def __check_init__(self) -> None:
        _check(self.tol, self.inner)
        if not (0 < self.eta < 1 and self.theta > 1 and self.gamma0 > 0):
            raise ValueError("PenaltyMethod needs 0 < eta < 1, theta > 1 and gamma0 > 0.")


Solver = AugmentedLagrangian | PenaltyMethod
