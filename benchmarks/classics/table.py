"""Who reaches a KKT point, and in how many steps."""

import importlib
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import nsdp_jax as nsdp

from .. import conic_peers, harness
from ..harness import Row, Settings
from .problems import HELD_OUT, PROBLEMS, TUNED, Classic

# The most violation, and the least-squares KKT residual, that count as solved.
_FEASIBLE, _STATIONARY = 1e-5, 1e-4


def _bounds(case: Classic) -> tuple[np.ndarray, np.ndarray]:
    return np.full(len(case.start), case.low, float), np.full(len(case.start), case.high, float)


def _slacks(case: Classic, x: Any) -> list[Any]:
    low, high = _bounds(case)
    return [(x - low)[np.isfinite(low)], (high - x)[np.isfinite(high)]]


def instance(case: Classic) -> tuple[nsdp.Problem, np.ndarray, None]:
    part = lambda x, index: jnp.array(case.model(jnp, *x)[index], x.dtype)
    ineq = lambda x, _: {"general": part(x, 2), "bounds": _slacks(case, x)}
    problem = nsdp.Problem(lambda x, _: part(x, 0), eq=lambda x, _: part(x, 1), ineq=ineq)
    return problem, np.array(case.start, float), None


def is_kkt_point(case: Classic, x: np.ndarray) -> bool:
    """By complex-step derivatives, and the multipliers that best fit all the conditions."""

    def stacked(x: np.ndarray) -> np.ndarray:
        value, equations, inequalities = case.model(np, *x)
        return np.concatenate([[value], equations, inequalities, *_slacks(case, x)])

    values, free = stacked(x), len(case.model(np, *x)[1])
    slopes = np.array([stacked(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))])
    violation = np.max([0, *np.abs(values[1 : free + 1]), *-values[free + 1 :]])
    slopes = slopes * np.maximum(np.abs(x), 1)[:, None]
    # Columns are multipliers, with each equation's in two signs. Rows are conditions.
    matrix = np.vstack([slopes[:, 1:], np.diag(values[1:])])
    matrix = np.hstack([matrix, -matrix[:, :free], np.zeros((len(matrix), 1))])
    residual = scipy.optimize.nnls(matrix, np.append(slopes[:, 0], 0 * values[1:]))[1]
    return violation <= _FEASIBLE and residual <= _STATIONARY * (1 + abs(values[0]))


def _ipopt(case: Classic) -> tuple[np.ndarray, bool, int]:
    ca: Any = importlib.import_module("casadi")
    x = ca.SX.sym("x", len(case.start))
    value, equations, inequalities = case.model(ca, *ca.vertsplit(x))
    model = {"x": x, "f": value, "g": ca.vertcat(*equations, *inequalities)}
    options = {"tol": conic_peers.TOL, "print_level": 0, "sb": "yes"}
    solver = ca.nlpsol("peer", "ipopt", model, {"ipopt": options, "print_time": False})
    (low, high), most = _bounds(case), [0] * len(equations) + [np.inf] * len(inequalities)
    found = solver(x0=case.start, lbx=low, ubx=high, lbg=0, ubg=most)["x"].full().ravel()
    return found, solver.stats()["success"], solver.stats()["iter_count"]


def _rows(names: list[str], settings: Settings) -> Iterator[Row]:
    for name in settings.chosen(names):
        case = PROBLEMS[name]
        (sol, row), (theirs, success, steps) = harness.solve(instance(case)), _ipopt(case)
        ours = np.asarray(sol.x)
        yield {
            "name": name,
            **row,
            "solved": bool(sol.success) and is_kkt_point(case, ours),
            "f": float(case.model(np, *ours)[0]),
            "IPOPT solved": success and is_kkt_point(case, theirs),
            "IPOPT steps": steps,
            "IPOPT f": float(case.model(np, *theirs)[0]),
            "least known": case.least,
        }


def tuned(settings: Settings) -> Iterator[Row]:
    return _rows(TUNED, settings)


def untuned(settings: Settings) -> Iterator[Row]:
    return _rows(HELD_OUT, settings)


def summary(rows: list[Row], settings: Settings) -> Row:
    median = lambda key: float(np.median([row[key] for row in rows]))
    return {
        "problems": len(rows),
        "solved": sum(row["solved"] for row in rows),
        "solved by IPOPT": sum(row["IPOPT solved"] for row in rows),
        "median steps": median("steps"),
        "IPOPT's median steps": median("IPOPT steps"),
    }
