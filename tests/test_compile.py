import gc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TOY, toy_args

import nsdp_jax as nsdp
from nsdp_jax import _call, _compile, _jaxprs, _stages


def test_only_an_untransformed_call_is_plain():
    seen = []

    def look(x):
        seen.append(_compile.is_plain_cpu_call())
        return x

    for transform in (jax.jit, jax.grad, jax.checkpoint, lambda f: lambda x: jax.vmap(f)(x[None])):
        transform(lambda x: look(x))(jnp.ones(()))
    assert seen == [False] * 4
    assert _compile.is_plain_cpu_call() == (jax.default_backend() == "cpu")


def test_unknown_options_and_the_users_own_are_left_out(monkeypatch):
    options = {"xla_no_such_option": 1, "xla_backend_optimization_level": 0}
    monkeypatch.setenv("XLA_FLAGS", "")
    assert _compile._accepted(options) == {"xla_backend_optimization_level": 0}
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2")
    assert _compile._accepted(options) == {}


def test_large_arrays_and_loops_inside_a_function_are_counted():
    count = lambda f: _jaxprs.entries_computed(jax.make_jaxpr(f)(1.0))
    assert count(lambda x: x * x) < 10
    assert count(jax.jit(lambda x: jnp.sum(x * jnp.arange(10_000)))) > 10_000
    assert count(jax.jit(lambda x: jax.lax.fori_loop(0, 9, lambda _, v: v * x, x))) == np.inf


def test_a_solve_with_constant_data_works_inside_jit():
    solve = lambda: nsdp.solve(TOY, 0.0, toy_args(3.0)).x
    assert solve() == pytest.approx(3) and jax.jit(solve)() == pytest.approx(3)


def in_three_stages(x, data):
    early = jnp.sin(x) + np.arange(3.0)
    _stages.end_stage()
    middle = jax.lax.while_loop(lambda v: v.sum() < 50, lambda v: 2 * v, early)
    _stages.end_stage()
    found = {"sum": early + middle * data["scale"], "x": x, "one": 1.0, "name": data["name"]}
    return found, _compile.Workload.TINY


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU compiles in stages")
def test_stages_pass_values_on_and_compile_once(caplog):
    def compilations(x):
        caplog.clear()
        # The context manager would not reach the threads that compile.
        jax.config.update("jax_log_compiles", True)
        try:
            found = _call.call(in_three_stages, x, {"scale": np.asarray(2.0), "name": "a"})
        finally:
            jax.config.update("jax_log_compiles", False)
        middle = early = np.sin(x) + np.arange(3.0)
        while middle.sum() < 50:
            middle = 2 * middle
        assert np.allclose(found["sum"], early + 2 * middle) and np.array_equal(found["x"], x)
        assert (found["one"], found["name"]) == (1.0, "a")
        return caplog.text.count("Finished XLA compilation of jit(jaxpr_as_fun)")

    assert compilations(np.ones(3)) == 3
    assert compilations(jnp.asarray(np.full(3, 0.5))) == 0


def test_a_plain_call_follows_the_precision_in_force():
    solve = lambda: nsdp.solve(TOY, 0.0, toy_args(3.0)).x
    with jax.enable_x64(False):
        single = solve()
    assert single.dtype == np.float32 and single == pytest.approx(3, rel=1e-3)
    assert solve().dtype == np.float64


def test_a_users_runtime_check_raises_as_under_equinox():
    problem = nsdp.Problem(lambda x, a: (x - eqx.error_if(a, a < 0, "a is negative")) ** 2)
    assert nsdp.solve(problem, 0.0, 2.0).x == pytest.approx(2)
    with pytest.raises(eqx.EquinoxRuntimeError, match="a is negative"):
        nsdp.solve(problem, 0.0, -2.0)


@pytest.mark.parametrize("enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(ValueError, match="must return a scalar"):
            nsdp.solve(nsdp.Problem(lambda x, _: x), jnp.ones(2))
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
