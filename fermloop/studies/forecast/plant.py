"""Plants that the run's estimate allows, each going on from the present."""

from __future__ import annotations

from collections.abc import Collection
from statistics import NormalDist

import numpy as np

from controllers.estimation.belief import Belief
from controllers.settings import Sensor
from fermloop.launch.build import simulated_sensors, states_and_unread
from fermloop.scenario import Blueprint
from fermloop.studies.forecast.peers import Estimate
from fermloop.studies.forecast.present import Present
from plant_sim.numerics.integration import advance
from plant_sim.simulation.simulator import Simulator
from runtime.contracts import Array, Reading, Value


def changes_drawn(belief: Belief, count: int, seed: int) -> Array:
    """Rows to add to the estimate, with its covariance.

    A Latin hypercube, so that even a few reach both ends of every range.
    """
    sd = np.sqrt(np.maximum(belief.P.diagonal(), 0.0))
    scale = np.where(sd > 0, sd, 1.0)
    # By the correlations, as the axes of the covariance would depend on units.
    variances, axes = np.linalg.eigh(belief.P / np.outer(scale, scale))
    root = axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T
    levels = [NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)]
    normal = np.random.default_rng(seed).permuted(np.tile(levels, (sd.size, 1)), axis=1)
    changes: Array = (root @ normal).T * sd
    return changes


def _off_by(present: Present, estimate: Estimate) -> Array:
    """A simulated sensor with no flaw shows its state, even where the filter is in doubt."""
    context, sample = present.blueprint.context(), present.sample
    states, spec = context.require_system().states, present.blueprint.spec
    error = np.zeros(states.size)
    if spec.simulator and not any(action["type"] == "fault" for action in spec.actions):
        for name in spec.sensed.keys() & states.index.keys():
            sensor, index = context.sensors.get(name, Sensor()), states.index[name]
            flawed = sensor.noise or sensor.relative_noise or sensor.lag or sensor.source == "hand"
            if sample["valid"][name] and not (flawed or sample["age"][name]):
                error[index] = sample["measurements"][name] - estimate.belief.z[index]
    return error


def steps_explain_all(blueprint: Blueprint, estimate: Estimate, stepped: Collection[str]) -> bool:
    """Whether the errors that the filter has found are all from steps that the scenario took."""
    learnt = estimate.estimator.observer.model.predictor.parameters.layout.names
    fixed = blueprint.context().require_system().parameters.keys() - set(learnt)
    faults = any("actuator" in action or "sensor" in action for action in blueprint.spec.actions)
    wrong = faults or fixed.intersection(blueprint.scenario.plant.mismatch)
    return bool(fixed.intersection(stepped) and not wrong)


class DrawnPlant(Simulator):
    """The model, with the errors that the filter has found in it.

    Draw 0 is the estimate itself, and its sensors have no noise.
    """

    def __init__(
        self,
        present: Present,
        estimate: Estimate,
        stepped: dict[str, float],
        z: Array,
        draw: int,
    ) -> None:
        """`stepped` has the parameters that the scenario has changed so far."""
        blueprint, sample, model = (
            present.blueprint,
            present.sample,
            estimate.estimator.observer.model,
        )
        spec, system = blueprint.spec, blueprint.context().require_system()
        learnt = model.predictor.parameters.layout.unpack(z[model.θ])
        unstepped, system = (system.with_parameters(p | learnt) for p in ({}, stepped))
        sensors = simulated_sensors(blueprint, spec.seed + draw)
        for name, sensor in sensors.items():
            if not draw:
                sensor.noise = sensor.relative_noise = 0.0
            past = {
                spec.time_of(k): then[name] for k, then in estimate.past.items() if name in then
            }
            sensor.go_on(sample["time"], sample["measurements"][name], sample["age"][name], past)
        inputs = {name: sample["applied"][name] for name in spec.inputs}
        x = z[: model.n] + _off_by(present, estimate)
        super().__init__(
            system,
            system.states.clip(x),
            inputs,
            spec.period,
            sensors,
            *states_and_unread(blueprint),
        )
        self.tick = present.tick
        self.drift, bias = model.disturbance(z), model.bias(z)
        # The filter has taken such a step for an error of the model. It must not count twice.
        if stepped.keys() - learnt.keys():
            if steps_explain_all(blueprint, estimate, stepped):
                self.drift = self.drift - model.disturbance(estimate.belief.z)
                bias -= model.bias(estimate.belief.z)
            else:
                at = self.x, self._u
                step = advance(system, *at, spec.period) - advance(unstepped, *at, spec.period)
                self.drift = self.drift - step
                bias -= system.h(*at) - unstepped.h(*at)
        self.bias = system.outputs.unpack(bias)
        modelled = system.outputs.variables | system.states.variables
        self._held = {n: sample["measurements"][n] for n in spec.sensed if n not in modelled}

    def _truth(self) -> dict[str, Value]:
        return {name: value + self.bias[name] for name, value in super()._truth().items()}

    def _step(self) -> None:
        super()._step()
        self.x = self.system.states.clip(self.x + self.drift)

    def read(self, time: float) -> Reading:
        reading = super().read(time)
        reading.values |= self._held
        return reading
