"""A tick's command, and the course that the inputs would take if the recovery followed it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from runtime.limits import MANUAL, RECOVERY, UNCAPPED, Intervention, Request, settle
from runtime.spec import RunSpec
from runtime.supervisor.dosing import Plan, fastest_rate

TRACE = 1e-9  # of a dose: what rounding leaves


@dataclass(frozen=True)
class Command:
    asked: Mapping[str, Request]
    standing: dict[str, float]
    rates: dict[str, float]
    """With the doses."""
    limited: list[Intervention]


def course(
    spec: RunSpec,
    command: Command,
    recovery: Mapping[str, float],
    owed: Mapping[str, float],
    ceilings: Mapping[str, float],
    ticks: int,
) -> Plan:
    """The inputs at each tick at which they change, up to `ticks` after the command's.

    The other inputs keep their standing rates, and the doses that are `owed` are given to the end.
    """
    period, rates, standing = spec.period, command.rates, command.standing
    left = dict(owed)
    room = {
        name: most for name, most in ceilings.items() if command.asked[name].owner not in UNCAPPED
    }
    steps, ahead, span = [(0, rates)], 0, 1
    while (ahead := ahead + span) <= ticks:
        room = {name: max(most - span * rates[name], 0.0) for name, most in room.items()}
        requests = {}
        for name, value in standing.items():
            owner, dose = command.asked[name].owner, 0.0
            if name in left:
                left[name] -= span * (rates[name] - value) * period
                if left[name] / owed[name] > TRACE:
                    step = spec.inputs[name].limits.max_rate * period
                    dose = math.copysign(fastest_rate(abs(left[name]), step, period), owed[name])
                else:
                    del left[name]
            if name in recovery:
                requests[name] = Request(recovery[name], RECOVERY)
            elif dose or rates[name] != value:  # within max_rate, on the way up and down
                requests[name] = Request(value + dose, MANUAL)
            else:
                requests[name] = Request(value, owner)
        before, rates, span = rates, settle(spec.inputs, requests, rates, period, room)[0], 1
        if rates != before:
            steps.append((ahead, rates))
        elif not left:  # nothing changes before a cap is near
            lasts = [most / rates[name] for name, most in room.items() if rates[name] > 0]
            span = int(min([ticks, *lasts]))  # a rate is within its room, so this is 1 or more
    return steps
