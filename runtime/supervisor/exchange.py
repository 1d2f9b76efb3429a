"""One tick's exchange with the controllers: samples out, proposals in."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import takewhile

from runtime.records import ProposalRecord
from runtime.spec import MAX_SKIPPED, RunSpec
from runtime.supervisor.bus_faults import BusFaults
from runtime.supervisor.clock import Clock
from runtime.supervisor.findings import FindingsLog
from runtime.supervisor.measurements import Measurements
from runtime.supervisor.member import Member
from runtime.supervisor.outbox import Outbox
from runtime.supervisor.proposals import diagnostics, judge
from runtime.supervisor.roster import Roster
from runtime.transport.wire import Message, is_count, is_number, table

RESENT = 8  # samples that were sent but not answered, in case a network has lost them


class Exchange:
    """With the controllers, or with one `service`."""

    def __init__(
        self,
        spec: RunSpec,
        roster: Roster,
        faults: BusFaults,
        findings: FindingsLog,
        clock: Clock,
        out: Outbox,
        service: str | None = None,
    ) -> None:
        self.spec, self.roster, self.clock, self.out = spec, roster, clock, out
        self.faults, self._findings, self._service = faults, findings, service
        self._earlier: deque[Message] = deque(maxlen=MAX_SKIPPED)
        self.tick = -1
        self.time = 0.0
        self.sent_at = 0.0
        self._asked: list[Member] = []

    @property
    def complete(self) -> bool:
        # Answers tend to come in the order asked, so this stays cheap with many shadows.
        while self._asked and not self._asked[-1].awaited:
            self._asked.pop()
        return not self._asked

    def open(self, sample: Message, measurements: Measurements) -> None:
        self.tick, self.time, self.sent_at = sample["tick"], sample["time"], self.clock.now
        services, members = self.spec.services, list(self.roster.peers.values())
        if len(members) > 1:
            in_charge = set(sample["in_charge"].values())
            members.sort(key=lambda member: member.peer not in in_charge)
        keep = self._service is not None and services[self._service].every_sample
        for member in members:
            if (member.name if member.name in services else None) != self._service:
                continue
            keep = keep or member.spec.every_sample
            lacking = measurements.lost(member.spec.measures) if measurements.invalid else ()
            if member.begin_tick(self.tick, lacking):
                self._asked.append(member)
                told = self._with_skipped(member, sample) if member.spec.every_sample else sample
                if member.name in self.faults.faults:
                    self._carry(member, partial(self._send, member, told))
                else:
                    self._send(member, told)
        if keep:
            self._earlier.append(sample)

    def _with_skipped(self, member: Member, sample: Message) -> Message:
        """A sample that was sent while it was busy, its host has kept."""
        if member.delivered is None:
            return sample
        since = max(member.answered, member.delivered - RESENT)
        skipped = list(takewhile(lambda each: each["tick"] > since, reversed(self._earlier)))
        return sample | {"skipped": skipped[::-1]} if skipped else sample

    def _send(self, member: Member, sample: Message) -> None:
        member.note_delivery(max(sample["tick"], member.delivered or 0))
        self.out.send(member.peer, sample)

    def receive(self, member: Member, message: Message) -> bool:
        """Take a proposal. False if it answers no sample that this controller could have had."""
        tick = message.get("tick")
        if not is_count(tick) or tick > self.tick:
            return False
        if member.name not in self.faults.faults:
            self._accept(member, tick, message)
        elif not self._carry(member, partial(self._accept, member, tick, message), tick):
            self._accept(member, tick, message, lost=True)
        return True

    def inject(self, member: Member, fault: Message) -> None:
        """Have a controller's process show a fault."""
        self.out.send(member.peer, fault)

    def expire(self) -> None:
        """The deadline has passed."""
        for member in self._asked:
            if member.awaited:
                self._miss(member, "late")
                self.roster.watch(member)

    def abandon(self) -> None:
        """The tick is over through no fault of the controllers."""
        for member in self._asked:
            member.excuse()

    def _carry(self, member: Member, deliver: Callable[[], None], tick: int | None = None) -> bool:
        """Pass a message through the faults on its link. False if it is dropped."""
        delays = self.faults.deliveries(member.name, self.time)
        for delay in delays:
            if delay:
                self.clock.later(delay, deliver)
            else:
                deliver()
        if not delays and member.awaited and tick in (None, self.tick):
            self._miss(member, "late")  # at once, or lockstep would sit out its timeout
        return bool(delays)

    def _accept(self, member: Member, tick: int, message: Message, lost: bool = False) -> None:
        on_trial = self.roster.on_trial(member)
        if "findings" in message or self._findings.lasting:
            self._findings.take(member, tick, message, on_trial)
        member.note_answer(tick)
        status, values, error = judge(message, member.spec.drives)
        notes = diagnostics(message)
        in_time = member.awaited and tick == self.tick
        latency = self.clock.now - self.sent_at if tick == self.tick else None
        if in_time or tick < self.tick:
            member.note_latency(latency)
        if not in_time:
            status = "lost" if lost else "late"
        elif status == "ok":
            member.accept(values or {}, table(message, "findings"), notes)
            status = "trial" if on_trial else status
        else:
            self._miss(member, status, error)
        previous, elapsed = message.get("previous"), message.get("elapsed")
        self.out.records.append(
            ProposalRecord(
                tick,
                member.peer,
                previous if is_count(previous) else None,
                status,
                values,
                error,
                notes,
                elapsed if is_number(elapsed) else None,
                latency if in_time else None,
            )
        )

    def _miss(self, member: Member, outcome: str, error: str = "") -> None:
        # A service's lateness is told with what it costs, and only so often.
        news = outcome != member.outcome and not (self._service and outcome == "late")
        member.miss(outcome, error)
        if news:
            message = f"{member.name} {member.trouble}"
            self.out.event("miss", message, "warning", controller=member.name, cause=outcome)
