"""How a solve can end."""

import equinox as eqx


class RESULTS(eqx.Enumeration):
    """Compare with `sol.result == RESULTS.stalled`; read a message with `RESULTS[sol.result]`."""

    successful = "The point meets the optimality conditions to the tolerance."
    max_steps_reached = (
        "The step limit was reached (max_steps_reached). Raise `max_steps`, loosen `tol`, or "
        "pass the solution back to `solve` as the start."
    )
    stalled = (
        "Progress stopped short of the tolerance (stalled). The infimum may not be attained, as "
        "when a variable keeps growing, or the constraints may have no strictly feasible point. "
        "The best point seen is returned: check its residuals. Try "
        "bounding the variables, loosening `tol`, or another start."
    )
    locally_infeasible = (
        "No feasible point was found: the violation is at a local minimum, or falls only as a "
        "variable goes to infinity (locally_infeasible). Convex constraints are then almost surely "
        "infeasible. For others, try another start, or `multistart`."
    )
    unbounded = (
        "The objective falls without limit, and no constraint stops it (unbounded). Check its "
        "sign, and look for a missing constraint or bound."
    )
    nonfinite = (
        "A function or derivative is NaN or infinite where the solver cannot step back "
        "(nonfinite). Check `x0` and `args` for NaN and infinity, and start where the functions "
        "have two derivatives."
    )
    not_symmetric = (
        "A matrix that `psd` returned is not symmetric, or not Hermitian (not_symmetric). Look "
        "for a missing transpose, and wrap matrix variables in `Symmetric`."
    )


NAMES = (
    "successful",
    "max_steps_reached",
    "stalled",
    "locally_infeasible",
    "unbounded",
    "nonfinite",
    "not_symmetric",
)


def message_of(result: RESULTS) -> str:
    return RESULTS[result]  # type: ignore[misc]
