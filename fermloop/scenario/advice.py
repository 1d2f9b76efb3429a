"""Warnings about a scenario that can run, but cannot do what it asks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from fermloop.scenario.blueprint import Blueprint
from plant_sim.reachable import washed_out, why_unreachable
from runtime.contracts import SETPOINT, Limits
from runtime.spec import ControllerSpec, RunSpec, from_plain

MOST_CHECKED = 40
"""A profile can have thousands of setpoints. Then this many are checked, extremes first."""

MOST_WARNINGS = 3
"""Each takes a long search, and more would add nothing."""

FAR_BEYOND = 10
"""A profile this many times as long as the run probably has its times in another unit."""


@dataclass(frozen=True)
class _Goal:
    """Setpoints that are pursued together, and the inputs that may move for them."""

    setpoints: tuple[tuple[str, float], ...]
    free: frozenset[str]


def advice(blueprint: Blueprint) -> list[str]:
    """A sentence for each thing that is probably not meant."""
    return [*_timing(blueprint.spec), *_start(blueprint), *_setpoints(blueprint)]


def _timing(spec: RunSpec) -> Iterator[str]:
    if spec.duration is None:
        return
    unit = spec.time_unit
    run = f"{spec.duration:g} {unit}"
    if spec.period > spec.duration * (1 + 1e-9):
        yield (
            f"run.period, {spec.period:g} {unit}, is longer than run.duration, {run}; "
            f'a bare number is in {unit}, so give a unit, as in "6 min"'
        )
    if late := [p for p in spec.profiles if p.times[-1] > FAR_BEYOND * spec.duration]:
        yield (
            f"the profile of {', '.join(p.name for p in late)} goes on to "
            f"{max(p.times[-1] for p in late):g} {unit}, far beyond the end of the run at {run}; "
            "if its times are in another unit, give its time_unit"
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


def _setpoints(blueprint: Blueprint) -> list[str]:
    """A sentence for each set of setpoints that the model cannot hold within the input limits."""
    spec, system = blueprint.spec, blueprint.system
    if system is None:
        return []
    goals: dict[_Goal, str] = {}
    for when, goal in _goals(spec):
        if goal.setpoints and goal.free:
            goals.setdefault(goal, when)
    context = blueprint.context()
    x, u = system.states.pack(context.initial), system.inputs.pack(context.inputs)
    warnings = []
    for goal in _worth_checking(list(goals)):
        limits = {
            name: context.limits[name] if name in goal.free else Limits(value, value)
            for name, value in context.inputs.items()
        }
        if reason := why_unreachable(system, dict(goal.setpoints), limits, x, u):
            values = ", ".join(f"{name} = {value:g}" for name, value in goal.setpoints)
            warnings.append(f"{values} ({goals[goal]}) cannot be held: {reason}")
        if len(warnings) == MOST_WARNINGS:
            break
    return warnings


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
        # A controller may measure more than it holds. A setpoint that one drives is its own affair.
        held = {name for c in in_charge for name in c.settings.get("outputs") or c.measures}
        pursued = [(n, v) for n, v in values.items() if n in held and n + SETPOINT not in drives]
        return _Goal(tuple(pursued), frozenset(moved & spec.inputs.keys()))

    conditional = [event for event in spec.events if event.at is None]
    for action in (action for event in conditional for action in event.actions):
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
    for event in conditional:
        for action in event.actions:
            if action["type"] == "set":
                yield f"when {event.when}", goal(action["values"])
