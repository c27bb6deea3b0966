"""Fit a steep function with a network whose Lipschitz constant is certified to be at most 2.

For y = W2 tanh(W1 x + b1) + b2 and a diagonal T >= 0, the bound L holds if the matrix below is
PSD (the LipSDP condition of Fazlyab et al.). It is bilinear in the weights and T.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import nsdp_jax as nsdp

jax.config.update("jax_enable_x64", True)

BOUND, WIDTH, STEPS = 2.0, 6, 3000
inputs = jnp.linspace(-2, 2, 40)
targets = jnp.tanh(8 * inputs)


def certificate(x: Any, bound: float, xp: Any = jnp) -> Any:
    network, t = x
    W1, W2, T = network.layers[0].weight, network.layers[1].weight, xp.diag(t)
    return xp.block([[bound**2 * xp.eye(1), -W1.T @ T], [-T @ W1, 2 * T - W2.T @ W2]])


def error(x: Any, bound: float) -> jax.Array:
    return jnp.mean((jax.vmap(x[0])(inputs) - targets) ** 2)


# With all the data at each step, `solve` does the training.
network = eqx.nn.MLP("scalar", "scalar", WIDTH, 1, activation=jnp.tanh, key=jax.random.key(0))
problem = nsdp.Problem(error, psd=certificate)
solver = nsdp.AugmentedLagrangian(tol=1e-3, inner=optax.adam(1e-2))
# A bound a little below the one wanted leaves room for the solver's tolerance.
sol = nsdp.solve(problem, (network, jnp.ones(WIDTH)), 0.98 * BOUND, solver=solver, throw=False)
print(sol)

# With minibatches, keep your own loop. The optimiser's state carries the multipliers.
constraints = nsdp.training.add_constraints(psd=lambda x: certificate(x, BOUND))
optimiser = optax.chain(constraints, optax.adam(optax.cosine_decay_schedule(1e-2, STEPS)))


@eqx.filter_jit
def step(x: Any, state: Any, batch: Any) -> tuple[Any, Any]:
    loss = lambda x: jnp.mean((jax.vmap(x[0])(inputs[batch]) - targets[batch]) ** 2)
    updates, state = optimiser.update(eqx.filter_grad(loss)(x), state, x)
    return eqx.apply_updates(x, updates), state


x = network, jnp.ones(WIDTH)
state = optimiser.init(eqx.filter(x, eqx.is_array))
for batch in np.random.default_rng(0).integers(len(inputs), size=(STEPS, 16)):
    x, state = step(x, state, batch)

for name, found in ("solve", sol.x), ("own loop", nsdp.training.last_feasible(state, x)):
    trained, t = jax.tree.map(lambda a: np.asarray(a) if eqx.is_array(a) else a, found)
    first, second = trained.layers
    grid = np.linspace(-3, 3, 6001)
    outputs = (np.tanh(grid[:, None] * first.weight.T + first.bias) @ second.weight.T).ravel()
    slope = np.abs(np.diff(outputs) / np.diff(grid)).max()
    print(f"{name}: error {error(found, BOUND):.4f}, steepest slope {slope:.4f}")
    assert 0.9 * BOUND < slope <= BOUND and error(found, BOUND) < 0.05
    assert np.linalg.eigvalsh(certificate((trained, t), BOUND, np))[0] >= 0
