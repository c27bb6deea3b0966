"""Each kind of slot agrees with its requirement to second order, in a step of the parameters."""

import numpy as np
import pytest

from benchmarks import designs
from nsdp_jax import tuning
from nsdp_jax._systems.modes import movable_part
from nsdp_jax._tuner.chart import Chart
from nsdp_jax._tuner.loop import split
from nsdp_jax._tuner.search import Search
from nsdp_jax._tuner.task import Task
from nsdp_jax.tuning._parameters import Parameters

REQUIREMENTS = [tuning.Hinf(bound=1), tuning.H2(bound=1), tuning.Poles(0.3), tuning.Poles(0, 0.5)]


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("wanted", REQUIREMENTS, ids=str)
def test_the_error_of_a_model_falls_with_the_cube_of_the_step(wanted, dt):
    rng = np.random.default_rng(1)
    A = np.array([[-0.8, 2, 0], [-2, -0.8, 0], [0, 1, -3]])
    B, C, D = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), np.zeros((3, 3))
    D[:2, 2], D[2] = 0.5, [0.2 * dt, 0, 0.3]
    plant = split((np.eye(3) + dt * A, dt * B, C, D) if dt else (A, B, C, D), 1, 1, bool(dt))
    parameters = Parameters({"k": 0.05, "a": 1.0, "b": 2.0, "c": 1.0}, None)

    def controller(p):
        A, B, C, D = designs.lead_lag(p)
        A = A - 0.9 * np.eye(2)
        return (np.eye(2) + dt * A, dt * B, C, D) if dt else (A, B, C, D)

    family = parameters.family(controller, 1, 1, bool(dt))
    task = Task([plant], 2, family, tuning.Hinf(), (wanted,), [movable_part(plant)[1]], dt)
    point = Search(task, parameters.start, True).start
    chart, direction = Chart(point), rng.normal(size=4)
    ((slots,),) = (
        chart.slots(1, 1.0, np.zeros(0))
        if point.values[1] < 1
        else chart.slots(1, point.values[1], np.zeros(0))
    )
    level = max(1, point.values[1])

    def error(length):
        d = length * direction
        model = np.linalg.eigvalsh(slots.value + (slots.first + slots.second @ d) @ d).max()
        return abs(model - point.moved_to(point.theta + chart.basis @ d, []).values[1] / level)

    assert error(1e-3) < error(4e-3) / 40 + 1e-11 and error(1e-3) < 1e-5
