"""Share a batch among several machines. Run it once on each:

python distributed.py FIRST_HOST:PORT NUMBER_OF_PROCESSES THIS_PROCESS
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

import nsdp_jax as nsdp

address, count, index = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, count, index, coordinator_bind_address=address)

problem = nsdp.Problem(lambda x, a: x, psd=lambda x, a: jnp.array([[x, a], [a, 1]]))
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))

# Every process passes the same whole batch, and solves its own share of it.
a = np.arange(1.0, 8.0)
sol = nsdp.solve_batch(problem, 0.0, a, mesh=mesh)
x = multihost_utils.process_allgather(sol.x, tiled=True)

np.testing.assert_allclose(x, a**2, rtol=1e-6)
print(f"process {index} of {jax.process_count()}: x = {x.round(4)}")
jax.distributed.shutdown()
