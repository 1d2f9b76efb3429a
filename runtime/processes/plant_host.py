"""Serves a plant to the supervisor, and makes it safe when the supervisor falls silent."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping

from runtime.amending import LiveSpec
from runtime.contracts import Plant
from runtime.errors import describe
from runtime.limits import safe_values
from runtime.processes.dose_timer import DoseTimer
from runtime.processes.stall_plan import StallPlan
from runtime.spec import RunSpec
from runtime.transport.wire import Message

log = logging.getLogger(__name__)


class PlantHost:
    """No I/O of its own: messages and the time go in, messages come out."""

    def __init__(self, plant: Plant, spec: RunSpec) -> None:
        self.plant, self.spec = plant, LiveSpec.of(spec)
        self.inputs = {name: channel.initial for name, channel in spec.inputs.items()}
        self.closed: Message | None = None
        self.news: list[Message] = []
        """What `watch` has to tell the supervisor."""
        self.heard = math.inf
        """When the supervisor was last heard. The watchdog is set by the first tick."""
        self._tick = -1
        self._tick_time = 0.0
        self._read_at = 0.0
        self._measured: list[Message] = []
        self._open = False  # a command is taken only for the tick just read, and only once
        self._tripped: int | None = None
        self._before_trip: tuple[float, dict[str, float]] = (0.0, {})  # when, and the inputs
        self._unsafe = False  # tripped, but the safe write is still to be confirmed
        self._watched = -math.inf
        self._excused = -math.inf
        self._plan = StallPlan(spec, {"tick": -1, "dosing": spec.dosing_before}, 0.0)
        self._planned: list[Message] = []
        """What was written by that plan since the last reading."""
        self._safe: dict[str, float] = {}
        self._timer = DoseTimer(spec)

    def handle(self, message: Message, now: float) -> list[Message]:
        if self._tick >= 0 or message["type"] == "read":  # not for a second welcome
            self.heard = now
        self._timer.advance(now)
        try:
            if "channels" in message:
                self._amend(message["channels"])
            match message["type"]:
                case "read":
                    return self._read(message, now)
                case "command":
                    replies = self._command(message, now)
                    return replies + (self._read(message["then"], now) if "then" in message else [])
                case "override" if self._may_write(message):
                    self._override(message)
                case "check" if self._may_resume(message):
                    return [self._check(now)]
                case "restore" if self._may_resume(message):
                    return [self._restore(message, now)]
                case "close":
                    return [self.close()]
        except Exception as error:
            log.info("the plant failed", exc_info=True)
            return [{"type": "failed", "error": describe(error)}]
        return []

    def hear(self, when: float) -> None:
        """A heartbeat came."""
        if self._tick >= 0:
            self.heard = max(self.heard, when)

    def watch(self, now: float) -> float:
        """Run the watchdog. Returns when to call again."""
        spec = self.spec
        expiry = self.heard + spec.watchdog
        if now - self._watched > 3 * spec.heartbeat and self._excused < expiry <= now:
            # We were not running either, so heartbeats may be waiting. Once for each silence.
            self._excused = now + 2 * spec.heartbeat
        self._watched = now
        self._timer.advance(now)
        silent = now >= max(expiry, self._excused)
        if silent and spec.armed and (self._tripped is None or self._unsafe):
            self._trip(now)
        if self._plan.due <= now:
            self._follow_plan(*self._plan.take_due(now))
        self.plant.idle(supervised=self._tick >= 0 and not silent)
        again = min(now + spec.heartbeat, self._plan.due)
        return again if silent else min(again, max(expiry, self._excused))

    def close(self) -> Message:
        """Write the safe values, once, and let go of the plant."""
        if self.closed is None:
            tick, seconds = max(self._tick, 0), self.spec.closing_seconds
            written = self._write_safe(tick, seconds) if self.spec.armed else {}
            self.closed = {"type": "closed", "inputs": written, **self._timer.take()}
            log.info("closing; safe values confirmed: %s", written)
            self.plant.close()
        return self.closed

    def _amend(self, channels: Message) -> None:
        if self.spec.take_channels(channels) and not self.spec.simulator:
            self.plant.change(self._tick_time, {"type": "amend", "channels": channels})

    def _read(self, message: Message, now: float) -> list[Message]:
        tick = message["tick"]
        if tick <= self._tick:
            return self._measured if tick == self._tick else []
        time = self.spec.time_of(tick)
        if self.spec.simulator and tick > self._plan.tick + 1:
            self._catch_up(tick)
        self._plan.expect_command(now)
        self._change(message, time)
        reading = self.plant.read(time)
        self.inputs.update(reading.inputs)
        reply = {
            "type": "measurement",
            "tick": tick,
            "values": reading.values,
            "inputs": reading.inputs,
            "ages": reading.ages,
            "truth": reading.truth,
            **self._timer.take(),
        }
        if reading.problem:
            reply["problem"] = reading.problem
        if reading.overwritten:
            reply["overwritten"] = reading.overwritten
        if reading.memory:
            reply["memory"] = reading.memory
        if reading.rounding:
            reply["rounding"] = reading.rounding
        if self._planned:
            reply["planned"], self._planned = self._planned, []
        if self._tripped is not None:
            reply["watchdog"] = min(self._tripped, tick)
        self._tick, self._read_at, self._open = tick, now, True
        self._tick_time, self._tripped, self._unsafe = time, None, False
        self._measured = [reply]
        return self._measured

    def _catch_up(self, tick: int) -> None:
        """A simulator is about to run through ticks that had no command."""
        tripped = self._tripped
        steps = self._plan.take_before(tick if tripped is None else min(tick, tripped))
        for time, values in steps:
            self._follow_plan(time, values)
        if tripped is not None:
            self._plan.stop()
            if steps:  # they came before the trip, but were written after it
                self._write(self.spec.time_of(tripped), self._safe)

    def _follow_plan(self, time: float, values: Mapping[str, float]) -> None:
        if values:
            written = self._write(time, values)
            self._planned.append({"time": time, "inputs": written, "asked": list(values)})

    def _command(self, message: Message, now: float) -> list[Message]:
        time = self._tick_time
        self._change(message, time)
        if not self._may_write(message):
            log.warning("refused a command for tick %s", message["tick"])
            return []
        self._open, self._tripped = False, None
        # Steps since the reading would be counted as if they had come after this command.
        self._plan, self._planned = StallPlan(self.spec, message, now), []
        self._timer.commanded(now - self._read_at)
        written = self._write(time, message["inputs"])
        if "owed" in message:
            self._plan.lasts = self._timer.seconds_to_give(message["owed"])
        if not self.spec.confirms:
            return []
        return [{"type": "written", "tick": self._tick, "inputs": written}]

    def _override(self, message: Message) -> None:
        forced = message.get("forced", ())
        # If this write fails, a safe value of "hold" must still not hold a dose.
        self.inputs.update(self._plan.standing({name: self.inputs[name] for name in forced}))
        self._plan.drop(forced)
        self._write(self.spec.time_of(self._tick), message["inputs"])

    def _may_resume(self, message: Message) -> bool:
        return self._tripped is not None and message["tick"] == self._tick

    def _check(self, now: float) -> Message:
        """A reading between ticks. A simulator's time has not moved, so its last one stands."""
        when, inputs = self._before_trip
        reply = {"type": "checked", "tick": self._tick, "silence": now - when}
        if self.spec.simulator:
            return self._measured[0] | reply | {"inputs": inputs}
        reading = self.plant.read(self._time(now))
        return reply | {"values": reading.values, "ages": reading.ages, "inputs": reading.inputs}

    def _restore(self, message: Message, now: float) -> Message:
        time = self._time(now)
        self._tripped, self._unsafe = None, False
        written = self._write(time, message["inputs"])
        self._timer.wrote(written, written, written)  # the way back from a safe value is no dose
        return {"type": "restored", "time": time, "inputs": written}

    def _time(self, now: float) -> float:
        """Plant time. A device's goes on between ticks."""
        spec = self.spec
        periods = (now - self._read_at) / spec.wall_period if spec.wall_period else 0.0
        return spec.time_of(self._tick) + (0.0 if spec.simulator else periods * spec.period)

    def _may_write(self, message: Message) -> bool:
        return bool(self._open and message["tick"] == self._tick and self.spec.armed)

    def _change(self, message: Message, time: float) -> None:
        for change in message.get("changes", ()):
            self.plant.change(time, change)

    def _write(self, time: float, inputs: Mapping[str, float]) -> dict[str, float]:
        written = self.plant.write(time, inputs)
        self.inputs.update(written)
        if not self.spec.simulator:
            self._timer.wrote(inputs, self._plan.standing(inputs), written)
        return written

    def _write_safe(self, tick: int, seconds: float) -> dict[str, float]:
        values = safe_values(self.spec.inputs, self._plan.standing(self.inputs))
        try:
            written = self.plant.make_safe(self.spec.time_of(tick), values, seconds)
        except Exception:
            log.exception("the safe write failed")
            written = {}
        self.inputs.update(written)
        self._timer.wrote(values, values, written)
        return written

    def _trip(self, now: float) -> None:
        if self._tripped is None:
            period = self.spec.wall_period
            ticks = 1 if period is None else math.ceil((now - self._read_at) / period)
            self._tripped, self._before_trip = self._tick + ticks, (now, dict(self.inputs))
            # A command on its way is stale now. But a local simulator's is on record as applied,
            # and can still be: its time has not moved.
            self._open = self._open and not self.spec.confirms
        self._safe = written = self._write_safe(self._tripped, 0.0)  # `watch` tries again
        if not self.spec.simulator:
            self._plan.stop()
        time = self.spec.time_of(self._tripped) if self.spec.simulator else self._time(now)
        self.news.append({"type": "tripped", "time": time, "inputs": written})
        self._unsafe = len(written) < len(self.inputs)
        silence = now - self.heard
        log.warning("watchdog: no supervisor for %.3f s; safe values: %s", silence, written)
