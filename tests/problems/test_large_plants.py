"""Plants with many states, whose start is tuned on the norm itself."""

import control
import numpy as np
import pytest
import scipy.optimize
from helpers import violation

from benchmarks.synthesis import loop_norm
from nsdp_jax import problems
from nsdp_jax._tuner.bfgs import bfgs

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:control", "ignore::FutureWarning:control"
)


def chain(stiffness=1.0, d22=0.0, dt=0):
    """Eight masses on springs. A force acts on the last, and the control on the first."""
    one, zero = np.eye(8), np.zeros((8, 8))
    springs = stiffness * (2 * one - np.eye(8, k=1) - np.eye(8, k=-1))
    A, states = np.block([[zero, one], [-springs, -0.1 * one]]), np.eye(16)
    C = np.vstack([states[3], 0 * states[0], states[0], states[8]])
    plant = control.ss(A, states[:, [15, 8]], C, [[0, 0], [0, 0.3], [0, 0], [0, d22]])
    return control.c2d(plant, dt) if dt else plant


@pytest.mark.parametrize(
    "plants",
    [[chain()], [chain(d22=0.1, dt=0.3)], [chain(0.8), chain(1.3)]],
    ids=["continuous", "sampled", "two plants"],
)
def test_the_start_is_strictly_feasible_and_near_a_local_minimum(plants):
    problem, x0, args = problems.hinf_output_feedback(plants, 2, 1)
    assert violation(problem, x0 | {"P": x0["P"].value}, args) == 0
    cost = lambda k: min(1e6, max(loop_norm(p, ([], [], [], [k]), "hinf") for p in plants))
    start = np.asarray(x0["K"][0])
    found = scipy.optimize.minimize(cost, start, method="Nelder-Mead", options={"maxfev": 60})
    assert cost(start) <= 1.002 * found.fun
    # A bounded gain is left as the quadratic cost gave it.
    untuned = problems.hinf_output_feedback(plants, 2, 1, max_gain=1e3).x0["K"][0]
    assert cost(start) < cost(np.asarray(untuned)) / 1.002


def test_bfgs_follows_a_kink_and_keeps_to_the_domain():
    def function(x):
        kink = x[1] - x[0] ** 2
        slope = np.sign(kink) * np.array([-2 * x[0], 1]) + [2 * (x[0] - 1), 0]
        return abs(kink) + (1 - x[0]) ** 2 if x[0] < 1.1 else np.inf, slope

    *_, last = bfgs(function, np.array([-1.0, 2.0]))
    np.testing.assert_allclose(last.x, 1, atol=2e-3)
