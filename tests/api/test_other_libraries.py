"""Where JAX, optax and threadpoolctl behave in ways that a solve must allow for."""

import math
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import TOY, run_python, toy_args

import nsdp_jax as nsdp
from nsdp_jax import spectral
from nsdp_jax._numerics import threads
from nsdp_jax._numerics.backend import stepping, tracing
from nsdp_jax.tuning._systems import given


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_a_custom_rule_may_close_over_args(mode):
    def objective(x, a):
        b = 2 * a
        square = (jax.custom_jvp if mode == "jvp" else jax.custom_vjp)(lambda x: (x - b) ** 2)
        if mode == "jvp":
            square.defjvp(lambda x, dx: (square(*x), 2 * (x[0] - b) * dx[0]))
        else:
            square.defvjp(lambda x: (square(x), x), lambda x, back: (2 * (x - b) * back,))
        return square(x)

    problem = nsdp.Problem(objective)
    assert [nsdp.solve(problem, 0.0, a).x for a in (1.0, 3.0)] == pytest.approx([2, 6])
    assert mode == "vjp" or nsdp.solve(problem, 0.0, 2.0, compiled=True).x == pytest.approx(4)


def test_a_foreign_function_with_only_a_first_derivative():
    foreign = lambda f, x: jax.pure_callback(f, x, x, vmap_method="sequential")
    cosh = jax.custom_jvp(lambda x: foreign(np.cosh, x))
    cosh.defjvp(lambda x, dx: (cosh(*x), foreign(np.sinh, *x) * dx[0]))
    assert nsdp.solve(nsdp.Problem(lambda x, _: cosh(x - 1)), 0.0).x == pytest.approx(1)


@pytest.mark.slow
def test_logdet_of_a_long_stack_and_its_derivatives_call_lapack_in_chunks():
    S = np.eye(20) * np.linspace(1, 2, 64)[:, None, None]
    f = lambda x: spectral.logdet(S + x * jnp.eye(20)).sum()
    text = jax.jit(jax.hessian(f)).lower(0.0).as_text()
    assert not any("64x20x20" in line for line in text.splitlines() if "custom_call" in line)
    assert jax.hessian(f)(0.0) == pytest.approx(-20 * np.sum(np.linspace(1, 2, 64) ** -2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["host_call", "cpu_call"])
def test_a_host_call_keeps_64_bits_on_another_thread(name):
    script = f"""
import jax, jax.numpy as jnp
from nsdp_jax._numerics.callback import {name} as host_call
with jax.enable_x64(True):
    pending = jax.jit(lambda M: 1 + 1e-12j + 1e-12 + 0 * jnp.tanh(M @ M).sum())
    double = jax.jit(lambda a: host_call(lambda a: 2 * a, a, a))
    assert double(pending(jnp.ones((1000, 1000)))) == 2 * (1 + 1e-12j + 1e-12)
"""
    run_python("-c", script)


def test_overlapping_limits_on_blas_are_set_once(monkeypatch):
    events, inside, go = [], threading.Event(), threading.Event()

    class Pools:
        def limit(self, **_):
            return self

        def __enter__(self):
            events.append("set")

        def __exit__(self, *_):
            events.append("restored")

    def second():
        with threads.blas_threads(0):
            inside.set()
            go.wait(9)

    monkeypatch.setattr(threads, "_thread_pools", Pools)
    with threads.blas_threads(0):
        (thread := threading.Thread(target=second)).start()
        inside.wait(9)
    go.set()
    thread.join()
    assert events == ["set", "restored"]


def test_an_optimiser_with_a_key_or_a_counter_in_its_state():
    for inner in optax.noisy_sgd(1e-2, eta=1e-6, key=0), optax.MultiSteps(optax.adam(1e-2), 2):
        inner = optax.GradientTransformation(inner.init, inner.update)
        solver = nsdp.AugmentedLagrangian(1e-2, inner)
        sol = nsdp.solve(TOY, 9.0, toy_args(), solver=solver, max_steps=6, throw=False)
        assert sol.stats.inner_steps == 6


def test_an_infinite_step_limit_and_a_history_under_debug_nans():
    with jax.debug_nans(True):
        assert nsdp.solve(TOY, 0.0, toy_args(), max_steps=math.inf, history=True).success
    for bad in math.nan, -math.inf, "9":
        with pytest.raises(ValueError, match="max_steps"):
            nsdp.solve(TOY, 0.0, toy_args(), max_steps=bad)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_exported_test_of_stability_agrees_with_eigenvalues(discrete):
    rng, none = np.random.default_rng(0), np.zeros(0, complex)
    by_sign = jax.jit(lambda A: given._by_sign(A, none, discrete))
    for margin in rng.choice([-1, 1], 20) * 10 ** rng.uniform(-8, -1, 20):
        A = rng.normal(size=(5, 5))
        poles = np.linalg.eigvals(A)
        A = (
            A / abs(poles).max() * (1 - margin) - np.eye(5)
            if discrete
            else A - (poles.real.max() + margin) * np.eye(5)
        )
        with stepping():
            assert given._by_poles(A, none, discrete) == (margin > 0)
        with tracing():
            assert by_sign(A) == (margin > 0)


@pytest.mark.slow
def test_the_penalties_take_infinite_bounds():
    bounded = lambda top: nsdp.Problem(
        lambda x, _: x @ x,
        psd=lambda x, _: jnp.diag(jnp.array([1, top]) - x),
        ineq=lambda x, _: jnp.array([1, top]) - x,
    )
    x = jnp.array([2.0, 0])
    for penalty in nsdp.penalty, nsdp.exact_penalty, nsdp.quadratic_penalty, nsdp.infeasibility:
        found, far = (jax.value_and_grad(penalty, 1)(bounded(top), x) for top in (np.inf, 1e3))
        assert found[0] == far[0] and np.array_equal(found[1], far[1])
    assert nsdp.psd_penalty(jnp.diag(jnp.array([np.inf, -2]))) == 4


@pytest.mark.parametrize("start", [1.5, -4.0])
def test_the_objective_is_never_called_outside_an_interior_mark(start):
    objective = lambda x, a: jnp.sum(jnp.exp(a * eqx.error_if(x, (x <= 1).any(), "outside")))
    problem = nsdp.Problem(objective, ineq=lambda x, _: nsdp.Interior([x - 1, 2 - x]))
    cold = nsdp.solve(problem, jnp.full(3, start), 1.0)
    warm = nsdp.solve(problem, cold, 1.01)
    assert warm.stats.inner_steps <= 3 and (warm.x > 1).all() and (warm.x < 1 + 1e-6).all()


def test_a_warm_start_stays_inside_a_marked_matrix():
    problem = nsdp.Problem(lambda X, A: jnp.sum((X - A) ** 2), psd=lambda X, _: nsdp.Interior(X))
    A = np.diag([2.0, 1, -1])
    cold = nsdp.solve(problem, nsdp.Symmetric(jnp.eye(3)), A)
    warm = nsdp.solve(problem, cold, A + 0.01)
    assert warm.stats.inner_steps <= 5 and np.linalg.eigvalsh(warm.x)[0] > 0
