"""Runs one member, and reduces its recording to what the sweep keeps."""

from __future__ import annotations

import math
from typing import Any

from fermloop.results.metrics import metrics
from fermloop.scenario import Blueprint, ScenarioError, load_blueprint
from fermloop.scenario.source import Source
from runtime.contracts import SETPOINT
from runtime.errors import describe
from runtime.spec import RunSpec
from runtime.transport.wire import Message

# These would differ from one run to the next, and say more about the other workers' load.
WALL_CLOCK_METRICS = ("step.", "lateness.", "latency.")


def load_member(source: Source, prepare: bool = True) -> Blueprint:
    """Never armed. Raises ScenarioError, also for what no sweep can run."""
    plant = source.data.get("plant")
    if isinstance(plant, dict) and plant.get("type", "simulator") != "simulator":
        why = 'must be "simulator": a sweep never reads or drives a device'
        raise ScenarioError(source.name, [("plant.type", why)])
    blueprint = load_blueprint(source, in_process=True, prepare=prepare)
    stops = any(event.stop and not event.when for event in blueprint.scenario.events)
    if blueprint.spec.duration is None and not stops:
        why = "is missing, and each member of a sweep must end; add it"
        raise ScenarioError(source.name, [("run.duration", why)])
    return blueprint


def metric_units(spec: RunSpec) -> dict[str, str]:
    """The metrics that a run will have, the likeliest to rank by first."""
    outputs = {name: output.unit for name, output in spec.outputs.items() if output.size is None}
    inputs = {name: channel.unit for name, channel in spec.inputs.items()}
    tracked = {name: unit for name, unit in outputs.items() if name + SETPOINT in spec.channels}
    kinds = {
        "iae": {name: _times(unit, spec.time_unit) for name, unit in tracked.items()},
        "rms": tracked,
        "max_error": tracked,
        "final": outputs | inputs,
        "movement": inputs,
    }
    found = {f"{kind}.{n}": unit for kind, units in kinds.items() for n, unit in units.items()}
    return found | dict.fromkeys(("interventions", "missed", "overruns"), "")


def _times(unit: str, time_unit: str) -> str:
    return (f"({unit})·" if "/" in unit else f"{unit}·" if unit else "") + time_unit


def run_member(source: Source) -> dict[str, Any]:
    """Its outcome: a `reason` if it failed, and `metrics` and a `trace` if it reached its end."""
    from fermloop.launch.start import run_in_process
    from fermloop.studies.sweep.traces import take_trace

    try:
        status, recording = run_in_process(load_member(source), None, in_child=True)
    except ScenarioError as error:
        return {"reason": "; ".join(": ".join(filter(None, each)) for each in error.problems)}
    except (Exception, SystemExit) as error:
        return {"reason": describe(error)}
    with recording:
        if status["state"] != "finished":
            return {"reason": _reason(status)}
        found = {
            name: value
            for name, value in metrics(recording).items()
            if not name.startswith(WALL_CLOCK_METRICS) and math.isfinite(value)
        }
        if status["exit_code"]:
            return {"reason": _reason(status), "metrics": found}
        return {"metrics": found, "trace": take_trace(recording)}


def _reason(status: Message) -> str:
    errors = [
        f"{name}: {controller['error']}"
        for name, controller in status["controllers"].items()
        if controller["error"] and controller["error"] not in status["reason"]
    ]
    return "; ".join([status["reason"], *errors])
