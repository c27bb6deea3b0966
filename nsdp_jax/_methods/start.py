"""Moving a start that no method could begin from."""

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.arrays import all_finite, eps, roundoff
from .._numerics.probes import generic
from .._numerics.transforms import repeat


def nudged(program: Program, x: Array) -> Array:
    """x, or a point beside it if only the derivatives are NaN there, as with `eigh` at I."""
    if program.structure.quadratic:
        return x
    noise, zeros = generic(x.shape, x.dtype), program.zeros()
    offset = noise * jnp.where(x != 0, jnp.abs(x), jnp.where(x.any(), jnp.mean(jnp.abs(x)), 1))

    def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, length, _ = search
        trial = x + length * offset
        values = program.objective(trial), program.constraints(trial)
        derivatives = program.gradient(trial, zeros), program.hessian_product(trial, zeros)(noise)
        # A start whose values are not finite is the user's to mend.
        hopeless = (length == 0) & ~all_finite(values)
        following = jnp.where(length == 0, eps(x) ** 0.25, length * eps(x) ** 0.25)
        usable = all_finite((values, derivatives)) & program.is_within_fences(values[1])
        done = usable | hopeless | (following < roundoff(x))
        return jnp.where(usable, trial, x), following, done

    return repeat(lambda s: ~s[2], attempt, (x, jnp.zeros((), x.dtype), jnp.array(False)))[0]
