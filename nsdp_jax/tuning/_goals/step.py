"""Limits on a step response."""

import dataclasses
import math
from typing import Any

from .._measures.base import Measure, Setting
from .._measures.loop import FeedbackLoop
from .._measures.response import Excursion, StepResponse
from .._systems.plant import Channel
from .._systems.ports import Ports
from .base import Goal, number, signals

# The least overshoot that is asked for. With an integrator the response tends to its target, so a
# limit of 0 would have no strictly feasible point.
_LEAST_OVERSHOOT = 1e-6
# The relative accuracy of a reported settling time.
_TIME_ACCURACY = 1e-6


@dataclasses.dataclass(frozen=True, repr=False)
class Step(Goal):
    """Limits on the response of `output` to a unit step in `input`, each an index or a name.

    The response never passes `target` by more than the fraction `overshoot` of it. From
    `settling_time` on it stays within the fraction `within` of `target`. In `minimise` it counts as
    the greatest ratio of a deviation to its limit.
    """

    input: Any
    output: Any
    _: dataclasses.KW_ONLY
    overshoot: Any = None
    settling_time: Any = None
    within: Any = 0.02
    target: Any = 1

    def __post_init__(self) -> None:
        for name in ("input", "output"):
            if len(found := signals(name, getattr(self, name)) or ()) != 1:
                raise ValueError(
                    f"`{name}` must be one index or name, not {getattr(self, name)!r}."
                )
            object.__setattr__(self, name, found[0])
        if self.overshoot is None and self.settling_time is None:
            raise ValueError("`Step` needs an `overshoot`, a `settling_time`, or both.")
        for name in ("overshoot", "settling_time", "within"):
            if getattr(self, name) is not None or name == "within":
                self._checked(name, 0)
        object.__setattr__(self, "target", number("target", self.target))
        if not (self.within and self.target and math.isfinite(self.target)):
            raise ValueError(
                "`within` and `target` must not be 0, since the limits are fractions of `target`."
            )

    def channels(self, ports: Ports) -> list[Channel]:
        found = ports.inputs((self.input,)), ports.outputs((self.output,))
        if max(map(len, found)) > 1:
            raise ValueError("`input` and `output` must each name one signal, as `y[0]` does.")
        return [Channel(*found)]

    def _outside_band(self, response: StepResponse, start: float) -> list[Excursion]:
        slope, offset = 1 / (self.target * self.within), -1 / self.within
        return [Excursion(response, sign * slope, sign * offset, start) for sign in (1, -1)]

    def measures(
        self, loop: FeedbackLoop, channels: list[Channel], setting: Setting
    ) -> list[Measure]:
        response, found = StepResponse(loop, channels[0]), list[Measure]()
        if self.overshoot is not None:
            # The overshoot's measure is 1 at its limit. Its slope is at most 1 / 0.02, so that a
            # small limit stays well scaled.
            unit, top = max(self.overshoot, 0.02), 1 + max(self.overshoot, _LEAST_OVERSHOOT)
            found.append(Excursion(response, 1 / (self.target * unit), 1 - top / unit, 0))
        if self.settling_time is not None:
            start = self.settling_time
            found += self._outside_band(
                response, math.ceil(start / setting.dt - 1e-9) if setting.dt else start
            )
        return found

    def _settling_time(self, response: StepResponse) -> float:
        """The settling time, by bisection. In discrete time it is a number of samples."""
        is_settled = lambda time: all(map(self.holds, self._outside_band(response, time)))
        if abs(response.final / self.target - 1) >= self.within:
            return math.inf
        if is_settled(0):
            return 0.0
        discrete = response.loop.discrete
        low = 0.0
        high = 1.0 if response.loop.discrete else self.settling_time or 1.0
        while not is_settled(high) and high < 1e100:
            low, high = high, 2 * high
        while high - low > (1 if discrete else _TIME_ACCURACY * high):
            middle = (low + high) / 2
            low, high = (low, middle) if is_settled(middle) else (middle, high)
        return high

    def reported(self, measures: list[Any], dt: float) -> Any:
        """The overshoot, the settling time, or both."""
        responses, found = dict.fromkeys(measure.response for measure in measures), []
        if self.overshoot is not None:
            peaks = (Excursion(response, 1 / self.target, -1, 0).greatest for response in responses)
            found.append(max(max(peaks, default=math.inf), 0.0))
        if self.settling_time is not None:
            found.append(max(map(self._settling_time, responses), default=math.inf) * (dt or 1))
        return found[0] if len(found) == 1 else tuple(found)

    def described(self, value: Any) -> str:
        values, parts = iter(value if isinstance(value, tuple) else [value]), []
        if self.overshoot is not None:
            parts.append(f"an overshoot of {100 * next(values):.4g}%")
        if self.settling_time is not None:
            parts.append(f"a settling time of {next(values):.4g}")
        return " and ".join(parts)
