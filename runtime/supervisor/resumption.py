"""After an interruption, inputs go on from where they were, not from their safe values.

The interruption is a watchdog's trip, a lost link or a run that was continued. Until an input is
back, its controller is told the earlier value as `applied`, and the limits ramp it there.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from runtime.limits import HOLD, INTERLOCK, MANUAL, SAFE, ChannelSpec
from runtime.records import TickRecord
from runtime.spec import GUARD, RunSpec
from runtime.supervisor.outbox import Outbox
from runtime.transport.wire import Message, is_number

NEAR = 0.01  # of an input's range, or with none, of its value: a device rounds its safe value too


@dataclass
class Before:
    value: float
    tick: int
    """The last at which it was in force, or on its way back."""


def made_safe(channel: ChannelSpec, value: float, written: float | None) -> bool:
    """Any other value was somebody's choice. A device's own watchdog may know only "off"."""
    span = channel.range
    idle = (written, channel.safe, min(max(0.0, span.min), span.max), 0.0)
    width = span.max - span.min
    scale = width if math.isfinite(width) else abs(value)
    return any(v is not None and abs(value - v) <= NEAR * scale for v in idle)


class Resumption:
    def __init__(self, spec: RunSpec, out: Outbox) -> None:
        self.spec, self.out = spec, out
        self.pending: dict[str, Before] = {}
        """The inputs that are not back yet."""
        self._values: dict[str, float] = {}
        self._ticks: dict[str, int] = {}
        """What each input was last known to be, and when."""
        self._unread: dict[str, Before] = {}
        """Those that the plant has stopped reporting, as they were then."""

    def save(self) -> Message:
        inputs = self._known() | self._unread | self.pending
        return {"inputs": {name: [before.value, before.tick] for name, before in inputs.items()}}

    def restore(self, saved: Message) -> None:
        for name, (value, tick) in saved.get("inputs", {}).items():
            self._values[name], self._ticks[name] = value, tick

    def standing(self) -> dict[str, float]:
        return {name: before.value for name, before in self.pending.items()}

    def review(
        self, found: Mapping[str, float], written: Mapping[str, float], tick: int
    ) -> set[str]:
        """Take the inputs of a measurement, and any that the watchdog has `written` before it.

        Returns those whose controllers must start afresh.
        """
        afresh: set[str] = set()
        if self.pending or self._unread or found != self._values:
            afresh = self._compare(found, written, tick)
        for name, value in found.items():
            self._values[name], self._ticks[name] = value, tick
        return afresh

    def _compare(
        self, found: Mapping[str, float], written: Mapping[str, float], tick: int
    ) -> set[str]:
        afresh, continued, known = set(), tick == self.spec.first_tick, self._known()
        for name in known.keys() - found.keys():
            self._unread.setdefault(name, known[name])
        for name, value in found.items():
            # The ladder may have reached its safe value meanwhile, and that may be written first.
            unread = self._unread.pop(name, None)
            before = unread or known.get(name)
            if name in self.pending or before is None:
                continue
            if value == before.value:
                if unread:
                    self.pending[name] = before
                continue
            if not (name in written or continued or tick > before.tick + 1):
                continue
            if not made_safe(self.spec.inputs[name], value, written.get(name)):
                afresh.add(name)
                continue
            self.pending[name] = before
            if not self._too_old(before, tick):
                news = f"{name} goes on from {before.value:.6g}, where it was"
                self.out.event("resuming", news, input=name, value=before.value)
        for name, before in list(self.pending.items()):
            if not self._too_old(before, tick):
                continue
            del self.pending[name]
            afresh.add(name)
            why = "its interruption lasted longer than supervisor.resume_within"
            self.out.event("afresh", f"{name} starts from what it is: {why}", "warning", input=name)
        return afresh

    def outlasted(self, seconds: object) -> bool:
        """Whether an interruption this long is too long to go on from where it began."""
        return not is_number(seconds) or seconds > self.spec.resume_within

    def conclude(self, row: TickRecord) -> None:
        """A command has been applied, as far as the row says."""
        for name in self.spec.inputs:
            if (value := row.applied[name]) is None:
                continue
            self._values[name], self._ticks[name] = value, row.tick
            if not (self.pending or self._unread):
                continue
            if (owner := row.owners[name]) in (HOLD, INTERLOCK, SAFE):
                continue
            if self.spec.guard and owner == GUARD:
                continue
            self._unread.pop(name, None)
            if (before := self.pending.get(name)) is None:
                continue
            ramp = [i for i in row.interventions if (i.channel, i.cause) == (name, "max_rate")]
            short = ramp and (ramp[0].asked - value) * (before.value - value) > 0
            if short and owner != MANUAL:
                before.tick = row.tick
            else:
                del self.pending[name]

    def _known(self) -> dict[str, Before]:
        return {name: Before(value, self._ticks[name]) for name, value in self._values.items()}

    def _too_old(self, before: Before, tick: int) -> bool:
        return self.outlasted((tick - before.tick - 1) * (self.spec.wall_period or 0.0))
