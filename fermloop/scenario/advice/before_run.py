"""Warnings about a scenario that can run, but cannot do what it asks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from fermloop.scenario.advice.timing import timing_advice
from fermloop.scenario.blueprint import Blueprint
from fermloop.scenario.checks.controllers import settings_of
from fermloop.scenario.checks.devices import device_advice
from fermloop.scenario.checks.recipe import least_time
from fermloop.scenario.schema.keys import PhaseTable, Scenario
from plant_sim.analysis.reachable import washed_out, why_unreachable
from runtime.amending import AMEND, amended
from runtime.contracts import SETPOINT, Limits, SettingError
from runtime.spec import ControllerSpec, RunSpec, from_plain

MOST_CHECKED = 40
"""A profile can have thousands of setpoints. Then this many are checked, extremes first."""

MOST_WARNINGS = 3
"""Each takes a long search, and more would add nothing."""


@dataclass(frozen=True)
class _Goal:
    """Setpoints that are pursued together, and the inputs that may move for them."""

    setpoints: tuple[tuple[str, float], ...]
    free: frozenset[str]


def advice(blueprint: Blueprint) -> list[str]:
    """A sentence for each thing that is probably not meant."""
    return [
        *timing_advice(blueprint.spec),
        *_controllers(blueprint),
        *_reloads(blueprint.scenario),
        *_filters_and_guard(blueprint),
        *_safe_values(blueprint.spec),
        *_doses(blueprint.spec),
        *device_advice(blueprint),
        *_start(blueprint),
        *unreachable_setpoints(blueprint),
    ]


def limits_advice(blueprint: Blueprint) -> list[str]:
    """What depends on the limits, and takes no search."""
    return [*(list(_unfit(blueprint)) or _controllers(blueprint)), *_safe_values(blueprint.spec)]


def _unfit(blueprint: Blueprint) -> Iterator[str]:
    """A scenario would be refused for these. An amendment is not, as a limit may be urgent."""
    for name, spec in blueprint.spec.controllers.items():
        try:
            if settings := settings_of(spec):
                settings.wiring(blueprint.context(spec.every))
        except SettingError as error:
            yield f"controllers.{name}.{error.key} does not fit these limits: {error.message}"


def _filters_and_guard(blueprint: Blueprint) -> Iterator[str]:
    """Their numerics are loaded only for a run that has them."""
    spec = blueprint.spec
    if spec.services or any(peer.every_sample for peer in spec.peers.values()):
        from fermloop.scenario.advice.estimator import estimator_advice
        from fermloop.scenario.advice.guard import guard_advice

        yield from estimator_advice(blueprint)
        yield from guard_advice(blueprint)


def _controllers(blueprint: Blueprint) -> Iterator[str]:
    specs = list(blueprint.spec.controllers.items())
    for action in blueprint.spec.actions:
        if action["type"] in ("add", "reload"):
            specs.append((action["controller"], from_plain(ControllerSpec, action["spec"])))
    for name, spec in specs:
        yield from controller_advice(name, spec, blueprint)


def controller_advice(name: str, spec: ControllerSpec, blueprint: Blueprint) -> list[str]:
    settings = settings_of(spec)
    remarks = settings.advice(blueprint.context(spec.every)) if settings else []
    return [f"controllers.{name}: {remark}" for remark in remarks]


def _reloads(scenario: Scenario) -> Iterator[str]:
    """Each one's settings are fixed before the run, on top of those presumed to come earlier."""
    for name in dict.fromkeys(n for _, table in scenario.action_tables for n in table.reload):
        tables = {key: table for key, table in scenario.action_tables if name in table.reload}
        phases = all(isinstance(table, PhaseTable) for table in tables.values())
        if phases or all(table.at_one_time for table in tables.values()):
            continue
        keys = [set(table.reload[name]) for table in tables.values()]
        if partly := sorted(set.union(*keys) - set.intersection(*keys)):
            yield (
                f"{', '.join(tables)} reload {name} in an order that is not known before the run, "
                f"so one may undo another's settings or take them early; "
                f"give {', '.join(partly)} in each"
            )


def _safe_values(spec: RunSpec) -> Iterator[str]:
    """A limit that names another input binds a safe value too, unless there is a `range`."""
    for name, channel in spec.inputs.items():
        for side, other in (("min", channel.range.min_input), ("max", channel.range.max_input)):
            if other is None or channel.safe is None:
                continue
            reach = spec.inputs[other].range
            in_the_way = reach.max > channel.safe if side == "min" else reach.min < channel.safe
            drivers = [c.drives for c in spec.controllers.values()]
            together = all((name in drives) == (other in drives) for drives in drivers)
            if in_the_way and (spec.inputs[other].safe is None or not together):
                yield (
                    f"{name} may not reach its safe value, {channel.safe:g}: its {side} is "
                    f"{other}, which can stay where it is; give inputs.{name} a range to free it"
                )


def _doses(spec: RunSpec) -> Iterator[str]:
    widest = _widest_limits(spec)
    for action in (action for action in spec.actions if action["type"] == "dose"):
        for name, amount in action["values"].items():
            time = action.get("every") or spec.duration or math.inf
            if (least := least_time(widest[name], amount)) > time:
                limit = "its `every`" if "every" in action else "the run"
                yield (
                    f"a dose of {amount:g} takes {name} at least {least:.3g} {spec.time_unit}, "
                    f"longer than {limit}; an amount is in the input's unit times {spec.time_unit}"
                )


def _start(blueprint: Blueprint) -> Iterator[str]:
    system = blueprint.system
    if system is None or not (blueprint.spec.simulator and blueprint.scenario.plant.steady):
        return
    context = blueprint.context()
    x, u = system.states.pack(context.initial), system.inputs.pack(context.inputs)
    if gone := washed_out(system, x, u):
        inputs = ", ".join(f"{name} = {value:g}" for name, value in context.inputs.items())
        yield (
            f"plant.steady starts the run washed out, with {' = '.join(gone)} = 0: no living "
            f"steady state was found at {inputs}; change the initial inputs, or remove plant.steady"
        )


def unreachable_setpoints(blueprint: Blueprint) -> list[str]:
    """A sentence for each set of setpoints that the model cannot hold within the input limits."""
    spec, system = blueprint.spec, blueprint.system
    if system is None:
        return []
    goals: dict[_Goal, str] = {}
    for when, goal in _goals(spec):
        modelled = all(name in system.outputs.index for name, _ in goal.setpoints)
        if goal.setpoints and goal.free and modelled:
            goals.setdefault(goal, when)
    context = blueprint.context()
    x, u = system.states.pack(context.initial), system.inputs.pack(context.inputs)
    warnings, widest = [], _widest_limits(spec)
    for goal in _worth_checking(list(goals)):
        limits = {
            name: widest[name] if name in goal.free else Limits(value, value)
            for name, value in context.inputs.items()
        }
        if reason := why_unreachable(system, dict(goal.setpoints), limits, x, u):
            values = ", ".join(f"{name} = {value:g}" for name, value in goal.setpoints)
            warnings.append(f"{values} ({goals[goal]}) cannot be held: {reason}")
        if len(warnings) == MOST_WARNINGS:
            break
    return warnings


def _widest_limits(spec: RunSpec) -> dict[str, Limits]:
    """When a condition will bring an amendment is not known, so it counts from the start."""
    limits = {name: channel.limits for name, channel in spec.inputs.items()}
    for action in (action for action in spec.actions if action["type"] == AMEND):
        changed = amended(spec, {"channels": action["changes"].get("channels", {})})
        for name, old in limits.items():
            new = changed.inputs[name].limits
            limits[name] = replace(old, min=min(old.min, new.min), max=max(old.max, new.max))
    return limits


def _worth_checking(goals: list[_Goal]) -> list[_Goal]:
    if len(goals) <= MOST_CHECKED:
        return goals
    chosen = []
    for name in sorted({name for goal in goals for name, _ in goal.setpoints}):
        values = {goal: value for goal in goals for n, value in goal.setpoints if n == name}
        chosen += [extreme(values, key=values.__getitem__) for extreme in (min, max)]
    spread = goals[:: len(goals) // MOST_CHECKED + 1]
    return list(dict.fromkeys(chosen + spread))[:MOST_CHECKED]


def _goals(spec: RunSpec) -> Iterator[tuple[str, _Goal]]:
    """What is pursued at the start and after each event, with words for when."""
    setpoints = {n.removesuffix(SETPOINT): channel.initial for n, channel in spec.setpoints.items()}
    controllers, active = dict(spec.controllers), list(spec.active)
    moved: set[str] = set()  # an input that may have left its initial value counts as free

    def goal(values: Mapping[str, float]) -> _Goal:
        in_charge = [controllers[name] for name in active]
        drives = {name for controller in in_charge for name in controller.drives}
        moved.update(drives)
        # A controller may measure more than it holds. A setpoint that one drives is not checked.
        held = {name for c in in_charge for name in c.settings.get("outputs") or c.measures}
        pursued = [(n, v) for n, v in values.items() if n in held and n + SETPOINT not in drives]
        return _Goal(tuple(pursued), frozenset(moved & spec.inputs.keys()))

    conditional = [(f"when {e.when}", e.actions) for e in spec.events if e.at is None]
    conditional += [(f"in the phase {phase.name}", phase.actions) for phase in spec.phases]
    for action in (action for _, actions in conditional for action in actions):
        if action["type"] == "manual":
            moved.update(action["values"])
        elif action["type"] == "swap":
            moved.update(spec.inputs)

    timed = sorted((e for e in spec.events if e.at is not None), key=lambda event: event.at or 0.0)
    tick, when = 0, "from the start"
    for event in timed:
        # Only what is in force once a tick's events are all done is ever pursued.
        if (due := spec.tick_at(event.at or 0.0)) > tick:
            yield when, goal(setpoints)
            tick, when = due, f"from {event.at:g} {spec.time_unit}"
        for action in event.actions:
            name = action.get("controller", "")
            if action["type"] == "set":
                setpoints |= action["values"]
            elif action["type"] == "manual":
                moved.update(action["values"])
            elif action["type"] in ("add", "reload"):
                controllers[name] = from_plain(ControllerSpec, action["spec"])
            elif action["type"] == "swap" and name in controllers:
                taken = set(controllers[name].drives)
                active = [*(n for n in active if taken.isdisjoint(controllers[n].drives)), name]
    yield when, goal(setpoints)

    # The other setpoints are unknown when a condition comes true, so its own are checked alone.
    for when, actions in conditional:
        for action in actions:
            if action["type"] == "set":
                yield when, goal(action["values"])
