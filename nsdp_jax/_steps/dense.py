"""The trust-region subproblem by factorisations (More and Sorensen, 1983).

It minimises g'd + d'Hd / 2 over d'Md <= radius^2, by finding the shift for which H + shift M is
positive definite and its Newton step reaches the boundary.
"""

from typing import NamedTuple

from jax import Array

from .._numerics.arrays import eps, tiny
from .._numerics.backend import xp
from .._numerics.control import repeat, when
from .._numerics.pencil import CholeskyFactor, DensePencil
from .base import TrustRegionStep

# The relative error allowed in the step's length on the boundary, and in its decrease of the model.
_ACCURACY = 0.1
# The most factorisations for one step. They are enough for the shift to cross the whole range of a
# float.
_MOST_TRIES = 50


class ShiftSearch(NamedTuple):
    """The state of the search for the shift. Apart from the bracket, it describes the last shift
    that gave a factor."""

    trial: Array  # the shift to try next
    low: Array  # a lower bound on the shift; negative until the shift 0 is ruled out
    high: Array
    tries: Array
    done: Array
    shift: Array
    factor: CholeskyFactor
    direction: Array
    eigenvector: Array  # an estimate of the least eigenvector of the pencil (H, M), of unit length
    decrement: Array  # g'H^-1 g, or infinity unless H itself proved positive definite


def more_sorensen(
    pencil: DensePencil,
    gradient: Array,
    radius: Array,
    *,
    shift: Array,
    eigenvector: Array,
    unit: Array,
) -> tuple[TrustRegionStep, ShiftSearch]:
    """Solve the subproblem. `shift` and `eigenvector` are first estimates, and `unit` is a typical
    size of a nonzero shift."""
    rounding = pencil.rounding
    negligible = eps(gradient) ** 0.5 * unit
    padded = pencil.padded(rounding, rounding / (_ACCURACY**2 * unit))
    size = lambda v: xp.sqrt(xp.abs(v @ padded.metric_product(v)))

    def too_small(search: ShiftSearch) -> ShiftSearch:
        """The next shift after one that gave no factor."""
        raised = xp.maximum(4 * search.trial, _ACCURACY**3 * unit)
        trial = xp.minimum(raised, search.trial + _ACCURACY * 2 * (search.high - search.trial))
        return search._replace(low=search.trial, trial=trial)

    def examine(search: ShiftSearch, shift: Array, factor: CholeskyFactor) -> ShiftSearch:
        pushed = padded.metric_product(search.eigenvector)
        newton, eigenvector = factor.solve(xp.asarray([-gradient, pushed]))
        decrement = xp.where(shift == 0, -gradient @ newton, search.decrement)
        search = search._replace(shift=shift, factor=factor, direction=newton, decrement=decrement)

        # One step of inverse iteration. A Rayleigh quotient below the shift is negative curvature.
        growth, pulled = size(eigenvector) + tiny(shift), padded.metric_product(newton)
        length = xp.sqrt(xp.abs(newton @ pulled))
        rayleigh, eigenvector = eigenvector @ pushed / growth**2, eigenvector / growth
        concave = (shift - rayleigh > 2 * rounding @ eigenvector**2) & (growth > 2 * tiny(shift))
        short, long = length < (1 - _ACCURACY) * radius, length > (1 + _ACCURACY) * radius

        # The hard case: a short step is completed to the boundary along the negative curvature.
        along, room = eigenvector @ pulled, xp.maximum(radius**2 - length**2, 0)
        extra = room / (along + xp.where(along < 0, -1, 1) * xp.sqrt(along**2 + room))
        reduction = shift * radius**2 - gradient @ newton
        hard = short & concave & (extra**2 * rayleigh <= 2 * _ACCURACY * reduction)
        pinned = search.low > (1 - _ACCURACY**2) * shift
        interior = short & ~concave & ((shift <= negligible) | (search.low == 0) | pinned)
        interior = interior & (shift * length**2 <= _ACCURACY * -gradient @ newton)

        # Newton's method on the secular equation 1 / |d| = 1 / radius, kept within the bracket.
        low = xp.where(long, shift, xp.where(concave, shift - rayleigh, -1))
        low, high = xp.maximum(low, search.low), xp.where(long, search.high, shift)
        trial = shift + (length / radius - 1) * length**2 / (pulled @ factor.solve(pulled))
        fallback = xp.where(low < 0, 0, low + 2 * _ACCURACY * (high - low))
        return search._replace(
            trial=xp.where((trial > xp.maximum(low, 0)) & (trial < high), trial, fallback),
            low=low,
            high=high,
            done=hard | interior | ~(short | long),
            direction=xp.where(long, radius / length, 1) * newton
            + xp.where(hard, extra, 0) * eigenvector,
            eigenvector=eigenvector,
        )

    def attempt(search: ShiftSearch) -> ShiftSearch:
        factor, shift = padded.factorise(search.trial), search.trial
        found = factor.is_positive_definite
        search = search._replace(tries=search.tries + 1)
        search = when(~found, too_small, search)
        return when(found, lambda search: examine(search, shift, factor), search)

    inf, nowhere = xp.full_like(shift, xp.inf), xp.full_like(gradient, xp.nan)
    bracket = shift, -xp.ones_like(shift), inf, xp.array(0), xp.array(False)
    start = ShiftSearch(*bracket, shift, pencil.no_factor(), nowhere, eigenvector, inf)
    search = repeat(lambda s: ~s.done & (s.tries < _MOST_TRIES), attempt, start)
    d, length = search.direction, size(search.direction)
    on_boundary = (search.shift > 0) & (length > radius / 2)
    curvature = d @ pencil.hessian_product(d)
    return TrustRegionStep(
        d, gradient @ d, curvature, length, on_boundary, xp.array(d.size)
    ), search
