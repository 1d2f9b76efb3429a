"""The supervisor's side of the plant: what is in force there, and the row of each tick."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from runtime.limits import EXTERNAL, HOLD, INTERLOCK, MANUAL, SAFE, Request, settle
from runtime.records import TickRecord
from runtime.spec import PLANT, RunSpec
from runtime.supervisor.alarms import Alarms
from runtime.supervisor.clock import Clock
from runtime.supervisor.corrections import Change, corrected, means
from runtime.supervisor.dosing import Plan
from runtime.supervisor.meter import Meter, Report
from runtime.supervisor.outbox import Outbox
from runtime.supervisor.resumption import Resumption
from runtime.transport.wire import Message, is_count, is_number, table

REPEAT_SECONDS = 1.0
EXCEPTIONS = {"watchdog", "overwritten", "planned", "rounding", "given"}  # most readings have none
PROMPT_SECONDS = 1.0  # a safe write that takes longer has not ended a dose at a known time


def _listed(message: Message, key: str) -> list[Any]:
    value = message.get(key)
    return value if isinstance(value, list) else []


def _numbers(message: Message, key: str) -> dict[str, float]:
    return {name: value for name, value in table(message, key).items() if is_number(value)}


class PlantLink:
    def __init__(
        self, spec: RunSpec, alarms: Alarms, resumption: Resumption, clock: Clock, out: Outbox
    ) -> None:
        self.spec, self.alarms, self.resumption = spec, alarms, resumption
        self.clock, self.out = clock, out
        self._greeted = self.ready = self.takes_amendments = False
        self._repeated: Message = {}
        """Goes with later messages too, in case a network has lost it."""
        self.pid: int | None = None
        self.heard = -math.inf
        self._changes: list[Message] = []
        """Faults and parameter steps, which go with the next message."""
        self.applied = {name: channel.initial for name, channel in spec.channels.items()}
        """Each input and setpoint, less any dose. Replaced, never changed: samples share it."""
        self.meter = Meter(spec)
        self._standing: Mapping[str, float] = {}
        """The last command, less its doses."""
        self.made_safe: dict[str, float] = {}
        """What its watchdog has written since the last command."""
        self.had: dict[str, float] = {}
        """The mean up to the last measurement of each input that changed between ticks."""
        self._chosen: Container[str] = ()
        """The inputs that somebody has set since then. Their values are not the watchdog's."""
        self.memory = spec.plant_memory
        self._closing_since: float | None = None
        self._unanswered = 0
        self._unconfirmed: TickRecord | None = None
        self._awaited: Message | None = None
        self._seen: dict[str, float] = {}
        self._last_row: TickRecord | None = None
        self._between: list[Change] = []
        """What has happened to the inputs since that row."""
        self._checked = True
        self._command: Message | None = None
        """Not sent yet. If a read follows at once, as in lockstep, one message serves both."""

    @property
    def in_force(self) -> dict[str, float]:
        """Like `applied`, with the doses that the plant is giving."""
        if not (dosed := self.meter.in_force()):
            return self.applied
        given = dosed.keys() - self.spec.undriven
        return self.applied | {name: self.meter.flows[name].rate.whole for name in given}

    def greet(self, pid: int | None, amendable: bool) -> None:
        self.pid, self._greeted = pid, True
        self.takes_amendments = amendable or not self.spec.remote_plant

    def amend(self, old: RunSpec) -> None:
        """At once, as its watchdog must know the safe values."""
        if self.spec.inputs != old.inputs:
            channels = {"channels": {name: asdict(c) for name, c in self.spec.inputs.items()}}
            self._repeated = channels if self.spec.remote_plant else {}
            self._send({"type": "amend", **channels})

    def become_ready(self) -> bool:
        """False if it has not said hello to this supervisor."""
        self.ready = self._greeted
        return self.ready

    def change(self, change: Message) -> None:
        self._changes.append(change)

    def take_setpoints(self, setpoints: Mapping[str, float]) -> None:
        self.applied = {**self.applied, **setpoints}

    def hear(self) -> None:
        self.heard, self._unanswered = self.clock.now, 0
        self.alarms.set("plant.process", None)

    def beat(self) -> None:
        """A heartbeat has gone out. With a long period, no tick would show a frozen plant soon."""
        self._unanswered += self.ready
        if self._unanswered * self.spec.heartbeat > self.spec.watchdog:
            self.alarms.set("plant.process", "the plant's process does not answer")

    def tripped(self, time: object, message: Message) -> None:
        """Its watchdog has made it safe. The alarm stands until the plant is driven again."""
        if not is_number(time):
            return
        self.made_safe, self._checked = self.confirmed(message), False
        self._note_watchdog(time, self.made_safe)
        if "plant.watchdog" not in self.alarms.standing:
            when = f"{time:.6g} {self.spec.time_unit}"
            news = f"the plant heard no supervisor, and went to its safe values at {when}"
            self.alarms.set("plant.watchdog", news, kind="watchdog")

    def check(self) -> None:
        """After a trip, ask for a reading at once: the next tick may be far off."""
        if not self._checked:
            self._checked = True
            self._send({"type": "check", "tick": self.clock.tick})

    def write_back(
        self, found: Mapping[str, float], names: Container[str], chosen: Container[str], time: float
    ) -> None:
        """Take these inputs back towards where they were, as far as `max_rate` allows in `time`."""
        self._chosen = chosen
        requests = {
            name: Request(self.applied[name], MANUAL) if name in names else Request(value, HOLD)
            for name, value in found.items()
        }
        inputs = settle(self.spec.inputs, requests, found, time)[0]
        self._send({"type": "restore", "tick": self.clock.tick, "inputs": inputs})

    def restored(self, message: Message) -> None:
        time, inputs = message.get("time"), self.confirmed(message)
        if not is_number(time):
            return
        # A simulator's trip is dated at the next tick, so it may never have taken effect.
        self._between = [change for change in self._between if change.time <= time]
        self._note_watchdog(time, inputs)
        ours = self.made_safe | {n: v for n, v in inputs.items() if n not in self._chosen}
        back = {n: (self.applied[n], self.in_force[n]) for n in ours}
        self.made_safe = {n: v for n, v in ours.items() if inputs.get(n, v) not in back[n]}
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in inputs.items())
        news = f"driven again from {time:.6g} {self.spec.time_unit}: {listed or 'not confirmed'}"
        self.out.event("restored", news, inputs=inputs, at=time)
        if not self.made_safe:
            self.alarms.set("plant.watchdog", None)

    def measured(self, message: Message, overrun: Sequence[TickRecord]) -> dict[str, float]:
        """Returns the inputs that the plant says are in force, less their doses."""
        report = self._report(message)
        self._seen, found = dict(report.found), self.meter.account(self.clock.time, report)
        self.had = {}
        if overrun or report.changes or self.meter.deliveries:
            self._correct_rows(report, overrun)
        self._between, self._last_row, self._checked = [], None, True
        self._awaited, self.memory = None, table(message, "memory") or self.memory
        self.applied = {**self.applied, **found}
        return found

    def _note_watchdog(self, time: float, inputs: Mapping[str, float]) -> None:
        unconfirmed = self.spec.inputs.keys() - inputs.keys()
        self._between.append(Change(time, inputs, SAFE, "watchdog", unconfirmed))

    def _report(self, message: Message) -> Report:
        """What the inputs did since the last row, now that the plant has said."""
        tick, found, last = message.get("watchdog"), self.confirmed(message), self._last_row
        if not self._between and EXCEPTIONS.isdisjoint(message):
            return Report(found)
        if is_count(tick) and not self._between:  # that news was lost
            self.tripped(self.spec.time_of(tick), message)
        others, changes = _listed(message, "overwritten"), self._between
        if last and not changes and others:
            theirs = {name: value for name, value in found.items() if name in others}
            changes.append(Change(last.time, theirs, EXTERNAL, EXTERNAL))
        for step in _listed(message, "planned"):
            if isinstance(step, dict) and is_number(time := step.get("time")):
                written = self.confirmed(step)
                lost = [name for name in _listed(step, "asked") if name not in written]
                changes.append(Change(time, written, HOLD, "stall", lost))
                changes.sort(key=lambda change: change.time)
        rounding, given = _numbers(message, "rounding"), _numbers(message, "given")
        lag = lag if is_number(lag := message.get("lag")) else 0.0
        return Report(found, changes, others, rounding, given, lag)

    def _correct_rows(self, report: Report, overrun: Sequence[TickRecord]) -> None:
        period, undriven, last = self.spec.period, self.spec.undriven, self._last_row
        changes = [  # what a person did is on record, whatever the plant says
            change._replace(inputs={n: v for n, v in change.inputs.items() if n not in undriven})
            for change in report.changes
        ]
        rows = [corrected(row, changes, period) for row in overrun]
        if last and (changes or self.meter.deliveries):
            # A dose is counted from what the device held, so the record must add up to the same.
            rounded = {
                name: value + report.rounding[name]
                for name, delivery in self.meter.deliveries.items()
                if delivery.rounding and (value := last.applied[name]) is not None
            }
            row = corrected(replace(last, applied={**last.applied, **rounded}), changes, period)
            self.out.records += [row] if row.applied != last.applied else []
            self.had = means([row, *rows], report.found) if changes else {}
            for name in self.had.keys() & self.meter.coming.keys():
                self.had[name] = self.meter.means[name]
        self.out.records += rows

    def override(self, forced: Mapping[str, float]) -> None:
        """Write what interlocks force, ahead of the tick's command: that may be a while."""
        inputs, applied = self.spec.inputs, self.in_force
        if self.spec.armed and any(applied[name] != value for name, value in forced.items()):
            requests = {name: Request(applied[name], HOLD) for name in inputs}
            requests |= {name: Request(value, INTERLOCK) for name, value in forced.items()}
            values = settle(inputs, requests, applied, 0.0)[0]
            moved = {n: value for n, value in values.items() if n in forced or value != applied[n]}
            message = {"type": "override", "tick": self.clock.tick, "inputs": values}
            planned = self.spec.caps or self.spec.guard or self.meter.dosing()
            self._send(message | {"forced": list(moved)} if planned else message)
            self.meter.write(moved, moved)
            if not self.spec.confirms:
                self.applied = {**self.applied, **moved}

    def read(self, tick: int) -> None:
        message = self._message("read", tick)
        command, self._command = self._command, None
        self._send(message if command is None else command | {"then": message})
        self._awaited = message
        if self.spec.remote_plant:
            self._repeat(message)

    def _repeat(self, message: Message) -> None:
        """A network can lose a message as it reconnects."""

        def again() -> None:
            if self._awaited is message:
                self._send(message)
                self._repeat(message)

        self.clock.later(REPEAT_SECONDS, again)

    def confirmed(self, message: Message) -> dict[str, float]:
        told = table(message, "inputs")
        return {name: float(told[name]) for name in self.spec.inputs if is_number(told.get(name))}

    def command(
        self,
        inputs: Mapping[str, float],
        standing: Mapping[str, float],
        plan: Plan,
        row: TickRecord,
    ) -> None:
        """Send the inputs, and record the row with those that count as applied."""
        self.meter.write(inputs, standing)
        self._standing = standing
        if self.spec.armed:
            self._command = self._message("command", row.tick) | {"inputs": inputs}
            if plan:
                self._command["plan"] = plan
            if self.meter.owed and not self.spec.simulator:
                self._command["owed"] = self.meter.owed
            if dosing := self.meter.dosing():
                self._command["dosing"] = dosing
        if not self.spec.confirms:
            self._between = []  # a simulator's time has not moved, so this undoes a trip
            self.applied = {**self.applied, **standing}
            self._record(row, inputs)
        elif self.spec.armed:
            self._unconfirmed = row
        else:
            self._record(row, self._seen)

    def hold(self, row: TickRecord) -> None:
        """Record a tick that has no command."""
        row.applied, self._last_row = self.in_force, row
        self.out.records.append(row)

    def confirm(self, message: Message | None) -> None:
        """The device has answered the last command, or with None, now never will."""
        row = self._unconfirmed
        if row is None or (message is not None and message.get("tick") != row.tick):
            return
        self._unconfirmed = None
        confirmed, dosed = self.confirmed(message or {}), self.meter.in_force()
        self.meter.confirm(confirmed)
        standing = {n: self._standing[n] if n in dosed else v for n, v in confirmed.items()}
        self.applied = {**self.applied, **standing}
        missing = ", ".join(name for name in self.spec.inputs if name not in confirmed)
        self.alarms.set("plant.write", f"the plant did not confirm {missing}" if missing else None)
        self._record(row, confirmed)

    def flush(self) -> None:
        """Send the command, if no read has taken it along."""
        if self._command is not None:
            self.out.send(PLANT, self._command)
            self._command = None

    def close(self) -> None:
        self._closing_since = self.clock.now
        self._send({"type": "close"})

    def closed(self, message: Message, time_at: Callable[[float], float]) -> None:
        """It will say no more, so what is known of the last tick goes on record."""
        self.confirm(None)
        safe, report = self.confirmed(message), self._report({"given": message.get("given")})
        now = self.clock.now
        since = now if self._closing_since is None else self._closing_since
        slow = not self.spec.simulator and now - since > PROMPT_SECONDS
        last = Change(time_at(since), safe, SAFE, SAFE, safe if slow else ())
        self.meter.close(report, last)
        self._correct_rows(report, ())

    def save(self) -> Message:
        setpoints = {name: self.applied[name] for name in self.spec.setpoints}
        return {"setpoints": setpoints, "plant": self.memory}

    def restore(self, saved: Message) -> None:
        """Not the inputs: the plant says what they are now."""
        self.take_setpoints(saved["setpoints"])

    def _send(self, message: Message) -> None:
        self.flush()
        self.out.send(PLANT, message | self._repeated)

    def _record(self, row: TickRecord, known: Mapping[str, float]) -> None:
        applied: dict[str, float | None] = {**self.applied}
        for name in self.spec.inputs:
            applied[name] = known.get(name)
        row.applied = applied
        standing, dosed = row, self.meter.in_force()
        if dosed:
            less = {name: self._standing[name] for name in dosed if name in known}
            standing = replace(row, applied={**row.applied, **less})
            by_hand = {n: self.meter.flows[n].rate.whole for n in dosed if n in self.spec.undriven}
            row.applied = {**row.applied, **by_hand}
        self.out.records.append(row)
        self._last_row = row
        if self.spec.armed:
            self.resumption.conclude(standing)
        if known and not self._between:
            self.made_safe, self._checked = {}, True
            self.alarms.set("plant.watchdog", None)

    def _message(self, kind: str, tick: int) -> Message:
        message: Message = {"type": kind, "tick": tick}
        if self._changes:
            message["changes"], self._changes = self._changes, []
        return message
