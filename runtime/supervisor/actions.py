"""What operators and scenario events can do to a run."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from runtime.contracts import SETPOINT, unknown
from runtime.limits import ChannelSpec
from runtime.spec import PHASE, RESERVED, ControllerSpec, RunSpec, from_plain
from runtime.supervisor.agenda import Agenda
from runtime.supervisor.alarm_actions import AlarmActions
from runtime.supervisor.amendments import Amendments
from runtime.supervisor.assays import Assays
from runtime.supervisor.clock import Clock
from runtime.supervisor.dose_actions import DoseActions
from runtime.supervisor.exchange import Exchange
from runtime.supervisor.interlocks import Interlocks
from runtime.supervisor.member import Member
from runtime.supervisor.ownership import Ownership
from runtime.supervisor.pacer import Pacer
from runtime.supervisor.plant_link import PlantLink
from runtime.supervisor.recipe import Recipe
from runtime.supervisor.requests import PENDING_AFTER, BadRequest, Effect, Refusal, Replies, Ticket
from runtime.supervisor.roster import Roster
from runtime.supervisor.stages import Progress
from runtime.supervisor.swaps import Swaps
from runtime.transport.wire import Message, is_number, table, text


@dataclass(frozen=True)
class Actions:
    """Each action is a method that raises Refusal, or returns its effect without having any."""

    spec: RunSpec
    clock: Clock
    progress: Progress
    pacer: Pacer
    plant: PlantLink
    interlocks: Interlocks
    agenda: Agenda
    roster: Roster
    exchange: Exchange
    ownership: Ownership
    swaps: Swaps
    replies: Replies
    assays: Assays
    doses: DoseActions
    alarms: AlarmActions
    amendments: Amendments
    recipe: Recipe
    take: Callable[[list[Message]], None]
    """Takes the actions that a phase begins with."""

    def check(self, ticket: Ticket) -> Effect:
        effect: Effect = getattr(self, "_" + ticket.request["type"])(ticket)
        return effect

    def _swap(self, ticket: Ticket) -> Effect:
        member = self._member(ticket)
        self._require_armed()
        untried = self.exchange.tick < 0 and member.state == "ready"  # a swap at tick 0
        if member.health != "ok" and not untried:
            raise Refusal(f"{member.name} {member.trouble}")

        def done(failure: str | None, others: str) -> None:
            if failure is None:
                self.agenda.drop_profiles(member.spec.drives)
                news = f"{member.name} takes over {', '.join(member.spec.drives)} from {others}"
                self.replies.done(ticket, news, controller=member.name)
            else:
                self.replies.refuse(ticket, f"{failure}; {others} stays in charge")

        return lambda: self.swaps.begin(member.name, done)

    def _set(self, ticket: Ticket) -> Effect:
        return self._by_hand(ticket, "setpoint", self.spec.setpoints, SETPOINT)

    def _manual(self, ticket: Ticket) -> Effect:
        self._require_armed()
        effect = self._by_hand(ticket, "input", self.spec.inputs, "")
        for name in ticket.request["values"]:
            if self.spec.inputs[name].by_hand:
                raise BadRequest(f"nothing drives {name}; record what you did with a dose")
        return effect

    def _dose(self, ticket: Ticket) -> Effect:
        return self.doses.dose(ticket)

    def _cancel_dose(self, ticket: Ticket) -> Effect:
        return self.doses.cancel_dose(ticket)

    def _resume_dose(self, ticket: Ticket) -> Effect:
        return self.doses.resume_dose(ticket)

    def _ack(self, ticket: Ticket) -> Effect:
        return self.alarms.ack(ticket)

    def _amend(self, ticket: Ticket) -> Effect:
        return self.amendments.check(ticket)

    def _phase(self, ticket: Ticket) -> Effect:
        name = text(ticket.request.get(PHASE), 80)
        if name not in self.recipe.names:
            raise BadRequest(unknown(PHASE, name, self.recipe.names))

        def effect() -> None:
            actions = self.recipe.begin(name)
            self.replies.done(ticket, f"the phase {name} begins", phase=name)
            self.take(actions)

        return effect

    def _assay(self, ticket: Ticket) -> Effect:
        return self.assays.check(ticket)

    def _reset(self, ticket: Ticket) -> Effect:
        names = self.interlocks.resettable(text(ticket.request.get("interlock")) or None)

        def effect() -> None:
            self.interlocks.reset(names)
            self.replies.done(ticket, f"{', '.join(names)} reset", interlocks=names)

        return effect

    def _add(self, ticket: Ticket) -> Effect:
        name = text(ticket.request.get("controller"), 65)
        reserved = name in RESERVED or name in self.spec.services
        reserved |= name == PHASE and bool(self.spec.phases)
        if not (name.isidentifier() and name.isascii() and len(name) <= 64) or reserved:
            raise BadRequest(f"{name!r} cannot be a controller's name")
        if name in self.roster.members:
            raise Refusal(f"there is already a controller named {name}; reload it instead")
        return self._start_trial(ticket, name, self._controller_spec(ticket), "added, in shadow")

    def _reload(self, ticket: Ticket) -> Effect:
        old, new = self._member(ticket), self._controller_spec(ticket)
        self._require_local(old)
        if set(new.drives) != set(old.spec.drives):
            raise Refusal(f"{old.name} would drive other inputs; add it under a new name instead")
        return self._start_trial(ticket, old.name, new, "reloaded")

    def _remove(self, ticket: Ticket) -> Effect:
        name = self._require_local(self._member(ticket)).name
        if self.ownership.of(name):
            raise Refusal(f"{name} is in charge; swap to another controller first")
        if name in self.spec.fallback:
            raise Refusal(f"{name} is a fallback; it can be reloaded but not removed")
        self._require_no_trial(name)

        def effect() -> None:
            self.roster.remove(name)
            self.replies.done(ticket, f"{name} removed", controller=name)

        return effect

    def _note(self, ticket: Ticket) -> Effect:
        note = text(ticket.request.get("text"), 10_001)
        if not note.strip() or len(note) > 10_000:
            raise BadRequest("a note has from 1 to 10,000 characters")
        return lambda: self.replies.done(ticket, note)

    def _pause(self, ticket: Ticket) -> Effect:
        if not self.spec.simulator:
            raise Refusal("only a simulated plant can pause")
        if self.pacer.paused:
            raise Refusal("the run is already paused")
        seconds = ticket.request.get("seconds")

        def effect() -> None:
            now = self.clock.now
            self.pacer.pause(now, now + (seconds if is_number(seconds) else math.inf))
            self.replies.done(ticket, "paused", tick=self.pacer.next_tick)

        return effect

    def _resume(self, ticket: Ticket) -> Effect:
        if not self.pacer.paused:
            raise Refusal("the run is not paused")

        def effect() -> None:
            self.replies.done(ticket, "resumed", tick=self.pacer.next_tick)
            self.pacer.pause(self.clock.now, until=self.clock.now)

        return effect

    def _stop(self, ticket: Ticket) -> Effect:
        def effect() -> None:
            if ticket.token is None:
                self.pacer.end_with(self.clock.tick)
                self.replies.done(ticket, "the scenario ends the run")
            else:
                self.replies.done(ticket, "stopping")
                self.progress.end("stopped", "stopped by an operator")

        return effect

    def _parameters(self, ticket: Ticket) -> Effect:
        def effect() -> None:
            self.plant.change(ticket.request)
            values = ticket.request["values"]
            self.replies.done(ticket, f"the plant's {_listed(values)}", values=values)

        return effect

    def _fault(self, ticket: Ticket) -> Effect:
        fault = ticket.request
        # Half a tick early, so that rounding cannot add a tick.
        start = self.clock.time - self.spec.period / 2
        fault = {**fault, "until": start + (fault.get("duration") or math.inf)}
        part = next(key for key in ("sensor", "actuator", "bus", "controller") if key in fault)
        member = self._member(ticket) if part == "controller" else None
        if member is not None and member.state != "ready":
            raise Refusal(f"{member.name} is not running")

        def effect() -> None:
            if member is not None:
                self.exchange.inject(member, fault)
            elif part == "bus":
                self.exchange.faults.add(fault)
            else:
                self.plant.change(fault)
            details = {key: value for key, value in ticket.request.items() if key != "type"}
            self.replies.done(
                ticket, f"fault injected: {part} {fault[part]}, {fault['kind']}", **details
            )

        return effect

    def _by_hand(
        self, ticket: Ticket, kind: str, channels: Mapping[str, ChannelSpec], suffix: str
    ) -> Effect:
        given, remarks = table(ticket.request, "values"), ""
        if not given:
            raise BadRequest(f"no {kind} was given")
        for name, value in given.items():
            if not isinstance(name, str) or name + suffix not in channels:
                known = (channel.removesuffix(suffix) for channel in channels)
                raise BadRequest(unknown(kind, text(name, 80), known))
            if not is_number(value):
                raise BadRequest(f"{name} must be a finite number")
            limits = channels[name + suffix].limits
            if not limits.min <= value <= limits.max:
                remarks += f"; {name} is limited to between {limits.min:g} and {limits.max:g}"

        def effect() -> None:
            values = {name + suffix: float(value) for name, value in given.items()}
            self.ownership.set_manual(values)
            self.swaps.conclude_if_overtaken()
            self.agenda.drop_profiles(values)
            label = "setpoint" if suffix else "manual"
            self.replies.done(ticket, f"{label} {_listed(given)}{remarks}", values=given)

        return effect

    def _start_trial(self, ticket: Ticket, name: str, spec: ControllerSpec, news: str) -> Effect:
        self._require_no_trial(name)

        def done(failure: str | None) -> None:
            if failure is None:
                self.replies.done(ticket, f"{name} {news}", controller=name)
            else:
                self.replies.refuse(ticket, failure)

        def ready() -> None:
            self.replies.acknowledge(ticket, self.spec.hang_timeout if self._ticks_soon else 0.0)

        return lambda: self.roster.start_trial(name, spec, ready, done)

    @property
    def _ticks_soon(self) -> bool:
        return not self.pacer.paused and (self.spec.wall_period or 0) <= PENDING_AFTER

    def _controller_spec(self, ticket: Ticket) -> ControllerSpec:
        try:
            spec = from_plain(ControllerSpec, ticket.request.get("spec"))
            json.dumps(spec.settings)  # or it could be neither recorded nor handed to a process
        except (ValueError, TypeError, RecursionError):
            raise BadRequest("the request does not describe a controller") from None
        drivable = {name for name, channel in self.spec.channels.items() if not channel.by_hand}
        fits = set(spec.drives) <= drivable and spec.every >= 1
        if not (fits and spec.drives and 0 <= spec.blend < math.inf) or spec.remote:
            raise BadRequest("that controller does not fit this run")
        return replace(spec, limits=self.amendments.limits)

    def _member(self, ticket: Ticket) -> Member:
        name, roster = text(ticket.request.get("controller"), 80), self.roster
        if name not in roster.members:
            self._require_no_trial(name)
            known = [each for each in roster.members if each not in self.spec.services]
            raise BadRequest(unknown("controller", name, known))
        if name in self.spec.services and ticket.request["type"] != "fault":
            raise BadRequest(f"the {name} is not a controller: it runs for as long as the run does")
        return roster.members[name]

    def _require_no_trial(self, name: str) -> None:
        if name in self.roster.trials or name in self.roster.replaced:
            raise Refusal(f"{name} is starting, and has not answered on time yet")

    def _require_local(self, member: Member) -> Member:
        if member.spec.remote:
            raise Refusal(f"{member.name} joins from outside: stop or restart it where it runs")
        return member

    def _require_armed(self) -> None:
        if not self.spec.armed:
            raise Refusal("the run is not armed: it writes nothing to the plant")


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())
