"""Controllers with states, in discrete time and for several plants, judged by python-control."""

import control
import jax
import numpy as np
import pytest
import scipy.optimize
from toy_data import PENDULUM, transfer_matrix

import nsdp_jax as nsdp
from benchmarks.synthesis import loop_norm, random_plant
from nsdp_jax import problems

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:control", "ignore::FutureWarning:control"
)
s = control.tf("s")
BUILDERS = {"hinf": problems.hinf_output_feedback, "h2": problems.h2_output_feedback}


def designed(norm, plants, *counts, **options):
    """K and its worst norm, which the objective must bound tightly."""
    instance = BUILDERS[norm](plants, *counts, **options)
    sol = nsdp.solve(*instance)
    plants = plants if isinstance(plants, list) else [plants]
    found = [loop_norm(p, problems.controller(instance, sol.x["K"]), norm) for p in plants]
    bound = sol.objective ** (0.5 if norm == "h2" else 1)
    assert max(found) * (1 - 1e-7) <= bound <= max(found) * (1 + 2e-3)
    loops = problems.closed_loop(instance, sol.x["K"])
    loops = loops if isinstance(loops, list) else [loops]
    np.testing.assert_allclose([getattr(loop, f"{norm}_norm") for loop in loops], found, rtol=1e-5)
    return np.asarray(sol.x["K"]), max(found)


def riccati_solutions(plant, level):
    """Those of Doyle, Glover, Khargonekar and Francis, if both are stabilising and PSD."""
    found, matrices = [], (plant.A, plant.B, plant.C, plant.D)
    for A, B, C, D in (matrices, (plant.A.T, plant.C.T, plant.B.T, plant.D.T)):
        R = D[:3].T @ D[:3] - np.diag([level**2] * 3 + [0])
        F, S = A - B @ np.linalg.solve(R, D[:3].T @ C[:3]), B @ np.linalg.solve(R, B.T)
        Q = C[:3].T @ (np.eye(3) - D[:3] @ np.linalg.solve(R, D[:3].T)) @ C[:3]
        values, vectors = np.linalg.eig(np.block([[F, -S], [-Q, -F.T]]))
        if np.abs(values.real).min() < 1e-8:
            return None
        top, bottom = np.split(vectors[:, values.real < 0], 2)
        found.append((bottom @ np.linalg.inv(top)).real)
    return found if min(np.linalg.eigvalsh(X)[0] for X in found) > -1e-9 else None


def least_hinf_norm(plant):
    def excess(level):
        found = riccati_solutions(plant, level)
        return 1 if found is None else np.linalg.eigvals(found[0] @ found[1]).real.max() - level**2

    return scipy.optimize.bisect(excess, 1e-2, 1e4)


def least_h2_norm(plant):
    X, Y = riccati_solutions(plant, 1e9)
    F = plant.B[:, 3] @ X + plant.C[2]
    return np.sqrt(np.trace(plant.B[:, :3].T @ X @ plant.B[:, :3]) + F @ Y @ F)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_full_order_reaches_the_riccati_optimum(seed):
    plant = random_plant(seed, 3)
    assert designed("hinf", plant, 1, 1, order=3)[1] == pytest.approx(least_hinf_norm(plant), 1e-2)
    assert designed("h2", plant, 1, 1, order=3)[1] == pytest.approx(least_h2_norm(plant), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "order"), [(5, 3), (14, 4)])
def test_a_start_within_1e_10_of_the_boundary_stays_inside(seed, order):
    """These plants are nearly uncontrollable, and have H2 norms above 4,000."""
    plant = random_plant(seed, order)
    assert designed("h2", plant, 1, 1, order=order)[1] == pytest.approx(least_h2_norm(plant), 1e-4)


@pytest.mark.slow
def test_a_singular_plant_gets_a_controller_that_beats_a_regularised_optimum():
    plant = random_plant(1, 3, singular=True)
    regular = random_plant(1, 3)
    regular = control.ss(regular.A, regular.B, regular.C, 1e-1 * regular.D)
    K, _ = designed("hinf", regular, 1, 1, order=3)
    rival = loop_norm(plant, (K[:3, :3], K[:3, 3:], K[3:, :3], K[3:, 3:]))
    assert designed("hinf", plant, 1, 1, order=3)[1] <= rival


def pendulum(gravity=2.0, d22=0.0, dt=0):
    A, B1, B, C1, C, D11, D12, D21 = PENDULUM
    D = np.block([[D11, D12], [D21, np.array([[d22], [0]])]])
    A = np.where(A == 2, gravity, A)
    plant = control.ss(A, np.hstack([B1, B]), np.vstack([C1, C]), D)
    return control.c2d(plant, dt) if dt else plant


def searched(norm, plants, start, bound=np.inf):
    """The least worst norm that Nelder-Mead finds over static gains."""

    def cost(k):
        k = k * min(1, bound / np.linalg.norm(k))
        return min(1e6, max(loop_norm(p, ([], [], [], [k]), norm) for p in plants))

    options = {"xatol": 1e-3, "fatol": 1e-6}
    return scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options).fun


@pytest.mark.slow
@pytest.mark.parametrize("norm", BUILDERS)
def test_one_gain_for_sampled_plants_with_feedthrough(norm):
    plants = [pendulum(gravity, d22=0.05, dt=0.1) for gravity in (1.0, 3.0)]
    K, value = designed(norm, plants, 2, 1)
    assert value <= (1 + 1e-4) * searched(norm, plants, 1.2 * K[0])


@pytest.mark.slow
def test_a_bound_on_the_gain():
    K, value = designed("hinf", pendulum(), 2, 1, max_gain=4.0)
    assert np.linalg.norm(K) == pytest.approx(4, rel=1e-6)
    assert value == pytest.approx(searched("hinf", [pendulum()], [-3.0, -2.0], 4), rel=1e-3)
    too_weak = problems.hinf_output_feedback(pendulum(), 2, 1, max_gain=1.0)
    with pytest.raises(nsdp.SolveError):
        nsdp.solve(*too_weak)


@pytest.mark.slow
def test_mixed_sensitivity_as_it_comes_from_augw():
    G, weights = (s + 4) / (s - 1), ((s + 2) / (2 * s + 0.02), control.tf(0.1, 1))
    plant = control.augw(G, *weights)
    K, value = designed("hinf", plant, 1, 1, order=1, max_gain=100)
    C = control.ss(K[:1, :1], K[:1, 1:], K[1:, :1], K[1:, 1:])(1j * (w := np.geomspace(1e-4, 1e4)))
    S = 1 / (1 + G(1j * w) * C)
    assert np.hypot(abs(weights[0](1j * w) * S), abs(0.1 * C * S)).max() == pytest.approx(
        value, 1e-2
    )


@pytest.mark.slow
def test_a_transfer_function_is_realised_without_copies_of_its_poles():
    G, W = 200 / ((s - 1) * (s + 30)), (s + 1) / (s + 1e-3)
    plant = transfer_matrix([[W, -W * G], [0 * s, 0.1 + 0 * s], [1 + 0 * s, -G]])
    found = problems.hinf_output_feedback(plant, 1, 1, order=1).args["plant"]
    assert found.A.shape == (3, 3)
    B, C = np.hstack([found.B1, found.B]), np.vstack([found.C1, found.C])
    D = np.block([[found.D11, found.D12], [found.D21, np.zeros((1, 1))]])
    np.testing.assert_allclose(control.ss(found.A, B, C, D)(0.7j), plant(0.7j), atol=1e-9)


@pytest.mark.slow
def test_the_worst_norm_is_differentiable_in_sampled_data_under_jit():
    sampled = pendulum(dt=0.1)
    B1, B = np.hsplit(sampled.B, 2)

    @jax.jit
    @jax.value_and_grad
    def bound(scale):
        matrices = sampled.A, jax.numpy.stack([B1, scale * B1]), B, *PENDULUM[3:]
        return nsdp.solve(*problems.h2_output_feedback(*matrices, dt=0.1)).objective

    value, slope = map(float, bound(2.0))
    assert slope == pytest.approx(value, rel=1e-4)  # the second is the worse, and is quadratic


@pytest.mark.slow
@pytest.mark.parametrize("norm", BUILDERS)
@pytest.mark.parametrize("dt", [0, 0.05])
def test_starts_with_states_and_a_pattern_are_strictly_feasible(norm, dt):
    pattern = np.array([[1, 1, 0], [1, 1, 1]], bool)
    plants = [pendulum(gravity, d22=0.02, dt=dt) for gravity in (1.0, 3.0)]
    instance = BUILDERS[norm](plants, 2, 1, order=1, pattern=pattern)
    starts = problems.draw_starts(instance, 2)
    for x in (jax.tree.map(lambda a, i=i: a[i], starts) for i in range(2)):
        assert not x["K"][~pattern].any()
        assert all(loop_norm(p, problems.controller(instance, x["K"])) < np.inf for p in plants)
        blocks = instance.problem.psd(x | {"P": x["P"].value}, instance.args)
        assert all(np.linalg.eigvalsh(block).min() > 0 for block in blocks.values())


def hiding(matrix):
    A, B, C = np.diag([0.5, -1]), np.ones((2, 2)), np.ones((2, 2))
    {"B": B.T, "C": C}[matrix][1, 0] = 0
    return control.ss(A, B, C, np.zeros((2, 2)))


def test_a_static_gain_reports_a_hidden_mode_from_the_solve():
    assert (
        "unstabilisable mode at 0.5" in problems.hinf_output_feedback(hiding("B"), 1, 1)[0].advice
    )


def test_an_integrator_in_a_weight_is_named():
    with pytest.raises(ValueError, match="undetectable mode at 0,.* weight"):
        problems.hinf_output_feedback(control.augw(1 / (s + 1), 1 / s), 1, 1, order=1)


IMPROPER = control.tf([[[1, 1], [1]], [[1], [1]]], [[[1], [1, 1]], [[1], [1, 1]]])


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((hiding("B"), 1, 1), {"order": 1}, "unstabilisable mode at 0.5"),
        ((hiding("C"), 1, 1), {"order": 1}, "undetectable mode at 0.5"),
        (([pendulum(), random_plant(0, 3)], 1, 1), {}, "unequal shapes"),
        (([PENDULUM[0], np.eye(2)], *PENDULUM[1:]), {}, "unequal shapes"),
        (([PENDULUM[0]] * 2, [PENDULUM[1]] * 3, *PENDULUM[2:]), {}, "unequal numbers"),
        (([pendulum(dt=0.1), pendulum(dt=0.2)], 2, 1), {}, "time steps differ"),
        (([pendulum(), pendulum(dt=0.2)], 2, 1), {}, "time steps differ"),
        ((pendulum(), 2, 1), {"dt": 0.1}, "time steps differ"),
        ((IMPROPER, 1, 1), {}, "input 0 to output 0 is improper"),
        (PENDULUM, {"dt": -1}, "`dt` must"),
        (PENDULUM, {"order": 0.5}, "`order` must"),
        (PENDULUM, {"max_gain": 0}, "`max_gain` must"),
        (PENDULUM, {"D22": np.eye(2)}, r"D22 must have shape \(2, 1\)"),
        (PENDULUM, {"order": 1, "pattern": [[1, 1]]}, r"K's shape, \(2, 3\)"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        problems.hinf_output_feedback(*arguments, **options)


@pytest.mark.slow
def test_a_pid_pattern_finds_a_fast_filter_and_succeeds_on_its_curved_set_of_minima():
    G, W = 1 / (s + 1) ** 3, (s / 1.5 + 1) / (s + 1e-3)
    pid = [[0, 0, 1], [0, 1, 1], [1, 1, 1]]
    # `augw` picks other states if Slycot is installed, so the plant is given entry by entry.
    plant = transfer_matrix([[W, -W * G], [0 * s, 0.05 + 0 * s], [1 + 0 * s, -G]])
    instance = problems.hinf_output_feedback(plant, 1, 1, order=2, pattern=pid)
    sol, points = nsdp.solve(*instance), 1j * np.geomspace(1e-4, 1e3, 4000)

    weight, process = W(points), G(points)

    def peak(logs):
        kp, ki, kd, tau = np.exp(logs)
        top = np.polyadd(np.polymul([kp, ki], [tau, 1]), [kd, 0, 0])
        if np.roots(np.polyadd(np.polymul([1, 3, 3, 1], [tau, 1, 0]), top)).real.max() >= 0:
            return 100
        C = kp + ki / points + kd * points / (tau * points + 1)
        return np.max(np.hypot(abs(weight), abs(0.05 * C)) / abs(1 + process * C))

    search = scipy.optimize.differential_evolution(peak, [(-3, 1.5)] * 4, seed=0, tol=1e-4)
    assert sol.success and float(sol.objective) == pytest.approx(search.fun, rel=2e-3)
