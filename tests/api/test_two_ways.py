"""The stepped and the compiled solve are one method, and each compiles only what it must."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import TOY, assert_close, compiling, toy_args
from small_problems import CASES
from toy_data import PENDULUM

import nsdp_jax as nsdp
from benchmarks.data import almost_correlation
from nsdp_jax import problems
from nsdp_jax._methods import choice, driver, splitting, stages


@pytest.fixture
def stages_run(monkeypatch):
    """The names of the stages that run when stepped, or are traced when compiled."""
    names = []

    def noting(run, task, state):
        names.append(run.__name__)
        return run(task, state)

    noted = [s._replace(run=functools.partial(noting, s.run)) for s in driver.STAGES]
    monkeypatch.setattr(driver, "STAGES", noted)
    return names


def fresh(problem):
    """The same problem, of which nothing is compiled or counted yet."""
    return dataclasses.replace(problem, objective=lambda x, args: problem.objective(x, args))


def agree(*instance, accuracy=1e-7, **options):
    """Rounding differs, so only short paths are the same step for step."""
    a, b = (nsdp.solve(*instance, throw=False, compiled=way, **options) for way in (False, True))
    assert jax.tree.structure(a) == jax.tree.structure(b)
    assert jax.tree.map(jax.typeof, a) == jax.tree.map(jax.typeof, b)
    assert a.status == b.status
    assert abs(a.stats.inner_steps - b.stats.inner_steps) <= a.stats.inner_steps // 20
    assert_close((a.x, a.objective), (b.x, b.objective), accuracy)
    return a


HS71, DECAY = (CASES[name][:2] for name in ("HS71", "Decay rate"))
HERMITIAN = nsdp.Problem(
    lambda X, C: jnp.vdot(C, X).real, lambda X, _: X, lambda X, _: jnp.trace(X).real - 1
)
FENCED = nsdp.Problem(lambda x, _: x - jnp.log(x), ineq=lambda x, _: nsdp.Interior(x))
MAX_CUT = nsdp.Problem(lambda x, _: x.sum(), lambda x, L: jnp.diag(x) - L)
KINDS = {
    "curved equations": lambda: agree(*HS71, history=True),
    "bilinear": lambda: agree(*problems.h2_output_feedback(*PENDULUM), accuracy=1e-5),
    "Hermitian": lambda: agree(
        HERMITIAN, nsdp.Symmetric(np.eye(2) + 0j), np.array([[1, 2j], [-2j, 0]])
    ),
    "domain": lambda: agree(FENCED, -3.0),
    "sparse": lambda: agree(MAX_CUT, np.zeros(61), almost_correlation(61), accuracy=1e-5),
    "matrix-free": lambda: agree(
        *CASES["Noll"][:2], solver=nsdp.AugmentedLagrangian(inner=nsdp.TrustRegion(True))
    ),
    "the paper's": lambda: agree(*DECAY, solver=nsdp.PenaltyMethod(), accuracy=1e-3),
    "optax": lambda: agree(
        TOY, 0.0, toy_args(), solver=nsdp.AugmentedLagrangian(1e-3, optax.adam(1e-2)), accuracy=1e-3
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_ways_agree_on_each_kind_of_problem(kind):
    assert KINDS[kind]().success


def test_the_ways_agree_on_failures_and_warm_starts(precision, stages_run):
    problem, accuracy = fresh(TOY), {"float32": 1e-3, "float64": 1e-7}[precision]
    sol = agree(problem, 0.0, toy_args(), accuracy=accuracy)
    with compiling() as names:
        stages_run.clear()
        warm = agree(problem, sol, toy_args(a=1.01), accuracy=accuracy)
    assert stages_run == ["warm_newton"] and "jit(_traced)" not in names
    assert warm.success and warm.stats.inner_steps < sol.stats.inner_steps / 2
    assert (
        agree(problem, 9.0, toy_args(), max_steps=2, accuracy=accuracy).status
        == "max_steps_reached"
    )
    for args, status in [(toy_args(c=-1), "unbounded"), (toy_args(a=np.nan), "nonfinite")]:
        for way in (False, True):
            assert nsdp.solve(problem, 0.0, args, throw=False, compiled=way).status == status


@pytest.mark.slow
def test_the_ways_agree_in_the_stages_for_large_problems(monkeypatch, stages_run):
    # With these limits, a problem that is quick to compile counts as large.
    monkeypatch.setattr(choice, "dense_is_affordable", lambda _: False)
    monkeypatch.setattr(stages, "_DENSE_STEPS", 0)
    monkeypatch.setattr(splitting, "_STEPS_TO_HALVE", 1)
    A, noise = almost_correlation(4), almost_correlation(4, 1)
    problem, x0, args = problems.nearest_correlation(A, weights=np.ones((4, 4)))
    problem, all_stages = fresh(problem), ["project", "split", "follow_path", "follow_central_path"]
    assert agree(problem, x0, args).success and stages_run == ["project", *all_stages]
    stages_run.clear()
    assert agree(problem, x0, args | {"weights": jnp.asarray(10**noise)}).success
    assert stages_run == all_stages


@pytest.mark.slow
def test_a_sure_projection_holds_only_one_other_stage(stages_run):
    problem, x0, args = problems.nearest_correlation(almost_correlation(60))
    jax.eval_shape(lambda args: nsdp.solve(problem, x0, args, compiled=True).objective, args)
    assert stages_run == ["project", "follow_path"]


@pytest.mark.slow
def test_a_plain_call_and_a_plain_gradient_are_stepped(stages_run):
    problem = fresh(TOY)
    with compiling() as names:
        assert nsdp.solve(problem, 0.0, toy_args()).success
    assert {"jit(values)", "jit(jacobian)"} <= set(names) and "jit(hessian)" not in names
    stages_run.clear()
    slopes = [
        jax.grad(lambda a: nsdp.solve(problem, 0.0, toy_args() | {"a": a}).x)(a)
        for a in (2.0, -2.0)
    ]
    assert slopes == pytest.approx([1, -1]) and stages_run == 2 * ["follow_central_path"]


def test_a_solution_is_the_carry_of_a_scan_from_the_first_step(compiled):
    def step(earlier, a):
        sol = nsdp.solve(TOY, earlier, toy_args() | {"a": a}, throw=False, compiled=compiled)
        return sol, (sol.x, sol.stats.inner_steps)

    unsolved = nsdp.solve(TOY, 0.0, toy_args(), max_steps=0, throw=False)
    x, steps = jax.lax.scan(step, unsolved, path := jnp.linspace(1, 1.1, 5))[1]
    assert_close(x, path, 1e-7)
    assert (steps[1:] <= 2).all()


@pytest.mark.parametrize(
    "name", ["Rosen-Suzuki", "LQ stable", "Decay rate", "Conditioned correlation"]
)
def test_a_warm_start_in_float32_takes_fewer_steps_than_a_cold_one(float32, name):
    case = CASES[name]
    tilt = lambda x, t: (
        case.problem.objective(x, None) + t * sum(a.sum() for a in jax.tree.leaves(x))
    )
    problem = dataclasses.replace(case.problem, objective=tilt)
    first = nsdp.solve(problem, case.x0, 0.0)
    for t in (0.0, 1e-3, 1e-2):
        cold, warm = (nsdp.solve(problem, start, t) for start in (case.x0, first))
        assert warm.objective == pytest.approx(float(cold.objective), rel=1e-3)
        assert warm.stats.inner_steps <= cold.stats.inner_steps


@pytest.mark.slow
def test_compiler_options_are_a_new_dict_that_jit_takes():
    options = nsdp.compiler_options()
    assert options is not nsdp.compiler_options()
    assert jax.jit(lambda x: 2 * x, compiler_options=options)(1.0) == 2
