"""The types in which a user states a problem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import PyTree

Function = Callable[[Any, Any], PyTree]


class Problem(eqx.Module):
    """minimise objective(x, args) subject to psd(x, args) PSD, eq = 0 and ineq >= 0.

    Each function is pure, twice differentiable and takes `(x, args)`. `objective` returns a
    real scalar. `psd` returns a pytree of `(..., d, d)` arrays of symmetric or Hermitian
    matrices. `eq` and `ineq` return pytrees of arrays. Any constraint may be left out.

    ```python
    problem = nsdp.Problem(lambda x, _: x, psd=lambda x, _: jnp.array([[x, 1], [1, x]]))
    ```
    """

    objective: Function
    psd: Function | None = None
    eq: Function | None = None
    ineq: Function | None = None

    def __check_init__(self) -> None:
        for name in ("objective", "psd", "eq", "ineq"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "objective"):
                raise TypeError(
                    f"`{name}` must be a function of (x, args), not {type(function).__name__}."
                )


class Symmetric(eqx.Module):
    """Marks a leaf of `x0` as a symmetric matrix, or a Hermitian one if it is complex.

    `value` has shape `(..., d, d)`, and its symmetric part is the start. The problem's
    functions and `sol.x` see a plain array in its place.
    """

    value: Any


class Constraints(eqx.Module):
    """One array for each array that `psd`, `eq` and `ineq` return, in the same pytrees.

    It holds multipliers or constraint values. An absent constraint has `None`.
    """

    psd: PyTree = None
    eq: PyTree = None
    ineq: PyTree = None
