"""The trust-region subproblem by Cholesky factorisations (More and Sorensen, 1983).

It minimises g'd + d'Hd / 2 over d'Md <= radius^2, by finding the shift for which H + shift M is
positive definite and its Newton step reaches the edge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.arrays import diagonal, eps, tiny
from .._numerics.linalg import cholesky, cholesky_solve
from .._numerics.transforms import repeat, when
from .base import Step

# A step may miss the edge, and its decrease the best possible, by this share.
_ACCURACY = 0.1
# Enough factorisations for the shift to cross the whole range of a float.
_MOST_TRIES = 50


class Search(NamedTuple):
    """The search for the shift. All but its bracket describes the last that gave a factor."""

    trial: Array  # the shift to try next
    low: Array  # negative until 0 is ruled out
    high: Array
    tries: Array
    done: Array
    shift: Array
    factor: Array
    direction: Array
    softest: Array  # an estimate of the direction of least curvature, of unit length
    decrement: Array  # g'H^-1 g, or infinity unless H itself proved positive definite

    def solve(self, right: Array) -> Array:
        """(H + shift M)^-1 b."""
        return cholesky_solve(self.factor, right[:, None])[:, 0]


def more_sorensen(
    hessian: Array,
    metric: Array,
    gradient: Array,
    radius: Array,
    *,
    shift: Array,
    softest: Array,
    unit: Array,
    convex: bool = False,
) -> tuple[Step, Search]:
    """`shift` and `softest` are guesses, and `unit` is a shift that would matter.

    With `convex`, H is known to be PSD: the radius is ignored, and only rounding calls for a shift.
    """
    rounding = gradient.size**0.5 * 2 * eps(gradient) * jnp.abs(diagonal(hessian))
    negligible = eps(gradient) ** 0.5 * unit
    metric += jnp.diag(rounding / (_ACCURACY**2 * unit))
    size = lambda v: jnp.sqrt(jnp.abs(v @ metric @ v))

    def too_small(search: Search) -> Search:
        """The next shift after one that gave no factor."""
        raised = jnp.maximum(4 * search.trial, negligible if convex else _ACCURACY**3 * unit)
        trial = jnp.minimum(raised, search.trial + _ACCURACY * 2 * (search.high - search.trial))
        return search._replace(low=search.trial, trial=trial)

    def examine(search: Search, shift: Array, factor: Array) -> Search:
        pushed = metric @ search.softest
        newton, softest = cholesky_solve(factor, jnp.stack([-gradient, pushed], axis=1)).T
        decrement = jnp.where(shift == 0, -gradient @ newton, search.decrement)
        search = search._replace(shift=shift, factor=factor, direction=newton, decrement=decrement)
        if convex:
            return search._replace(done=jnp.array(True))

        # One step of inverse iteration. A Rayleigh quotient below the shift is negative curvature.
        growth, length, pulled = size(softest) + tiny(shift), size(newton), metric @ newton
        rayleigh, softest = softest @ pushed / growth**2, softest / growth
        concave = (shift - rayleigh > 2 * rounding @ softest**2) & (growth > 2 * tiny(shift))
        short, long = length < (1 - _ACCURACY) * radius, length > (1 + _ACCURACY) * radius

        # The hard case: a short step is completed to the edge along the negative curvature.
        along, room = softest @ pulled, jnp.maximum(radius**2 - length**2, 0)
        extra = room / (along + jnp.where(along < 0, -1, 1) * jnp.sqrt(along**2 + room))
        gain = shift * radius**2 - gradient @ newton
        hard = short & concave & (extra**2 * rayleigh <= 2 * _ACCURACY * gain)
        pinned = search.low > (1 - _ACCURACY**2) * shift
        interior = short & ~concave & ((shift <= negligible) | (search.low == 0) | pinned)
        interior &= shift * length**2 <= _ACCURACY * -gradient @ newton

        # Newton's method on the secular equation, kept within the bracket.
        low = jnp.where(long, shift, jnp.where(concave, shift - rayleigh, -1))
        low, high = jnp.maximum(low, search.low), jnp.where(long, search.high, shift)
        trial = shift + (length / radius - 1) * length**2 / (pulled @ search.solve(pulled))
        fallback = jnp.where(low < 0, 0, low + 2 * _ACCURACY * (high - low))
        return search._replace(
            trial=jnp.where((trial > jnp.maximum(low, 0)) & (trial < high), trial, fallback),
            low=low,
            high=high,
            done=hard | interior | ~(short | long),
            direction=jnp.where(long, radius / length, 1) * newton
            + jnp.where(hard, extra, 0) * softest,
            softest=softest,
        )

    def attempt(search: Search) -> Search:
        factor = cholesky(hessian + jnp.diag(rounding) + search.trial * metric)
        found, shift = factor[-1, -1] > 0, search.trial
        search = search._replace(tries=search.tries + 1)
        search = when(~found, too_small, search)
        return when(found, lambda search: examine(search, shift, factor), search)

    inf, nowhere = jnp.full_like(shift, jnp.inf), jnp.full_like(gradient, jnp.nan)
    bracket = shift, -jnp.ones_like(shift), inf, jnp.array(0), jnp.array(False)
    start = Search(*bracket, shift, jnp.zeros_like(hessian), nowhere, softest, inf)
    search = repeat(lambda s: ~s.done & (s.tries < _MOST_TRIES), attempt, start)
    d = search.direction
    at_edge = (search.shift > 0) & (size(d) > radius / 2) & (not convex)
    return Step(d, gradient @ d, d @ hessian @ d, size(d), at_edge, jnp.array(d.size)), search
