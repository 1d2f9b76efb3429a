"""A model as a plant: actuators, then the equations, then sensors."""

from __future__ import annotations

import warnings
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from plant_sim.numerics.integration import IntegrationError, advance, pushed_out
from plant_sim.simulation.actuators import Actuator
from plant_sim.simulation.sensors import SimulatedSensor
from plant_sim.system import System
from runtime.contracts import Array, PlantError, Reading, Value

DELIVERED = ".delivered"


class Simulator:
    """It steps a period at a time, however it is read, so that every mode gets the same digits."""

    def __init__(
        self,
        system: System,
        x: Array,
        inputs: Mapping[str, float],
        period: float,
        sensors: Mapping[str, SimulatedSensor],
        states: Sequence[str] = (),
        unread: Container[str] = (),
    ) -> None:
        """It shows `states` beside the model's outputs. Of `unread` it tells only the truth."""
        self._states, self._unread = states, unread
        self.system, self.x, self.period, self.sensors = system, x, period, dict(sensors)
        self.inputs = dict(inputs)
        self.tick = 0
        self._u = system.inputs.pack(inputs)
        self._actuators: dict[str, Actuator] = {}
        self._coming: dict[int, dict[str, float]] = {}
        self._ahead: tuple[bytes, Array] | None = None
        self._commanded = True
        self.pushed: dict[str, str] = {}
        """A warning for each state that the equations have pushed out through a bound."""
        self.idle(supervised=False)  # whatever a model compiles, it does before the clock starts

    def read(self, time: float) -> Reading:
        self._run_until(time)
        truth = self._truth()
        if self._states:
            states = self.system.states.unpack(self.system.states.clip(self.x).copy())
            truth |= {name: states[name] for name in self._states}
        reading = Reading({}, dict(self.inputs), {}, truth, "; ".join(self.pushed.values()))
        for name, value in truth.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            if name in self._unread:
                continue
            if (sensor := self.sensors.get(name)) is None:
                reading.values[name] = value
            else:
                reading.values[name], reading.ages[name] = sensor.read(time, value)
        for name, actuator in self._actuators.items():
            truth[name + DELIVERED] = actuator.delivered
        return reading

    def write(self, time: float, inputs: Mapping[str, float]) -> dict[str, float]:
        tick = round(time / self.period)
        if tick > self.tick:
            self._coming[tick] = self._coming.get(tick, {}) | dict(inputs)
        else:
            self._coming = {}
            self.inputs.update(inputs)
            self._commanded = True
        return dict(inputs)

    def make_safe(
        self, time: float, inputs: Mapping[str, float], seconds: float
    ) -> dict[str, float]:
        return self.write(time, inputs)

    def change(self, time: float, change: Mapping[str, Any]) -> None:
        self._run_until(time)
        if change["type"] == "parameters":
            self.system, self._ahead = self.system.with_parameters(change["values"]), None
        elif "sensor" in change:
            self.sensors[change["sensor"]].inject(time, change)
        else:
            name = change["actuator"]
            self._actuators.setdefault(name, Actuator(self.inputs[name])).inject(change)

    def idle(self, supervised: bool) -> None:
        """Work out the next state while there is time, so that reading it is quick."""
        if self._commanded and not self._actuators:
            self._commanded = False
            u = self.system.inputs.pack(self.inputs)
            with suppress(Exception):  # the read that needs this state will report it
                self._ahead = u.tobytes(), advance(self.system, self.x, u, self.period)

    def close(self) -> None:
        pass

    def _truth(self) -> dict[str, Value]:
        return self.system.measure(self.x, self._u)

    def _run_until(self, time: float) -> None:
        target = round(time / self.period)
        while self.tick < target:
            self._step()
            # A pause stops plant time, so the watchdog's write may be dated after this reading.
            for tick in sorted(self._coming) if self._coming else ():
                if min(tick, target) <= self.tick:
                    self.inputs.update(self._coming.pop(tick))

    def _step(self) -> None:
        time, inputs = self.tick * self.period, self.inputs
        if self._actuators:
            faulty = {
                n: a.deliver(time, inputs[n], self.period) for n, a in self._actuators.items()
            }
            inputs = {**inputs, **faulty}
        self._u = u = self.system.inputs.pack(inputs)
        if self._ahead is not None and self._ahead[0] == u.tobytes():
            self.x = self._ahead[1]
        else:
            try:
                self.x = advance(self.system, self.x, u, self.period)
            except IntegrationError as error:
                state = _listed({**self.system.states.unpack(self.x), **inputs})
                when = f"{time:.6g} {self.system.model.time_unit}"
                raise PlantError(f"cannot integrate from {when}, at {state}: {error}") from error
        self.tick, self._ahead, self._commanded = self.tick + 1, None, False
        values = self.x.tolist()
        for i, low, high in self.system.states.limited:
            if not low < values[i] < high:
                return self._check_bounds()

    def _check_bounds(self) -> None:
        """Warn, once for each state, of equations that push it out through a bound."""
        system = self.system
        for name, (side, bound) in pushed_out(system, self.x, self._u, self.pushed).items():
            self.pushed[name] = warning = (
                f"the model's equations push {name} beyond its {side} of {bound:g} by "
                f"{self.tick * self.period:.6g} {system.model.time_unit}; it is held there, so the "
                "balances no longer add up"
            )
            warnings.warn(warning, RuntimeWarning, stacklevel=1)


def _listed(values: Mapping[str, Value]) -> str:
    return ", ".join(
        f"{name} from {np.min(v):.6g} to {np.max(v):.6g}" if np.ndim(v) else f"{name} = {v:.6g}"
        for name, v in values.items()
    )
