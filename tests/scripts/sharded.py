"""Seven problems over a 2 x 2 mesh, with their gradient."""

import jax
import jax.numpy as jnp
import numpy as np

import nsdp_jax as nsdp

jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((2, 2), ("rows", "columns"))
problem = nsdp.Problem(lambda x, a: x, lambda x, a: jnp.array([[x, a], [a, 1]]))


def total(a):
    sol = nsdp.solve_batch(problem, 0.0, a, mesh=mesh)
    return sol.x.sum(), sol


a = jnp.arange(1.0, 8.0)
gradient, sol = jax.jit(jax.grad(total, has_aux=True))(a)
assert sol.success.all() and len(sol.x.sharding.device_set) == 4
np.testing.assert_allclose(sol.x, a**2, rtol=1e-6)
np.testing.assert_allclose(gradient, 2 * a, rtol=1e-6)
