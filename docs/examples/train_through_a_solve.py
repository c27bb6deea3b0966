"""Train an Equinox network whose last layer is a nearest-correlation solve."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import nsdp_jax as nsdp

jax.config.update("jax_enable_x64", True)

nearest = nsdp.Problem(
    objective=lambda X, A: jnp.sum((X - A) ** 2) / 2,
    psd=lambda X, A: X,
    eq=lambda X, A: jnp.diag(X) - 1,
)

# The truth: correlations between three unit vectors that turn with the input.
inputs = jnp.linspace(0.3, 1.2, 8)[:, None]
angles = inputs * jnp.array([0.0, 1.0, 2.0])
targets = jnp.cos(angles[:, :, None] - angles[:, None, :])


def loss(network: eqx.nn.MLP) -> tuple[jax.Array, jax.Array]:
    guesses = jax.vmap(network)(inputs).reshape(-1, 3, 3)
    sol = nsdp.solve_batch(nearest, nsdp.Symmetric(jnp.eye(3)), guesses)
    errors = jnp.sum((sol.x - targets) ** 2, axis=(1, 2))
    # A failed solve has NaN derivatives. Masking it leaves the others' gradient intact.
    return jnp.mean(jnp.where(sol.success, errors, 0)), sol.x


@eqx.filter_jit
def step(network: eqx.nn.MLP, state: optax.OptState) -> tuple:
    (value, outputs), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(network)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value, outputs


network = eqx.nn.MLP(1, 9, 16, 1, activation=jnp.tanh, key=jax.random.key(0))
optimiser = optax.adam(2e-2)
state = optimiser.init(eqx.filter(network, eqx.is_array))
losses = []
for _ in range(150):
    network, state, value, outputs = step(network, state)
    losses.append(float(value))

print(f"loss {losses[0]:.3f} -> {losses[-1]:.5f}")
assert np.mean(np.sum((outputs - targets) ** 2, axis=(1, 2))) < losses[0] / 100
assert np.linalg.eigvalsh(outputs).min() > -1e-6
