"""A recording as a table with a row a tick: the one form behind exports and results."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from plant_sim.simulation.simulator import DELIVERED
from runtime.contracts import SETPOINT
from runtime.durations import times_time
from runtime.recording.reader import Recording
from runtime.spec import PHASE, TOTAL, name_of

ON_TIME = ("ok", "invalid")


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["count", "number", "utc", "text"] = "number"
    unit: str = ""
    size: int | None = None

    @property
    def flat_names(self) -> list[str]:
        """A vector `W.true` is `W[0].true`, `W[1].true`, …"""
        signal, dot, suffix = self.name.partition(".")
        if self.size is None:
            return [self.name]
        return [f"{signal}[{i}]{dot}{suffix}" for i in range(self.size)]


def columns(recording: Recording) -> list[Column]:
    spec = recording.spec
    drivers: dict[str, dict[str, None]] = {name: {} for name in spec.channels}
    controllers = [
        *spec.controllers.items(),
        *((name_of(p.peer), p.spec) for p in recording.peers()),
    ]
    for name, controller in controllers:
        for channel in controller.drives:
            drivers[channel][name] = None
    faulty = {action.get("actuator") for action in spec.actions}

    def of_channel(name: str) -> Iterator[Column]:
        unit = spec.channels[name].unit
        yield Column(name, unit=unit)
        if name in spec.inputs or drivers[name]:
            yield Column(f"{name}.owner", "text")
        if name in faulty:
            yield Column(name + DELIVERED, unit=unit)
        yield from (Column(f"{name}.proposed.{driver}", unit=unit) for driver in drivers[name])

    found = [Column("tick", "count"), Column("time", unit=spec.time_unit), Column("utc", "utc")]
    for name, output in spec.outputs.items():
        found.append(Column(name, unit=output.unit, size=output.size))
        if spec.simulator:
            found.append(Column(f"{name}.true", unit=output.unit, size=output.size))
        if name + SETPOINT in spec.channels:
            found.extend(of_channel(name + SETPOINT))
    for name in spec.inputs:
        found.extend(of_channel(name))
    # What a release did not have comes after all that it had.
    for name in spec.setpoints:
        if name.removesuffix(SETPOINT) not in spec.outputs:
            found.extend(of_channel(name))
    found += [Column(name, unit=o.unit, size=o.size) for name, o in spec.estimates.items()]
    found += [Column(f"{name}.true", unit=o.unit, size=o.size) for name, o in spec.hidden.items()]
    totalled = {*spec.totalled, *(recording.meta("status") or {}).get("totals", ())}
    for name in (name for name in spec.inputs if name in totalled):
        found.append(Column(name + TOTAL, unit=times_time(spec.inputs[name].unit, spec.time_unit)))
    return found + [Column(PHASE, "text")] * bool(spec.phases)


def rows(recording: Recording, start: int = 0) -> Iterator[dict[str, Any]]:
    """By column name. What is empty is absent or None; `utc` is Unix time."""
    outputs = recording.spec.outputs | recording.spec.hidden
    phase = None
    for record, answers in recording.exchanges(start):
        row: dict[str, Any] = {"tick": record.tick, "time": record.time, "utc": record.clock}
        if sample := record.sample:
            valid = sample["valid"]
            for name, value in sample["measurements"].items():
                if valid[name]:
                    row[name] = value
            for name, total in sample.get("totals", {}).items():
                row[name + TOTAL] = total
            phase = sample.get(PHASE)
        if phase:  # it goes on through ticks that have no sample
            row[PHASE] = phase
        for name, value in record.truth.items():
            row[f"{name}.true" if name in outputs else name] = value
        row.update(record.applied)
        for name, owner in record.owners.items():
            row[f"{name}.owner"] = owner
        for answer in answers:
            if answer.status in ON_TIME and answer.values:
                for name, value in answer.values.items():
                    row[f"{name}.proposed.{name_of(answer.peer)}"] = value
        yield row
