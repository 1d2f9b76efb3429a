"""Which measurements can be trusted, and the last good value of each."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from runtime.contracts import Value
from runtime.spec import OutputSpec, RunSpec
from runtime.supervisor.outbox import Outbox
from runtime.transport.wire import Message, is_number, table

JUMPED = "has jumped by more than its max_jump"
OUT_OF_RANGE = "is out of range"
UNREADABLE = "cannot be read"


class _Seen(NamedTuple):
    value: Value
    taken: float
    jumped: bool


def usable(value: object, output: OutputSpec) -> Value | None:
    if output.size is None:
        return float(value) if is_number(value) else None
    if isinstance(value, np.ndarray) and value.shape == (output.size,) and np.isfinite(value).all():
        return value
    return None


def _unchecked(spec: RunSpec) -> set[str]:
    """The sensors for which any finite number that is fresh is valid."""
    scalars = {name: output for name, output in spec.sensed.items() if output.size is None}
    return {n for n, output in scalars.items() if not output.ranged and output.max_jump == math.inf}


class Measurements:
    def __init__(self, spec: RunSpec, out: Outbox) -> None:
        self.spec, self.out = spec, out
        self.values: dict[str, Value] = {
            name: math.nan if output.size is None else np.broadcast_to(math.nan, output.size)
            for name, output in spec.signals.items()
        }
        self.taken = dict.fromkeys(spec.signals, -math.inf)
        self.invalid: dict[str, int] = {}
        """For each signal that is invalid now, the number of ticks for which it has been."""
        self.awaited: set[str] = set()
        """Those of them whose first result is not due yet. Their ticks do not count."""
        self._first = True
        self._untold: set[str] = set()
        self._seen: dict[str, _Seen] = {}
        """The last reading of each sensor that has a `max_jump`."""
        self._unchecked = _unchecked(spec)

    def update(self, message: Message, time: float) -> Message:
        """Take the plant's message, and give the measurement part of the sample."""
        values, ages = table(message, "values"), table(message, "ages")
        self.values, self.awaited = dict(self.values), set()
        for name, output in self.spec.sensed.items():
            told, age = values.get(name, math.nan), ages.get(name, 0.0)
            fresh = type(told) is float and type(age) is float and not age and math.isfinite(told)
            if fresh and name in self._unchecked and name not in self.invalid:
                self.values[name], self.taken[name] = told, time
                continue
            value = usable(told, output)
            fault, taken = self._fault(name, value, age, time), time
            if value is not None and fault not in (UNREADABLE, OUT_OF_RANGE):
                taken -= max(age, 0.0)
                if output.max_jump < math.inf:
                    self._seen[name] = _Seen(value, taken, fault == JUMPED)
                if fault != JUMPED:
                    self.values[name], self.taken[name] = value, taken
            if fault and fault not in (JUMPED, OUT_OF_RANGE) and self._not_due(name, time):
                self.awaited.add(name)
                if name not in self.invalid:
                    self.out.event("awaited", f"{name} awaits its first result", signal=name)
                self.invalid[name] = 0
            elif fault or name in self.invalid:
                self._count(name, fault)
        self._first = False
        return self.part(time)

    def amend(self, old: RunSpec) -> None:
        outputs = self.spec.outputs
        self._seen = {n: seen for n, seen in self._seen.items() if outputs[n].max_jump < math.inf}
        self._unchecked = _unchecked(self.spec)

    def set(self, name: str, value: Value | None, time: float, fault: str, quiet: bool) -> None:
        """A signal that does not come from the plant. If `quiet`, its fault is no news."""
        if value is not None:
            self.values[name], self.taken[name] = value, time
        if fault or name in self.invalid:
            self._count(name, fault, quiet)

    def part(self, time: float) -> Message:
        valid, age = {}, {}
        for name, taken in self.taken.items():
            valid[name], age[name] = name not in self.invalid, time - taken
        return {"measurements": self.values, "valid": valid, "age": age}

    def lost(self, names: Iterable[str]) -> list[str]:
        """Those of these signals that have been invalid for too long to ride out."""
        return [name for name in names if self.invalid.get(name, 0) > self.spec.ride_out]

    def usable(self, message: Message, time: float) -> dict[str, Value]:
        """The valid values of a reading that was taken between two ticks."""
        values, ages = table(message, "values"), table(message, "ages")
        found: dict[str, Value] = {}
        for name, output in self.spec.sensed.items():
            value = usable(values.get(name), output)
            if output.source == "hand":
                found |= {} if name in self.invalid else {name: self.values[name]}
            elif value is not None and not self._fault(name, value, ages.get(name, 0.0), time):
                found[name] = value
        return found

    def _fault(self, name: str, value: Value | None, age: object, time: float) -> str:
        output = self.spec.outputs[name]
        if value is None or not is_number(age):
            return UNREADABLE
        if output.ranged and not np.all((output.min <= value) & (value <= output.max)):
            return OUT_OF_RANGE
        if last := self._seen.get(name):
            # A slow sensor shows one reading for many ticks. On a device, its time wavers.
            same = time - age < last.taken + self.spec.period / 2 and np.all(value == last.value)
            far = np.max(np.abs(value - last.value)) > output.max_jump
            if same if last.jumped else far:
                return JUMPED
        return "is stale" if age > output.max_age * (1 + 1e-9) else ""

    def _not_due(self, name: str, time: float) -> bool:
        since = time - self.spec.time_of(self.spec.first_tick)
        never_valid = self._first or self.invalid.get(name) == 0
        return never_valid and since < self.spec.outputs[name].first_result * (1 - 1e-9)

    def _count(self, name: str, fault: str, quiet: bool = False) -> None:
        if not fault:
            again = " again" if self.invalid.pop(name) else ""
            if name not in self._untold:
                self.out.event("valid", f"{name} is valid{again}", signal=name)
            return
        if not self.invalid.get(name):
            self._untold.add(name)
        if name in self._untold and not quiet:
            self._untold.remove(name)
            self.out.event("invalid", f"{name} {fault}", "warning", signal=name)
        self.invalid[name] = self.invalid.get(name, 0) + 1
