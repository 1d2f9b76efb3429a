"""A checked scenario: all that each process needs to build its part, and all that is recorded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from controllers.settings import HISTORY, Context, Scheduled, Sensor, SetpointProfile
from fermloop.files.units import SECONDS
from fermloop.scenario.model import build_model
from fermloop.scenario.problems import under
from fermloop.scenario.schema.keys import Scenario, share_of
from plant_sim.system import System
from runtime.contracts import SETPOINT, Variable
from runtime.spec import RunSpec, from_plain

if TYPE_CHECKING:
    from runtime.recording.reader import Recording


def _likely(given: list[float] | str) -> tuple[float, float] | float:
    return share_of(given) if isinstance(given, str) else (given[0], given[1])


@dataclass
class Blueprint:
    name: str
    scenario: Scenario
    """With every default filled in, times in the model's unit and paths absolute."""
    spec: RunSpec
    files: dict[str, str] = field(default_factory=dict)
    """The scenario's text and the model's code. Each controller's spec has its own."""

    @cached_property
    def system(self) -> System | None:
        """The model at its nominal parameters."""
        plant = self.scenario.plant
        if plant.model is None:
            return None
        model = build_model(plant.model, plant.options, self.files)
        with under("parameters"):
            return System(model, plant.parameters)

    def context(self, every: int = 1) -> Context:
        spec, system = self.spec, self.system
        plant, estimator = self.scenario.plant, self.scenario.estimator
        modelled = {} if system is None else system.states.variables | system.outputs.variables
        # A device may measure less than its model gives, and more.
        outputs = {
            name: modelled.get(name)
            or Variable(0.0 if o.size is None else np.zeros(o.size), o.unit, o.description)
            for name, o in spec.signals.items()
        }
        return Context(
            period=spec.period * every,
            outputs=outputs,
            limits={name: channel.limits for name, channel in spec.channels.items()},
            inputs={name: channel.initial for name, channel in spec.inputs.items()},
            setpoints={n.removesuffix(SETPOINT): c.initial for n, c in spec.setpoints.items()},
            system=system,
            initial={} if system is None else system.states.defaults(plant.initial),
            seed=spec.seed,
            every=every,
            sensors={
                name: Sensor(
                    s.noise,
                    s.relative_noise,
                    s.period,
                    s.delay,
                    s.lag,
                    s.source,
                    spec.outputs[name].max_age,
                )
                for name, s in self.scenario.sensors.items()
                if name in spec.outputs
            },
            uncertain={name: _likely(given) for name, given in plant.uncertain.items()},
            steady=plant.steady,
            warmup=plant.warmup or 0.0,
            history=(estimator and estimator.history) or HISTORY / SECONDS[spec.time_unit],
            estimator=estimator is not None,
            setpoint_changes=self._scheduled("set"),
            setpoint_profiles=[
                SetpointProfile(p.name.removesuffix(SETPOINT), p.times, p.values, p.interpolate)
                for p in spec.profiles
                if p.name in spec.setpoints
            ],
            doses=self._scheduled("dose"),
        )

    def _scheduled(self, kind: str) -> list[Scheduled]:
        return [
            Scheduled(name, value, event.at, event.every)
            for event in self.spec.events
            if event.at is not None
            for action in event.actions
            if action["type"] == kind
            for name, value in action["values"].items()
        ]

    def to_plain(self, *, defaults: bool = True) -> dict[str, Any]:
        """An earlier release refuses keys that it does not know, so peers get no `defaults`.

        Nor do they get `[notify]`, which is the launcher's alone, or `[fit]`, which no run uses.
        """
        scenario = self.scenario.model_dump(
            mode="json",
            exclude_defaults=not defaults,
            exclude=None if defaults else {"notify", "fit"},
        )
        return {
            "name": self.name,
            "scenario": scenario,
            "spec": asdict(self.spec),
            "files": self.files,
        }

    @classmethod
    def from_plain(cls, data: Mapping[str, Any]) -> Blueprint:
        scenario = Scenario.model_validate(data["scenario"])
        return cls(data["name"], scenario, from_plain(RunSpec, data["spec"]), data["files"])

    @classmethod
    def from_recording(cls, recording: Recording) -> Blueprint:
        scenario = Scenario.model_validate(recording.meta("scenario"))
        return cls(recording.meta("name"), scenario, recording.spec, recording.files())
