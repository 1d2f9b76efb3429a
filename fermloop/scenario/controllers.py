"""A controller's table, checked against the run: at the start, or when added or reloaded."""

from __future__ import annotations

import inspect
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from controllers.settings import Context, Settings, Wiring
from fermloop.catalogue import anchor, controller_types
from fermloop.scenario.blueprint import Blueprint
from fermloop.scenario.model import keyword_faults, require_name
from fermloop.scenario.network import remote_names
from fermloop.scenario.problems import Problems, dotted
from fermloop.scenario.units import time_context
from runtime.contracts import SETPOINT, SettingError, unknown
from runtime.spec import ControllerSpec, RunSpec


def settings_class(kind: type) -> type[Settings] | None:
    """None for a plain class, whose settings are its constructor's keywords."""
    found = getattr(kind, "Settings", None)
    return found if inspect.isclass(found) and issubclass(found, Settings) else None


def keywords(kind: type, settings: Mapping[str, Any], context: Context) -> dict[str, Any]:
    wants_context = "context" in inspect.signature(kind).parameters
    return {**settings, "context": context} if wants_context else dict(settings)


def controller_spec(
    name: str,
    table: Mapping[str, Any],
    blueprint: Blueprint,
    folder: Path,
    problems: Problems,
    key: str | None = None,
) -> ControllerSpec | None:
    """None if it has problems. The user's file is imported, but the class is not yet built."""
    key = key or f"controllers.{name}"
    supervision = blueprint.scenario.supervisor
    every, files = supervision.every.get(name, 1), dict[str, str]()
    with problems.within(key):
        require_name("", name)
        if not name.isascii():
            raise SettingError("", "a controller's name must be ASCII")
        if not isinstance(reference := table.get("type"), str):
            raise SettingError("type", 'is missing; name a controller type or "file.py:Class"')
        reference = anchor(reference, folder)
        kind = controller_types.find(reference, files)
        given = {k: v for k, v in table.items() if k != "type"}
        context = blueprint.context(every)
        if schema := settings_class(kind):
            try:
                settings = schema.model_validate(
                    given, context=time_context(blueprint.spec.time_unit)
                )
            except ValidationError as error:
                problems.add_all(key, error, schema, given)
                return None
            wiring, given = (
                settings.wiring(context),
                settings.model_dump(mode="json", by_alias=True),
            )
        else:
            faults = keyword_faults(kind, keywords(kind, given, context))
            for fault in faults:
                problems.add(dotted(key, fault.key), fault.message)
            wiring = _plain_wiring(kind, given, context)
            if faults:
                return None
        _require_limits(wiring, blueprint)
        return ControllerSpec(
            wiring.drives,
            wiring.measures,
            every,
            supervision.blend.get(name, 0.0),
            remote=reference == "remote" or name in remote_names(blueprint.scenario.network),
            replayable=getattr(kind, "replayable", True),
            settings={"type": reference, **given},
            files=files,
        )
    return None


def _plain_wiring(kind: type, given: Mapping[str, Any], context: Context) -> Wiring:
    """By its settings or its class's attributes; or else every input and output."""

    def names(one: str, many: str, default: list[str]) -> tuple[str, tuple[str, ...]]:
        found = given.get(many, given.get(one, getattr(kind, many, None)))
        found = [found] if isinstance(found, str) else found
        usable = isinstance(found, list | tuple) and all(isinstance(name, str) for name in found)
        return one if one in given else many, tuple(found if usable else default)

    for key, value in given.items():
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            raise SettingError(key, "must be text, finite numbers, lists or tables") from None
    free = [n for n in context.inputs if context.limits[n].min < context.limits[n].max]
    key, drives = names("input", "inputs", free)
    context.require_drivable(key, drives)
    key, measures = names("measure", "measures", list(context.outputs))
    for name in measures:
        if name not in context.outputs:
            raise SettingError(key, unknown("output", name, context.outputs))
    return Wiring(drives, measures)


def _require_limits(wiring: Wiring, blueprint: Blueprint) -> None:
    if not wiring.drives:
        raise SettingError("", "it has nothing to drive: list an input under [inputs]")
    for name in wiring.drives:
        if not name.endswith(SETPOINT) and name not in blueprint.scenario.inputs:
            raise SettingError("", f"it drives {name}, which needs limits: add [inputs.{name}]")


def check_roles(spec: RunSpec, declared: Mapping[str, object], problems: Problems) -> None:
    """`declared` has every controller's name; `spec` only those that are sound."""
    for role, names in (("active", spec.active), ("fallback", spec.fallback)):
        for name in names:
            if name not in declared:
                problems.add(f"supervisor.{role}", unknown("controller", name, declared))
            elif names.count(name) > 1:
                problems.add(f"supervisor.{role}", f"lists {name} twice")
    owners: dict[str, str] = {}
    for name in spec.active:
        for channel in spec.controllers[name].drives if name in spec.controllers else ():
            if owners.setdefault(channel, name) != name:
                both = f"{owners[channel]} and {name} both drive {channel}"
                problems.add("supervisor.active", f"{both}; leave one out, to run in shadow")
    drives = {name: set(controller.drives) for name, controller in spec.controllers.items()}
    if not set(spec.active + spec.fallback) <= set(drives):
        return
    for name in spec.fallback:
        if spec.active and not any(drives[name] >= drives[active] for active in spec.active):
            needs = "; ".join(f"{a} drives {', '.join(sorted(drives[a]))}" for a in spec.active)
            problems.add(
                "supervisor.fallback",
                f"{name} does not cover the inputs of any active controller ({needs})",
            )


def prepared(blueprint: Blueprint, name: str) -> tuple[Blueprint, str | None]:
    """After this controller's `prepare`, with the condition on which it wants the run to end."""
    controller = blueprint.spec.controllers[name]
    given = dict(controller.settings)
    schema = settings_class(controller_types.find(given.pop("type"), controller.files))
    if schema is None or schema.prepare is Settings.prepare:
        return blueprint, None
    preparation = schema.model_validate(given).prepare(blueprint.context(controller.every))
    controller = replace(controller, settings={**controller.settings, **preparation.settings})
    plant = blueprint.scenario.plant
    plant = plant.model_copy(update={"initial": {**plant.initial, **preparation.initial}})
    return replace(
        blueprint,
        scenario=blueprint.scenario.model_copy(update={"plant": plant}),
        spec=replace(blueprint.spec, controllers={**blueprint.spec.controllers, name: controller}),
    ), preparation.until
