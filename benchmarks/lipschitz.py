"""Training a classifier of 2,762 weights under a Lipschitz certificate, in float32."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import nsdp_jax as nsdp

from . import harness
from .harness import Row, Settings

_SAMPLES, _INPUTS, _HIDDEN, _CLASSES, _BOUND = 512, 32, 64, 10, 2.0
_STEPS, _RATE = 2000, 1e-2


def _certificate(x: Any, xp: Any = jnp) -> Any:
    (first, second), T = (xp.asarray(layer.weight) for layer in x[0].layers), xp.diag(x[1])
    coupling = -T @ first
    return xp.block(
        [[_BOUND**2 * xp.eye(_INPUTS), coupling.T], [coupling, 2 * T - second.T @ second]]
    )


def _task(seed: int) -> tuple[Callable[[Any], Any], Any]:
    """The loss, and the start: a network, and the certificate's multipliers."""
    keys = jax.random.split(jax.random.key(seed), 4)
    inputs = jax.random.normal(keys[0], (_SAMPLES, _INPUTS))
    features = jnp.tanh(inputs @ jax.random.normal(keys[1], (_INPUTS, 20)) / 3)
    labels = jnp.argmax(features @ jax.random.normal(keys[2], (20, _CLASSES)), 1)
    entropy = lambda scores: optax.softmax_cross_entropy_with_integer_labels(scores, labels)
    network = eqx.nn.MLP(_INPUTS, _CLASSES, _HIDDEN, 1, activation=jnp.tanh, key=keys[3])
    return lambda x: entropy(jax.vmap(x[0])(inputs)).mean(), (network, jnp.ones(_HIDDEN))


def _loop(loss: Callable[[Any], Any], x: Any, *first: Any) -> tuple[Any, Any]:
    optimiser = optax.chain(*first, optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS)))

    @eqx.filter_jit
    def step(x: Any, state: Any) -> tuple[Any, Any]:
        updates, state = optimiser.update(eqx.filter_grad(loss)(x), state, x)
        return eqx.apply_updates(x, updates), state

    state = optimiser.init(eqx.filter(x, eqx.is_array))
    for _ in range(_STEPS):
        x, state = step(x, state)
    return state, x


def _by_hand(loss: Callable[[Any], Any], start: Any) -> Any:
    """With a weight and a margin that were tuned for this problem."""
    margin = 0.05 * jnp.eye(_INPUTS + _HIDDEN)
    return _loop(lambda x: loss(x) + 1e3 * nsdp.psd_penalty(_certificate(x) - margin), start)[1]


def _by_solve(loss: Callable[[Any], Any], start: Any) -> Any:
    problem = nsdp.Problem(lambda x, _: loss(x), psd=lambda x, _: _certificate(x))
    solver = nsdp.AugmentedLagrangian(tol=1e-3, inner=optax.adam(_RATE))
    return nsdp.solve(problem, start, solver=solver, max_steps=2 * _STEPS, throw=False).x


def _by_own_loop(loss: Callable[[Any], Any], start: Any) -> Any:
    constraints = nsdp.training.add_constraints(psd=_certificate)
    return nsdp.training.last_feasible(*_loop(loss, start, constraints))


_WAYS = {"by hand": _by_hand, "solve": _by_solve, "add_constraints": _by_own_loop}


def _row(way: str, seed: int) -> Row:
    with jax.enable_x64(False):
        loss, start = _task(seed)
        jax.block_until_ready(loss(start))
        since = time.perf_counter()
        x = jax.block_until_ready(_WAYS[way](loss, start))
        seconds, least = time.perf_counter() - since, np.linalg.eigvalsh(_certificate(x, np))[0]
        return {
            "way": way,
            "seed": seed,
            "loss": float(loss(x)),
            "least": least,
            "seconds": seconds,
        }


def rows(settings: Settings) -> Iterator[Row]:
    """Each in a fresh process, so that compiling counts."""
    for seed in settings.chosen(range(5, 10)):
        for way in _WAYS:
            yield harness.isolated(settings, 600, _row, way, seed) or {"way": way, "seed": seed}


def summary(rows: list[Row], settings: Settings) -> Row:
    hand, found = {row["seed"]: row for row in rows if row["way"] == "by hand"}, {}
    for way in list(_WAYS)[1:]:
        own = [row for row in rows if row["way"] == way]
        for key in ("loss", "seconds"):
            found[f"{way}: most {key} over by hand"] = max(
                r[key] / hand[r["seed"]][key] for r in own
            )
        found[f"{way}: least eigenvalue"] = min(row["least"] for row in own)
    return found
