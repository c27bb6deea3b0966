"""The default method: the paper's F with its shifts as multiplier estimates, and a scaled G."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jax import Array

from .._cones import Cones
from .._inner.trust_region import TrustRegion
from .._linalg import diagonal, diagonal_matrix, eps, into_basis, largest, norm, select
from .._program import Program
from .._scaling import Scales
from .._subproblem import Point, Reweighting, Weights
from . import walls
from .assessment import Assessment
from .base import FROM_BEST, Decision, Frame, Progress, Signals, check_settings

# An inner solve has converged when a Newton step would gain this share of mu, times the change
# in the multipliers. It is cut short after the next number of steps; an optax one after more.
_CONVERGED, _STEP_LIMIT, _FIRST_ORDER_STEP_LIMIT = 0.1, 40, 100
# mu falls by the first factor after a converged inner solve, and by the second after an easy
# one. It stays while a multiplier is still growing by the cube of the last number.
_THETA, _EASY_THETA, _EASY_STEPS, _UNSETTLED = 5.0, 10.0, 3, 1.5
# Iterative inner methods slow down as mu falls. For them it falls by the second factor, and only
# when the gap or the violation fails to shrink to the first share.
_BRISK, _UNIFORM_THETA = 0.2, 3.0
# An excess past this, and past the next factor times its value at the outer step, is running
# away. The penalty then grows by the third, and mu to at least the fourth times f's size.
_RUNAWAY, _RUNAWAY_GROWTH, _RAISE, _LEAST_MU = 2.0, 1.5, 4.0, 0.01
# An inner solve that gains this many mu without converging is crawling along walls that are too
# steep. They are softened, while mu is below the next share of f's size.
_CRAWL, _SOFTEN_BELOW = 3.0, 0.1
# Wall widths between an inactive direction and its boundary: for affine constraints, for
# nonlinear ones, and for those of the latter that hold while others do not.
_AFFINE_CLEARANCE, _CLEARANCE, _SEEKING_CLEARANCE = 10.0, 100.0, 2.0
# Nonlinear constraints are first met with the objective all but ignored: mu is this multiple of
# f's size, and walls push with the next surplus, for at most the last number of outer steps.
_SEEKING_MU, _SEEKING_SURPLUS, _SEEKING_STEPS = 1e4, 10.0, 30
# An equation's weight, against a wall's; and its extra growth when the violation does not fall
# to the last share.
_EQ_WEIGHT, _EQ_BOOST, _EQ_PROGRESS = 10.0, 10.0, 0.5
# The last attempt at feasibility scales violated matrices by this, to favour the others.
_WEAK = 0.1
# Easy inner solves with mu below this share of f's size mean a solution is near. Leaving the
# interior there gives superlinear convergence.
_LEAVE_INTERIOR = 1e-3
# A warm start sets mu to this share of f's size, and no active wall is wider than a row's size
# over the second number.
_WARM_MU, _WARM_STEEPNESS = 1e-3, 100.0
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


class Memory(NamedTuple):
    first: Array
    attempt: Array
    keep: tuple[Array, ...]  # matrices that are to stay strictly feasible
    seeking: Array  # outer steps left in which to look for a feasible point
    anchor: Array  # x at the last outer step
    anchor_objective: Array
    anchor_gradient: Array
    anchor_error: Array  # the gap and the violation
    excess_limit: Array
    eq_sizes: Array
    eq_violation: Array  # at the anchor, against `eq_sizes`
    eq_boost: Array


class Multipliers(eqx.Module):
    """`AugmentedLagrangian`, set up for one problem."""

    program: Program
    tol: float
    uniform: bool  # keep the congruence's shape; see `walls.update`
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
        """Satisfied constraints are first kept so, then left free, then favoured."""
        return 3 if self.interior else 1

    def start(self, x: Array, rows: Cones, attempt: Array) -> tuple[Weights, Memory]:
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(rows.eq)
        congruence = tuple(diagonal_matrix(r**-0.5) for r in rows.psd)
        weights = Weights(zero, congruence, tuple(map(jnp.zeros_like, rows.psd)), zeros, zeros)
        return weights, Memory(
            first=jnp.array(True),
            attempt=attempt,
            keep=tuple(jnp.zeros(len(r), bool) for r in rows.psd),
            seeking=jnp.array(0),
            anchor=x,
            anchor_objective=zero,
            anchor_gradient=zero,
            anchor_error=jnp.zeros(2, x.dtype),
            excess_limit=zero + jnp.inf,
            eq_sizes=rows.eq,
            eq_violation=zero + jnp.inf,
            eq_boost=zero + 1,
        )

    def _overrun(self, memory: Memory, point: Point) -> Array:
        """The violation, as a share of what counts as running away."""
        eq_limit = jnp.maximum(1, _RUNAWAY_GROWTH * memory.eq_violation) * memory.eq_sizes
        excess = (e / memory.excess_limit for e in point.excess)
        return largest([jnp.abs(point.values.eq) / eq_limit, *excess])

    def admissible(self, memory: Memory, trial: Point) -> Array:
        kept = (k[:, None] * e for k, e in zip(memory.keep, trial.excess, strict=True))
        return (self._overrun(memory, trial) <= 2) & (largest(kept) < 1)

    def curvature_shift(self, memory: Memory, scales: Scales, units: Array) -> tuple[Array, Array]:
        size = scales.objective
        return 10 * self.tol * size / units**2, 10 * self.tol * scales.gap

    def read(
        self, memory: Memory, weights: Weights, point: Point, progress: Progress, scales: Scales
    ) -> Signals:
        if self.second_order:
            pairs = zip(point.excess, point.slack, strict=True)
            eq_change = jnp.abs(point.values.eq) * jnp.sqrt(weights.eq_weight / weights.mu)
            change = largest([eq_change, *(jnp.abs(s) * jnp.maximum(e, 0) ** 2 for e, s in pairs)])
            enough = _CONVERGED * weights.mu * jnp.minimum(change, 1)
            negligible = jnp.minimum(0.01 * self.tol * scales.gap, 0.01 * weights.mu)
            negligible += 10 * eps(point.x) * jnp.abs(point.merit)
            # Late on, a step at the edge that went well may be closing in on a wall it cannot see.
            step, late = progress.step, weights.mu < _LEAVE_INTERIOR * scales.objective
            closing_in = step.at_edge & (progress.radius > 1.2 * step.length) & late
            free = ~step.at_edge | (progress.radius >= 1)
            converged = (free & (progress.remaining < enough)) | (progress.remaining < negligible)
            converged &= progress.accepted & ~closing_in
            cut_short = (progress.steps >= _STEP_LIMIT) | (progress.radius < eps(point.x) ** 0.6)
        else:
            converged = norm(point.gradient) <= 0.1 * memory.anchor_gradient
            cut_short = progress.steps >= _FIRST_ORDER_STEP_LIMIT
        converged = (converged & (progress.steps > 0) | progress.checked) & ~memory.first
        runaway = (self._overrun(memory, point) > 1) & (point.objective < memory.anchor_objective)
        kept = (k[:, None] * e for k, e in zip(memory.keep, point.excess, strict=True))
        crowded = progress.accepted & (largest(kept) > walls.CROWDED)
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

    def _resume(self, point: Point, first: Array) -> tuple[Point, Array]:
        """At a warm start, swap in the earlier solve's eigenbasis and multipliers."""
        if self.warm is None:
            return point, jnp.array(False)
        slack = tuple(
            diagonal(into_basis(t, g))
            for t, g in zip(self.warm.basis, point.values.psd, strict=True)
        )
        resumed = point._replace(
            basis=self.warm.basis,
            excess=self.warm.excess,
            slack=slack,
            multipliers=point.multipliers._replace(eq=self.warm.y),
        )
        return select(first & self.warm.usable, resumed, point), first & self.warm.usable

    def decide(
        self,
        memory: Memory,
        weights: Weights,
        point: Point,
        progress: Progress,
        signals: Signals,
        found: Assessment,
    ) -> tuple[Point, Decision]:
        point, resuming = self._resume(point, memory.first & (memory.attempt == 0))
        thinning = jnp.where(memory.attempt == FROM_BEST, _RETRY_THINNING, 1)
        scales, mu, size = found.scales, weights.mu, found.scales.objective
        converged, runaway, first = signals.converged, signals.runaway, memory.first & ~resuming
        soften = ~converged & ~runaway & ~signals.minor & ~found.complementary
        soften &= (progress.gain > _CRAWL * mu) & (mu < _SOFTEN_BELOW * size)
        updating = resuming | ~(runaway | soften | signals.minor)
        undo = runaway & (not self.program.linear)

        inside = largest((-s for s in point.slack), -1.0) < 0
        seeking = jnp.where(first, _SEEKING_STEPS * self.interior, memory.seeking - updating)
        seeking = jnp.where(
            inside | found.sharp_feasible & (~first | (thinning > 1)), 0, jnp.maximum(seeking, 0)
        )

        easy = progress.steps <= _EASY_STEPS
        theta = jnp.where(easy, _EASY_THETA, _THETA)
        if self.uniform:
            error = jnp.stack([found.gap, found.violation])
            met = jnp.stack([found.complementary, found.feasible]) & found.sharp_settled
            brisk = jnp.all((error <= _BRISK * memory.anchor_error) | met)
            theta = jnp.where(brisk, 1, _UNIFORM_THETA)
        steady = (largest(point.excess) <= _UNSETTLED) | self.uniform
        theta = jnp.where(converged & steady & ~found.sharp_settled & (seeking == 0), theta, 1)
        theta = jnp.where(found.complementary & ~found.feasible & (not self.uniform), 1, theta)
        theta = jnp.where(seeking == 0, jnp.clip(mu / (10 * size), theta, _EASY_THETA), theta)
        steepen = runaway & (mu >= size)
        new_mu = jnp.where(updating, mu / theta, jnp.where(soften, _RAISE * mu, mu))
        new_mu = jnp.where(runaway & ~steepen, jnp.maximum(_RAISE * mu, _LEAST_MU * size), new_mu)
        cold_mu = size * jnp.where(seeking > 0, _SEEKING_MU, 1) / thinning
        new_mu = jnp.where(first, cold_mu, new_mu)
        near_solution = converged & easy & (new_mu < _LEAVE_INTERIOR * size)
        stay_inside = self.interior & (new_mu > 10 * self.tol * size) & ~near_solution
        stay_inside &= (seeking == 0) | (memory.attempt != 1)
        if self.warm is not None:
            new_mu = jnp.where(resuming, _WARM_MU * size, new_mu)
            theta = jnp.where(resuming, self.warm.mu / new_mu, theta)
            stay_inside &= ~self.warm.usable

        clearance = _CLEARANCE if self.interior else _AFFINE_CLEARANCE
        factor = jnp.where(steepen, _RAISE, jnp.where(soften, 1 / _RAISE, 1))
        surplus = jnp.where(
            seeking > 0, _SEEKING_SURPLUS, jnp.where(stay_inside, walls.RESTING**-3, 1)
        )
        opening = jnp.where(inside, clearance, _SEEKING_CLEARANCE) * thinning
        weakness = jnp.where(memory.attempt == 2, _WEAK, thinning)
        drawn_to = jnp.where(soften | runaway & ~undo, clearance, jnp.inf)
        new_walls, keep, expansion, here = [], [], [], []
        for excess, slack, kept, basis, rows in zip(
            point.excess, point.slack, memory.keep, point.basis, scales.rows.psd, strict=True
        ):
            strict = jnp.where(first, jnp.min(slack, -1) > 1e-12, jnp.max(excess, -1) < 1 - 1e-9)
            keep.append(jnp.where(updating | first, strict & stay_inside, kept))
            wall = select(
                updating,
                walls.update(excess, slack, theta, surplus, clearance, keep[-1], self.uniform),
                walls.rescale(excess, slack, factor, drawn_to, kept, self.uniform),
            )
            if self.warm is not None and not self.uniform:
                least = resuming * _WARM_STEEPNESS / jnp.sum(basis**2 * rows[..., None], -2)
                near = updating & self.warm.usable & (memory.attempt == 0)
                wall = select(near, walls.resumed(wall, excess, theta, least), wall)
            wall = select(first, walls.first(slack, opening, weakness, self.uniform), wall)
            new_walls.append(wall)
            here.append(walls.excess_at_point(wall, slack))
            same_force = walls.excess_at_same_force(wall, excess, slack, theta)
            expansion.append(jnp.where(updating & (converged | resuming), same_force, here[-1]))

        g = jnp.abs(point.values.eq)
        violation = largest([g / memory.eq_sizes])
        slow = converged & (violation > jnp.maximum(_EQ_PROGRESS * memory.eq_violation, self.tol))
        boost = memory.eq_boost * jnp.where(slow | runaway & (violation > 1), _EQ_BOOST, 1)
        ratio = jnp.maximum(new_mu / size, jnp.minimum(size / new_mu, eps(mu) ** -0.35))
        eq_weight = _EQ_WEIGHT * boost * ratio * size / scales.rows.eq**2
        moved_on = ~undo & (memory.first | ~signals.minor)
        eq_weight = jnp.where(
            moved_on, eq_weight, weights.eq_weight * jnp.where(undo, _EQ_BOOST, 1)
        )

        change = Reweighting(
            mu=new_mu,
            stretch=tuple(wall.stretch for wall in new_walls),
            shift=tuple(wall.shift for wall in new_walls),
            excess=tuple(expansion),
            eq_weight=eq_weight,
            eq_shift=jnp.where(updating, point.multipliers.eq, weights.eq_shift),
        )
        anchored = memory._replace(
            anchor=point.x,
            anchor_objective=point.objective,
            anchor_gradient=norm(point.gradient),
            anchor_error=jnp.stack([found.gap, found.violation]),
            excess_limit=jnp.maximum(_RUNAWAY, _RUNAWAY_GROWTH * largest(here)),
            eq_sizes=scales.rows.eq,
            eq_violation=largest([g / scales.rows.eq]),
        )
        stretched = memory._replace(excess_limit=memory.excess_limit * jnp.where(undo, factor, 1))
        memory = select(moved_on, anchored, stretched)._replace(
            first=jnp.array(False), keep=tuple(keep), seeking=seeking, eq_boost=boost
        )
        exhausted = new_mu < 1e-6 * self.tol * scales.gap
        return point, Decision(memory, change, undo, memory.anchor, exhausted)

    def report(self, memory: Memory, weights: Weights, point: Point) -> tuple[Array, Array]:
        return norm(point.gradient), 1 / weights.mu
