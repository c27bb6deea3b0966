"""Following the central path with the steps of `step.py`, until a termination test holds."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ..._cones import Cone
from ..._cones.complementarity import Product
from ..._judge.first_order import Multipliers, acceptable_error, assess
from ..._judge.infeasibility import LOOSEST
from ..._judge.unboundedness import departure, has_gone_far, is_ray
from ..._judge.verdict import Claim
from ..._linear.kkt import KKT
from ..._model.cones import Cones, inner_product
from ..._model.curvature import QuadraticForm
from ..._model.oracle import Evaluation, Oracle
from ..._model.scaling import VANISHING, Units, entry_sizes, net_slope, sizes_along
from ..._numerics.arrays import all_finite, eps, largest
from ..._numerics.backend import xp
from ..._numerics.control import first_true, repeat, select, when
from ..history import Log
from ..polishing import absolute_tests, gap_tolerance
from ..stopping import RUNNING
from ..trend import has_grown
from .step import NewtonEquations

# A step goes the fraction `_FRACTION` + `_EXTRA_FRACTION` x (the predictor's step length) of the
# way to the boundary, as in SDPT3 (Toh, Todd and Tutuncu, 1999).
_FRACTION, _EXTRA_FRACTION = 0.9, 0.09
# The slacks s and the multipliers z start at these multiples of their expected sizes. A start that
# is too large costs a step for each factor of 100, and one that is too small a step for each factor
# of 2.
_SLACK, _DUAL = 10.0, 100.0
# A solution of the Newton system is refined until its error is this fraction of the duality gap.
_ACCURACY = 1e-4
# After a factor has failed, the allowance for its rounding grows by this factor.
_MORE_ROUNDING = 100.0
# The iteration ends after this many steps in a row without progress, or after half as many once the
# error is below `tol` / 10.
_MOST_IDLE_STEPS = 6
# The duality gap at which the steps first stop reducing mu, as a fraction of its tolerance. The
# optimality tests are made once the gap is below twice that.
_LEAST_GAP = 0.2
# To detect an unattained infimum, x is compared with its value when the gap was this many times its
# tolerance.
_LAST_FALL = 1e3


class PrimalDualPoint(NamedTuple):
    at: Evaluation
    slacks: Cones
    multipliers: Cones
    kappa: Array
    gap: Array  # the duality gap <s, z>
    dual: Array  # the dual residual r_d = grad f - J' m
    primal: Cones  # the primal residual r_p = c - s

    @classmethod
    def of(
        cls, oracle: Oracle, at: Evaluation, s: Cones, m: Cones, kappa: Array
    ) -> "PrimalDualPoint":
        residuals = oracle.lagrangian_gradient(at, m), at.values.map(xp.subtract, s)
        return cls(at, s, m, kappa, inner_product(s, m), *residuals)


class Record(NamedTuple):
    """The least value of some measure so far, and the point or the x that had it."""

    value: Array
    holder: Any

    def updated(self, value: Array, holder: Any) -> "Record":
        return select(value < self.value, Record(value, holder), self)


class ConicIterate(NamedTuple):
    point: PrimalDualPoint
    # The least relative error so far. It counts as 0 for a point that has passed the tests.
    best: Record
    nearest: Record  # the least primal residual so far, among the x of about the start's size
    earlier: Array  # x when the gap was last above `_LAST_FALL` times its tolerance
    extra_size: Array  # what f's curvature adds to `net_slope`
    least_gap: Array  # the duality gap at which mu stops falling, as a fraction of its tolerance
    rounding: Array  # the factor on the allowance for rounding in `NewtonSystem.factorise`
    inexact: Array  # the last step needed refinement
    idle: Array  # steps in a row without progress
    claim: Array
    log: Log


@dataclasses.dataclass(frozen=True)
class CentralPath:
    oracle: Oracle
    kkt: KKT
    hessian: Any
    origin: Evaluation
    units: Units
    tol: float
    max_steps: Array
    watch: Callable[[ConicIterate], None]
    elastic: Array  # whether to minimise the violation, in the elastic form of `step.py`

    def follow(self, log: Log, wanted: Array) -> ConicIterate:
        """Iterate until there is a claim. It is `NOTHING` only if the last point is far along a
        ray."""
        point, x = self._first_point(), self.origin.x
        one, flat = xp.ones((), x.dtype), net_slope(self.origin, self.units.floor) == 0
        share = xp.where(flat, 1, VANISHING * (not self.oracle.structure.linear))
        first = ConicIterate(
            point=point,
            best=Record(xp.inf * one, point),
            nearest=Record(xp.inf * one, x),
            earlier=x,
            extra_size=share * self.units.objective,
            least_gap=_LEAST_GAP * one,
            rounding=one,
            inexact=xp.array(False),
            idle=xp.array(0),
            claim=xp.where(
                wanted & (log.inner_steps < self.max_steps), RUNNING, Claim.OUT_OF_STEPS
            ),
            log=log,
        )
        return repeat(lambda it: it.claim == RUNNING, self._advance, first)

    def _advance(self, it: ConicIterate) -> ConicIterate:
        self.watch(it)
        it, length = self._stepped(it)
        error, it = self._measured(it, length)
        # If the steps need refinement, rounding may stop them before the least gap is reached, so
        # the optimality tests are made early.
        early = (error < self.tol) & it.inexact & (it.best.value > 0)
        it = when(early | (it.point.gap < 2 * self._least_gap(it)), self._tested, it)
        return it._replace(claim=self._claim(it))

    def _first_point(self) -> PrimalDualPoint:
        """A centred first point, with s and z somewhat larger than the sizes of the rows and of f
        suggest.

        The slack of a constraint marked `Interior` is its value, so the steps keep it strictly
        feasible.
        """
        at = self.origin
        rows = self.units.rows.map(lambda r: _SLACK * r)
        mu = _SLACK * _DUAL * self.units.objective

        def pair(cone: Cone, g: Array, r: Array, marked: Any) -> tuple[Array, Array]:
            s, z = cone.from_diagonal(r), cone.from_diagonal(mu / r)
            if not marked.any():
                return s, z
            spectrum, frame = cone.eigh(g * cone.scaling(r**-0.5))
            inverse = cone.compose(cone.scaled_basis(r**-0.5, frame), mu / spectrum)
            return xp.where(cone.column(marked), g, s), xp.where(cone.column(marked), inverse, z)

        pairs = at.values.each(pair, rows.stacks, self.oracle.structure.interior_matrices)
        slacks, multipliers = (rows.like(0 * rows.eq, side) for side in zip(*pairs, strict=True))
        return PrimalDualPoint.of(self.oracle, at, slacks, multipliers, mu)

    def _size(self, it: ConicIterate) -> Array:
        """The size of f that the duality gap is compared with, as `Scales.value`."""
        slope = net_slope(it.point.at, self.units.floor)
        return xp.maximum(slope + it.extra_size, slope * eps(slope))

    def _least_gap(self, it: ConicIterate) -> Array:
        return it.least_gap * gap_tolerance(self.oracle.structure, self._size(it), self.tol)

    def _equations(self, it: ConicIterate) -> tuple[NewtonEquations, Array]:
        """Build the Newton system and factorise it. Also whether that succeeded."""
        oracle = self.oracle
        structure = self.oracle.structure
        (at, s, m, kappa, gap, dual, primal) = it.point
        sizes = xp.maximum(xp.abs(at.x), self.units.typical)
        rows = sizes_along(oracle, at, sizes).eq if s.eq.size else s.eq
        invertible = bool(structure.eliminated)
        stacks = s.each(
            lambda cone, s, z: cone.complementarity(s, z, invertible, it.inexact), m.stacks
        )
        # The weight of a scaled equation is the size of f over the number of eigenvalues.
        on_equations = xp.maximum(self._size(it), gap) / structure.order / rows**2
        form = QuadraticForm(
            s.like(on_equations, map(xp.ones_like, s.stacks)), tuple(w.rotation for w in stacks)
        )
        sides: Any = lambda: zip(*(w.sides for w in stacks), strict=True)
        system = self.kkt.build(at, self.hessian, form, sides)
        factor = system.factorise(eps(gap) * gap / structure.order / sizes**2, it.rounding)

        (push, pull), flat = oracle.linearise(at), structure.ravel
        allowed = _ACCURACY * xp.minimum(gap, self.units.objective)
        equations = NewtonEquations(
            push=lambda dx: flat(push(dx)),
            pull=lambda dm: pull(structure.unravel(dm)),
            hessian=oracle.hessian_product(at),
            dual=dual,
            primal=flat(primal),
            s=flat(s),
            m=flat(m),
            cones=Product(s.eq.size, [stack.shape for stack in s.stacks], stacks, structure.order),
            factor=factor.solve,
            kappa=kappa,
            elastic=self.elastic,
            weights=xp.concatenate([sizes, self.units.objective / rows]) / allowed,
            inexact=it.inexact,
        )
        return equations, factor.has_inertia

    def _stepped(self, it: ConicIterate) -> tuple[ConicIterate, Array]:
        """The iterate after one predictor-corrector step, and the step's length, which is 0 if it
        failed."""
        (equations, factorised), structure = self._equations(it), self.oracle.structure
        # Steps that only centre, at the least gap, serve the absolute test of (GZ + ZG) / 2. Large
        # problems and those without matrices do not take that test.
        centring = structure.has_matrices and not structure.is_large
        target, predicted = equations.target(centring * self._least_gap(it))
        d, inexact = equations.refined(equations.direction(target))
        longest = xp.min(equations.longest_steps(d, 1 / _FRACTION))
        length = xp.minimum((_FRACTION + _EXTRA_FRACTION * predicted) * longest, 1)

        tau = 1 + length * d.theta
        x, s, m = (
            old + length / tau * new
            for old, new in ((it.point.at.x, d.dx), (equations.s, d.ds), (equations.m, d.dm))
        )
        slacks = structure.unravel(s)._replace(eq=it.point.slacks.eq)
        kappa = (it.point.kappa + length * d.d_kappa) / tau
        point = PrimalDualPoint.of(
            self.oracle, self.oracle.at(x), slacks.symmetric, structure.unravel(m), kappa
        )
        usable = factorised & all_finite((x, point.gap))
        it = it._replace(
            point=select(usable, point, it.point),
            rounding=it.rounding * xp.where(usable, 1, _MORE_ROUNDING),
            inexact=inexact,
        )
        return it, xp.where(usable, length, 0)

    def _measured(self, it: ConicIterate, length: Array) -> tuple[Array, ConicIterate]:
        """An estimate of the greatest relative error; and the iterate with its records."""
        oracle, units, at, gap = self.oracle, self.units, it.point.at, it.point.gap
        dual, primal, size, least = it.point.dual, it.point.primal, self._size(it), it.best.value
        residual = largest(map(xp.abs, primal.map(xp.divide, entry_sizes(units.rows)).arrays))
        stationarity = xp.max(xp.abs(dual) * xp.maximum(xp.abs(at.x), units.floor)) / size
        error = xp.maximum(xp.maximum(gap / size, stationarity), residual)
        error = xp.where(oracle.is_in_domain(at.values), error, xp.inf)
        # Far from a solution, a long step reduces the embedding's residuals, and so counts as
        # progress even if the problem's own error rises.
        progressed = (length > 0.1) & (least > acceptable_error(self.tol)) & (gap > self.tol * size)
        progressed = progressed | (error < xp.where(least < self.tol, 0.5, 0.9) * least)
        far = has_grown(self.origin.x, at.x, units)

        report = lambda stationarity: (stationarity, oracle.structure.order / gap)
        log = it.log.counted(inner=1, eighs=oracle.structure.has_matrices)
        log = log.recorded(True, oracle, lambda: at, it.point.multipliers, report)
        log.show(True, objective=at.objective, violation=residual)
        return (
            error,
            it._replace(
                best=it.best.updated(error, it.point),
                nearest=it.nearest.updated(xp.where(far, xp.inf, residual), at.x),
                earlier=select(gap > _LAST_FALL * self.tol * size, at.x, it.earlier),
                idle=xp.where(progressed, 0, it.idle + 1),
                log=log,
            ),
        )

    def _tested(self, it: ConicIterate) -> ConicIterate:
        """Make the relative first-order tests of `_judge`, and the absolute tests of
        `polishing.py`."""
        at, multipliers, units = it.point.at, it.point.multipliers, self.units
        found = assess(self.oracle, at, Multipliers.of(multipliers, units.rows), units, self.tol)
        absolute = absolute_tests(self.oracle.structure, at, found, self.tol)
        passed = found.relative.all & self.oracle.is_in_domain(at.values)
        size = xp.minimum(found.scales.value, units.most_objective)
        # Centring steps reduce only (GZ + ZG) / 2. If any other test fails, the least gap is
        # lowered.
        kept = passed & absolute.feasible & absolute.complementary
        kept = kept | (it.point.gap > 2 * self._least_gap(it))
        return it._replace(
            best=select(passed, Record(0 * it.best.value, it.point), it.best),
            extra_size=size - net_slope(at, units.floor),
            least_gap=xp.where(kept, it.least_gap, it.least_gap / 10),
            claim=xp.where(passed & absolute.all, Claim.MINIMUM, RUNNING),
        )

    def _claim(self, it: ConicIterate) -> Array:
        at, error = it.point.at, it.best.value
        stuck = it.idle >= xp.where(error < self.tol / 10, _MOST_IDLE_STEPS // 2, _MOST_IDLE_STEPS)
        stuck = stuck | (eps(at.x) ** 2 * xp.max(xp.abs(at.x) / self.units.typical) > 1)
        spent = it.log.inner_steps >= self.max_steps
        solved = (it.claim == Claim.MINIMUM) | ((stuck | spent) & (error < 10 * self.tol))
        claims = {
            Claim.MINIMUM: solved & ~self._is_unattained(it),
            Claim.CONFLICT: self._shows_conflict(it),
            Claim.NOTHING: self._has_found_ray(at),
            Claim.APPROXIMATION: stuck | solved,
            Claim.OUT_OF_STEPS: spent,
        }
        return first_true(claims, RUNNING)

    def _is_unattained(self, it: ConicIterate) -> Array:
        """Whether x is still growing in a way that suggests an infimum that is not attained.

        That is so if the gap is not small beside f itself, as for an infimum of 0; or if tol |x|,
        the error that the tests allow in x, is above the size that x began with.
        """
        best, typical = it.best.holder, xp.max(self.units.typical)
        unsettled = best.gap > 10 * self.tol * xp.abs(best.at.objective)
        far = self.tol * xp.max(xp.abs(best.at.x)) > typical
        return has_grown(it.earlier, best.at.x, self.units) & (unsettled | far)

    def _shows_conflict(self, it: ConicIterate) -> Array:
        """Farkas's test at the least infeasible point, at half the judge's tolerance. In the
        elastic form the duality gap must also show that the violation is the least possible."""
        x, origin, slope = it.nearest.holder, self.origin, it.point.at.gradient - it.point.dual
        violation = -inner_product(origin.values, it.point.multipliers) - slope @ (x - origin.x)
        balance = xp.abs(slope) @ xp.maximum(xp.abs(x), self.units.extent)
        least = it.point.gap < min(self.tol**0.5, LOOSEST / 10) * violation
        return (balance < min(self.tol, LOOSEST) / 2 * violation) & (least | ~self.elastic)

    def _has_found_ray(self, at: Evaluation) -> Array:
        oracle, units, tol = self.oracle, self.units, self.tol
        test = lambda _: is_ray(oracle, at, departure(at.x, self.origin.x, units, tol), tol)
        return when(has_gone_far(oracle, at, self.origin, units, tol), test, xp.array(False))
