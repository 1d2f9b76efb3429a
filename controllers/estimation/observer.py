"""Feeds samples to the Kalman filter, and tells what it has found."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from controllers.estimation.arrivals import Arrivals
from controllers.estimation.augmented import AugmentedModel
from controllers.estimation.belief import Belief
from controllers.estimation.contradiction import TOLERANCE
from controllers.estimation.history import History, Moment
from controllers.estimation.kalman import KalmanFilter
from controllers.estimation.prior import stated_prior
from controllers.estimation.sensors import history_for, is_slow, sensors_of
from controllers.settings import Context
from plant_sim.numerics.integration import IntegrationError
from plant_sim.numerics.prediction import Predictor, predictor_for
from plant_sim.numerics.probe import Probe
from runtime.contracts import Array, Assay, Findings, Sample

EXACT_WALK = 1e-3
"""With no noise to smooth and no parameter to learn, a controller had best follow its sensors."""

BLIND_AFTER = 10
"""Ticks without any reading, or a slow sensor's whole period, beyond its `max_age`."""

LONGEST_GAP = 100
"""After more steps than this with no sample, a controller's own filter starts afresh."""


def uncertain_parameters(context: Context) -> list[str]:
    return [name for name in context.uncertain if name in context.require_system().parameters]


def one_step_predictor(context: Context, traced: bool = True) -> tuple[Predictor, Probe]:
    system = context.require_system()
    x, u = system.states.pack(context.initial), system.inputs.pack(context.inputs)
    probe = Probe(system, x, u, context.limits)
    derivatives: Literal["auto", "numerical"] = "auto" if traced else "numerical"
    return predictor_for(probe, 1, uncertain_parameters(context), derivatives)[0], probe


class Observer:
    """The one filter, for the run's estimator and for a controller that keeps its own.

    Args:
        predictor: With the uncertain parameters for its θ.
        measured: The outputs to go by.
        noise: Standard deviations that win over the sensors' own.
        walk: The least change of the model's errors in a period, as a share of each signal.
            `EXACT_WALK` counts only where its reason holds.
    """

    def __init__(
        self,
        context: Context,
        predictor: Predictor,
        probe: Probe,
        measured: Iterable[str],
        noise: Mapping[str, float] | None = None,
        walk: float = 0.0,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.context, self.tick = context, context.period / context.every
        self.sensors = sensors_of(context, measured)
        self.model = model = AugmentedModel(predictor, probe, self.sensors, self.tick)
        try:
            x = context.first_state()
        except IntegrationError:  # a simulated plant says so itself, and a device needs none
            x = probe.x
        self.prior = stated_prior(model, x, context.uncertain)
        self.filter = KalmanFilter(model, self.prior, noise or {}, tolerance)
        for name, sensor in self.sensors.items():
            exact = not (self.filter.noise_is_stated(name) or is_slow(sensor, self.tick))
            counts = walk != EXACT_WALK or (exact and not uncertain_parameters(context))
            if walk and counts and sensor.source != "estimator":
                self.filter.adaptation.walks[name] = walk / context.every**1.5  # d is a tick's
        self.findings = Findings()
        self._patience = {
            name: s.max_age + max(s.period, BLIND_AFTER * self.tick)
            for name, s in self.sensors.items()
            if s.source != "estimator" and s.max_age < np.inf
        }
        self._warned: set[str] = set()
        self._has_parameters = bool(predictor.parameters.layout.size)
        self._arrivals = Arrivals(self.sensors, self.tick)
        self.history = History(self.filter.advance, self.tick, history_for(context, self.sensors))
        self.belief: Belief | None = None
        self._time = -np.inf

    @np.errstate(all="ignore")
    def update(self, sample: Sample) -> Belief | None:
        """None while a first reading that belies the scenario awaits its second.

        Raises IntegrationError if the model cannot be run from the last estimate.
        """
        too_old = []
        for each in (*sample.skipped, sample):
            too_old += self._take(each)
        self.filter.passed_over, self.filter.warnings = [], []
        self.findings = findings = Findings(
            self.filter.passed_over, too_old, "", self.filter.warnings
        )
        self.belief = belief = self.history.present()
        if belief.failure:
            raise IntegrationError(belief.failure)
        findings.contradiction = belief.contradiction.message
        if self._has_parameters:
            self.filter.warnings += self._out_of_range(belief)
        return None if belief.doubtful else belief

    def has_heard(self, names: Iterable[str]) -> bool:
        """Whether each of these sensors has given a reading, unless it is known to take time."""
        heard = self.belief.innovations if self.belief else {}
        sensors = self.sensors
        return all(
            (n in heard and heard[n].believed) or sensors[n].delay or sensors[n].source != "plant"
            for n in names
        )

    def is_blind(self, belief: Belief) -> bool:
        """Whether every sensor that should have reported by now has long been silent."""
        silent = False
        for name, patience in self._patience.items():
            seen = belief.innovations.get(name)
            if belief.time - (seen.tick * self.tick if seen else 0.0) <= patience:
                return False
            silent = True
        return silent

    def trusts(self, name: str) -> bool:
        """Whether a sensor has no known noise, delay or lag, and its last reading was believed."""
        sensor, seen = self.sensors[name], self.belief and self.belief.innovations.get(name)
        flawed = sensor.delay or sensor.lag or self.filter.noise_is_stated(name)
        return bool(seen and not (flawed or seen.passed or seen.noise_factor > 1))

    def state(self, belief: Belief) -> dict[str, Array]:
        """For `Sample.state`: the states, their disturbances a tick, the outputs' biases, and θ."""
        model, z = self.model, belief.z
        return {"x": z[: model.n], "d": model.disturbance(z), "b": model.bias(z), "θ": z[model.θ]}

    def _take(self, sample: Sample) -> list[Assay]:
        """Returns the results that are too old."""
        inputs, gap = self.model.system.inputs, sample.time - self._time
        arrivals = self._arrivals.take(sample)
        if gap > 0:
            moment: Moment[Belief] = Moment(sample.time, inputs.pack(sample.in_force), sample.tick)
            moment.afresh = gap > LONGEST_GAP * self.context.period and not self.context.estimator
            if sample.resuming and gap > 1.5 * self.tick:
                # Nobody knows when in the gap these inputs fell from what they were.
                before = {name: sample.applied[name] for name in sample.resuming}
                moment.u_error = (inputs.pack({**sample.in_force, **before}) - moment.u) / 2
            self.history.add(moment)
            self._time = sample.time
        # A recovery starts with the tick of its memory, whose results are in that already.
        return self.history.take(arrivals, {}) if self.history.moments else []

    def _out_of_range(self, belief: Belief) -> list[str]:
        θ, (middle, sd), news = self.model.θ, self.prior, []
        margin = 2 * np.sqrt(belief.P.diagonal()[θ])
        outside = np.abs(belief.z[θ] - middle[θ]) > 2 * sd[θ] + margin
        for name, index in (
            self.model.predictor.parameters.layout.index.items() if outside.any() else ()
        ):
            if name not in self._warned and np.any(outside[index]):
                self._warned.add(name)
                value = np.array2string(belief.z[θ][index], precision=4)
                news.append(
                    f"{name} is estimated at {value}, outside its range in plant.uncertain: "
                    "the range is too narrow, or it stands in for another fault"
                )
        return news

    def memory(self) -> dict[str, Any] | None:
        """The belief that no late result can change any more, as plain data."""
        if (base := self.history.base) is None or (belief := base.belief) is None:
            return None
        return {"tick": base.tick, **belief.to_plain()}

    def recover(self, memory: Mapping[str, Any]) -> None:
        """Every sample from the memory's tick on must follow."""
        self.belief = belief = Belief.from_plain(memory)
        self.history.base = Moment(belief.time, np.empty(0), memory["tick"], belief=belief)
        self._time = belief.time
