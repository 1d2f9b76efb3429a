"""One future: an in-process run from the present, and the limits that it meets."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fermloop.studies.forecast.plant import DrawnPlant
from runtime.contracts import Controller
from runtime.processes.controller_host import ControllerHost
from runtime.processes.in_process import InProcessRun
from runtime.records import Event, Record, TickRecord
from runtime.spec import GUARD, TOTAL, TRIPPED, ControllerSpec, RunSpec
from runtime.supervisor import Supervisor
from runtime.supervisor.stages import Stage
from runtime.transport.wire import is_number

UNTOLD = ("start", "ready", "end", "safe_write", "awaited", "valid", "dose_unfinished")
"""Events of the forecast's own start and end."""
PLANT_ALARM = "plant.link"


class Limit(NamedTuple):
    kind: str
    name: str
    already: bool


@dataclass
class Spell:
    """When a limit is first met, in what words, and from when it is met no more."""

    time: float
    message: str
    over: float | None = None


@dataclass
class Future:
    rows: list[dict[str, float]] = field(default_factory=list)
    """For each tick: the plant's scalar signals, the inputs, setpoints and totals."""
    met: dict[Limit, Spell] = field(default_factory=dict)
    owners: set[str] = field(default_factory=set)
    """Whoever has had an input since the first tick."""
    limited: bool = False
    """Whether it has any alarm, interlock or guard to meet, once it is amended."""
    events: list[Event] = field(default_factory=list)


class _Watcher:
    """Takes the place of the recording, so nothing is written and nobody is told."""

    def __init__(self, plant: DrawnPlant, start: float) -> None:
        self.future, self.plant, self._start = Future(), plant, start
        self._counts: dict[str, int] = {}
        self._found: dict[str, Any] = {}

    def add(self, records: list[Record], now: float | None) -> None:
        for record in records:
            if isinstance(record, Event) and record.kind not in UNTOLD:
                self.future.events.append(record)
            elif isinstance(record, TickRecord):
                self._take(record)

    def _take(self, row: TickRecord) -> None:
        states = self.plant.system.states
        totals = {name + TOTAL: v for name, v in (row.sample or {}).get("totals", {}).items()}
        found = {**states.unpack(states.clip(self.plant.x)), **row.truth, **row.applied, **totals}
        self._found = found
        if self.future.rows:
            self.future.owners.update(row.owners.values())
        self.future.rows.append({name: float(v) for name, v in found.items() if is_number(v)})

    def follow(self, core: Supervisor) -> None:
        """Between ticks."""
        if not core.progress.ending:
            self.look(core)

    def look(self, core: Supervisor) -> None:
        met, time, now = self.future.met, core.clock.time, set()
        for kind, name, message in self._limits(core):
            first = met.get(Limit(kind, name, True))
            limit = Limit(kind, name, time <= self._start or bool(first and first.over is None))
            met.setdefault(limit, Spell(time, message)).over = None
            now.add(limit)
        for limit in () if core.progress.ending else met.keys() - now:
            if met[limit].over is None:
                met[limit].over = time

    def _limits(self, core: Supervisor) -> Iterator[tuple[str, str, str]]:
        for name, alarm in core.alarms.all.items():
            # Some are over as soon as they are raised.
            raised, self._counts[name] = alarm.count > self._counts.get(name, 0), alarm.count
            if not (alarm.active or raised):
                continue
            if name.startswith(TRIPPED):
                yield "interlock", name.removeprefix(TRIPPED), alarm.message
            elif name.endswith(".max_total"):
                yield "cap", name.removesuffix(".max_total"), alarm.message
            elif name.startswith(f"{GUARD}.") and core.spec.guard:
                yield GUARD, name, alarm.message
            elif name != PLANT_ALARM:
                yield "alarm", name, alarm.message
        for name, warning in self.plant.pushed.items():
            yield "bound", name, warning
        for name, limit in core.spec.guard.limits.items() if core.spec.guard else ():
            value = self._found.get(name, np.nan)
            if np.any(value > limit.max):
                yield GUARD, name, f"{name} is above its limit of {limit.max:g}"
            elif np.any(value < limit.min):
                yield GUARD, name, f"{name} is below its limit of {limit.min:g}"


def simulate(
    spec: RunSpec,
    plant: DrawnPlant,
    build: Callable[[str, ControllerSpec], Controller | ControllerHost],
) -> Future:
    """Up to the tick before the spec's last."""
    watcher = _Watcher(plant, spec.time_of(spec.first_tick))
    run = InProcessRun(spec, lambda: plant, build, watcher)
    core, future = run.core, watcher.future
    while not (core.ended or core.progress.ending):
        if core.pacer.next_tick == spec.last_tick and core.progress.stage == Stage.WAITING:
            break
        run.step()
    watcher.look(core)
    future.limited = bool(core.spec.alarms or core.spec.interlocks or core.spec.guard)
    if (outcome := core.progress.outcome).state == "failed":
        future.met[Limit("failure", "run", False)] = Spell(core.clock.time, outcome.reason)
    return future
