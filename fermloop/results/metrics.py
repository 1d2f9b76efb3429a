"""How well a run went, in numbers. docs/recording.md defines each."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cache
from typing import Any

from runtime.contracts import ESTIMATE, SETPOINT
from runtime.recording.reader import Recording
from runtime.spec import name_of
from runtime.transport.wire import Message

PERCENTILES = {"p50": 0.5, "p99": 0.99, "max": 1.0}
_BINS_PER_E = 200  # percentiles come from bins half a percent wide, so that memory stays flat
_last_ended: dict[object, dict[str, float]] = {}
"""As a run ends, its report and its summary both ask, and each would read every tick."""


class _Durations:
    def __init__(self) -> None:
        self.bins: defaultdict[int, int] = defaultdict(int)

    def add(self, seconds: float | None) -> None:
        if seconds is not None:
            self.bins[round(math.log(max(seconds, 1e-9)) * _BINS_PER_E)] += 1

    def percentiles(self, name: str) -> dict[str, float]:
        found: dict[str, float] = {}
        seen, total = 0, sum(self.bins.values())
        for index, count in sorted(self.bins.items()):
            seen += count
            for label, share in PERCENTILES.items():
                if seen >= share * total:
                    found.setdefault(f"{name}.{label}", math.exp(index / _BINS_PER_E))
        return found


def metrics(recording: Recording) -> dict[str, float]:
    """By dotted name, such as "iae.S". Times are in seconds."""
    with recording.snapshot():
        status = recording.meta("status")
        if status["state"] not in ("finished", "stopped", "failed") or not recording.folder:
            return _metrics(recording, status)
        key = (recording.file, recording.tick_by(math.inf), status["state"])
        if (found := _last_ended.get(key)) is None:
            _last_ended.clear()
            found = _last_ended[key] = _metrics(recording, status)
        return dict(found)


def _metrics(recording: Recording, status: Message) -> dict[str, float]:
    found = _control(recording)
    steps: defaultdict[str, _Durations] = defaultdict(_Durations)
    steps_of = cache(lambda peer: steps[name_of(peer)])
    for peer, elapsed in recording.select("proposals", "peer", "elapsed"):
        steps_of(peer).add(elapsed)
    found |= {name: status[name] for name in ("missed", "overruns", "interventions")}
    if amendments := recording.amendments():
        found["amendments"] = len(amendments)
    for name, durations in steps.items():
        found |= durations.percentiles(f"step.{name}")
    return found


def interventions_by_cause(recording: Recording) -> defaultdict[str, dict[str, int]]:
    """For each channel, how often each cause changed what was asked."""
    found: defaultdict[str, dict[str, int]] = defaultdict(dict)
    for (channel, cause), count in recording.count("interventions", "channel", "cause").items():
        found[channel][cause] = count
    return found


def _control(recording: Recording) -> dict[str, float]:
    spec = recording.spec
    scalars = [name for name, output in spec.outputs.items() if output.size is None]
    held = [name.removesuffix(SETPOINT) for name in spec.setpoints]
    unsensed = [name for name in held if name not in spec.outputs]
    tracked = [name for name in scalars if name in held] + unsensed
    absolute, square, worst = (dict.fromkeys(tracked, 0.0) for _ in range(3))
    counts: defaultdict[str, int] = defaultdict(int)
    errors: dict[str, float] = {}
    final: dict[str, Any] = {}
    movement = dict.fromkeys(spec.inputs, 0.0)
    last = {name: channel.initial for name, channel in spec.inputs.items() if spec.simulator}
    lateness, latency = _Durations(), _Durations()
    for row in recording.ticks(truth_will_do=not unsensed):
        # Each error stands until the next tick, so the last one adds nothing.
        for name, error in errors.items():
            absolute[name] += error * spec.period
            square[name] += error * error
            counts[name] += 1
        seen = row.truth
        if not seen and row.sample:
            seen = {n: v for n, v in row.sample["measurements"].items() if row.sample["valid"][n]}
        if unsensed and row.sample:  # where the truth is not known, the estimate stands in
            values, valid = row.sample["measurements"], row.sample["valid"]
            seen = {**{n: values[n + ESTIMATE] for n in unsensed if valid[n + ESTIMATE]}, **seen}
        final.update(seen)
        for name in tracked:
            if name in seen:
                errors[name] = abs(final[name] - row.applied[name + SETPOINT])
                worst[name] = max(worst[name], errors[name])
        for name in movement:
            if (value := row.applied[name]) is not None:
                movement[name] += abs(value - last.get(name, value))
                last[name] = value
        lateness.add(row.lateness)
        latency.add(row.latency)
    found = {}
    for name in counts:
        found[f"iae.{name}"] = absolute[name]
        found[f"rms.{name}"] = math.sqrt(square[name] / counts[name])
        found[f"max_error.{name}"] = worst[name]
    found |= {f"final.{name}": final[name] for name in scalars + unsensed if name in final}
    found |= {f"final.{name}": value for name, value in last.items()}
    found |= {f"movement.{name}": value for name, value in movement.items()}
    return found | lateness.percentiles("lateness") | latency.percentiles("latency")
