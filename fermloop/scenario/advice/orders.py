"""Warnings about an order that a run would take, but is probably wrong."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from fermloop.scenario.advice.amendments import effects
from fermloop.scenario.time_limit import within_seconds
from runtime.amending import AMEND, amended
from runtime.contracts import SETPOINT
from runtime.durations import SECONDS, times_time
from runtime.errors import describe
from runtime.limits import bounds, clip
from runtime.processes.operator_client import ENDED, Operator
from runtime.recording.reader import Recording, RecordingError
from runtime.spec import GUARD, RunSpec
from runtime.transport.wire import Message, is_number, table

if TYPE_CHECKING:
    from fermloop.scenario.blueprint import Blueprint

MODEL_SECONDS = 15.0  # a slow or broken model must not keep an operator from acting


def order_advice(operator: Operator, request: Message) -> list[str]:
    """A sentence for each warning. What the run itself will refuse is left to it."""
    spec, kind = _spec_before(operator, request), request.get("type")
    if kind == AMEND:
        return _about_amendment(operator, spec, request)
    if kind == "dose":
        return list(_long_doses(spec, table(request, "values")))
    suffix = SETPOINT if kind == "set" else ""
    channels = spec.setpoints if kind == "set" else spec.inputs if kind == "manual" else {}
    given = table(request, "values")
    if not given or not all(n + suffix in channels and is_number(v) for n, v in given.items()):
        return []
    if (status := operator.status())["state"] in ENDED:
        return []
    inputs = {name: each["value"] for name, each in status["inputs"].items()}
    warnings, values = [], {}
    for name, value in given.items():
        low, high = bounds(channels[name + suffix].limits, inputs | ({} if suffix else given))
        values[name], _ = clip(value, value, math.inf, low, high)
        if values[name] != value:
            unit = channels[name + suffix].unit
            limit = f"{values[name]:g} {unit}".rstrip()
            warnings.append(f"{name} = {value:g} is beyond its limits: it gets {limit}")
    if kind == "set":
        warnings += _alarming(spec, values)
        if spec.guard:
            from fermloop.scenario.advice.guard import setpoints_beyond

            warnings += setpoints_beyond(spec.guard, values.items())
        warnings += _within_time("setpoint", lambda: _unreachable(operator.folder, status, values))
    return warnings


def _spec_before(operator: Operator, request: Message) -> RunSpec:
    """The run may have taken this request already, and other amendments since it was reached."""
    try:
        with Recording.open(operator.folder) as recording, recording.snapshot():
            specs, last = recording.specs(), recording.amendments()[-1:]
    except RecordingError:
        return operator.spec
    taken = [event.data["changes"] for event in last] == [request.get("changes")]
    return specs[-2 if taken else -1][1]


def _about_amendment(operator: Operator, old: RunSpec, request: Message) -> list[str]:
    if (status := operator.status())["state"] in ENDED:
        return []

    def as_a_scenario() -> list[str]:
        from fermloop.scenario.advice.before_run import limits_advice, unreachable_setpoints
        from fermloop.scenario.checks.amendment import with_amendment

        after = with_amendment(_as_it_is(operator.folder, status, {}), request)
        before = replace(after, spec=replace(after.spec, channels=old.channels))
        known = limits_advice(before)
        found = [each for each in limits_advice(after) if each not in known]
        return found + [_from_now(each) for each in unreachable_setpoints(after)]

    changes = request["changes"]
    try:
        new = amended(old, changes)
    except ValueError:  # another has just removed what it changes
        return []
    warnings = list(effects(old, new, changes, status))
    if "channels" in changes:
        warnings += _within_time("amendment", as_a_scenario)
    if new.guard and (GUARD in changes or new.guard.recovery.keys() & changes.get("channels", {})):
        warnings += _within_time("guard", lambda: _about_guard(operator.folder, status, request))
    return warnings


def _about_guard(folder: Path, status: Message, amendment: Message) -> list[str]:
    """What `check` would say, but from the last estimate."""
    from fermloop.scenario.advice.guard import Present, guard_advice
    from fermloop.scenario.checks.amendment import with_amendment

    with Recording.open(folder) as recording:
        state = table(recording.sample(recording.last_tick()) or {}, "state")
    if not state:
        return ["the guard was not checked: there is no valid estimate to predict from"]
    inputs = {name: each["value"] for name, each in status["inputs"].items()}
    after = with_amendment(_as_it_is(folder, status, {}), amendment)
    return list(guard_advice(after, Present(state["z"], state["P"], inputs)))


def _long_doses(spec: RunSpec, amounts: Mapping[str, object]) -> Iterator[str]:
    """One that takes over an hour is probably in another unit: 20 for 20 mL, where F is in L/h."""
    from fermloop.scenario.checks.recipe import least_time

    for name, amount in amounts.items():
        channel = spec.inputs.get(name)
        if channel and is_number(amount) and not channel.why_no_dose(amount):
            least, unit = least_time(channel.limits, amount), spec.time_unit
            if least > max(SECONDS["h"] / SECONDS[unit], spec.period):
                size = f"{amount:g} {times_time(channel.unit, unit)}".rstrip()
                yield f"a dose of {size} keeps {name} at its limit for {least:.3g} {unit} or more"


def _alarming(spec: RunSpec, setpoints: Mapping[str, float]) -> Iterator[str]:
    for name, value in setpoints.items():
        if (alarm := spec.alarms.get(name)) and not alarm.min <= value <= alarm.max:
            bound = f"above {alarm.max:g}" if value > alarm.max else f"below {alarm.min:g}"
            yield f"{name} = {value:g} is {bound}, where its alarm stands"


def _within_time(what: str, advise: Callable[[], list[str]]) -> list[str]:
    def search() -> list[str]:
        try:
            return advise()
        except BaseException as error:
            return [f"the {what} was not checked: {describe(error)}"]

    try:
        return within_seconds(MODEL_SECONDS, search)
    except TimeoutError:
        return [f"the {what} was not checked: the model took over {MODEL_SECONDS:g} s"]


def _unreachable(folder: Path, status: Message, setpoints: Mapping[str, float]) -> list[str]:
    """What `check` says of a scenario that starts as the run is now, with these setpoints."""
    from fermloop.scenario.advice.before_run import unreachable_setpoints

    return [_from_now(each) for each in unreachable_setpoints(_as_it_is(folder, status, setpoints))]


def _from_now(warning: str) -> str:
    return warning.replace(" (from the start)", "")


def _as_it_is(folder: Path, status: Message, setpoints: Mapping[str, float]) -> Blueprint:
    from fermloop.scenario.checks.amendment import as_amended

    with Recording.open(folder) as recording:
        blueprint = as_amended(recording)
        peers = {each.peer: each.spec for each in recording.peers()}
    spec = blueprint.spec
    controllers = spec.controllers | {
        name: peers[each["peer"]]
        for name, each in status["controllers"].items()
        if each["peer"] in peers and each["drives"]
    }
    # With nobody in charge, the setpoint is for whoever will be.
    active = tuple(name for name in status["active"] if name in controllers) or spec.active
    driven = {channel for name in active for channel in controllers[name].drives}
    now = {name + SETPOINT: value for name, value in (status["setpoints"] | setpoints).items()}
    now |= {name: each["value"] for name, each in status["inputs"].items() if name not in driven}
    channels = {n: replace(c, initial=now.get(n, c.initial)) for n, c in spec.channels.items()}
    blueprint.spec = replace(
        spec,
        channels=channels,
        controllers=controllers,
        active=active,
        events=(),
        phases=(),
        profiles=(),
    )
    return blueprint
