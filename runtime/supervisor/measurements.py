"""Which measurements can be trusted, and the last good value of each."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from runtime.contracts import Value
from runtime.spec import OutputSpec, RunSpec
from runtime.supervisor.outbox import Outbox
from runtime.wire import Message, is_number, table


def _usable(value: object, output: OutputSpec) -> Value | None:
    if output.size is None:
        return float(value) if is_number(value) else None
    if isinstance(value, np.ndarray) and value.shape == (output.size,) and np.isfinite(value).all():
        return value
    return None


class Measurements:
    def __init__(self, spec: RunSpec, out: Outbox) -> None:
        self.spec, self.out = spec, out
        self.values: dict[str, Value] = {
            name: math.nan if output.size is None else np.broadcast_to(math.nan, output.size)
            for name, output in spec.outputs.items()
        }
        self.taken = dict.fromkeys(spec.outputs, -math.inf)
        self.invalid: dict[str, int] = {}
        """For each output that is invalid now, the number of ticks for which it has been."""

    def update(self, message: Message, time: float) -> Message:
        """Take the plant's message, and give the measurement part of the sample."""
        values, ages = table(message, "values"), table(message, "ages")
        self.values = dict(self.values)
        valid, age = {}, {}
        for name, output in self.spec.outputs.items():
            value, reported = _usable(values.get(name), output), ages.get(name, 0.0)
            fault = "cannot be read"
            if value is not None and is_number(reported):
                self.values[name], self.taken[name] = value, time - max(reported, 0.0)
                fault = "is stale" if reported > output.max_age * (1 + 1e-9) else ""
            valid[name], age[name] = not fault, time - self.taken[name]
            if fault or name in self.invalid:
                self._count(name, fault)
        return {"measurements": self.values, "valid": valid, "age": age}

    def lost(self, names: Iterable[str]) -> list[str]:
        """Those of these outputs that have been invalid for too long to ride out."""
        return [name for name in names if self.invalid.get(name, 0) > self.spec.ride_out]

    def _count(self, name: str, fault: str) -> None:
        if not fault:
            del self.invalid[name]
            self.out.event("valid", f"{name} is valid again", signal=name)
            return
        if name not in self.invalid:
            self.out.event("invalid", f"{name} {fault}", "warning", signal=name)
        self.invalid[name] = self.invalid.get(name, 0) + 1
