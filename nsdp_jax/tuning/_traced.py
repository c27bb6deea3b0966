"""`tune` under JAX's transformations: a call to Python, with derivatives in the plant."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._judge.results import CODE, has_answer
from .._numerics.backend import frozen
from .._numerics.callback import host_call
from .._numerics.compilation import has_values
from .._numerics.nan_derivatives import one_with_nan_derivative
from ._job import Job, Tuned


def _on_host(function: Callable[..., Any], like: Any, *operands: Any) -> Any:
    """Call a NumPy function: at once if the operands have values, as under `grad` alone, and else
    by a callback."""
    operands = jax.tree.map(frozen, operands)
    dtype = lambda a: jax.dtypes.canonicalize_dtype(np.result_type(a))
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), dtype(a)), like)
    if not has_values(operands):
        return host_call(function, shapes, *operands)
    found = function(*jax.tree.map(np.asarray, operands))
    return jax.tree.map(lambda a, shape: jnp.asarray(a, shape.dtype), found, shapes)


def _lazily_times(jacobian: Callable[[], Array], change: Array, rows: int) -> Array:
    """jacobian() @ change. In reverse mode the Jacobian is formed only if the result is used.

    JAX calls a linear solve's two directions apart, so the product is posed as one. A cotangent of
    exactly 0 gives 0, so that `jnp.where(design.success, ...)` can drop a failed design.
    """

    def forward(_: Any, v: Array) -> Array:
        return jnp.concatenate([jacobian() @ v[rows:], jnp.zeros_like(change)])

    def backward(_: Any, v: Array) -> Array:
        pulled = jnp.where(jnp.any(v[:rows] != 0), v[:rows] @ jacobian(), 0)
        return jnp.concatenate([jnp.zeros(rows, v.dtype), pulled])

    padded = jnp.concatenate([jnp.zeros(rows, change.dtype), change])
    return lax.custom_linear_solve(lambda v: v, padded, forward, backward)[:rows]


def tuned(job: Job, run: Callable[..., Tuned], blocks: list[Any], theta: Array) -> Tuned:
    """The result of `job`, with derivatives in `blocks`, which are each plant's (A, B, C, D). The
    start has no effect on them."""
    joined = lambda plants: [jnp.block([[A, B], [C, D]]) for A, B, C, D in plants]

    def interruptible(*operands: Any) -> Tuned:
        found = run(*operands)
        if job.interrupt is not None and not eager:  # a compiled program can only be ended
            interrupt, job.interrupt = job.interrupt, None
            raise interrupt
        return found

    eager = has_values((blocks, theta))
    found = _on_host(interruptible, job.blank(), joined(jax.tree.map(frozen, blocks)), theta)

    @jax.custom_jvp
    def attached(
        blocks: list[Any], theta: Array, objective: Array, code: Array
    ) -> tuple[Array, Array]:
        return theta, objective

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        blocks, theta, _, code = primals
        is_zero = lambda t: isinstance(t, jax.custom_derivatives.SymbolicZero)
        masks = [
            np.block([[np.full(t.shape, not is_zero(t)) for t in row] for row in (p[:2], p[2:])])
            for p in tangents[0]
        ]
        filled = jax.tree.map(
            lambda t: jnp.zeros(t.shape, t.dtype) if is_zero(t) else t, tangents[0]
        )
        change = jnp.concatenate([S[mask] for S, mask in zip(joined(filled), masks, strict=True)])
        matrices = joined(jax.tree.map(frozen, blocks))

        def through(function: Callable[..., Any], rows: int, valid: Array) -> Array:
            like = np.zeros((rows, change.size))
            own = lambda *operands: function(masks, *operands).reshape(like.shape)
            return _lazily_times(lambda: _on_host(own, like, matrices, theta, valid), change, rows)

        # This factor of 1 makes second derivatives NaN, since the 0 that JAX would otherwise give
        # is wrong.
        one = one_with_nan_derivative(jnp.concatenate([M.ravel() for M in jax.tree.leaves(blocks)]))
        of_theta = through(job.jacobian, theta.size, code == CODE["successful"])
        of_objective = through(job.objective_gradient, 1, has_answer(code))[0]
        return attached(*primals), (one * of_theta, one * of_objective)

    theta, objective = attached(blocks, found.theta, found.objective, found.code)
    one = one_with_nan_derivative(jnp.concatenate([M.ravel() for M in jax.tree.leaves(blocks)]))
    return found._replace(
        theta=theta, objective=objective, values=jax.tree.map(lambda v: v * one, found.values)
    )
