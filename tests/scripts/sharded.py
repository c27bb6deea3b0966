"""Batches over a 2 x 2 mesh, in each of JAX's idioms, with their gradients."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import nsdp_jax as nsdp

jax.config.update("jax_enable_x64", True)
mesh, spec = jax.make_mesh((2, 2), ("rows", "columns")), jax.P(("rows", "columns"))
problem = nsdp.Problem(lambda x, p: x, lambda x, p: jnp.array([[x, p[0]], [p[0], p[1]]]))
one = lambda a, b: nsdp.solve(problem, 0.0, (a, b), throw=False).x
batch = lambda a, b: nsdp.solve_batch(problem, 0.0, (a, b), in_axes=(None, (0, None)), mesh=mesh).x
many = jax.vmap(one, (0, None))


def check(solve, a):
    total = lambda a, b: (lambda x: (x.sum(), x))(solve(a, b))
    (by_a, by_b), x = jax.jit(jax.grad(total, (0, 1), has_aux=True))(a, 1.0)
    assert len(x.sharding.device_set) == 4
    a = np.asarray(a)
    np.testing.assert_allclose(x, a**2, rtol=1e-6)
    np.testing.assert_allclose(by_a, 2 * a, rtol=1e-6)
    np.testing.assert_allclose(by_b, -a @ a, rtol=1e-6)


sharded = jax.device_put(jnp.arange(1.0, 9), jax.NamedSharding(mesh, spec))
for idiom in sys.argv[1:]:
    if idiom == "uneven":
        check(batch, jnp.arange(1.0, 8))
        found = nsdp.solve_batch(problem, 0.0, (sharded, 1.0), in_axes=(None, (0, None)))
        np.testing.assert_allclose(found.x, np.arange(1, 9) ** 2, rtol=1e-6)
    elif idiom == "set_mesh":
        with jax.set_mesh(mesh):
            check(batch, sharded)
    elif idiom == "vmap":
        with jax.set_mesh(mesh):
            check(many, sharded)
    else:
        with jax.set_mesh(mesh):
            check(jax.shard_map(many, in_specs=(spec, jax.P()), out_specs=spec), sharded)
