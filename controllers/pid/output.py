"""Where a PID's output goes, and how much of it the plant gets."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

from controllers.estimation.readings import Readings
from controllers.settings import Context
from runtime.contracts import ESTIMATE, SETPOINT, Limits, Sample
from runtime.limits import bounds, clip

ROUNDING = 0.01
"""Of the input's range. A device may round by this much; integrating must go on through it."""


@dataclass(slots=True)
class Found:
    """What a sample shows of the PID's output u, on the scale of u."""

    applied: float
    in_charge: bool
    limits: Limits
    moved: float = 0.0
    """By how much others have changed `applied` since the last step, by moving a stage."""
    regained: bool = False
    """A stage has come back."""
    drift: float = 0.0
    """How far u may move in this step of its own accord, and not be felt as a bump."""


class Output(Protocol):
    def observe(self, sample: Sample) -> Found:
        """The first call of each step."""

    def allowed(self, rise: float, u: float, unapplied: float, sample: Sample) -> float:
        """Conditional integration: as much of this rise of u as the plant would get."""

    def propose(self, u: float | None, sample: Sample) -> dict[str, float]:
        """The last call of each step. With None, everything stays as it was found."""


def rise_within(rise: float, u: float, reached: float) -> float:
    """The part of a rise from u that lies short of what u + rise is cut to."""
    return rise if reached == u + rise else sorted((0.0, rise, reached - u))[1]


class Channel:
    """One input or setpoint."""

    def __init__(self, name: str, context: Context) -> None:
        self.name, self.period = name, context.period
        span = context.limits[name].max - context.limits[name].min
        self.is_setpoint = name.endswith(SETPOINT)
        rounds = span < math.inf and not self.is_setpoint
        self.rounding = ROUNDING * span if rounds else 0.0
        output = name.removesuffix(SETPOINT)
        self.inner = Readings(output if output in context.outputs else output + ESTIMATE)
        """For an outer loop: what its inner loop measures."""
        self.applied = math.nan
        self.waits = False
        """Its inner loop is not in charge."""

    def observe(self, sample: Sample) -> Found:
        if sees_inner := self.is_setpoint and sample.valid[self.inner.name]:
            self.inner.take(sample)
        # An inner loop will take over from where the plant is, so the setpoint waits there.
        self.waits = sample.blocked.get(self.name) == "both"
        self.applied = (
            self.inner.trusted if self.waits and sees_inner else sample.applied[self.name]
        )
        in_charge = self.name in sample.owned and not self.waits
        return Found(self.applied, in_charge, sample.limits[self.name])

    def allowed(self, rise: float, u: float, unapplied: float, sample: Sample) -> float:
        held_back = rise * unapplied > 0 and abs(unapplied) > self.rounding
        if held_back or sample.blocked.get(self.name) == ("up" if rise > 0 else "down"):
            return 0.0
        return rise_within(rise, u, self.reached(u + rise, sample))

    def propose(self, u: float | None, sample: Sample) -> dict[str, float]:
        return {self.name: self.applied if u is None or self.waits else u}

    def reached(self, value: float, sample: Sample) -> float:
        """What the limits would make of this value."""
        limits, before = sample.limits[self.name], sample.applied
        low, high = bounds(limits, before)
        return float(clip(value, before[self.name], limits.max_rate * self.period, low, high)[0])
