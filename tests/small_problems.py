"""Small problems with known values, most from PENLAB's and YALMIP's examples."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

import nsdp_jax as nsdp


class Case(NamedTuple):
    problem: nsdp.Problem
    x0: object
    values: tuple  # of local minima, the best first
    feasible_start: bool


def rosen_suzuki():
    def objective(x, _):
        return x @ (jnp.array([1.0, 1, 2, 1]) * x) + x @ jnp.array([-5.0, -5, -21, 7])

    def ineq(x, _):
        a, b, c, d = x
        return jnp.array(
            [
                8 - (x @ x + a - b + c - d),
                10 - (a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d),
                5 - (2 * a**2 + b**2 + c**2 + 2 * a - b - d),
            ]
        )

    def psd(x, _):
        a, b, c, d = x
        return block_diag(b + c, jnp.array([[2 * d, a], [a, 2 * d]]), b + c)

    return Case(nsdp.Problem(objective, psd, ineq=ineq), np.zeros(4), (-40.9632866,), True)


def hs71():
    def psd(x, _):
        a, b, c, d = x[:4]
        return jnp.array([[a, b, 0, 0], [b, d, b + c, 0], [0, b + c, d, c], [0, 0, c, a]])

    problem = nsdp.Problem(
        lambda x, _: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        psd,
        eq=lambda x, _: [x[0] * x[1] * x[2] * x[3] - x[4] - 25, x[:4] @ x[:4] - x[5] - 40],
        ineq=lambda x, _: {"low": x[:4] - 1, "high": 5 - x[:4], "slack": x[4:]},
    )
    values = (87.7104939, 89.23832, 128.80150, 129.62586)
    return Case(problem, np.array([5, 5, 5, 5, 0, 0]), values, False)


def goh():
    a0 = np.array([[-10, -0.5, -2], [-0.5, 4.5, 0], [-2, 0, 0]])
    a1 = np.array([[9, 0.5, 0], [0.5, 0, -3], [0, -3, -1]])
    a2 = np.array([[-1.8, -0.1, -0.4], [-0.1, 1.2, -1], [-0.4, -1, 0]])
    a3 = np.array([[0, 0, 2], [0, -5.5, 3], [2, 3, 0]])
    problem = nsdp.Problem(
        lambda v, _: v[2],
        lambda v, _: v[2] * jnp.eye(3) - (a0 + v[0] * a1 + v[1] * a2 + v[0] * v[1] * a3),
        ineq=lambda v, _: jnp.array([v[0] + 0.5, 2 - v[0], v[1] + 3, 7 - v[1]]),
    )
    return Case(problem, np.zeros(3), (-0.9565321, -0.4434152, 3.3886045), False)


def lq(a, bound, value, feasible_start):
    def psd(x, _):
        P, K = x["P"], x["K"]
        closed = np.array(a) + jnp.ones((2, 1)) @ K
        return {"P": P, "lyapunov": -closed.T @ P - P @ closed - jnp.eye(2) - K.T @ K}

    problem = nsdp.Problem(
        lambda x, _: jnp.trace(x["P"]), psd, ineq=lambda x, _: (bound - x["K"], bound + x["K"])
    )
    x0 = {"P": nsdp.Symmetric(np.eye(2)), "K": np.zeros((1, 2))}
    return Case(problem, x0, (value,), feasible_start)


def decay_rate():
    A = np.array([[-1.0, 2], [-3, -4]])
    problem = nsdp.Problem(
        lambda x, _: -x[1],
        lambda x, _: (-(A.T @ x[0] + x[0] @ A) - 2 * x[1] * x[0], x[0]),
        eq=lambda x, _: jnp.trace(x[0]) - 1,
        ineq=lambda x, _: x[1],
    )
    return Case(problem, (nsdp.Symmetric(np.eye(2) / 2), 0.0), (-2.5,), True)


def correlation_target():
    upper = [-0.44, -0.2, 0.81, -0.46, -0.05, 0.87, -0.38, 0.81, -0.58, -0.17, 0.65, -0.56]
    H = np.zeros((6, 6))
    H[np.triu_indices(6, 1)] = [*upper, -0.37, -0.15, 0.08]
    return H + H.T + np.eye(6)


def conditioned_correlation():
    H, identity = correlation_target(), np.eye(6)
    problem = nsdp.Problem(
        lambda x, _: jnp.sum((x["X"] - H) ** 2) / 2,
        lambda x, _: jnp.stack([x["X"] - x["t"] * identity, 10 * x["t"] * identity - x["X"]]),
        eq=lambda x, _: jnp.diag(x["X"]) - 1,
    )
    return Case(problem, {"X": nsdp.Symmetric(identity), "t": 0.5}, (0.1547498,), True)


NOLL = nsdp.Problem(
    lambda x, _: -(x @ x) / 2,
    lambda x, _: jnp.array([[1, x[0] - 1, 0], [x[0] - 1, 1, x[1]], [0, x[1], 1]]),
)
POLYNOMIAL = nsdp.Problem(
    lambda x, _: -(x @ x), lambda x, _: jnp.array([[1 - 4 * x[0] * x[1], x[0]], [x[0], 4 - x @ x]])
)
SADDLE = nsdp.Problem(
    lambda x, _: x[0] ** 2 - x[1] ** 2, lambda x, _: jnp.array([[1, x[1]], [x[1], 1]])
)
NO_MULTIPLIER = nsdp.Problem(lambda x, _: x, lambda x, _: jnp.array([[0, x], [x, 1]]))

CASES = {
    "Noll": Case(NOLL, np.zeros(2), (-2.0,), True),
    "Rosen-Suzuki": rosen_suzuki(),
    "HS71": hs71(),
    "Polynomial": Case(POLYNOMIAL, np.array([0.1, 0.5]), (-4.0,), True),
    "Goh": goh(),
    "LQ stable": lq([[-1.0, 2], [-3, -4]], 0.1, 0.4834141, True),
    "LQ unstable": lq([[1.0, 2], [-3, 0]], 1.0, 5.4615381, False),
    "Decay rate": decay_rate(),
    "Saddle": Case(SADDLE, np.zeros(2), (-1.0,), True),
    "Conditioned correlation": conditioned_correlation(),
}
