import numpy as np
import pytest
from helpers import assert_kkt, violation
from small_problems import CASES, NO_MULTIPLIER

import nsdp_jax as nsdp


def distance(sol, case):
    return min(abs(float(sol.objective) - value) for value in case.values)


@pytest.mark.parametrize("name", CASES)
def test_default_solver_reaches_a_known_minimum(name):
    case = CASES[name]
    sol = nsdp.solve(case.problem, case.x0)
    assert distance(sol, case) < 1e-6
    assert_kkt(case.problem, case.x0, sol)
    assert sol.residuals.curvature > -1e-6


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.feasible_start])
def test_algorithm_1_reaches_a_known_minimum(name):
    case = CASES[name]
    sol = nsdp.solve(case.problem, case.x0, solver=nsdp.PenaltyMethod())
    assert distance(sol, case) < 1e-3
    assert violation(case.problem, sol.x) < 1e-3


@pytest.mark.parametrize("solver", [nsdp.AugmentedLagrangian(), nsdp.PenaltyMethod()])
def test_minimum_with_no_multiplier(solver):
    for start in (0.0, 1.0):
        assert abs(nsdp.solve(NO_MULTIPLIER, start, solver=solver).x) < 1e-3


def test_algorithm_1_history_is_an_akkt2_sequence():
    case, solver = CASES["Decay rate"], nsdp.PenaltyMethod(eta=0.6, theta=8.0, gamma0=200.0)
    sol = nsdp.solve(case.problem, case.x0, solver=solver, history=True)
    history, count = sol.history, int(sol.stats.outer_steps)
    assert np.isnan(history.objective[count:]).all()
    assert (np.diff(history.epsilon[:count]) <= 1e-12).all() and history.epsilon[count - 1] < 5e-4
    assert (history.stationarity[:count] <= history.epsilon[:count]).all()

    violations = []
    for k in range(count):
        P, t, gamma = history.x[0][k], history.x[1][k], history.penalty[k]
        values, vectors = np.linalg.eigh(-np.stack(case.problem.psd((P, t), None)))
        Z = gamma * vectors * np.maximum(values, 0)[:, None] ** 3 @ vectors.swapaxes(1, 2)
        np.testing.assert_allclose([z[k] for z in history.multipliers.psd], Z, atol=1e-6)
        np.testing.assert_allclose(history.multipliers.eq[k], -gamma * (np.trace(P) - 1), atol=1e-2)
        excess = np.append(values, -t).clip(0)
        violations.append(max(abs(np.trace(P) - 1), np.linalg.norm(excess)))
    # gamma stays at k = 0, then grows exactly when the violation fell too slowly.
    slow = [new > 0.6 * old for old, new in zip(violations, violations[1:-1], strict=False)]
    np.testing.assert_allclose(
        history.penalty[:count], 200 * np.cumprod([1, 1, *np.where(slow, 8, 1)])
    )


def test_algorithm_1_restarts_from_a_false_minimum_of_the_violation():
    # h is negative for x > 1, but has a local maximum near 4, where a large gamma alone would stay.
    h = lambda x, _: (1 - x) * ((x - 4) ** 2 + 0.3) / 10
    problem = nsdp.Problem(lambda x, _: (x - 4) ** 2, ineq=h)
    sol = nsdp.solve(problem, 0.0, solver=nsdp.PenaltyMethod(gamma0=0.1, theta=100.0), history=True)
    count = int(sol.stats.outer_steps)
    gamma, x = sol.history.penalty[:count], sol.history.x[:count]
    assert x[0] > 3 and sol.x == pytest.approx(1, abs=1e-2)
    assert ((x - 4) ** 2 + gamma * np.minimum(h(x, None), 0) ** 4 / 4 <= 16).all()


def test_algorithm_1_ends_each_subproblem_at_its_stationary_point():
    # The inner minimum is x = gamma^(-1/3).
    problem = nsdp.Problem(lambda x, _: -x, ineq=lambda x, _: -x)
    solver = nsdp.PenaltyMethod(theta=1000.0, eta=0.01, tol=1e-2)
    sol = nsdp.solve(problem, 0.0, solver=solver, history=True)
    count = int(sol.stats.outer_steps)
    gamma, x = sol.history.penalty[:count], sol.history.x[:count]
    assert (np.abs(gamma * x**3 - 1) <= sol.history.epsilon[:count]).all()
    assert gamma[-1] >= 1e6 and (sol.history.objective[:count] + gamma * x**4 / 4 <= 0).all()
