"""Adds doses to the standing rates, within the limits, and plans for ticks that may be missed."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from runtime.limits import (
    EXTERNAL,
    HOLD,
    INTERLOCK,
    MANUAL,
    RECOVERY,
    SAFE,
    UNCAPPED,
    Request,
    settle,
)
from runtime.spec import RunSpec
from runtime.supervisor.alarms import Alarms
from runtime.supervisor.doses import UNDER_WAY, Dose, Doses
from runtime.supervisor.meter import Meter
from runtime.transport.wire import Message

SUSPENDING = {
    INTERLOCK: "an interlock holds its input",
    RECOVERY: "the guard holds it back",
    SAFE: "its input is at its safe value",
    EXTERNAL: "its input is not ours to drive",
}
"""The owners that suspend a dose, and why."""

MOST_STEPS = 50  # of a ramp down in the plant's hands; its watchdog acts long before they run out

Plan = list[tuple[int, dict[str, float]]]
"""What the plant is to write by itself, so many ticks after a command, if no other has come."""


def fastest_rate(amount: float, step: float, period: float) -> float:
    """The highest rate from which falling by `step` each period gives exactly this amount."""
    rate = amount / period
    if rate <= step:
        return rate
    ticks = math.ceil((math.sqrt(1 + 8 * min(rate / step, 1e300)) - 1) / 2)
    return min(rate / ticks + step * (ticks - 1) / 2, rate)


@dataclass
class Dosing:
    spec: RunSpec
    doses: Doses
    meter: Meter
    alarms: Alarms
    _moving: set[str] = field(default_factory=set)
    """The inputs whose standing rate has changed during their dose."""
    _due: dict[str, list[Dose]] = field(default_factory=dict)
    _waits: dict[str, str] = field(default_factory=dict)
    """For each input with doses that are due: what hinders them, if anything."""
    _causes: dict[str, str] = field(default_factory=dict)

    @property
    def in_use(self) -> bool:
        """With no cap, and no dose so far, a command is just the standing rates."""
        return bool(self.doses.accounts or self.spec.caps)

    def account(self, time: float) -> None:
        """The meter has counted up to this time."""
        if self.doses.accounts:
            self.doses.deliver(self.meter.deliveries, time)
        for name, cap in self.spec.caps.items():
            reached = self.meter.flows[name].total >= cap * (1 - 1e-12)
            news = f"{name} has reached its max_total of {self.doses.words(name, cap)}"
            self.alarms.set(f"{name}.max_total", news if reached else None)

    def amend(self, old: RunSpec) -> None:
        for name in sorted(old.caps.keys() - self.spec.caps.keys()):
            self.alarms.set(f"{name}.max_total", None)

    def totals(self) -> dict[str, float]:
        """Of the inputs whose totals the scenario cares about, or that have been dosed."""
        names = (*self.spec.totalled, *self.doses.accounts)
        return {name: self.meter.total(name) for name in names} if names else {}

    def take_due(self, time: float) -> None:
        """Once a tick, before `rates`."""
        busy = self.doses.open or self.meter.in_force()
        self._due = {n: self.doses.due(n, time) for n in self.doses.accounts} if busy else {}

    def rates(
        self,
        asked: Mapping[str, Request],
        standing: dict[str, float],
        previous: Mapping[str, float],
        read: Container[str],
        last: bool,
        suspended: Container[str],
    ) -> dict[str, float]:
        """The whole rate of each input. `previous` has the standing rates up to this tick.

        The guard holds back the doses of the inputs that are `suspended`.
        """
        spec, in_force = self.spec, self.meter.in_force()
        self._waits = waits = {}
        if not (self.doses.open or in_force):
            return standing
        requests = {}
        for name, value in standing.items():
            owner = MANUAL if name in spec.undriven else asked[name].owner
            # One may have been cancelled while the guard was at work.
            doses, rate = [d for d in self._due.get(name, ()) if d.state in UNDER_WAY], 0.0
            if name not in in_force:
                self._moving.discard(name)
            if value != previous[name]:
                self._moving.add(name)
            if doses:
                self._due[name], sign = doses, doses[0].sign
                waits[name] = self._hindrance(name, owner, value, name in read, last)
                if name in suspended and not waits[name]:
                    waits[name] = SUSPENDING[RECOVERY]
                if not waits[name] and sign * in_force.get(name, 0.0) >= 0:
                    # Half of max_rate is left to an owner that moves, or it would delay the end.
                    step = spec.inputs[name].limits.max_rate * spec.period
                    step /= 2 if name in self._moving else 1
                    rate = sign * fastest_rate(self.doses.to_give(doses), step, spec.period)
            limited = owner == HOLD and (rate or name in in_force)
            requests[name] = Request(value + rate, MANUAL if limited else owner)
        before = {name: previous[name] + in_force.get(name, 0.0) for name in standing}
        rates, cuts = settle(spec.inputs, requests, before, spec.period, self.meter.ceilings())
        self._causes = {cut.channel: cut.cause for cut in cuts}
        return rates

    def owed(self) -> dict[str, float]:
        """To the doses that the last `rates` give, with their signs."""
        given = (n for n, why in self._waits.items() if not why)
        owed = {n: self._due[n][0].sign * self.doses.to_give(self._due[n]) for n in given}
        return {name: amount for name, amount in owed.items() if amount}

    def serve(self, rates: Mapping[str, float], standing: Mapping[str, float]) -> None:
        """The last `rates` are about to be sent."""
        spec, due, causes = self.spec, self._due, self._causes
        self.meter.owed = {}
        for name, why in self._waits.items():
            share = 0.0 if why else max(due[name][0].sign * (rates[name] - standing[name]), 0.0)
            if share and name not in spec.undriven:
                self.meter.owed[name] = sum(dose.sign * dose.owed for dose in due[name])
            if not why and self.doses.to_give(due[name]):
                why = f"{causes.get(name, 'max_rate')} leaves no room"
            self.doses.serve(due[name], share * spec.period, why)

    def plan(
        self, rates: Mapping[str, float], standing: Mapping[str, float], owners: Mapping[str, str]
    ) -> Plan:
        """So that a stall neither prolongs a dose nor runs past a cap."""
        spec = self.spec
        if spec.mode != "paced" or (rates == standing and not spec.caps):
            return []
        ceilings = self.meter.ceilings()
        steps: dict[int, dict[str, float]] = {}
        for name in rates.keys() - spec.undriven:
            rate, step = rates[name], spec.inputs[name].limits.max_rate * spec.period
            ceiling = math.inf if owners[name] in UNCAPPED else ceilings.get(name, math.inf)
            ahead, room = 1, max(ceiling - rate, 0.0)
            while rate != standing[name]:
                gap = standing[name] - rate
                arrives = abs(gap) <= step or ahead == MOST_STEPS
                rate = standing[name] if arrives else rate + math.copysign(step, gap)
                if rate > room:
                    break
                steps.setdefault(ahead, {})[name] = rate
                ahead, room = ahead + 1, room - rate
            if rate > 0 and room / rate < 1e12:
                whole, part = divmod(room, rate)
                steps.setdefault(ahead + int(whole), {})[name] = part
                steps.setdefault(ahead + int(whole) + 1, {})[name] = 0.0
        return sorted(steps.items())

    def save(self) -> Message:
        flows = self.meter.flows
        waiting = {dose.input: [flows[dose.input].standing, dose.sign] for dose in self.doses.open}
        dosing = waiting | self.meter.dosing()
        return self.meter.save() | self.doses.save() | ({"dosing": dosing} if dosing else {})

    def restore(self, saved: Message) -> None:
        self.meter.restore(saved)
        self.doses.restore(saved)

    def _hindrance(self, name: str, owner: str, value: float, read: bool, last: bool) -> str:
        limits = self.spec.inputs[name].limits
        if owner in SUSPENDING:
            return SUSPENDING[owner]
        if last:
            return "the run ends at this tick"
        if self.spec.confirms and not read:
            return "its input cannot be read"
        if owner == HOLD and not limits.min <= value <= limits.max:
            return "its input is held outside its limits"
        return ""
