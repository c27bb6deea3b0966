"""What a design's requirements measure, and what to say of its result."""

from typing import Any

import numpy as np

from .._systems.modes import why_unstable
from .._tuner.requirements import Poles
from .._tuner.task import Point

_MESSAGES = {
    "successful": "The design meets the optimality conditions to the tolerance.",
    "acceptable": (
        "The requirements are met, but the design is stationary only to a looser accuracy "
        "(acceptable). Typically a gain grows without limit, or a pole nears instability; `bounds` "
        "or `Poles` then gives a minimum."
    ),
    "locally_infeasible": (
        "The requirements are not all met, and the worst miss is at a local minimum "
        "(locally_infeasible). Loosen them or `bounds`, enlarge the controller, or try `restarts`."
    ),
    "stalled": (
        "Progress stopped, with no evidence for any other result (stalled). The best design seen "
        "is returned. Try `bounds`, `restarts` or another start."
    ),
    "max_steps_reached": (
        "The step limit was reached (max_steps_reached). Pass `params` back as the start, or try "
        "`bounds`."
    ),
}


def measured(point: Point, row: int) -> Any:
    """Of the requirement in that row. With an unstable loop, it is the worst value there is."""
    wanted = point.task.requirements[row]
    if not isinstance(wanted, Poles):
        return float(np.sqrt(point.values[row]))
    regions = point.measures[row] if point.measures else []
    decay = min((region.decay for region in regions), default=-np.inf)
    damping = min((region.damping for region in regions), default=-1.0)
    return decay if not wanted.damping else (decay, damping) if wanted.decay else damping


def _miss(point: Point, index: int) -> str:
    wanted, value = point.task.limits[index], measured(point, 1 + index)
    if not isinstance(wanted, Poles):
        how = f"is {value:.6g}, {100 * (value / wanted.bound - 1):.3g}% above its bound"
    else:
        asked = [(name, least) for name, least in vars(wanted).items() if least]
        how = "has " + " and ".join(
            f"a {name} of {found:.6g}, {100 * (1 - found / least):.3g}% short"
            for (name, least), found in zip(asked, np.atleast_1d(value), strict=True)
            if found < least
        )
    return f"subject_to[{index}], {wanted}, {how}"


def message_of(status: str, point: Point, stable: bool) -> str:
    if not stable:
        found = "No controller of this form was found that stabilises every plant within `bounds`."
        return f"{why_unstable(point.task.plants) or found} {_MESSAGES[status]}"
    misses = "; ".join(_miss(point, index) for index in point.missed)
    return _MESSAGES[status] + f" Not met: {misses}." * bool(misses)
