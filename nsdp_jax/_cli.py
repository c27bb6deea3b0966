"""The `nsdp-jax` command."""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from . import AugmentedLagrangian, Solution, problems, solve

SOLVED, NOT_SOLVED, BAD_INPUT = 0, 1, 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nsdp-jax",
        description="Nonlinear semidefinite programming in JAX.",
        epilog="Exit status: 0 solved, 1 not solved, 2 bad input.",
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="design a controller for a built-in unstable plant")
    file = commands.add_parser("solve", help="solve a sparse SDPA file")
    file.add_argument("file", metavar="FILE.dat-s")
    file.add_argument("--json", action="store_true", help="print the result as JSON")
    file.add_argument("--tol", type=float, metavar="T", help="the tolerance (default: 1e-7)")
    file.add_argument("--max-steps", type=int, metavar="N", help="the step limit (default: 10000)")
    return parser


def _demo() -> int:
    # An inverted pendulum driven through a lagging motor, whose torque is not measured.
    A = np.array([[0, 1, 0], [2, -0.2, 1], [0, 0, -5]])
    B1, B = np.array([[0], [1], [0]]), np.array([[0], [0], [5]])
    C1, D12 = np.array([[1, 0, 0], [0, 0, 0]]), np.array([[0], [0.3]])
    C, D21 = np.eye(3)[:2], np.array([[0], [0.1]])
    print("An inverted pendulum with a lagging motor. Finding the gain K, from angle and rate to")
    print("torque, that minimises the H-infinity norm from a disturbance to angle and effort.\n")
    instance = problems.hinf_output_feedback(A, B1, B, C1, C, np.zeros((2, 1)), D12, D21)
    sol = solve(*instance, throw=False, progress=sys.stderr.isatty())
    loop = problems.closed_loop(instance, sol.x["K"])
    with np.printoptions(precision=4, suppress=True):
        print(f"{sol}\n")
        print(f"gain K             {np.asarray(sol.x['K'])}")
        print(f"open-loop poles    {np.sort(np.linalg.eigvals(A))}")
        print(
            f"closed-loop poles  {np.sort(loop.poles)}  ({'stable' if loop.stable else 'unstable'})"
        )
        print(f"H-infinity norm    {loop.hinf_norm:.6f}  (computed apart from the solver)")
    return SOLVED if sol.success and loop.stable else NOT_SOLVED


def _as_json(sol: Solution) -> dict[str, Any]:
    # JSON has no NaN or infinity.
    number = lambda value: float(value) if math.isfinite(value) else None
    return {
        "result": sol.status,
        "message": sol.message,
        "objective": number(sol.objective),
        "x": [number(value) for value in np.asarray(sol.x)],
        "residuals": {name: number(value) for name, value in vars(sol.residuals).items()},
        "stats": {name: int(value) for name, value in vars(sol.stats).items()},
    }


def _solve_file(options: argparse.Namespace) -> int:
    try:
        solver = AugmentedLagrangian(tol=options.tol)
        instance = problems.read_sdpa(options.file)
        sol = solve(
            *instance,
            solver=solver,
            max_steps=options.max_steps,
            throw=False,
            progress=sys.stderr.isatty(),
        )
    except (OSError, ValueError) as error:
        print(f"nsdp-jax: {error}", file=sys.stderr)
        return BAD_INPUT
    if options.json:
        print(json.dumps(_as_json(sol)))
    else:
        print(sol)
        print("x =", np.array2string(np.asarray(sol.x), precision=8, threshold=50, prefix="x = "))
    return SOLVED if sol.status in ("successful", "acceptable") else NOT_SOLVED


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    return _demo() if options.command == "demo" else _solve_file(options)
