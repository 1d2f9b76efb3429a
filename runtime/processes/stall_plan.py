"""What the plant does by itself when a command is missed: end a dose, stop at a cap, or recover."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from runtime.limits import undosed
from runtime.spec import RunSpec
from runtime.transport.wire import Message

PATIENCE = 0.25  # of a period: a tick that is a little late must not interrupt a dose
EARLY = 0.01  # of a period: a dose that runs out within this of its tick's end is left to the tick


class StallPlan:
    """It comes with a command, and lasts until the next."""

    def __init__(self, spec: RunSpec, command: Message, now: float) -> None:
        self._spec, self.tick, self._written = spec, command["tick"], now
        self._dosing = dict(command["dosing"]) if "dosing" in command else {}
        self._steps: list[tuple[int, dict[str, float]]] = []
        self._ramps = False
        if "plan" in command:
            self._steps = [(self.tick + ahead, dict(values)) for ahead, values in command["plan"]]
            self._ramps = any(spec.inputs[n].limits.max_rate < math.inf for n in self._dosing)
        self.lasts = math.inf
        """The seconds for which the command can stand before a dose has all that it is owed."""
        self._read_at: float | None = None

    @property
    def due(self) -> float:
        """When a device is to get the next step. A simulator waits until its time moves."""
        period = self._spec.wall_period
        if not self._steps or period is None or self._spec.simulator:
            return math.inf
        ahead: int = self._steps[0][0] - self.tick
        on_time = self._written + ahead * period
        patient, spare = on_time + PATIENCE * period, self.lasts - period
        if spare < -EARLY * period and not self._ramps:  # the command came later than expected
            return on_time + max(spare, -period)
        if self._read_at is None:
            return patient
        return min(max(patient, self._read_at + period), on_time + max(spare, 0.0))

    def expect_command(self, now: float) -> None:
        """A tick has begun, and its controllers have a period at most: less as a dose runs out."""
        self._read_at = now

    def take_due(self, now: float) -> tuple[float, dict[str, float]]:
        """For a device: the plant time now, and the values to write."""
        spec, values = self._spec, dict[str, float]()
        if spec.guard and self.due <= now and self.lasts < math.inf:
            values = self._end_doses()
        while self.due <= now:
            values |= self._steps.pop(0)[1]
        periods = (now - self._written) / (spec.wall_period or math.inf)
        return spec.time_of(self.tick) + periods * spec.period, values

    def _end_doses(self) -> dict[str, float]:
        """A dose that runs out is no stall, so the guard's recovery in the same step must wait."""
        self.lasts, step = math.inf, self._steps[0][1]
        standing = {name: rate for name, (rate, _) in self._dosing.items() if name in step}
        return standing | {
            name: step[name]
            for name, rate in standing.items()
            if self._ramps and self._dosing[name][1] * (step[name] - rate) > 0
        }

    def take_before(self, tick: int) -> list[tuple[float, dict[str, float]]]:
        """For a simulator: the steps of the ticks before this one, each with its plant time."""
        taken = [(self._spec.time_of(k), values) for k, values in self._steps if k < tick]
        del self._steps[: len(taken)]
        return taken

    def stop(self) -> None:
        """The watchdog has taken over."""
        self._steps = []

    def drop(self, names: Iterable[str]) -> None:
        """Something that outranks the plan has set these inputs."""
        for name in names:
            for table in (self._dosing, *(values for _, values in self._steps)):
                table.pop(name, None)

    def standing(self, inputs: Mapping[str, float]) -> Mapping[str, float]:
        """What a safe value of "hold" holds."""
        return undosed(inputs, self._dosing) if self._dosing else inputs
