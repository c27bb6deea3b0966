import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TOY, toy_args

import nsdp_jax as nsdp
from nsdp_jax import _compile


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
    count = lambda f: _compile.entries_computed(jax.make_jaxpr(f)(1.0))
    assert count(lambda x: x * x) < 10
    assert count(jax.jit(lambda x: jnp.sum(x * jnp.arange(10_000)))) > 10_000
    assert count(jax.jit(lambda x: jax.lax.fori_loop(0, 9, lambda _, v: v * x, x))) == np.inf


def test_a_solve_with_constant_data_works_inside_jit():
    solve = lambda: nsdp.solve(TOY, 0.0, toy_args(3.0)).x
    assert solve() == pytest.approx(3) and jax.jit(solve)() == pytest.approx(3)
