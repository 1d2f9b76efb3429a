"""A run's present state, as `fermloop status --json` shows it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from runtime.contracts import SETPOINT
from runtime.spec import PLANT, SAFE, SUPERVISOR
from runtime.supervisor.member import Member
from runtime.wire import Message, is_number

if TYPE_CHECKING:
    from runtime.supervisor.core import Supervisor


def status(run: Supervisor) -> Message:
    spec, applied, members = run.spec, run.plant.applied | run.plant.made_safe, run.roster.members
    owners = run.owners() | dict.fromkeys(run.plant.made_safe, SAFE)
    return {
        "state": run.state,
        "reason": run.outcome.reason,
        "exit_code": run.outcome.exit_code if run.ended else None,
        "safe": run.outcome.safe,
        "mode": spec.mode,
        "armed": spec.armed and not spec.simulator,
        "tick": run.out.tick,
        "last_tick": run.pacer.last_tick,
        "time": spec.time_of(run.out.tick),
        "time_unit": spec.time_unit,
        "active": run.ownership.active,
        "missed": run.tally.missed,
        "overruns": run.tally.overruns,
        "interventions": run.tally.interventions,
        "ignored": run.tally.ignored,
        "processes": {PLANT: None if spec.remote_plant else run.plant.pid, SUPERVISOR: run.pid}
        | {name: None if m.spec.remote else m.pid for name, m in members.items()},
        "plant": {"alive": _alive(run, run.plant.heard)},
        "outputs": {
            name: value if is_number(value) and name not in run.measurements.invalid else None
            for name, value in run.measurements.values.items()
            if spec.outputs[name].size is None
        },
        "setpoints": {name.removesuffix(SETPOINT): applied[name] for name in spec.setpoints},
        "inputs": {
            name: {
                "value": applied[name],
                "owner": owners[name],
                "limited": run.tally.limited.get(name),
            }
            for name in spec.inputs
        },
        "controllers": {name: _controller(run, member) for name, member in members.items()},
        "newcomers": list(run.roster.trials),
        "interlocks": sorted(run.interlocks.tripped),
        "alarms": list(run.alarms.standing.values()),
    }


def _alive(run: Supervisor, heard: float | None) -> bool:
    if run.ended or heard is None:
        return False
    return run.spec.mode == "in-process" or run.out.now - heard <= run.spec.watchdog


def _controller(run: Supervisor, member: Member) -> Message:
    applied = run.plant.applied
    standby = "fallback" if member.name in run.spec.fallback else "shadow"
    return {
        "peer": member.peer,
        "role": "active" if member.name in run.ownership.active else standby,
        "drives": list(member.spec.drives),
        "health": member.health,
        "error": member.error,
        "alive": member.peer in run.roster.peers and _alive(run, member.heard),
        "latency": member.latency,
        "missed": member.missed,
        "restarts": member.restarts,
        "distance": {name: value - applied[name] for name, value in member.proposed.items()},
    }
