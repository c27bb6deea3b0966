"""Matrix inequalities in your own optax training loop, with minibatches.

It is the method of multipliers on the paper's penalty, with a small update after every step. For
each matrix G of size s, with the shift M, the weight gamma and the margin delta,

    E = [M + delta I - G / s]_+,    Z = gamma E^3 / s,    M <- M + beta (E - M),

and -<dG, Z> is added to the gradient. gamma is adapted so that |M| stays near `_DEPTH`, and delta
so that about nine iterates in ten are feasible.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import PyTree

from ._model.cones import Cones, Layout, Stacks, evaluate_constraints
from ._model.problem import Problem
from ._model.program import as_cones
from ._numerics.arrays import all_finite, eps, largest, tiny
from ._numerics.backend import tracing
from ._numerics.control import select

__all__ = ["add_constraints", "last_feasible"]

# The rate beta at which the multipliers are updated. They must change more slowly than the
# optimiser's momentum does.
_PACE = 0.02
# The target for the greatest eigenvalue of the shift M. It is also the greatest margin.
_DEPTH = 0.03
# E is clipped at this multiple of `_DEPTH`, so that a start far outside gives no huge gradient.
_MOST = 2.0
# The margin is multiplied by the first after an infeasible iterate, and by the second after a
# feasible one. So it is steady when one iterate in ten is infeasible.
_WIDEN, _NARROW = 1.1, 0.99
_NOT_SYMMETRIC = (
    "A matrix that `psd` returned is not symmetric, or not Hermitian. Look for a missing transpose."
)


class _ConstraintState(NamedTuple):
    sizes: Stacks  # s, the size of each row
    shifts: Stacks  # M, the shift of each matrix
    weight: Array  # gamma, the penalty's weight
    least_weight: Array  # a lower bound on gamma; 0 until a gradient has been seen
    margin: Array  # delta, the margin by which the constraints are tightened
    # The last feasible parameters. They are +inf until there are any, and -inf once G has been
    # found not symmetric.
    feasible: PyTree


def _arrays_of(params: PyTree) -> PyTree:
    inexact = lambda leaf: eqx.is_inexact_array(leaf) or isinstance(leaf, float | complex)
    return jax.tree.map(jnp.asarray, eqx.filter(params, inexact))


def _for_each(function: Callable[[Any, Any], Any], first: PyTree, second: PyTree) -> PyTree:
    """`function` of each pair of leaves, or None where either tree has None."""
    both = lambda b, a: None if a is None or b is None else function(a, b)
    return jax.tree.map(both, second, first, is_leaf=lambda leaf: leaf is None)


def _any(test: Callable[[Array], Array], tree: PyTree) -> Array:
    return jnp.array([test(jnp.real(a)).any() for a in jax.tree.leaves(tree)]).any()


def _is_symmetric(values: Cones) -> Array:
    """Whether the matrices are symmetric, which `eigh` assumes without checking. Outside `jit`,
    raise an error if they are not."""
    size = lambda a: jnp.max(jnp.abs(a).reshape(len(a), -1), 1)
    skew = values.each(
        lambda cone, g: (size(g - cone.symmetric(g)) > 2 * eps(g) ** 0.5 * size(g)).any()
    )
    symmetric = ~jnp.array(skew, bool).any()
    if not isinstance(symmetric, jax.core.Tracer) and not symmetric:
        raise ValueError(_NOT_SYMMETRIC)
    return symmetric


def add_constraints(
    psd: Callable[[PyTree], PyTree] | None = None,
    ineq: Callable[[PyTree], PyTree] | None = None,
    soc: Callable[[PyTree], PyTree] | None = None,
) -> optax.GradientTransformation:
    """Add to the loss's gradient what holds `psd(params)` PSD and `ineq(params)` nonnegative.

    `soc(params)` gives second-order cones, as in `Problem`.

    Chain it before the optimiser, and pass `params` to `update`. A learning rate that decays gives
    the least loss, since the margin shrinks with the noise. A parameter whose gradient is None
    stays as it is, and +infinity on a diagonal is no bound. Where a constraint or its derivative is
    not finite, that step follows the loss alone.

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
    if psd is None and ineq is None and soc is None:
        raise ValueError("Give `psd`, `ineq` or `soc`, each as a function of the parameters.")
    with_args: Any = lambda function: function and (lambda x, _: function(x))
    problem = Problem(
        lambda x, _: 0.0, psd=with_args(psd), ineq=with_args(ineq), soc=with_args(soc)
    )

    def matrices_of(params: PyTree) -> Callable[[PyTree], Cones]:
        def matrices(arrays: PyTree) -> Cones:
            values = evaluate_constraints(problem, eqx.combine(arrays, params), None)
            return as_cones(Layout.of(values), jax.tree.leaves(values))

        return matrices

    def init(params: PyTree) -> _ConstraintState:
        arrays = _arrays_of(params)
        with tracing():
            values, pull = jax.vjp(matrices_of(params), arrays)
            push = lambda tangent: jax.linear_transpose(pull, values)((tangent,))[0]
            changes = push(jax.tree.map(jnp.conj, arrays))
            _is_symmetric(values)
        mean = lambda cone, g, dg: cone.column(
            jnp.sum((g**2 + dg**2).reshape(len(g), -1), 1) / cone.order
        )
        squares = values.each(mean, changes.stacks)
        sizes = tuple(
            jnp.where((square > 0) & (square < jnp.inf), jnp.sqrt(square), 1) for square in squares
        )
        zero = jnp.zeros(())
        nothing = jax.tree.map(lambda a: jnp.full(a.shape, jnp.inf, a.dtype), arrays)
        return _ConstraintState(
            sizes, tuple(map(jnp.zeros_like, values.stacks)), zero, zero, zero + _DEPTH**2, nothing
        )

    def update(
        gradient: PyTree, state: Any, params: PyTree = None
    ) -> tuple[PyTree, _ConstraintState]:
        if params is None:
            raise ValueError(
                "The constraints need the parameters: call `update(grads, state, params)`."
            )
        arrays = _arrays_of(params)
        slopes = _for_each(lambda _, slope: slope, arrays, gradient)
        if not jax.tree.leaves(slopes):
            raise ValueError("The gradient is None for every parameter, so nothing can be trained.")
        trained = lambda tree: _for_each(lambda leaf, _: leaf, tree, slopes)
        with tracing():
            values, pull = jax.vjp(matrices_of(params), arrays)
            slope = optax.tree.norm(slopes).astype(state.weight.dtype)
            new = _weighted(state, slope * jnp.maximum(optax.tree.norm(trained(arrays)), 1))
            multipliers, shifts, depth = _excess(new, values)
            push = trained(pull(values.like(values.eq, multipliers))[0])
            # gamma is not raised while the penalty's gradient is already much larger than the
            # loss's.
            depth = jnp.where(optax.tree.norm(push) > _MOST * slope, _DEPTH, depth)
            usable = all_finite((push, slope, values))
            state = select(usable, _rebalanced(new, shifts, depth), state)
            state = _with_margin(state, values, arrays)
        # As optax asks, a complex gradient comes as the conjugate of JAX's.
        pushed = _for_each(lambda p, g: g - jnp.where(usable, jnp.conj(p), 0), push, slopes)
        return eqx.combine(pushed, gradient), state

    return optax.GradientTransformation(init, update)


def _weighted(state: _ConstraintState, slope: Array) -> _ConstraintState:
    """The state with its first gamma, at which a shift of `_DEPTH` gives a gradient somewhat below
    the loss's."""
    first = _PACE * jnp.where(slope > 0, slope, eps(slope)) / _DEPTH**3
    least = jnp.where(state.least_weight > 0, state.least_weight, first)
    return state._replace(weight=jnp.maximum(state.weight, least), least_weight=least)


def _excess(state: _ConstraintState, values: Cones) -> tuple[Stacks, Stacks, Array]:
    """The multipliers Z, the next shifts, and the greatest eigenvalue of any E."""
    multipliers, shifts, spectra = [], [], []
    for cone, g, size, shift in zip(
        values.kinds, values.stacks, state.sizes, state.shifts, strict=True
    ):
        spectrum, basis = cone.eigh(shift + state.margin * cone.identity(g) - g / size)
        spectra.append(excess := jnp.clip(spectrum, 0, _MOST * _DEPTH))
        multipliers.append(state.weight * cone.compose(basis, excess**3) / size)
        shifts.append(shift + _PACE * (cone.compose(basis, excess) - shift))
    return tuple(multipliers), tuple(shifts), largest(spectra)


def _rebalanced(state: _ConstraintState, shifts: Stacks, depth: Array) -> _ConstraintState:
    """Raise gamma and shrink M, or the reverse, so that the multiplier gamma M^3 is unchanged."""
    growth = jnp.maximum(depth / _DEPTH, 1 / _MOST) ** (3 * _PACE)
    weight = jnp.clip(state.weight * growth, state.least_weight, tiny(growth) ** -0.5)
    kept = jnp.cbrt(state.weight / weight)
    return state._replace(shifts=tuple(kept * shift for shift in shifts), weight=weight)


def _with_margin(state: _ConstraintState, values: Cones, arrays: PyTree) -> _ConstraintState:
    feasible = jnp.all(
        jnp.array([all_finite(arrays), *values.each(lambda cone, g: cone.is_interior(g))])
    )
    margin = state.margin * jnp.where(feasible, _NARROW, _WIDEN)
    kept = select(feasible, arrays, state.feasible)
    sound = _is_symmetric(values) & ~_any(jnp.isneginf, state.feasible)
    return state._replace(
        margin=jnp.clip(margin, eps(margin) ** 0.75, _DEPTH),
        feasible=jax.tree.map(lambda a: jnp.where(sound, a, -jnp.inf), kept),
    )


def last_feasible(state: optax.OptState, params: PyTree) -> PyTree:
    """The last parameters given to `update` that met every constraint strictly.

    `state` is the whole optimiser's, and `params` supplies the leaves that are not trained. It
    raises an error if there were none.
    """
    is_ours = lambda node: isinstance(node, _ConstraintState)
    found = list(filter(is_ours, jax.tree.leaves(state, is_leaf=is_ours)))
    if len(found) != 1:
        raise ValueError(f"The optimiser must hold one `add_constraints`, but holds {len(found)}.")
    is_masked = lambda node: isinstance(node, optax.MaskedNode)
    arrays = jax.tree.map(
        lambda a: None if is_masked(a) else a, found[0].feasible, is_leaf=is_masked
    )
    not_finite = lambda a: ~jnp.isfinite(a)
    if not isinstance(broken := _any(not_finite, _arrays_of(params)), jax.core.Tracer) and broken:
        warnings.warn(
            "The parameters hold NaN or infinity, so training has broken down. The last feasible "
            "ones are from before that. Check the loss and its gradient.",
            stacklevel=2,
        )
    message = "No iterate has met the constraints. Train for longer, or check that they can be met."
    arrays = eqx.error_if(arrays, _any(jnp.isneginf, arrays), _NOT_SYMMETRIC)
    return eqx.combine(eqx.error_if(arrays, _any(not_finite, arrays), message), params)
