"""Checks of the arrays that a builder is given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_floats(value: Any) -> Array:
    """An array of JAX's default precision, complex only if `value` is."""
    array = jnp.asarray(value)
    return array.astype(complex if jnp.iscomplexobj(array) else float)


def known(array: Array) -> np.ndarray | None:
    """An array's values, or None under `jit` or `vmap`, where only its shape can be checked."""
    array = jax.lax.stop_gradient(array) if isinstance(array, jax.core.Tracer) else array
    return None if isinstance(array, jax.core.Tracer) else np.asarray(array)


def real_and_finite(name: str, value: Any) -> Array:
    array = as_floats(value)
    values = known(array)
    if jnp.iscomplexobj(array) or (values is not None and not np.isfinite(values).all()):
        raise ValueError(f"{name} must be real, with no NaN or infinity.")
    return array
