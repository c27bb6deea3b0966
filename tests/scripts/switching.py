"""Train through a solve until it has switched; or leave while it is being traced or compiled."""

import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np

import nsdp_jax as nsdp
from nsdp_jax._api import solving
from nsdp_jax._host import runner

jax.config.update("jax_enable_x64", True)
solving._COMPILING = 0.019
problem = nsdp.Problem(lambda t, _: t, lambda t, M: t * jnp.eye(len(M)) - M)
reached, lower = threading.Event(), runner.Runner._lower


def endless(self, parts):
    reached.set()
    while True:
        jax.make_jaxpr(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x))(1.0)


def lowered(self, parts):
    found = lower(self, parts)
    found.compile = lambda options, compile=found.compile: (compile(), print("compiled"))
    reached.set()
    return found


if sys.argv[1] != "run":
    runner.Runner._lower = {"tracing": endless, "compiling": lowered}[sys.argv[1]]
    for _ in range(2):
        nsdp.solve(problem, 0.0, np.eye(3))
    reached.wait()
    time.sleep(0.3)
    print("leaving")
    sys.exit(7)

# The large product keeps XLA's threads busy around each call to Python.
M, busy = np.diag(np.arange(14.0)), jnp.ones((400, 400))
largest = lambda M: nsdp.solve(problem, 0.0, M).x
loss = lambda M, busy: (
    largest(M + 0 * (busy @ busy).sum()) + jax.vmap(largest)(M + 0 * M[:2, None]).sum()
)
slope = jax.jit(jax.grad(loss))
for found in [slope(M, busy) for _ in range(8)]:
    np.testing.assert_allclose(found[-1, -1], 3, 1e-5)
