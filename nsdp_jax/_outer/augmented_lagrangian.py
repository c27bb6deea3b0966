"""The default method: the paper's F with its shifts as multiplier estimates, and a scaled G."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array

from .._cones import Cones
from .._inner.trust_region import TrustRegion
from .._linalg import diagonal_matrix, eps, largest, norm, once, select
from .._program import Program
from .._scaling import Scales
from .._subproblem import Point, Reweighting, Weights
from . import equations, schedule, walls, warm_start
from .assessment import Assessment
from .base import FEASIBILITY_ONLY, FROM_BEST, Decision, Frame, Progress, Signals, check_settings

# An inner solve has converged when a Newton step would gain this share of mu, times the change
# in the multipliers. It is cut short after the next number of steps; an optax one after more.
_CONVERGED, _STEP_LIMIT, _FIRST_ORDER_STEP_LIMIT = 0.1, 40, 100
# An excess past this, and past the next factor times its value at the outer step, is running away.
_RUNAWAY, _RUNAWAY_GROWTH = 2.0, 1.5
# Wall widths between an inactive direction and its boundary, for affine and nonlinear constraints.
_AFFINE_CLEARANCE, _CLEARANCE = 10.0, 100.0
# The same at the start, for nonlinear ones that hold. A step gains about the force on a wall times
# its width, so thin first walls would have the solve crawl along them.
_OPENING = 2.0
# If all hold, the start lies within every wall, so that the first models see them all, and mu is
# the second share of f's size.
_INSIDE_OPENING, _INSIDE_MU = 0.67, 0.45
# Curved walls are followed best while they are thick, so inner solves go further. And the first
# step after an update stops short, at the second share, for the whole would often leave them.
_INSIDE_CONVERGED, _INSIDE_STRIDE = 0.05, 0.77
# Until the last phase, the variables are pulled in with this share of mu. That would only slow a
# quick solve, so it starts after so many steps.
_TETHER, _UNTETHERED_STEPS = 0.04, 60
# Nonlinear constraints are first met with the objective all but ignored: mu is this multiple of
# f's size, and walls push with the next surplus, for at most the last number of outer steps.
_SEEKING_MU, _SEEKING_SURPLUS, _SEEKING_STEPS = 1e4, 3.0, 30
# While seeking, matrices that hold are kept so. If that fails they are left free, and then
# favoured, by scaling the violated ones by the last number.
_FREE_ATTEMPT, _FAVOURED_ATTEMPT, _WEAK = 1, 2, 0.1
# Iterates that left the interior and ran away next leave it at this share of that mu. Otherwise
# they could go out and back for ever.
_CAUTION = 0.1
# A second attempt from a feasible point has walls this much thinner, to stay in its basin.
_RETRY_THINNING = 1e4


class AugmentedLagrangian(eqx.Module):
    """The default solver. It needs no feasible start, and scales the problem itself.

    `tol` defaults to 1e-7 in float64 and 1e-4 in float32. `inner` is `TrustRegion()` or an optax
    optimiser, with which curvature is not checked.
    """

    tol: float | None = None
    inner: TrustRegion | optax.GradientTransformation = TrustRegion()

    def __check_init__(self) -> None:
        check_settings(self.tol, self.inner)


class Anchor(NamedTuple):
    """The last outer step: what progress is measured from, and a runaway is undone to."""

    x: Array
    objective: Array
    gradient: Array
    errors: Array
    excess_limit: Array
    eq: equations.Anchor

    def overrun(self, point: Point) -> Array:
        """The violation, as a share of what counts as running away."""
        eq_limit = jnp.maximum(1, _RUNAWAY_GROWTH * self.eq.violation)
        eq = self.eq.violation_of(point.values.eq) / eq_limit
        return jnp.maximum(eq, largest(point.excess) / self.excess_limit)


class Memory(NamedTuple):
    first: Array
    attempt: Array
    keep: tuple[Array, ...]  # matrices that are to stay strictly feasible
    seeking: Array  # outer steps left in which to look for a feasible point
    eq_boost: Array
    leave_below: Array  # the mu under which the iterates may leave the interior
    anchor: Anchor

    def kept_excess(self, point: Point) -> Array:
        return largest(k[:, None] * e for k, e in zip(self.keep, point.excess, strict=True))


class ShiftedPenalty(eqx.Module):
    """`AugmentedLagrangian`, set up for one problem."""

    program: Program
    tol: float
    uniform: bool  # keep the congruence's shape; see `walls.Order`
    second_order: bool
    warm: Frame | None

    @property
    def scheme(self) -> str:
        return "uniform" if self.uniform else "shaped"

    @property
    def polish_steps(self) -> int:
        return 12 if self.second_order else 0

    @property
    def interior(self) -> bool:
        """Whether to stay strictly feasible. Outside, nonlinear constraints have false minima."""
        return not (self.uniform or self.program.affine_constraints)

    @property
    def attempts(self) -> int:
        return _FAVOURED_ATTEMPT + 1 if self.interior else 1

    def start(self, x: Array, rows: Cones, attempt: Array) -> tuple[Weights, Memory]:
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(rows.eq)
        congruence = tuple(diagonal_matrix(r**-0.5) for r in rows.psd)
        weights = Weights(zero, congruence, tuple(map(jnp.zeros_like, rows.psd)), zeros, zeros)
        unlimited = zero + jnp.inf, equations.Anchor(rows.eq, zero + jnp.inf)
        anchor = Anchor(x, zero, zero, jnp.zeros(2, x.dtype), *unlimited)
        keep = tuple(jnp.zeros(len(r), bool) for r in rows.psd)
        first, seeking = jnp.array(True), jnp.array(0)
        return weights, Memory(first, attempt, keep, seeking, zero + 1, zero + jnp.inf, anchor)

    def admissible(self, memory: Memory, trial: Point) -> Array:
        return (memory.anchor.overrun(trial) <= 2) & (memory.kept_excess(trial) < 1)

    def tether(self, weights: Weights, scales: Scales, steps: Array) -> Array | None:
        if not (self.interior and weights.shift):
            return None
        wanted = (steps >= _UNTETHERED_STEPS) & (weights.mu > schedule.LATE * scales.objective)
        return jnp.where(wanted, _TETHER * jnp.minimum(weights.mu, scales.objective), 0)

    def curvature_shift(self, memory: Memory, scales: Scales, units: Array) -> tuple[Array, Array]:
        return 10 * self.tol * scales.objective / units**2, 10 * self.tol * scales.gap

    def report(self, memory: Memory, weights: Weights, point: Point) -> tuple[Array, Array]:
        return norm(point.gradient), 1 / weights.mu

    def read(
        self, memory: Memory, weights: Weights, point: Point, progress: Progress, scales: Scales
    ) -> Signals:
        if self.second_order:
            converged = self._newton_converged(weights, point, progress, scales)
            cut_short = (progress.steps >= _STEP_LIMIT) | (progress.radius < eps(point.x) ** 0.6)
        else:
            converged = norm(point.gradient) <= 0.1 * memory.anchor.gradient
            cut_short = progress.steps >= _FIRST_ORDER_STEP_LIMIT
        converged = ((converged & (progress.steps > 0)) | progress.checked) & ~memory.first
        runaway = (memory.anchor.overrun(point) > 1) & (point.objective < memory.anchor.objective)
        crowded = progress.accepted & (memory.kept_excess(point) > walls.CROWDED)
        major = converged | cut_short | runaway
        return Signals(
            due=memory.first | major | crowded,
            converged=converged,
            runaway=runaway & ~converged,
            minor=memory.first | (crowded & ~major),
            lost=(memory.seeking == 1) & major,
            check=jnp.array(False),
            final=jnp.array(True),
        )

    def _newton_converged(
        self, weights: Weights, point: Point, progress: Progress, scales: Scales
    ) -> Array:
        mu, pairs = weights.mu, zip(point.excess, point.slack, strict=True)
        eq_change = jnp.abs(point.values.eq) * jnp.sqrt(weights.eq_weight / mu)
        change = largest([eq_change, *(jnp.abs(s) * jnp.maximum(e, 0) ** 2 for e, s in pairs)])
        free = ~progress.at_edge | (progress.radius >= 1)
        share = _INSIDE_CONVERGED if self.interior else _CONVERGED
        enough = free & (progress.remaining < share * mu * jnp.minimum(change, 1))
        rounding = 10 * eps(mu) * jnp.abs(point.merit)
        negligible = progress.remaining < 0.01 * jnp.minimum(self.tol * scales.gap, mu) + rounding
        # Late on, a step at the edge that went well may be closing in on a wall it cannot see.
        closing_in = progress.widened & (mu < schedule.LATE * scales.objective)
        return (enough | negligible) & progress.accepted & ~closing_in

    def decide(
        self,
        memory: Memory,
        weights: Weights,
        point: Point,
        progress: Progress,
        signals: Signals,
        found: Assessment,
    ) -> tuple[Point, Decision]:
        scales, anchor = found.scales, memory.anchor
        point, resuming = warm_start.resume(self.warm, point, memory.first & (memory.attempt == 0))
        cold, retrying = memory.first & ~resuming, memory.attempt == FROM_BEST
        inside = largest((-s for s in point.slack), -1.0) < -walls.INSIDE
        found_feasible = inside | (found.sharp_feasible & ~found.ruinous & (~cold | retrying))
        left = jnp.where(cold, _SEEKING_STEPS * self.interior, memory.seeking)
        left = jnp.where(found_feasible, 0, left)
        seeking = left > 0

        plan = schedule.plan(
            weights.mu,
            point,
            progress,
            signals,
            found,
            seeking=seeking,
            last_errors=anchor.errors,
            uniform=self.uniform,
            interior=self.interior,
        )
        thinning = jnp.where(retrying, _RETRY_THINNING, 1)
        roomy = inside & self.interior & ~retrying
        share = jnp.where(seeking, _SEEKING_MU, jnp.where(roomy, _INSIDE_MU, 1))
        cold_mu = scales.objective * share / thinning
        # With a mu this large, the objective is lost in rounding.
        cold_mu *= jnp.where(memory.attempt == FEASIBILITY_ONLY, eps(cold_mu) ** -1.25, 1)
        plan = plan._replace(mu=jnp.where(cold, cold_mu, plan.mu))
        trend = equations.Trend.of(anchor.eq, point.values.eq, signals, self.tol)
        # Leaving the interior near a solution gives superlinear convergence. Scalar inequalities
        # stay, for they often fence off a pole, as where a truss's bar vanishes.
        leaving = plan.near_solution & (plan.mu < memory.leave_below)
        scalars_inside = self.interior & (plan.mu > 10 * self.tol * scales.objective)
        scalars_inside &= ~seeking | (memory.attempt != _FREE_ATTEMPT)
        if self.warm is not None:
            plan = select(resuming, warm_start.first_plan(self.warm, plan, scales), plan)
            scalars_inside &= ~self.warm.usable
        stay_inside = scalars_inside & ~leaving & ~trend.frozen

        undo = signals.runaway & (not self.program.linear)
        clearance = _CLEARANCE if self.interior else _AFFINE_CLEARANCE
        opening = jnp.where(roomy, _INSIDE_OPENING, jnp.where(inside, clearance, _OPENING))
        order = walls.Order(
            first=cold,
            opening=opening * thinning,
            weakness=jnp.where(memory.attempt == _FAVOURED_ATTEMPT, _WEAK, thinning),
            updating=plan.updating,
            theta=plan.theta,
            surplus=jnp.where(
                seeking, _SEEKING_SURPLUS, jnp.where(stay_inside, walls.RESTING**-3, 1)
            ),
            stay_inside=stay_inside,
            scalars_inside=scalars_inside,
            factor=plan.factor,
            draw_in=plan.softening | (signals.runaway & ~undo),
            clearance=clearance,
            uniform=self.uniform,
        )
        order, plan, undo, seeking = once((order, plan, undo, seeking))
        spectra = list(zip(point.excess, point.slack, strict=True))
        built = [
            walls.build(order, e, s, kept)
            for (e, s), kept in zip(spectra, memory.keep, strict=True)
        ]
        new_walls = [wall for wall, _ in built]
        if self.warm is not None and not self.uniform:
            near = plan.updating & self.warm.usable & (memory.attempt == 0)
            resumed = warm_start.fit_walls(new_walls, point, scales, plan.theta, resuming)
            new_walls = select(near, resumed, new_walls)
        new_walls = once(new_walls)
        here = tuple(map(walls.excess_at_point, new_walls, point.slack))
        same_force = tuple(
            walls.excess_at_same_force(wall, e, s, plan.theta)
            for wall, (e, s) in zip(new_walls, spectra, strict=True)
        )

        moved_on = ~undo & (memory.first | ~signals.minor)
        curved = self.interior and not self.program.affine_equations
        if curved:
            boost = equations.curved_boost(memory.eq_boost, trend, plan.theta, signals, found)
        else:
            boost = equations.boosted(memory.eq_boost, trend.slow | trend.running)
        eq_weight = equations.weights(plan.mu, scales, boost, curved)
        held_weight = weights.eq_weight * jnp.where(undo, equations.BOOST, 1)
        change = Reweighting(
            mu=plan.mu,
            stretch=tuple(wall.stretch for wall in new_walls),
            shift=tuple(wall.shift for wall in new_walls),
            excess=select(plan.updating & (signals.converged | resuming), same_force, here),
            eq_weight=jnp.where(moved_on, eq_weight, held_weight),
            eq_shift=jnp.where(plan.updating, point.multipliers.eq, weights.eq_shift),
        )
        change = once(change)
        limit = jnp.maximum(_RUNAWAY, _RUNAWAY_GROWTH * largest(here))
        eq = equations.Anchor.at(point.values.eq, scales.rows.eq)
        moved = Anchor(point.x, point.objective, norm(point.gradient), found.errors, limit, eq)
        held = anchor._replace(excess_limit=anchor.excess_limit * jnp.where(undo, plan.factor, 1))
        memory = Memory(
            first=jnp.array(False),
            attempt=memory.attempt,
            keep=tuple(keep for _, keep in built),
            seeking=jnp.maximum(left - plan.updating, 0),
            eq_boost=boost,
            leave_below=jnp.minimum(
                memory.leave_below, jnp.where(undo & ~seeking, _CAUTION * weights.mu, jnp.inf)
            ),
            anchor=select(moved_on, moved, held),
        )
        exhausted = plan.mu < 1e-6 * self.tol * scales.gap
        stride = jnp.where(stay_inside & ~seeking, _INSIDE_STRIDE, 1)
        return point, Decision(memory, change, stride, undo, anchor.x, exhausted)
