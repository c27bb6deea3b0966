"""A solve is stepped at first and compiled on another thread, outside and inside `jit`."""

import concurrent.futures
import dataclasses
import os
import shutil
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, run_python

import nsdp_jax as nsdp
from nsdp_jax._api import measuring, solving
from nsdp_jax._derivatives import tangent
from nsdp_jax._host import runner

pytestmark = pytest.mark.switching

# The nearest point of the unit disc, a / max(|a|, 1).
DISC = nsdp.Problem(lambda x, a: jnp.sum((x - a) ** 2), soc=lambda x, _: nsdp.norm_at_most(x, 1.0))
POINTS = 1 + np.random.default_rng(0).uniform(size=(40, 2))


def on_circle(a):
    return a / jnp.linalg.norm(a, axis=-1, keepdims=True)


def nearest(**options):
    """For a problem of which nothing is compiled or counted yet."""
    problem = dataclasses.replace(DISC, objective=lambda x, a: DISC.objective(x, a))
    return lambda a: nsdp.solve(problem, np.zeros(2), a, **options).x


@pytest.fixture
def runs(monkeypatch):
    """What has run, in order: each work's name when it is stepped, and "lower" for a trace."""
    seen, step, lower = [], runner.run_stepped, runner.Runner._lower
    note = lambda work, *rest: seen.append(type(work).__name__) or step(work, *rest)
    monkeypatch.setattr(runner, "run_stepped", note)
    monkeypatch.setattr(runner.Runner, "_lower", lambda *a: seen.append("lower") or lower(*a))
    monkeypatch.setattr(solving, "_COMPILING", 0.011)
    monkeypatch.setattr(measuring, "_COMPILING", 10)
    monkeypatch.setattr(tangent, "_COMPILING", 20)
    return seen


@pytest.mark.slow
def test_a_script_switches_at_the_same_call_and_gets_the_same_bits(runs):
    def script():
        solve = nearest()
        runs.clear()
        return np.array([solve(a) for a in POINTS[:12]]), runs.count("Solving")

    (first, stepped), (second, again) = script(), script()
    assert 3 < stepped == again < 12
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, on_circle(POINTS[:12]), atol=1e-6)


@pytest.mark.parametrize("options", [{"compiled": False}, {"time_limit": 1e9}], ids=str)
def test_a_solve_that_must_be_able_to_stop_stays_stepped(runs, options):
    solve = jax.jit(nearest(**options))
    jax.block_until_ready([solve(a) for a in POINTS[:10]])
    assert runs == ["Solving"] * 10


@pytest.mark.parametrize("throw", [False, True])
def test_residuals_are_computed_only_if_a_program_uses_them(runs, throw):
    solve = lambda a: nsdp.solve(DISC, np.zeros(2), a, compiled=False, throw=throw)
    jax.jit(lambda a: solve(a).x)(POINTS[0]).block_until_ready()
    assert runs == ["Solving"]
    residuals = jax.block_until_ready(jax.jit(lambda a: solve(a).residuals)(POINTS[0]))
    assert runs == ["Solving", "Solving", "Measuring"]
    assert residuals.curvature == solve(POINTS[0]).residuals.curvature > 1


@pytest.mark.slow
def test_a_member_that_needs_a_part_which_was_not_compiled_gets_the_stepped_answer(runs):
    """The nearest point to a with a spectral norm of at most r. Each kind of member is new when it
    first comes: a start outside needs phase one, and r^2 < 0 a certificate of infeasibility."""
    psd = lambda x, data: data[1] * jnp.eye(2) - jnp.outer(x, x)
    problem = nsdp.Problem(lambda x, data: jnp.sum((x - data[0]) ** 2), psd=psd)
    starts, squares = np.zeros((12, 2)), np.ones(12)

    def solved(**options):
        runs.clear()
        one = lambda x0, *data: nsdp.solve(problem, x0, data, throw=False, **options)
        pick = lambda sol: (sol.x, sol.success, sol.result == nsdp.RESULTS.locally_infeasible)
        return jax.device_get(
            jax.jit(lambda *a: pick(jax.vmap(one)(*a)))(starts, POINTS[:12], squares)
        )

    np.testing.assert_allclose(solved()[0], on_circle(POINTS[:12]), atol=1e-6)
    assert runs == ["Solving", "lower"]
    starts[3], squares[7] = 5, -1
    traces = 0
    for call in range(30):
        x, success, infeasible = solved()
        np.testing.assert_array_equal([success, infeasible], [squares > 0, squares < 0])
        np.testing.assert_allclose(x[success], on_circle(POINTS[:12])[success], atol=1e-6)
        assert call or runs == ["Solving"] * 2
        traces += runs.count("lower")
        if not runs:
            break
    assert not runs and traces <= 2


@pytest.mark.slow
def test_plain_calls_and_other_functions_share_the_compiled_solver(runs, precision):
    solve, points = nearest(), jnp.asarray(POINTS[:16])
    slope = jax.jit(jax.grad(lambda a: solve(a)[0]))
    expected = jax.vmap(jax.grad(lambda a: on_circle(a)[0]))(points)
    accuracy = {"float32": 1e-2, "float64": 1e-5}[precision]
    np.testing.assert_allclose([slope(a) for a in points], expected, atol=accuracy)
    assert runs[:2] == ["Solving", "Tangent"] and runs.count("lower") == 2
    runs.clear()
    edited = jax.jit(jax.grad(lambda a: 2 * solve(a)[0]))
    np.testing.assert_allclose(edited(points[0]), 2 * expected[0], atol=accuracy)
    np.testing.assert_allclose(solve(points[1]), on_circle(points[1]), atol=accuracy)
    assert runs.pop() == "Measuring"  # only a plain call has computed the residuals
    with concurrent.futures.ThreadPoolExecutor(2) as pool:

        def in_thread(a):
            with jax.enable_x64(precision == "float64"):
                return slope(a)

        np.testing.assert_allclose(list(pool.map(in_thread, points)), expected, atol=accuracy)
    assert runs == []


@pytest.mark.slow
@pytest.mark.parametrize("size", [12, 40], ids=["in turn", "side by side"])
def test_a_long_batch_is_compiled_at_once_and_serves_other_sizes(runs, size):
    solve = jax.jit(jax.vmap(nearest()))
    np.testing.assert_allclose(solve(POINTS[:size]), on_circle(POINTS[:size]), atol=1e-6)
    np.testing.assert_allclose(solve(POINTS[2:size]), on_circle(POINTS[2:size]), atol=1e-6)
    assert runs == ["Solving", "lower"]


@pytest.mark.parametrize("size", [0, 2])
def test_nested_batches_are_one_call(monkeypatch, size):
    sizes, run = [], runner.Runner.run
    monkeypatch.setattr(runner.Runner, "run", lambda s, *a: sizes.append(a[2]) or run(s, *a))
    solve = lambda x0, a: nsdp.solve(DISC, x0, a, compiled=False, throw=False).x
    both = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
    found = both(np.eye(3, 2), POINTS[:size])
    np.testing.assert_allclose(found, on_circle(POINTS[:size, None].repeat(3, 1)), atol=1e-6)
    assert sizes == [3 * size] * 2 * bool(size)  # the solve, and its residuals


@pytest.mark.slow
def test_the_solver_is_inlined_on_request_and_for_an_export():
    calls_python = lambda text: "callback" in text
    default, inlined = (jax.jit(nearest(throw=False, compiled=way)) for way in (None, True))
    assert calls_python(default.lower(POINTS[0]).as_text())
    assert not calls_python(inlined.lower(POINTS[0]).as_text())
    assert not calls_python(jax.export.export(default)(POINTS[0]).mlir_module())


def test_a_random_key_among_the_data_reaches_the_host():
    problem = nsdp.Problem(lambda x, key: (x - jax.random.normal(key)) ** 2)
    keys = jax.random.split(jax.random.key(0), 2)
    found = jax.vmap(lambda key: nsdp.solve(problem, 0.0, key).x)(keys)
    np.testing.assert_allclose(found, jax.vmap(jax.random.normal)(keys), atol=1e-6)


@pytest.mark.slow
def test_stepping_goes_on_while_the_compiler_is_held_up(runs, monkeypatch):
    release, lower = threading.Event(), runner.Runner._lower
    monkeypatch.setattr(runner.Runner, "_lower", lambda *a: release.wait() and lower(*a))
    solve = nearest()
    np.testing.assert_allclose([solve(a) for a in POINTS[:3]], on_circle(POINTS[:3]), atol=1e-6)
    assert any("compiler" in thread.name for thread in threading.enumerate())
    release.set()
    np.testing.assert_allclose([solve(a) for a in POINTS[:9]], on_circle(POINTS[:9]), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_no_deadlock(cores):
    if not shutil.which("taskset"):
        pytest.skip("there is no taskset")
    chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    run_python(ROOT / "tests" / "scripts" / "switching.py", "run", prefix=("taskset", "-c", chosen))


@pytest.mark.slow
@pytest.mark.parametrize("phase", ["tracing", "compiling"])
def test_a_compile_in_progress_does_not_hold_up_the_exit(phase):
    done = run_python(ROOT / "tests" / "scripts" / "switching.py", phase, check=False)
    assert (done.returncode, done.stdout) == (7, "leaving\n"), done.stderr
