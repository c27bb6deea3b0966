"""The main loop of the barrier method, the method of multipliers and `PenaltyMethod`. Each pass is
one inner step on the merit function.

The outer steps are made inside the same loop, so that each piece compiles once, and under `vmap` no
member waits for another's subproblem.
"""

from jax import Array

from .._judge.second_order import SECOND_ORDER
from .._judge.unboundedness import departure, has_gone_far, is_ray
from .._model.newton import QuadraticModel
from .._numerics.arrays import all_finite, eps
from .._numerics.backend import xp
from .._numerics.control import repeat, select, when
from .._steps.base import next_radius
from .history import Log
from .inner.base import StepProposal, StepRequest
from .line_search import line_search
from .outer.base import Exit, Progress, Subproblem, WarmStart
from .phases import Monitor, Phase
from .review import LoopState, Reviewer
from .stopping import RUNNING, BestPoint

# The proximal term grows by this factor with each step of the phase `FINISH`.
_PROXIMAL_GROWTH = 100.0


class MainLoop(Reviewer):
    def run(
        self, warm: WarmStart, best: BestPoint, ceiling: Array, log: Log, claim: Array
    ) -> LoopState:
        """Iterate if `claim` is `RUNNING`."""
        subproblem = self.outer.start(warm)
        at = subproblem.point.at
        start = LoopState(
            subproblem=subproblem,
            progress=Progress.start(at.x, self.outer.first_radius),
            inner=self.inner.init(at),
            monitor=Monitor.start(at.x, best, ceiling, check=warm.exact),
            scales=best.scales,
            violation=xp.zeros_like(best.objective),
            log=log.counted(eighs=1),
            claim=claim,
        )
        return repeat(lambda state: state.claim == RUNNING, self._iterate, start)

    def _iterate(self, state: LoopState) -> LoopState:
        self._checkpoint(state)
        weights, point, duals = state.subproblem[:3]
        model = QuadraticModel(self.oracle, weights, point, duals)
        proposal, state = self._propose(state, model)
        broken = ~all_finite(proposal.step.direction)
        moving = ~proposal.second_order & ~broken & ~self._out_of_steps(state)
        state = when(moving, lambda state: self._move(state, model, proposal), state)
        subproblem, exit = self.outer.observe(state.subproblem, state.progress)
        state = state._replace(subproblem=subproblem)
        ray = self._has_found_ray(state)
        due = ~moving | (exit != Exit.NOT_YET) | ray | self._needs_review(state)
        return when(due, lambda state: self._review(state, exit, moving, broken, ray), state)

    def _checkpoint(self, state: LoopState) -> None:
        uncertified = lambda: state.monitor.best.improved(
            self._assess(state.subproblem), xp.array(False), self.tol
        )
        state.log.checkpoint(uncertified)

    def _propose(self, state: LoopState, model: QuadraticModel) -> tuple[StepProposal, LoopState]:
        request = self._request(state, model)
        # Under `vmap` a member that has ended still runs, so its test of curvature is switched off.
        request = request._replace(check=request.check & (state.claim == RUNNING))
        proposal, memory = self.inner.propose(state.inner, model, request)
        progress = state.progress._replace(checked=proposal.second_order)
        log = state.log.counted(products=proposal.step.products)
        return proposal, state._replace(inner=memory, progress=progress, log=log)

    def _has_found_ray(self, state: LoopState) -> Array:
        at, origin = state.subproblem.point.at, self.origin
        if not self.oracle.structure.linear:
            return xp.array(False)
        # Unboundedness is tested only once the distance from the start is much greater than the
        # start itself.
        far = has_gone_far(self.oracle, at, origin, self.units, self.tol)
        test = lambda _: is_ray(
            self.oracle, at, departure(at.x, origin.x, self.units, self.tol), self.tol
        )
        return when(far, test, xp.array(False))

    def _needs_review(self, state: LoopState) -> Array:
        """Whether the point is to be reviewed although its subproblem has not ended."""
        arrived = self.has_reached_goal(state.subproblem.point)
        return arrived | self._has_diverged(state) | (state.monitor.phase != Phase.PATH)

    def _request(self, state: LoopState, model: QuadraticModel) -> StepRequest:
        scales, phase, radius = state.scales, state.monitor.phase, state.progress.radius
        sizes = xp.maximum(xp.abs(model.point.at.x), self.units.typical)
        if self.oracle.structure.affine_constraints:
            # With affine constraints restoration is convex, so its radius is unlimited. Whole
            # Newton steps then give multipliers with J' m = 0, as Farkas's test needs.
            radius = xp.where(self.oracle.is_restoring, 1 / eps(radius), radius)
        if (own := self.outer.curvature_test(state.subproblem, model.gradient)) is not None:
            check, shift = own
            return StepRequest(radius, sizes, check * shift + 0 * sizes, check, xp.array(xp.inf))
        # In the phase `FINISH`, Newton steps along directions without curvature would be long and
        # useless. Along a curved set of minima even short steps increase the gradient, so the
        # proximal term grows with each step.
        allowed, check = SECOND_ORDER * self.tol, phase == Phase.CHECK
        growth = xp.where(check, 1, _PROXIMAL_GROWTH ** xp.maximum(state.monitor.steps_held - 1, 0))
        proximal = (phase != Phase.PATH) * allowed * scales.objective / sizes**2 * growth
        request = StepRequest(radius, sizes, proximal, check, allowed * scales.value)
        if self.oracle.structure.affine_constraints:
            return request
        refuting = StepRequest(
            radius, sizes, allowed * state.violation / sizes**2, xp.array(True), xp.inf * radius
        )
        return select(phase == Phase.REFUTE, refuting, request)

    def _move(self, state: LoopState, model: QuadraticModel, proposal: StepProposal) -> LoopState:
        subproblem, progress, step = state.subproblem, state.progress, proposal.step
        descend = self.inner.second_order
        trial = line_search(model, proposal, subproblem.limit, state.scales, self.units, descend)
        duals, step_length = subproblem.duals, trial.step_length
        if proposal.change is not None:
            duals, dual_length = model.next_duals(proposal.change, proposal.correction)
            step_length = xp.minimum(step_length, dual_length)

        def moved(subproblem: Subproblem) -> Subproblem:
            point = trial.point._replace(at=self.oracle.differentiate(trial.point.at))
            return subproblem._replace(point=point, duals=duals)

        progress = progress._replace(
            radius=next_radius(progress.radius, step, trial.step_length, trial.tries > 1),
            steps=progress.steps + 1,
            step_length=trial.accepted * step_length,
            on_boundary=step.on_boundary,
            predicted_reduction=step.predicted_reduction(),
            complementarity=model.complementarity,
            reduction=xp.where(trial.accepted, trial.reduction, 0),
        )
        log = state.log.counted(inner=1, eighs=trial.tries + (duals is not None))
        subproblem = when(trial.accepted, moved, subproblem)
        return state._replace(subproblem=subproblem, progress=progress, log=log)
