"""The guard's turn in a tick: what it is asked, and what comes of its verdict or its silence."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict

from runtime.limits import EXTERNAL, INTERLOCK, MANUAL
from runtime.records import TickRecord
from runtime.spec import GUARD, GuardSpec, RunSpec
from runtime.supervisor.alarms import Alarms
from runtime.supervisor.course import Command, course
from runtime.supervisor.dosing import Dosing, Plan
from runtime.supervisor.exchange import Exchange
from runtime.supervisor.measurements import Measurements
from runtime.supervisor.member import Member
from runtime.supervisor.ownership import Ownership
from runtime.transport.wire import Message, text

OUTRANKING = {
    INTERLOCK: "an interlock holds {}",
    MANUAL: "the manual value of {} stands",
    EXTERNAL: "{} is not ours to drive",
}
TAKEN, WARNING = "guard.recovery", "guard.warning"  # its alarms


class Guarding:
    def __init__(
        self,
        spec: RunSpec,
        members: Mapping[str, Member],
        exchange: Exchange,
        measurements: Measurements,
        ownership: Ownership,
        dosing: Dosing,
        alarms: Alarms,
    ) -> None:
        self._spec, self._members, self.exchange = spec, members, exchange
        self._measurements, self._ownership = measurements, ownership
        self._dosing, self._alarms = dosing, alarms
        self.latched = False
        self._why = ""
        """Why the recovery applies; empty while it does not."""
        self._misses = 0
        """Ticks in a row with no verdict."""
        self._asked = False
        self._course: Plan = []
        self._warning = ("", "")
        """What it is about, and its words. They are kept, or each new figure would be an event."""

    @property
    def _settings(self) -> GuardSpec:
        assert self._spec.guard
        return self._spec.guard

    @property
    def inputs(self) -> Collection[str]:
        return self._settings.recovery

    @property
    def holding(self) -> list[str]:
        """The inputs that are at their recovery values, unless an interlock outranks that."""
        others = self._ownership.manual.keys() | self._ownership.external
        return [name for name in self._settings.recovery if self._why and name not in others]

    @property
    def tracked(self) -> list[str]:
        """Those whose controllers are shadows meanwhile, so as to take over with no bump.

        After a brief miss they go on from where they were.
        """
        return self.holding if self.latched or not self._misses else []

    def recovery(self, command: Command) -> dict[str, float]:
        """For the inputs that it may take from this command."""
        values = self._settings.recovery.items()
        return {n: value for n, value in values if command.asked[n].owner not in OUTRANKING}

    def release(self) -> None:
        self.latched, self._why, self._misses = False, "", 0

    def amend(self, old: RunSpec) -> None:
        self.latched &= self._settings.latch

    def ask(
        self,
        row: TickRecord,
        command: Command,
        recovered: Callable[[Mapping[str, float]], Command],
        late: float,
    ) -> None:
        """A command that is written `late`, in periods, is taken to last for as much longer.

        `recovered` gives the command with some values in its place.
        """
        spec, settings, recovery = self._spec, self._settings, self.recovery(command)

        def timed(steps: Plan) -> list[list[object]]:
            return [[k and (k + late) * spec.period, rates] for k, rates in steps]

        self._course = self._course_of(recovered(recovery) if self.latched else command)
        assert row.sample
        self._asked = "state" in row.sample
        if self._asked:
            check = {
                "course": timed(self._course),
                "until": (1 + late) * spec.period + settings.horizon,
                "limits": {name: asdict(limit) for name, limit in settings.limits.items()},
            }
            if self.holding and not self.latched:  # to be predicted if the command fails again
                check["otherwise"] = timed(self._course_of(recovered(recovery)))
            row.sample = row.sample | {"check": check}  # on record, for a replay
            self.exchange.open(row.sample, self._measurements)

    def conclude(self, command: Command) -> bool:
        """Its time is up. Whether the command that it was asked about is rejected."""
        breach, unchecked = self._verdict()
        trouble, settings, taken = breach or unchecked, self._settings, self.recovery(command)
        was_latched, was_unchecked = self.latched, self._misses > 0
        self._misses = self._misses + 1 if unchecked else 0
        if not was_latched:
            lasting = bool(breach) or self._misses > self._spec.max_misses
            self.latched = settings.latch and lasting and bool(taken)
            if not (trouble and taken):
                self._why = ""
            elif not self._why or was_unchecked != bool(unchecked):
                self._why = trouble
        listed = ", ".join(f"{name} = {settings.recovery[name]:g}" for name in self.holding)
        until = "a swap" if self.latched else "a command passes"
        news = f"{self._why}; the guard holds {listed} until {until}"
        self._alarms.set(TAKEN, news if listed else None)
        owners = {name: command.asked[name].owner for name in settings.recovery}
        stands = [OUTRANKING[owner].format(n) for n, owner in owners.items() if n not in taken]
        if breach and taken and (anyway := breach if was_latched else self._verdict_otherwise()):
            trouble = anyway
            stands.append("that is with the recovery in force")
        self._warn(trouble, "; ".join(stands) if trouble else "", bool(breach))
        return bool(trouble)

    def plan(self, plan: Plan, command: Command, taken: Collection[str]) -> Plan:
        """A command has passed for one period only: if no other follows, the recovery does."""
        if self._spec.mode != "paced" or not taken:
            return plan
        # With it go the inputs whose limits name it. Doses have their own plan.
        followers = {n for n, rate in command.rates.items() if rate == command.standing[n]}
        ours, before = followers | set(taken), command.rates
        steps = {k: {n: v for n, v in values.items() if n not in taken} for k, values in plan}
        for ahead, rates in self._course[1:]:
            moved = {name: v for name, v in rates.items() if name in ours and v != before[name]}
            steps[ahead], before = steps.get(ahead, {}) | moved, rates
        return [(ahead, values) for ahead, values in sorted(steps.items()) if values]

    def status(self) -> Message:
        settings = self._settings
        return {
            "holding": self.holding,
            "latched": self.latched,
            "reason": self._why,
            "limits": {name: limit.sides for name, limit in settings.limits.items()},
            "horizon": settings.horizon,
            "recovery": dict(settings.recovery),
        }

    def save(self) -> Message:
        return {GUARD: {"latched": self.latched, "why": self._why, "misses": self._misses}}

    def restore(self, saved: Message) -> None:
        kept = saved[GUARD]
        self.latched = kept["latched"] and self._settings.latch
        self._why, self._misses = kept["why"], kept["misses"]

    def _course_of(self, command: Command) -> Plan:
        """It must be the last that was settled, as the doses owed are those that it gives."""
        spec, settings, dosing = self._spec, self._settings, self._dosing
        owed = {n: amount for n, amount in dosing.owed().items() if n not in settings.recovery}
        ticks, ceilings = spec.tick_at(settings.horizon), dosing.meter.ceilings()
        return course(spec, command, self.recovery(command), owed, ceilings, ticks)

    def _verdict_otherwise(self) -> str:
        """What would happen under the recovery, where that was asked too."""
        return text(self._members[GUARD].diagnostics.get("otherwise"))

    def _verdict(self) -> tuple[str, str]:
        """What would happen, or why that is not known. A command passes only in so many words."""
        member = self._members[GUARD]
        if not self._asked:
            return "", "no command can be checked without a valid estimate"
        if member.proposal is None:
            return "", f"no command can be checked, as the guard {member.trouble}"
        verdict = member.diagnostics.get("verdict")
        return "" if verdict == "passes" else text(verdict) or "its verdict makes no sense", ""

    def _warn(self, trouble: str, stands: str, breach: bool) -> None:
        """Of what the guard cannot prevent."""
        about = stands and f"{breach} {stands}"
        if about != self._warning[0]:
            self._warning = about, stands and f"{trouble}; {stands}"
        self._alarms.set(WARNING, self._warning[1] or None)
