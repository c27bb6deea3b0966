"""Ready-made controllers. Each is a function from parameters to (A, B, C, D)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

_GAINS = "kp", "ki", "kd", "tf"


class Continuous(NamedTuple):
    """Matrices that mean nothing to a sampled plant."""

    A: Any
    B: Any
    C: Any
    D: Any


def static(K: Any) -> tuple[Any, Any, Any, Any]:
    """The gain u = K y, with no states."""
    K = jnp.atleast_2d(jnp.asarray(K))
    return jnp.zeros((0, 0)), jnp.zeros((0, K.shape[1])), jnp.zeros((len(K), 0)), K


def pid(params: Mapping[str, Any]) -> tuple[Any, Any, Any, Any]:
    """kp + ki / s + kd s / (tf s + 1), in continuous time.

    Vectors give one loop for each entry. Leave out `ki`, or `kd` and `tf`, for a PD or a PI.
    """
    named = isinstance(params, Mapping) and params and set(params) <= set(_GAINS)
    if not named or ("kd" in params) != ("tf" in params):
        given = list(params) if isinstance(params, Mapping) else type(params).__name__
        raise ValueError(f"`pid` takes a dict of kp, ki, and kd with tf, but got {given}.")
    arrays = (jnp.atleast_1d(jnp.asarray(params.get(name, 0.0))) for name in _GAINS)
    kp, ki, kd, tf = jnp.broadcast_arrays(*arrays)
    if kp.ndim > 1:
        raise ValueError(f"`pid` takes numbers or vectors, but got the shape {kp.shape}.")
    # For each kind of state: its pole, its input, its output, and what it adds to D.
    parts = [(0 * kp, 1 + 0 * kp, ki, 0 * kp)] if "ki" in params else []
    parts += [(-1 / tf, 1 / tf, -kd / tf, kd / tf)] if "kd" in params else []
    if not parts:
        return static(jnp.diag(kp))
    poles, inputs, outputs, direct = zip(*parts, strict=True)
    B, C = jnp.vstack(list(map(jnp.diag, inputs))), jnp.hstack(list(map(jnp.diag, outputs)))
    return Continuous(jnp.diag(jnp.concatenate(poles)), B, C, jnp.diag(kp + sum(direct)))
