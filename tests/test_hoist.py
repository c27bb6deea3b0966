import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import symmetric

import nsdp_jax as nsdp
from nsdp_jax._hoist import hoisted
from nsdp_jax._jaxprs import all_equations

DATA, X = np.array([0.5, 1.0, 2.0]), np.array([1.0, -2.0, 3.0])


@jax.jit
def mixed(x, data):
    return jnp.exp(data) * x


def several_outputs(x, data):
    looped = jax.lax.fori_loop(0, 3, lambda _, v: v * jnp.log1p(data), x)
    twice = mixed(x, data) + mixed(x**2, 2 * data)
    return {"twice": twice, "looped": looped, "fixed": jnp.cos(data), "x": x, "one": 1.0}


def in_numpy(x, data):
    twice = np.exp(data) * x + np.exp(2 * data) * x**2
    looped = x * np.log1p(data) ** 3
    return {"twice": twice, "looped": looped, "fixed": np.cos(data), "x": x, "one": 1.0}


def test_values_are_unchanged_and_work_on_data_alone_is_gone():
    function = hoisted(lambda x: several_outputs(x, DATA), np.zeros(3))
    jax.tree.map(np.testing.assert_allclose, function(X), in_numpy(X, DATA))
    left = {e.primitive.name for e in all_equations(jax.make_jaxpr(function)(X).jaxpr)}
    assert "mul" in left and not left & {"exp", "cos"}


def test_data_may_be_batched_and_differentiated():
    total = lambda x, data: hoisted(lambda x: several_outputs(x, data), x)(x)["twice"].sum()
    batch = np.stack([DATA, -DATA])
    by_x, by_data = jax.jit(jax.vmap(jax.grad(total, (0, 1)), (None, 0)))(X, batch)
    np.testing.assert_allclose(by_x, np.exp(batch) + 2 * np.exp(2 * batch) * X)
    np.testing.assert_allclose(by_data, np.exp(batch) * X + 2 * np.exp(2 * batch) * X**2)


def test_a_custom_derivative_is_kept():
    scaled = jax.custom_jvp(lambda x, data: x * jnp.exp(data))
    scaled.defjvp(lambda primals, tangents: (scaled(*primals), 7 * tangents[0]))
    function = hoisted(lambda x: scaled(x, DATA).sum(), X)
    np.testing.assert_allclose(jax.grad(function)(X), 7)


def test_a_side_effect_happens_at_every_call():
    seen = []
    function = hoisted(lambda x: (jax.debug.callback(seen.append, 1.0), x)[1], X)
    assert not seen
    function(X), function(X)
    jax.effects_barrier()
    assert len(seen) == 2


def test_a_solve_prepares_its_data_once():
    calls = []

    def negated(A):
        calls.append(A)
        return -np.asarray(A)

    def psd(t, A):
        return t * jnp.eye(40) + jax.pure_callback(negated, A, A, vmap_method="sequential")

    A = symmetric(np.random.default_rng(0), 40)
    problem = nsdp.Problem(lambda t, _: t, psd)
    counts = []
    for limit in (1, None):
        calls.clear()
        sol = nsdp.solve(problem, 0.0, A, max_steps=limit, throw=False)
        counts.append(len(calls))
    assert sol.x == pytest.approx(np.linalg.eigvalsh(A)[-1]) and sol.stats.inner_steps > 5
    assert counts[0] == counts[1]
