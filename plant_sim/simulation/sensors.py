"""A simulated sensor: noise, a period and a delay of its own, and faults."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from plant_sim.numerics.lag import lag_weights
from runtime.contracts import Value


def stream(seed: int, label: str) -> np.random.Generator:
    """Random numbers that depend on the seed and the label alone."""
    return np.random.default_rng([seed, *label.encode()])


class SimulatedSensor:
    def __init__(
        self,
        name: str,
        seed: int,
        tick: float,
        noise: float = 0.0,
        relative_noise: float = 0.0,
        period: float = 0.0,
        delay: float = 0.0,
        lag: float = 0.0,
    ) -> None:
        self.name, self.seed = name, seed
        self.noise, self.relative_noise = noise, relative_noise
        self.period, self.delay, self.lag = period, delay, lag
        self._lagging: tuple[float, Value, Value] | None = None
        """At the last reading: the time, the signal, and what the probe felt."""
        self._slack = 1e-6 * tick
        self._random = stream(seed, name)
        self._faults: list[tuple[float, Mapping[str, Any], np.random.Generator]] = []
        self._sampled = -math.inf
        self._under_way: deque[tuple[float, Value]] = deque()
        self._shown: tuple[float, Value] = (0.0, math.nan)

    def inject(self, time: float, fault: Mapping[str, Any]) -> None:
        self._faults.append((time, fault, stream(self.seed, f"{self.name} {len(self._faults)}")))

    def go_on(self, time: float, shown: Value, age: float, past: Mapping[float, Value]) -> None:
        """From what a real sensor shows. `past` has the signal by time, for results under way."""
        if not math.isfinite(age):
            return
        self._shown, self._sampled = (time - age, shown), time - age
        for then, value in past.items():
            if then - self._sampled >= max(self.period - self._slack, self._slack):
                self._sampled = then
                self._under_way.append((then, _frozen(value)))
        if self.lag and not (self.period or self.delay) and time in past:
            self._lagging = time, past[time], shown

    def read(self, time: float, truth: Value) -> tuple[Value, float]:
        """What the sensor shows, and its age."""
        value = truth = self._felt(time, truth) if self.lag else truth
        if self.noise or self.relative_noise:
            spread = (self.noise**2 + (self.relative_noise * truth) ** 2) ** 0.5
            size = truth.size if isinstance(truth, np.ndarray) else None
            value = truth + spread * self._random.standard_normal(size)
        if not (self.period or self.delay or self._faults or self._under_way):
            self._sampled, self._shown = time, (time, _frozen(value))
            return self._shown[1], 0.0
        period, delay, kinds = self.period, self.delay, set()
        for start, fault, random in self._faults:
            if time >= fault["until"]:
                continue
            kinds.add(fault["kind"])
            match fault["kind"]:
                case "bias":
                    value = value + fault["size"]
                case "drift":
                    value = value + fault["rate"] * (time - start)
                case "spikes" if random.random() < fault["probability"]:
                    value = value + fault["size"] * random.choice((-1, 1))
                case "delay":
                    delay += fault["delay"]
                case "period":
                    period = max(period, fault["period"])

        if "stuck" in kinds and self._sampled > -math.inf:
            # It looks fresh, which is what makes it dangerous.
            self._shown = (time - delay, self._shown[1])
            self._under_way.clear()
        elif "off" not in kinds:
            if time - self._sampled >= period - self._slack:
                self._sampled = time
                self._under_way.append((time, _frozen(value)))
            while self._under_way and self._under_way[0][0] + delay <= time + self._slack:
                self._shown = self._under_way.popleft()
        taken, shown = self._shown
        return math.nan if "nan" in kinds else shown, time - taken

    def _felt(self, time: float, signal: Value) -> Value:
        """The probe starts settled."""
        then, before, felt = self._lagging or (time, signal, signal)
        if time > then:
            kept, of_start, of_end = lag_weights(time - then, self.lag)
            felt = kept * felt + of_start * before + of_end * signal
        self._lagging = time, signal, felt
        return felt


def _frozen(value: Value) -> Value:
    if not isinstance(value, np.ndarray):
        return float(value)
    return np.broadcast_to(value, np.shape(value))  # a read-only view
