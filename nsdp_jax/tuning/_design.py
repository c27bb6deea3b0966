"""What `tune` returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._tuner.requirements import Norm, Poles


def _shown(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        return "(traced)"
    if not isinstance(value, float | tuple) and not eqx.is_array(value):
        return repr(value)
    return np.array2string(np.asarray(value), formatter={"float_kind": "{:.6g}".format})


class Design(eqx.Module):
    """A tuned controller. It prints as a summary, with each parameter by its name.

    - `params`: shaped as the start. `controller`: their `(A, B, C, D)`, for `control.ss`.
    - `objective`: the norm that was minimised, on the worst plant.
    - `values`: what each of `subject_to` measures. For `Poles` that is the least decay; or the
      least damping, if only that is bounded; or both.
    - `loops` and `first_loops`: each plant's `ClosedLoop` from w to z, at the end and at the start.
    - `status`, `success` and `message`: as for a `Solution`.
    """

    params: PyTree
    controller: tuple[Any, Any, Any, Any]
    objective: Any
    values: tuple[Any, ...]
    loops: list[Any]
    first_loops: list[Any]
    minimise: Norm = eqx.field(static=True)
    subject_to: tuple[Norm | Poles, ...] = eqx.field(static=True)
    dt: Any = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    status: str = eqx.field(static=True)
    message: str = eqx.field(static=True)

    @property
    def success(self) -> bool:
        return self.status == "successful"

    def __repr__(self) -> str:
        name = lambda path: jax.tree_util.keystr(path, simple=True, separator=".") or "params"
        rows = [(name(path), leaf) for path, leaf in jax.tree.leaves_with_path(self.params)]
        rows.append((f"minimise {self.minimise}", self.objective))
        rows += zip(map(str, self.subject_to), self.values, strict=True)
        width = max(len(label) for label, _ in rows)
        indented = lambda value: _shown(value).replace("\n", "\n" + " " * (width + 4))
        lines = [f"  {label:{width}}  {indented(value)}" for label, value in rows]
        return "\n".join([f"Design: {self.status}", *lines, *[self.message] * (not self.success)])
