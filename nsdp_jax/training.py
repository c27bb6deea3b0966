"""Matrix inequalities in your own optax training loop, with minibatches.

It is the method of multipliers on the paper's penalty, with a small update after every step. For
each matrix G of size s, with the shift M, the weight gamma and the margin delta,

    E = [M + delta I - G / s]_+,    Z = gamma E^3 / s,    M <- M + beta (E - M),

and -<dG, Z> is added to the gradient. gamma follows the loss, so that |M| stays near a fixed depth.
delta follows the noise, so that most iterates are feasible.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import PyTree

from ._model.cones import Layout, Stacks, evaluate_constraints
from ._model.problem import Problem
from ._numerics.arrays import eps, from_spectrum, largest, tiny
from ._numerics.backend import tracing
from ._numerics.control import select
from ._numerics.linalg import eigh, is_positive_definite

__all__ = ["add_constraints", "last_feasible"]

# beta. The multipliers must move more slowly than the optimiser's momentum.
_PACE = 0.02
# The greatest eigenvalue of M, and the greatest margin.
_DEPTH = 0.03
# E is cut off at this many depths, so that a start far outside gives no huge gradient.
_MOST = 2.0
# The margin's factors after an infeasible iterate and a feasible one. They balance at one in ten.
_WIDEN, _NARROW = 1.1, 0.99


class _State(NamedTuple):
    sizes: Stacks  # s
    shifts: Stacks  # M
    weight: Array  # gamma
    least_weight: Array  # 0 until a gradient has been seen
    margin: Array  # delta
    feasible: PyTree  # the last parameters that were; NaN until then


def add_constraints(
    psd: Callable[[PyTree], PyTree] | None = None, ineq: Callable[[PyTree], PyTree] | None = None
) -> optax.GradientTransformation:
    """Add to the loss's gradient what holds `psd(params)` PSD and `ineq(params)` nonnegative.

    Chain it before the optimiser, and pass `params` to `update`. A learning rate that decays gives
    the least loss, since the margin shrinks with the noise.

    ```python
    bound = lambda W: jnp.eye(2) - W.T @ W
    optimiser = optax.chain(nsdp.training.add_constraints(psd=bound), optax.adam(1e-2))

    def step(_, carry):
        W, state = carry
        updates, state = optimiser.update(2 * (W - 3), state, W)
        return optax.apply_updates(W, updates), state

    start = jnp.zeros((2, 2))
    W, state = jax.lax.fori_loop(0, 2000, step, (start, optimiser.init(start)))
    W = nsdp.training.last_feasible(state, W)
    assert 0.99 < jnp.linalg.norm(W, 2) <= 1
    ```
    """
    if psd is None and ineq is None:
        raise ValueError("Give `psd`, `ineq` or both, each as a function of the parameters.")
    with_args: Any = lambda function: function and (lambda x, _: function(x))
    problem = Problem(lambda x, _: 0.0, psd=with_args(psd), ineq=with_args(ineq))

    def matrices_of(params: PyTree) -> Callable[[PyTree], Stacks]:
        def matrices(arrays: PyTree) -> Stacks:
            values = evaluate_constraints(problem, eqx.combine(arrays, params), None)
            return Layout.of(values).flatten(values).psd

        return matrices

    def init(params: PyTree) -> _State:
        arrays = jax.tree.map(jnp.asarray, eqx.filter(params, eqx.is_inexact_array_like))
        values, pull = jax.vjp(matrices_of(params), arrays)
        (changes,) = jax.linear_transpose(pull, values)((jax.tree.map(jnp.conj, arrays),))
        squares = (
            jnp.sum(g**2 + dg**2, (1, 2), keepdims=True) / g.shape[-1]
            for g, dg in zip(values, changes, strict=True)
        )
        sizes = tuple(jnp.where(square > 0, jnp.sqrt(square), 1) for square in squares)
        zero, nothing = (
            jnp.zeros(()),
            jax.tree.map(lambda a: jnp.full(a.shape, jnp.nan, a.dtype), arrays),
        )
        return _State(
            sizes, tuple(map(jnp.zeros_like, values)), zero, zero, zero + _DEPTH**2, nothing
        )

    def update(gradient: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, _State]:
        if params is None:
            raise ValueError(
                "The constraints need the parameters: call `update(grads, state, params)`."
            )
        trained = lambda slope, leaf: None if slope is None else jnp.asarray(leaf)
        arrays = jax.tree.map(trained, gradient, params, is_leaf=lambda leaf: leaf is None)
        with tracing():
            values, pull = jax.vjp(matrices_of(params), arrays)
            slope = optax.tree.norm(gradient).astype(state.weight.dtype)
            state = _weighted(state, slope * jnp.maximum(optax.tree.norm(arrays), 1))
            multipliers, shifts, depth = _excess(state, values)
            (push,) = pull(multipliers)
            # More weight on a push that already outweighs the loss would only blind the optimiser.
            depth = jnp.where(optax.tree.norm(push) > _MOST * slope, _DEPTH, depth)
            state = _with_margin(_rebalanced(state, shifts, depth), values, arrays)
        # As optax asks, a complex gradient comes as the conjugate of JAX's.
        return jax.tree.map(lambda g, p: g - jnp.conj(p), gradient, push), state

    return optax.GradientTransformation(init, update)


def _weighted(state: _State, slope: Array) -> _State:
    """At first, a shift of the usual depth pushes a little less than the loss does."""
    first = _PACE * jnp.where(slope > 0, slope, eps(slope)) / _DEPTH**3
    least = jnp.where(state.least_weight > 0, state.least_weight, first)
    return state._replace(weight=jnp.maximum(state.weight, least), least_weight=least)


def _excess(state: _State, values: Stacks) -> tuple[Stacks, Stacks, Array]:
    """The multipliers Z, the next shifts, and the greatest eigenvalue of any E."""
    multipliers, shifts, spectra = [], [], []
    for g, size, shift in zip(values, state.sizes, state.shifts, strict=True):
        spectrum, basis = eigh(shift + state.margin * jnp.eye(g.shape[-1]) - g / size)
        spectra.append(excess := jnp.clip(spectrum, 0, _MOST * _DEPTH))
        multipliers.append(state.weight * from_spectrum(basis, excess**3) / size)
        shifts.append(shift + _PACE * (from_spectrum(basis, excess) - shift))
    return tuple(multipliers), tuple(shifts), largest(spectra)


def _rebalanced(state: _State, shifts: Stacks, depth: Array) -> _State:
    """A greater weight on a smaller shift gives the same multiplier, at a smaller depth."""
    growth = jnp.maximum(depth / _DEPTH, 1 / _MOST) ** (3 * _PACE)
    weight = jnp.clip(state.weight * growth, state.least_weight, tiny(growth) ** -0.5)
    kept = jnp.cbrt(state.weight / weight)
    return state._replace(shifts=tuple(kept * shift for shift in shifts), weight=weight)


def _with_margin(state: _State, values: Stacks, arrays: PyTree) -> _State:
    feasible = jnp.all(jnp.array([is_positive_definite(g) for g in values]))
    margin = state.margin * jnp.where(feasible, _NARROW, _WIDEN)
    return state._replace(
        margin=jnp.clip(margin, eps(margin) ** 0.75, _DEPTH),
        feasible=select(feasible, arrays, state.feasible),
    )


def last_feasible(state: optax.OptState, params: PyTree) -> PyTree:
    """The last parameters given to `update` that met every constraint strictly.

    `state` is the whole optimiser's, and `params` supplies the leaves that are not trained. It
    raises an error if there were none.
    """
    is_ours = lambda node: isinstance(node, _State)
    found = list(filter(is_ours, jax.tree.leaves(state, is_leaf=is_ours)))
    if len(found) != 1:
        raise ValueError(f"The optimiser must hold one `add_constraints`, but holds {len(found)}.")
    arrays = found[0].feasible
    never = jnp.any(jnp.array([jnp.isnan(a).any() for a in jax.tree.leaves(arrays)]))
    message = "No iterate has met the constraints. Train for longer, or check that they can be met."
    return eqx.combine(eqx.error_if(arrays, never, message), params)
