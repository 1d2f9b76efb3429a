"""From a scenario's data to a blueprint, finding every problem on the way."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fermloop.files.units import SECONDS
from fermloop.plugins.registry import anchor
from fermloop.scenario.blueprint import Blueprint
from fermloop.scenario.checks import signals
from fermloop.scenario.checks.controllers import check_roles, controller_spec, prepared
from fermloop.scenario.checks.devices import check_arming, check_device
from fermloop.scenario.checks.estimator import check_uncertain
from fermloop.scenario.checks.events import Events
from fermloop.scenario.checks.fit import check_fit
from fermloop.scenario.checks.model_declarations import check_declarations
from fermloop.scenario.checks.model_use import check_model_use
from fermloop.scenario.checks.network import check_network
from fermloop.scenario.checks.recipe import check_by_hand, with_totals
from fermloop.scenario.checks.run import run_spec
from fermloop.scenario.checks.validate import validate
from fermloop.scenario.model import build_model
from fermloop.scenario.problems import Problems, under
from fermloop.scenario.schema.keys import Scenario
from fermloop.scenario.source import Source, read_scenario
from plant_sim.system import System
from runtime.contracts import SettingError, unknown
from runtime.devices import PROTOCOLS
from runtime.spec import EventSpec, ProfileSpec, RunSpec


def load_blueprint(
    scenario: str | Path | Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    in_process: bool = False,
    prepare: bool = True,
    arm: bool = False,
) -> Blueprint:
    """Raises ScenarioError. Without `prepare`, controllers that plan ahead do not.

    Without `arm`, a run on a device writes nothing to it.
    """
    source = scenario if isinstance(scenario, Source) else read_scenario(scenario)
    source = source.with_overrides(overrides or {})
    problems = Problems(source.name, source.lost)
    system = _load_model(source, problems)
    unit = system.model.time_unit if system else _own_time_unit(source)
    checked = validate(source.data, unit, problems)
    if checked is None or not _has_plant(checked, system, problems):
        raise problems.error()

    spec = run_spec(checked, system, unit, in_process, problems)
    spec = replace(spec, armed=arm or spec.simulator)
    blueprint = Blueprint(source.name, checked, spec, source.files)
    blueprint.system = _check_plant(checked, system, spec, problems)
    if problems.at_fault("plant.initial"):
        blueprint.scenario = checked.model_copy(
            update={"plant": checked.plant.model_copy(update={"initial": {}})}
        )
    check_device(blueprint, source.folder, problems)
    if arm:
        check_arming(blueprint, problems)
    _add_controllers(blueprint, source, problems)
    events, phases = Events(blueprint, source.folder, problems).specs()
    profiles: tuple[ProfileSpec, ...] = ()
    if checked.profiles:  # the readers of tables take a while to load
        from fermloop.scenario.checks.profiles import profile_specs

        profiles = profile_specs(blueprint, source.folder, problems)
    check_by_hand(
        checked, replace(blueprint.spec, events=events, phases=phases, profiles=profiles), problems
    )
    check_fit(blueprint, source.folder, problems)
    check_network(blueprint, source.folder, problems)
    _anchor_addresses(blueprint, source.folder)
    problems.raise_any()

    for name in spec.active if prepare else ():
        with problems.within(f"controllers.{name}"):
            blueprint, until = prepared(blueprint, name)
            if until is not None:
                signals.check_condition("", until, spec)
                events += (EventSpec(({"type": "stop"},), when=until),)
    problems.raise_any()
    blueprint.spec = with_totals(
        replace(blueprint.spec, events=events, phases=phases, profiles=profiles)
    )
    return blueprint


def _anchor_addresses(blueprint: Blueprint, folder: Path) -> None:
    """Only a run that notifies reads the file. A link stays one: it may be pointed elsewhere."""
    if (notify := blueprint.scenario.notify) and notify.urls_file:
        file = (folder / os.path.expanduser(notify.urls_file)).absolute()
        notify = notify.model_copy(update={"urls_file": str(file)})
        blueprint.scenario = blueprint.scenario.model_copy(update={"notify": notify})


def _load_model(source: Source, problems: Problems) -> System | None:
    """Before all else, since times are read in the model's unit."""
    plant = source.data.get("plant")
    if isinstance(plant, dict) and isinstance(plant.get("model"), str):
        plant["model"] = anchor(plant["model"], source.folder)
        options = plant.get("options")
        with problems.within("plant"):
            options = options if isinstance(options, dict) else {}
            model = build_model(plant["model"], options, source.files)
            check_declarations(model)
            with under("parameters"):
                return System(model)
    return None


def _own_time_unit(source: Source) -> str:
    run = source.data.get("run")
    unit = run.get("time_unit") if isinstance(run, dict) else None
    return unit if isinstance(unit, str) and unit in SECONDS else "h"


def _has_plant(scenario: Scenario, system: System | None, problems: Problems) -> bool:
    """Whether the plant is sound enough for the rest of the scenario to be checked against it."""
    plant, at_fault = scenario.plant, [key for key, _ in problems.found]
    if any(
        key.startswith(("plant.type", "plant.model", f"plant.{plant.type}")) for key in at_fault
    ):
        return False
    described = [name for name in PROTOCOLS if getattr(plant, name)]
    if described and "type" not in plant.model_fields_set:
        fix = f'add "{described[0]}", or "simulator" to simulate it'
        problems.add("plant.type", f"is missing; {fix}")
    elif plant.type != "simulator" and plant.device is None:
        problems.add(f"plant.{plant.type}", "is missing; add this table, to describe the device")
    elif plant.model is not None:
        return system is not None
    elif plant.device is None:
        problems.add("plant.model", "is missing; add it, or name a device in plant.type")
    elif scenario.run.time_unit is not None:
        return True
    elif "run.time_unit" not in at_fault:
        problems.add("run.time_unit", 'is missing; with no model, add "s", "min", "h" or "d"')
    return False


def _check_plant(
    scenario: Scenario, system: System | None, spec: RunSpec, problems: Problems
) -> System | None:
    """Returns the system at the scenario's parameters."""
    plant = scenario.plant
    if system is None:
        for key in (
            "options",
            "parameters",
            "mismatch",
            "uncertain",
            "initial",
            "steady",
            "warmup",
        ):
            if getattr(plant, key):
                problems.add(f"plant.{key}", "would have no effect without plant.model")
        return None
    options = inspect.signature(type(system.model)).parameters
    for table in ("mismatch", "parameters"):
        for name, value in getattr(plant, table).items():
            with problems.within("plant"), under(table):
                if name not in system.parameters and name in options:
                    raise SettingError(name, "shapes the model itself: put it in plant.options")
                if table == "mismatch" and name not in system.parameters:
                    _check_first_value(system, name, value)
                    continue
                changed = system.with_parameters({name: value})
                system = changed if table == "parameters" else system
    for name, value in plant.initial.items():
        with problems.within("plant.initial"):
            system.states.defaults({name: value})
    check_uncertain(scenario, system, problems)
    check_model_use(scenario, system, spec, problems)
    return system


def _check_first_value(system: System, name: str, value: object) -> None:
    if name not in system.states.index:
        known = [*system.parameters, *system.states.names]
        raise SettingError(name, unknown("parameter", name, dict.fromkeys(known)))
    system.states.defaults({name: value})


def _add_controllers(blueprint: Blueprint, source: Source, problems: Problems) -> None:
    scenario, specs = blueprint.scenario, {}
    origin = {
        path: text for path, text in source.files.items() if not path.endswith((".py", ".csv"))
    }
    for name, table in scenario.controllers.items():
        if spec := controller_spec(name, table, blueprint, source.folder, problems):
            # With the file that its table came from, so that a reload can tell what was edited.
            specs[name] = replace(spec, files={**spec.files, **origin})
    blueprint.spec = replace(blueprint.spec, controllers=specs)
    check_roles(blueprint.spec, scenario.controllers, problems)
    names = [*scenario.controllers, *(name for _, t in scenario.action_tables for name in t.add)]
    for key in ("every", "blend"):
        for name in getattr(scenario.supervisor, key):
            if name not in names:
                problems.add(f"supervisor.{key}.{name}", unknown("controller", name, names))
