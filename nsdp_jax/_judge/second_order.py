"""The tests that need the Hessian: its least eigenvalue, and the Newton decrement.

Both use K = (Hessian of L) + J' W J + diag(shift). The weights W are the sigma-term, and on the
active constraints those of a barrier whose gap is the tolerance. A smaller W gives a smaller K, so
a test that passes with it has passed. The shift stands for the curvature that cannot be told from
0.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax import Array

from .._cones import Cone
from .._model.cones import Cones
from .._model.curvature import QuadraticForm
from .._model.oracle import Evaluation, Oracle
from .._model.scaling import VANISHING, Units, entry_sizes
from .._numerics.arrays import eps, norm, outer, roundoff, tiny
from .._numerics.backend import xp
from .._numerics.control import repeat, select, when_any
from .._numerics.probes import generic
from .first_order import Assessment, acceptable_error

# The negative curvature and the Newton decrement may be this many times `tol`, relative to the size
# of f.
SECOND_ORDER = 10.0
# Near a curved set of minima, the Hessian has a negative eigenvalue proportional to the norm of the
# gradient. The shift allows for this factor of proportion, in scaled variables.
_BY_GRADIENT = 10.0
# In the test of curvature, the weights on the active constraints are first tried at this fraction
# of their value, at which the matrix K has less rounding error.
_LIGHT = 1e-4


class ShiftedSolution(NamedTuple):
    """Solutions w of K w = b, for each row b."""

    solutions: Array
    residuals: Array  # b - K w, for an iterative method
    shift: Array  # the given shift, plus the rounding error of K's diagonal
    definite: Array  # K is proved positive definite


# (the point, the multipliers, the weight of f, W or None for 0, the shift, the rows b) ->
# `ShiftedSolution`.
Solve = Callable[[Evaluation, Cones, Array, QuadraticForm | None, Array, Array], ShiftedSolution]


class Algebra(NamedTuple):
    """The solvers for systems in K. They change the cost of the tests, and not their formulas."""

    quick: Solve | None  # a cheaper solver, which is tried first, with the weights W = 0
    full: Solve


class Curvature(NamedTuple):
    exact: Array  # the tests hold at `tol`
    rough: Array  # the tests hold at `tol` or at the accuracy of `acceptable`
    value: Array  # the size of f that the tests used
    flat: Array  # a direction in which the curvature K is least


class _Sizes(NamedTuple):
    """The sizes of f's terms, when each variable is measured in its size t."""

    slope: Array  # the part of f's gradient that the multipliers balance
    value: Array
    curvature: Array  # k, the size of f's curvature
    residual: Array  # the gradient of L, not scaled
    rounding: Array  # the rounding error of f and of its quadratic model

    @classmethod
    def of(cls, at: Evaluation, found: Assessment, units: Units, tol: float) -> "_Sizes":
        """The sizes at a point. In a stiff valley the curvature and the gradient are both large, so
        neither is used as the size of f."""
        balanced = xp.minimum(xp.abs(at.gradient), xp.abs(found.conflict.slope))
        slopes, f = balanced * found.scales.variables, xp.abs(at.objective)
        k = norm(found.scales.stiffness)
        value = xp.minimum(xp.sum(slopes), f + norm(balanced * units.floor))
        value = value + xp.minimum(xp.minimum(f + VANISHING**2 * k, k), 1) + units.least_objective
        # A constant f has no size of its own, so the size 1 from `measure` is used.
        value = xp.where(k + norm(at.gradient) == 0, found.scales.value, value)
        rounding = roundoff(f) * f + xp.minimum(4 * eps(k) * k, tol)
        return cls(norm(slopes), value, k, at.gradient - found.conflict.slope, rounding)

    @classmethod
    def of_violation(cls, found: Assessment) -> "_Sizes":
        violation, zero = found.conflict.violation, xp.zeros_like(found.objective)
        return cls(violation, violation, zero, 0 * found.x, zero)

    @property
    def for_gap(self) -> Array:
        return self.value + xp.minimum(VANISHING * self.curvature, 1)


def _weights(at: Evaluation, found: Assessment, sizes: _Sizes) -> Callable[[Array], QuadraticForm]:
    """mu -> W, in a basis where G has the diagonal s and Z the diagonal z.

    Between an active index a and an inactive i the weight is z_a / s_i, the sigma-term. Otherwise
    it is q_i q_j, with q^2 = z^2 / max(s z, mu). So a constraint whose multiplier vanishes hides no
    negative curvature, and on a central path W is the barrier's own.
    """
    rows, value = found.scales.rows, sizes.for_gap

    def split(cone: Cone, g: Array, z: Array, size: Array) -> tuple[Array, ...]:
        spectrum, vectors = cone.eigh(g / size - z * size / value)
        force = xp.maximum(cone.coordinates(vectors, z * size), 0)
        return vectors, spectrum <= 0, xp.maximum(spectrum + force / value, 0), force

    parts = at.values.each(split, found.multipliers.stacks, entry_sizes(rows).stacks)
    basis = rows.each(lambda cone, r, part: cone.scaled_basis(r**-0.5, part[0]), parts)

    def form(mu: Array) -> QuadraticForm:
        def of_stack(_: Array, active: Array, s: Array, z: Array) -> Array:
            sigma = (active * z)[..., None] / xp.where(active, xp.inf, s)[:, None, :]
            same = active[..., None] == active[:, None, :]
            return xp.where(same, outer(z / xp.sqrt(xp.maximum(s * z, mu))), sigma + sigma.mT)

        equations = (value + sizes.slope + sizes.curvature) * value / mu / rows.eq**2
        return QuadraticForm.in_basis(
            rows.kinds, basis, equations, (of_stack(*part) for part in parts)
        )

    return form


def examine(
    oracle: Oracle,
    algebra: Algebra | None,
    at: Evaluation,
    found: Assessment,
    units: Units,
    tol: float,
    wanted: Sequence[Array],
    of_violation: Array,
) -> Curvature:
    """Test the point at `tol` and then at the accuracy of `acceptable`, each if it is `wanted`.

    With `of_violation`, L has no f and only its curvature is tested. With no `algebra`, curvature
    is not checked, and every direction counts as flat.
    """
    structure, t = oracle.structure, found.scales.variables
    sizes = select(of_violation, _Sizes.of_violation(found), _Sizes.of(at, found, units, tol))
    weight, loose = xp.where(of_violation, 0, 1).astype(t.dtype), acceptable_error(tol)
    # With curved constraints the terms of J' m can be far larger than f's gradient and nearly
    # cancel, so the looser test adds them to the size of f.
    terms = found.conflict.terms * (not structure.affine_constraints)

    # A large curvature of f lowers a variable's floor. A direction without curvature is still
    # tested over the variable's typical size.
    lengths = xp.maximum(t, xp.minimum(units.typical, 1))
    least = sizes.value + sizes.rounding / (SECOND_ORDER * tol)

    def test(solve: Solve | None, form: QuadraticForm | None, roughly: Array) -> Curvature:
        accuracy, factor = xp.where(roughly, loose, tol), xp.where(roughly, 1, SECOND_ORDER)
        r, k, allowed, extra = sizes.residual, sizes.curvature, accuracy * factor, roughly * terms
        noise = generic(t.shape, t.dtype) / t
        if solve is None:
            definite, decrement, flat, w = xp.array(True), 0, r, t
            softest, extra = xp.minimum(k, 1 / VANISHING), extra + xp.minimum(k, 1) / factor
        else:
            shift = allowed * (sizes.slope + sizes.value + extra) + sizes.rounding
            shift = (shift + _BY_GRADIENT * norm(r * t) + tiny(t)) / t**2
            solved = solve(at, found.multipliers, weight, form, shift, xp.stack([r, noise]))
            (d, w), definite = solved.solutions, solved.definite
            # r = (K - shift) d + shift d. The second term is the slope along directions without
            # curvature.
            decrement, flat = r @ d / 2, solved.shift * d + solved.residuals[0]
            # K's least curvature is estimated by a Rayleigh quotient after one step of inverse
            # iteration.
            w, length = w / norm(w / t), norm(w / t)
            softest = xp.minimum(xp.maximum(w @ noise / length - 2 * solved.shift @ w**2, 0), k)
        more = xp.where(definite, VANISHING * softest, 0)
        bound = allowed * (sizes.value + more + extra) + sizes.rounding
        holds = (decrement <= bound) & (
            xp.max(xp.abs(flat * lengths)) <= bound + allowed * sizes.slope
        )
        closed = found.duality_gap <= allowed * (sizes.for_gap + more)
        holds = definite & (of_violation | (holds & closed))
        return Curvature(holds & ~roughly, holds, least + more, w)

    no = xp.array(False)
    best = Curvature(no, no, least, t)
    if algebra is None:
        exact, rough = test(None, None, no), select(wanted[1], test(None, None, ~no), best)
        return select(wanted[0] & exact.exact, exact, rough)
    if algebra.quick is not None:
        best = when_any(wanted[0], lambda _: test(algebra.quick, None, no), best)

    def with_weights(best: Curvature) -> Curvature:
        form = _weights(at, found, sizes)

        # There are up to four attempts: the reduced weights and then the full ones at `tol`, and
        # the same two at the accuracy of `acceptable`.
        def attempt(state: tuple[Array, Curvature]) -> tuple[Array, Curvature]:
            mu = tol * sizes.for_gap / structure.order / xp.where(state[0] % 2 == 0, _LIGHT, 1)
            return state[0] + step, test(algebra.full, form(mu), state[0] >= 2)

        step, end = 1 if structure.entries else 2, xp.where(wanted[1], 4, 2)
        failing = lambda state: ~state[1].rough & (state[0] < end)
        return repeat(failing, attempt, (xp.where(wanted[0], 0, 2), best))[1]

    return when_any((wanted[0] | wanted[1]) & ~best.rough, with_weights, best)
