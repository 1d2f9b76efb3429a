"""Offset-free nonlinear model predictive control, for any model."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from operator import le, sub

import numpy as np

from controllers.estimation.observer import uncertain_parameters
from controllers.estimation.state_source import State, StateSource
from controllers.nonlinear_mpc.forecast import Forecast, Forecaster, Situation
from controllers.nonlinear_mpc.objective import local_model, objective_for, position
from controllers.nonlinear_mpc.optimizer import Optimizer, Solution
from controllers.nonlinear_mpc.robust import Uncertainty
from controllers.nonlinear_mpc.settings import NonlinearMpcSettings
from controllers.nonlinear_mpc.stabilizer import feedback_gain, stabilized
from controllers.optimization.constraints import InputConstraints
from controllers.optimization.preview import Preview
from controllers.optimization.qp import SolveError
from controllers.optimization.sizes import usable_ranges
from controllers.optimization.soft_limits import Breaches, with_breach
from controllers.settings import Context
from plant_sim.numerics.integration import IntegrationError
from plant_sim.numerics.prediction import predictor_for
from plant_sim.numerics.probe import Probe
from plant_sim.numerics.scaling import input_sizes
from plant_sim.numerics.tracing import Untraceable
from runtime.contracts import ESTIMATE, Array, Findings, Sample, SettingError, StepFailed

FOLLOWED = 0.01
"""A plan was followed if each input was applied to within this share of its range."""


@lru_cache(maxsize=16)
def _later(count: int, elapsed: int) -> np.ndarray:
    """The rows of a plan, so many periods on. Its last holds."""
    return np.minimum(np.arange(count) + elapsed, count - 1)


class NonlinearMpc:
    """Each period, plans the inputs over a horizon on the model itself, and proposes the first."""

    Settings = NonlinearMpcSettings

    def __init__(self, settings: NonlinearMpcSettings, context: Context) -> None:
        self.settings = s = settings
        self.driven, self.tracked = s.wiring(context).drives, s.tracked(context)
        self.needed = s.needed(context)
        self.system = system = context.require_system()
        x, u = system.states.pack(context.initial), system.inputs.pack(context.inputs)
        probe = Probe(system, x, u, context.limits)
        # Held at zero, such a state would never be seen to break its limit.
        signed = [
            position(system, name)
            for name, limit in s.soft_limits.items()
            if limit.min is not None and limit.min <= 0
        ]
        try:
            self.predictor, self.derivatives = predictor_for(
                probe, s.horizon, uncertain_parameters(context), s.derivatives, signed
            )
        except Untraceable as error:
            raise SettingError("derivatives", f"the model cannot be traced: {error}") from None
        self.source = StateSource(
            context,
            self.predictor,
            probe,
            s.measured(context),
            s.sensor_noise,
            s.disturbance_gain,
        )
        self.unmeasured = {
            name: index
            for name, index in system.states.index.items()
            if isinstance(index, int) and name not in s.measured(context)
        }
        count = s.control_horizon or s.horizon
        self.period, self.count = context.period, count
        self.constraints = InputConstraints(self.driven, context.limits, context.period, count)
        columns = [system.inputs.names.index(name) for name in self.driven]
        ranges = usable_ranges(probe.low, probe.high, input_sizes(probe.system, u))[columns]
        model = local_model(s, context, probe, self.predictor, ranges)
        objective = objective_for(s, context, probe, self.predictor, model, ranges)
        self.gain = None if model is None else feedback_gain(model, objective, ranges, s.horizon)
        self.forecaster = Forecaster(
            self.predictor, objective, columns, s.horizon, count, context.period
        )
        self.optimizer = Optimizer(self.forecaster, ranges)
        self.preview = Preview(context, s.horizon) if s.look_ahead else None
        self.uncertainty = None
        if s.robust:
            self.uncertainty = Uncertainty(context, self.forecaster, self.source.observer)
        self.breaches = Breaches(s.soft_limits, objective.sizes, context, s.sensor_noise)
        self._limited, self._breach = [position(system, name) for name in s.soft_limits], ""
        self._near = (FOLLOWED * ranges).tolist()
        self.plan: Array | None = None
        self._setpoints: list[float] | None = None
        self._first_row: list[float] = []
        self._last: Forecast | None = None
        self.diagnostics: dict[str, float | str] = {}

    @property
    def findings(self) -> Findings | None:
        return with_breach(self.source.findings, self._breach)

    def step(self, sample: Sample) -> dict[str, float]:
        applied = sample.applied
        if sample.limits != self.constraints.limits:
            self.constraints = InputConstraints(self.driven, sample.limits, self.period, self.count)
        held, within = [applied[name] for name in self.driven], self.constraints.may_stay(applied)
        if not within:  # then as near to them as may be
            held = list(self.constraints.proposal(held, applied).values())
        first = not self.diagnostics
        solution = self._attempt(sample, held, within)
        if first:
            self.diagnostics["derivatives"] = self.derivatives
        return self.constraints.proposal(held if solution is None else self._first_row, applied)

    @np.errstate(all="ignore")
    def _attempt(self, sample: Sample, held: list[float], within: bool) -> Solution | None:
        self.predictor.relax()
        try:
            if (state := self.source.update(sample, self.needed)) is None:
                self.diagnostics = {"status": "no measurement"}
                return None
            if self._limited:
                self._breach = self.breaches.review(self._limited_now(sample, state))
            solution = self._solve(sample, state, held, within)
        except (IntegrationError, SolveError) as error:
            self.plan = self._last = self.optimizer.learnt = None
            self.diagnostics = {"status": f"failed: {error}"}
            raise StepFailed(f"no plan was found: {error}") from error
        self.plan, self._last = solution.plan, solution.last
        self._first_row = solution.plan[0].tolist()
        self.diagnostics = {
            "status": solution.status,
            "iterations": solution.iterations,
            "cost": solution.last.cost,
            "integrator": self.predictor.method,
        }
        if self.settings.soft_limits:
            self.diagnostics["excess"] = float(np.abs(solution.last.excess).max())
        if self.uncertainty:
            self.diagnostics["uncertainty"] = self.uncertainty.share
        for name, index in self.unmeasured.items():
            self.diagnostics[name + ESTIMATE] = float(state.x[index])
        return solution

    def _limited_now(self, sample: Sample, state: State) -> list[float]:
        signals = state.x
        if max(self._limited) >= signals.size:
            y = self.predictor.outputs(
                signals[None], self.system.inputs.pack(sample.applied)[None], state.θ
            )
            signals = np.append(signals, y.value[0] + state.bias)
        return [float(signals[index]) for index in self._limited]

    def _solve(self, sample: Sample, state: State, held: list[float], within: bool) -> Solution:
        optimizer, constraints = self.optimizer, self.constraints
        u = self.system.inputs.pack(sample.applied)
        if (setpoints := [sample.setpoints[name] for name in self.tracked]) != self._setpoints:
            self._setpoints, self._r = setpoints, np.tile(setpoints, (self.settings.horizon, 1))
        sides = constraints.at(sample.applied)[1]
        low, high = sides[0], sides[1]
        if not within:  # there must be a solution, even from a safe value beyond the limits
            values = constraints.constrained(self._holding(held))
            low, high = np.minimum(low, values), np.maximum(high, values)
        at = Situation(*state, u, self._r, constraints, low, high)
        if self.preview:
            dosed = self.preview.doses(sample, self.system.inputs.names)
            at = replace(at, r=self.preview.setpoints(sample, self.tracked), dosed=dosed)
        if self.uncertainty:
            about = self._holding(held) if self.plan is None else self.plan
            at = self.uncertainty.allowed_for(at, sample, about)
        forecast = self._first_guess(at, held, round(sample.dt / self.period))
        if self.settings.mode == "real_time":
            return optimizer.real_time(at, forecast)
        return optimizer.converge(at, forecast, self.settings.max_iterations)

    def _holding(self, row: list[float]) -> Array:
        return np.tile(row, (self.count, 1))

    def _shifted(self, at: Situation, held: list[float], elapsed: int) -> Forecast | None:
        """The rest of the last plan. One that was not followed is no guide."""
        misses = map(abs, map(sub, self._first_row, held))
        if self.plan is None or not all(map(le, misses, self._near)):
            return None
        try:
            return self.optimizer.forecast(at, self.plan.take(_later(self.count, elapsed), 0))
        except IntegrationError:
            return None

    def _first_guess(self, at: Situation, held: list[float], elapsed: int) -> Forecast:
        optimizer, last, shifted = self.optimizer, self._last, self._shifted(at, held, elapsed)
        forecast = shifted or optimizer.forecast(at, self._holding(held))
        start = forecast.plan
        if forecast.economic_slopes is not None and not forecast.economic_slopes.any():
            # With no slope to follow, as for a product of two zeros, the search would never leave.
            half = optimizer.ranges[: len(held)] / 2
            middle = at.constraints.box.clip(self._holding(held) + half)
            with suppress(IntegrationError):
                forecast = min(forecast, optimizer.forecast(at, middle), key=lambda each: each.cost)
        if self.gain is None or (last and forecast.cost - last.cost <= abs(last.cost)):
            return forecast
        states = at.x[None].repeat(self.count, axis=0)
        if last and shifted:
            states = last.states.take(np.arange(self.count) + elapsed - 1, axis=0, mode="clip")
        with suppress(IntegrationError):
            calmer = stabilized(self.forecaster, at, self.gain, start, states)
            forecast = calmer if calmer.cost < forecast.cost else forecast
        return forecast
