"""Warnings about a guard that cannot keep its limits, or cannot tell whether it does."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controllers.guard import Guard
from controllers.guard.lookahead import DEVIATIONS, RANGE, Bound, Outlook, bounds_of
from controllers.guard.trajectory import Course
from controllers.settings import Context
from fermloop.scenario.blueprint import Blueprint
from plant_sim.numerics.integration import IntegrationError
from runtime.contracts import SETPOINT, Array
from runtime.limits import HOLD, RECOVERY, Request, settle
from runtime.spec import GUARD, GuardSpec, RunSpec

LONGER = 4
"""The horizon is compared with one this many times as long."""

STILL_MOVING = 0.02
"""Of the way to a limit: a signal that comes this much nearer after the horizon has not turned."""

HALVINGS = 8
"""Of a command's distance from the recovery, in search of one that the guard would let pass."""


class Present(NamedTuple):
    """What the guard predicts from."""

    z: Array
    P: Array
    inputs: Mapping[str, float]


def guard_advice(blueprint: Blueprint, present: Present | None = None) -> Iterator[str]:
    """From the scenario's start, or from a live run's `present`."""
    spec = blueprint.spec
    if spec.guard is None:
        return
    if idle := _never_driven(spec, spec.guard):
        yield (
            f"guard.recovery: no controller drives {', '.join(idle)}, and a manual value stands: "
            "there the guard can only warn, and hold back doses"
        )
    context, when = blueprint.context(), "from now on" if present else "from the start"
    guard = Guard(context)
    trial = _Trial(spec, spec.guard, guard, present or _start(guard, context))
    try:
        if breach := trial.recovery().breach():
            rest = " or the limits" if present else ", the limits or the start"
            yield (
                f"guard: the recovery cannot keep the limits {when}: {guard.in_words(breach)}; "
                f"change guard.recovery{rest}"
            )
            return
        if not present and (breach := _at_first_tick(trial, context).recovery().breach()):
            yield (
                "guard: it will take over at the first tick, as too little is known of the start: "
                f"{guard.in_words(breach)}; in plant.uncertain, give narrow ranges to the states "
                "that are not measured at once"
            )
        yield from _horizon_advice(trial)
        yield from setpoints_beyond(spec.guard, _setpoints(spec))
    except IntegrationError as error:
        yield f"guard: the model cannot be run ahead {when}, so no command passes: {error}"


def setpoints_beyond(guard: GuardSpec, setpoints: Iterable[tuple[str, float]]) -> Iterator[str]:
    for name, value in dict.fromkeys(setpoints):
        if (limit := guard.limits.get(name)) and not limit.min < value < limit.max:
            side = "max" if value >= limit.max else "min"
            yield (
                f"{name} = {value:g} is not inside the guard's {side}, {limit.sides[side]:g}: "
                "it will stop a controller that follows this setpoint"
            )


def _setpoints(spec: RunSpec) -> Iterator[tuple[str, float]]:
    """The first ones, and those that are set later, unless the limits may have changed by then."""
    yield from ((n.removesuffix(SETPOINT), each.initial) for n, each in spec.setpoints.items())
    if not any(GUARD in action.get("changes", ()) for action in spec.actions):
        sets = (action["values"] for action in spec.actions if action["type"] == "set")
        yield from (each for values in sets for each in values.items())


def _never_driven(spec: RunSpec, guard: GuardSpec) -> list[str]:
    driven = {name for controller in spec.controllers.values() for name in controller.drives}
    driven |= {n for action in spec.actions for n in action.get("spec", {}).get("drives", ())}
    return [name for name in guard.recovery if name not in driven]


def _start(guard: Guard, context: Context) -> Present:
    """The sensors will tell the rest. What is left is `plant.uncertain`, to its ranges' ends."""
    z, sd = guard.lookahead.prior
    listed = np.zeros(z.size)
    listed[guard.lookahead.model.θ] = 1.0
    for name in context.uncertain.keys() - guard.system.parameters.keys():
        listed[guard.system.states.index[name]] = RANGE / DEVIATIONS
    return Present(z, np.diag((listed * sd) ** 2), context.inputs)


@dataclass(frozen=True)
class _Trial:
    spec: RunSpec
    settings: GuardSpec
    guard: Guard
    present: Present

    def recovery(self) -> Outlook:
        course = Course([(0.0, self.inputs(self.settings.recovery))], self.settings.horizon)
        return self._outlook(self.present.P, course)

    def boldest(self, command: Mapping[str, float]) -> Outlook | None:
        """Well past the horizon, for the first command on the way to the recovery that passes."""
        period, horizon = self.spec.period, self.settings.horizon
        u, recovery = self.inputs(command), self.inputs(self.settings.recovery)
        for _ in range(HALVINGS):
            course = Course([(0.0, u), (period, recovery)], period + LONGER * horizon)
            with suppress(IntegrationError):
                outlook = self._outlook(0 * self.present.P, course)
                breach = outlook.breach()
                if not breach or breach.first > period + horizon:
                    return outlook
            u = (u + recovery) / 2
        return None

    def inputs(self, values: Mapping[str, float]) -> Array:
        held = self.present.inputs
        requests = {name: Request(value, HOLD) for name, value in held.items()}
        requests |= {name: Request(value, RECOVERY) for name, value in values.items()}
        return self.guard.system.inputs.pack(settle(self.spec.inputs, requests, held, 0.0)[0])

    def _outlook(self, P: Array, course: Course) -> Outlook:
        bounds = bounds_of({name: limit.sides for name, limit in self.settings.limits.items()})
        return self.guard.lookahead.outlook(self.present.z, P, course, bounds)


def _at_first_tick(trial: _Trial, context: Context) -> _Trial:
    """With all that the estimator then doubts: its prior, less what the first readings tell."""
    model, (z, sd) = trial.guard.lookahead.model, trial.guard.lookahead.prior
    u = trial.inputs({})
    z, P = model.with_settled_probes(z, np.diag(sd**2), u)
    y, H = model.observe(z, u)
    for name, (signal, sensor, rows, _, _) in model.channels.items():
        if name == signal and sensor.source == "plant" and not sensor.delay:
            for row in np.r_[rows]:
                noise, shared = math.hypot(sensor.noise, sensor.relative_noise * y[row]), P @ H[row]
                if (variance := H[row] @ shared + noise**2) > 0:
                    P = P - np.outer(shared, shared) / variance
    return replace(trial, present=Present(z, P, context.inputs))


def _horizon_advice(trial: _Trial) -> Iterator[str]:
    """A command's effect must be over by the horizon: try each input that it takes at each end."""
    spec, horizon, unit = trial.spec, trial.settings.horizon, trial.spec.time_unit
    ends = [
        {name: value}
        for name in trial.settings.recovery
        for value in (spec.inputs[name].limits.min, spec.inputs[name].limits.max)
        if math.isfinite(value)
    ]
    short: dict[Bound, float] = {}
    for outlook in filter(None, map(trial.boldest, [trial.settings.recovery, *ends])):
        for bound in outlook.excess:
            if later := _peak_after(outlook, bound, spec.period + horizon):
                short[bound] = max(later, short.get(bound, 0.0))
    for bound, time in short.items():
        yield (
            f"guard.horizon, {horizon:g} {unit}, is too short to tell: under the recovery, "
            f"{bound.name} is still moving towards its {bound.side} then, and does so until "
            f"{time:.3g} {unit} at least; lengthen it, or choose a recovery that turns {bound.name}"
        )


def _peak_after(outlook: Outlook, bound: Bound, horizon: float) -> float:
    """When the signal comes nearest to its limit, if that is after the horizon; or else 0."""
    excess = outlook.excess[bound]
    seen = excess[outlook.times <= horizon].max()
    unseen = excess.max() - seen > STILL_MOVING * -excess[0]
    return float(outlook.times[excess.argmax()]) if unseen else 0.0
