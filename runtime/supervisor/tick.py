"""One tick, from top to bottom: begin, measure, sample, decide, command."""

from __future__ import annotations

from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass, field

from runtime.contracts import SETPOINT
from runtime.limits import (
    EXTERNAL,
    HOLD,
    INTERLOCK,
    MANUAL,
    RECOVERY,
    SAFE,
    Intervention,
    Request,
    settle,
)
from runtime.records import TickRecord
from runtime.spec import GUARD, PHASE, PHASE_TIME, TOTAL, RunSpec
from runtime.supervisor.agenda import Agenda
from runtime.supervisor.alarms import Alarms
from runtime.supervisor.amendments import Amendments
from runtime.supervisor.assays import Assays
from runtime.supervisor.cascades import Cascades
from runtime.supervisor.clock import Clock
from runtime.supervisor.counters import Counters
from runtime.supervisor.course import Command
from runtime.supervisor.dosing import Dosing
from runtime.supervisor.estimation import Estimation
from runtime.supervisor.exchange import Exchange
from runtime.supervisor.findings import FindingsLog
from runtime.supervisor.guarding import Guarding
from runtime.supervisor.interlocks import Interlocks
from runtime.supervisor.ladder import Ladder
from runtime.supervisor.measurements import Measurements
from runtime.supervisor.memories import Memories
from runtime.supervisor.ownership import Ownership
from runtime.supervisor.pacer import Pacer
from runtime.supervisor.plant_link import PlantLink
from runtime.supervisor.recipe import Recipe
from runtime.supervisor.requests import Requests
from runtime.supervisor.resumption import Resumption, made_safe
from runtime.supervisor.roster import Roster
from runtime.supervisor.signal_alarms import SignalAlarms
from runtime.supervisor.swaps import Swaps
from runtime.transport.wire import Message, table, text


@dataclass
class Ticks:
    """Takes each tick through the parts. When each stage happens is for `stages` to say."""

    spec: RunSpec
    clock: Clock
    pacer: Pacer
    plant: PlantLink
    measurements: Measurements
    resumption: Resumption
    interlocks: Interlocks
    alarms: Alarms
    signal_alarms: SignalAlarms
    agenda: Agenda
    requests: Requests
    roster: Roster
    exchange: Exchange
    ownership: Ownership
    swaps: Swaps
    ladder: Ladder
    counters: Counters
    assays: Assays
    estimation: Estimation | None
    findings: FindingsLog
    dosing: Dosing
    recipe: Recipe
    memories: Memories
    amendments: Amendments
    guard: Guarding | None
    sampled: int = -1
    """The last tick whose events have been taken."""
    _row: TickRecord = field(init=False)
    _command: Command = field(init=False)
    _interlocked: list[Intervention] = field(default_factory=list)
    _known: Message = field(default_factory=dict)
    """The sample, as far as the measurement tells."""
    _found: Mapping[str, float] = field(default_factory=dict)
    """What was in force at the measurement."""
    _read: Container[str] = ()
    """The inputs that the plant reported then."""
    _afresh: set[str] = field(default_factory=set)
    _overrun: range = range(0)
    _asked: dict[str, Request] = field(default_factory=dict)
    """At the last command. A setpoint is settled from this, at the next sample."""

    def start(self) -> None:
        owners = self.ownership.owners()
        self._asked = {n: Request(value, owners[n]) for n, value in self.plant.applied.items()}

    def begin(self) -> None:
        """Ask the plant for its measurement."""
        now = self.clock.now
        tick, self._overrun = self.pacer.begin(now)
        self.clock.go_to(tick)
        self._row = TickRecord(tick, self.clock.time, now, None, {}, {})
        if self.spec.mode == "paced":
            self._row.lateness = now - self.pacer.time_of(tick)
        if actions := self.agenda.before_reading(tick):
            self.requests.take_scheduled(actions)
        if self.spec.profiles and (values := self.agenda.profile_values(tick, parameter=True)):
            self.plant.change({"type": "parameters", "values": values})
        self.plant.read(tick)

    def measure(self, measurement: Message) -> float:
        """The measurement has come. Returns the seconds for which to wait for an estimate."""
        row, plant = self._row, self.plant
        self._afresh, self._found = self._take_inputs(measurement), plant.in_force
        row.truth = table(measurement, "truth")
        known = self.measurements.update(self.assays.join(measurement, row.time), row.time)
        known |= {"type": "sample", "tick": row.tick, "time": row.time, "applied": plant.applied}
        if self.resumption.pending:
            standing = self.resumption.standing()
            known["applied"] = plant.applied | standing
            known["resuming"] = {name: plant.applied[name] for name in standing}
        if plant.had:
            known["had"] = plant.had
        if plant.meter.dosed:
            known["dosed"] = plant.meter.dosed
        if totals := self.dosing.totals():
            known["totals"] = totals
        if self.assays.carried:
            known["assays"] = self.assays.carried
        self._known = known
        self._check_interlocks(estimated=False)
        if self.estimation is None:
            return 0.0
        self.plant.override(self.interlocks.forced)
        return self.estimation.ask(known, self.pacer.allowance(self.clock.now))

    def sample(self) -> None:
        """The estimate is in too: take what is due, and send the sample."""
        row, known, written = self._row, self._known, {}
        if self.estimation:
            known, written = known | self.estimation.conclude(row.time), self.interlocks.forced
            self._check_interlocks(estimated=True)
        signals, self.sampled = self._signals(), row.tick
        if self.spec.alarms:
            self.signal_alarms.update(signals, self.measurements.invalid)
        self._take_actions(signals)
        setpoints = self._settle_setpoints()
        row.sample = known | {
            "setpoints": {n.removesuffix(SETPOINT): value for n, value in setpoints.items()},
            "applied": known["applied"] | setpoints,
            **self._roles(signals, setpoints),
            **self.amendments.for_sample,
        }
        if self.spec.phases:
            row.sample[PHASE] = self.recipe.name
        if self.memories.kept:
            row.sample |= self.memories.for_sample()
        if self.interlocks.tripped and self.interlocks.forced != written:
            self.plant.override(self.interlocks.forced)
        self.exchange.open(row.sample, self.measurements)

    def can_command(self) -> bool:
        """Whether the answers still to come could change nothing."""
        members, swaps = self.roster.members, self.swaps.pending
        for each in self.ownership.assignments:
            if (name := each.in_charge) in members and members[name].awaited:
                return False
        for name in (*self.roster.replaced, *[swap.controller for swap in swaps]):
            if name in members and members[name].awaited:
                return False
        if all(self.ladder.proposal(each) is not None for each in self.ownership.assignments):
            return True
        fallbacks = (members[name].awaited for name in self.spec.fallback)
        return not (swaps or self.roster.replaced or any(fallbacks))

    def decide(self) -> None:
        """The answers are in: decide on each input, and ask the guard what would come of that."""
        spec, row, guard = self.spec, self._row, self.guard
        self._asked = asked = self._ask_owners()
        tripped = self.interlocks.tripped and spec.armed
        self._interlocked = self._apply_interlocks(asked) if tripped else []
        if not (guard or self.dosing.in_use):
            standing, limited = settle(spec.inputs, asked, self.plant.applied, spec.period)
            self._command = Command(asked, standing, standing, limited)
            return
        self.dosing.take_due(row.time)
        self._command = self._settled(asked)
        if guard:
            late = 0.0 if spec.simulator else self.pacer.periods_since(row.tick, self.clock.now)
            guard.ask(row, self._command, self._recovered, late)

    def command(self) -> None:
        """The verdict is in too: send the command."""
        spec, row, guard, command = self.spec, self._row, self.guard, self._command
        owners = {name: command.asked[name].owner for name in spec.inputs}
        passed: Collection[str] = ()
        if guard:
            recovery, rejected = guard.recovery(command), guard.conclude(command)
            if rejected or guard.latched:
                command = self._recovered(recovery, guard.inputs if rejected else ())
                owners |= dict.fromkeys(recovery, GUARD)
            else:
                command, passed = self._settled(command.asked), recovery  # less a cancelled dose
        inputs, standing, dosing = command.rates, command.standing, self.dosing.in_use
        if dosing:
            self.dosing.serve(inputs, standing)
        row.interventions = [*row.interventions, *self._interlocked, *command.limited]
        row.owners = owners | dict(row.owners)
        if spec.armed and spec.mode != "in-process":
            row.latency = self.clock.now - self.exchange.sent_at
        self.counters.intervene(row.interventions)
        if self.findings.lasting:
            self.findings.raise_alarms(self.ownership.active)
        self.alarms.end_tick()
        plan = self.dosing.plan(inputs, standing, row.owners) if dosing else []
        if guard:
            plan = guard.plan(plan, command, passed)
        self.plant.command(inputs, standing, plan, row)

    def hold(self) -> None:
        """In place of `command`, when it is too late for one."""
        self.exchange.abandon()
        if self.guard:
            self.guard.exchange.abandon()
        self._row.owners = {**self._held_owners(), **self._row.owners}
        self.plant.hold(self._row)

    def abandon(self) -> None:
        """In place of `sample`, when the run ends first: go back to the last tick on record."""
        self.clock.go_to(max(self._overrun.start - 1, 0))

    def resume(self, reading: Message) -> None:
        """Between ticks, after a watchdog's trip: what this reading allows goes back at once."""
        spec, plant, found = self.spec, self.plant, self.plant.confirmed(reading)
        if found.keys() != spec.inputs.keys() or self.resumption.outlasted(reading.get("silence")):
            return
        valid, members = (
            self.measurements.usable(reading, self.clock.time + spec.period),
            self.roster.members,
        )
        signals = {**self._signals(), **valid, **plant.applied}
        names = self.ownership.manual.keys() | {
            name
            for name, controller in self.ownership.in_charge().items()
            if valid.keys() >= set(members[controller].spec.measures)
        }
        safe = {n for n in found if made_safe(spec.inputs[n], found[n], plant.made_safe.get(n))}
        names &= safe
        names -= self.interlocks.in_question(signals, spec.signals.keys() - valid.keys())
        if names or spec.simulator:  # a simulator has yet to see its safe values
            time = self.pacer.share_left(self.clock.now) * spec.period
            plant.write_back(found, names, found.keys() - safe, time)

    def owners(self) -> dict[str, str]:
        forced = self.interlocks.forced if self.spec.armed else ()
        return self.ownership.owners() | self._guarded() | dict.fromkeys(forced, INTERLOCK)

    def _guarded(self) -> dict[str, str]:
        return dict.fromkeys(self.guard.holding, GUARD) if self.guard else {}

    def save(self) -> Message:
        return {"tick": self.sampled}

    def restore(self, saved: Message) -> None:
        self.sampled = saved["tick"]

    def _take_inputs(self, measurement: Message) -> set[str]:
        """Record what the plant did since the last tick. Returns the inputs to start afresh."""
        spec, plant, tick, overrun = self.spec, self.plant, self.clock.tick, []
        plant.confirm(None)
        self.alarms.set("plant.link", text(measurement.get("problem")) or None)
        if self._overrun:
            self.counters.overrun(self._overrun)
            held = self._held_owners()
            overrun = [
                TickRecord(k, spec.time_of(k), self.pacer.time_of(k), None, plant.in_force, held)
                for k in self._overrun
            ]
        self._read = found = plant.measured(measurement, overrun)
        self.dosing.account(self.clock.time)
        if self.sampled < 0:
            self.ownership.start_from(plant.applied)
        return self.resumption.review(found, plant.made_safe, tick) if spec.armed else set()

    def _signals(self) -> Message:
        signals = {**self.measurements.values, **self._found, "time": self.clock.time}
        for name in self.spec.totalled:
            signals[name + TOTAL] = self.plant.meter.total(name)
        if self.spec.phases:
            signals[PHASE_TIME] = self.recipe.time
        return signals

    def _check_interlocks(self, estimated: bool) -> None:
        if self.spec.interlocks:
            invalid, awaited = self.measurements.invalid.keys(), self.measurements.awaited
            self.interlocks.update(self._signals(), invalid, awaited, estimated)

    def _take_actions(self, signals: Message) -> None:
        tick, invalid = self.clock.tick, self.measurements.invalid
        if self.roster.trials:
            self.roster.conclude_trials(self.ownership.active)
        for name in self.roster.replaced:
            for assignment in [a for a in self.ownership.assignments if a.in_charge == name]:
                self.ladder.hand_to(assignment, name)  # to its reloaded version
        if self.spec.profiles:
            self.ownership.set_manual(self.agenda.profile_values(tick, parameter=False))
        if self.spec.phases:
            self.requests.take_scheduled(self.recipe.due(signals, invalid))
            signals[PHASE_TIME] = self.recipe.time
        self.requests.take_scheduled(self.agenda.before_sample(tick, signals, invalid))
        self.requests.take_queued()

    def _settle_setpoints(self) -> dict[str, float]:
        """Before the sample, so that a change that is due now is in it."""
        spec, plant, row, manual = self.spec, self.plant, self._row, self.ownership.manual
        asked, owners = {}, {}
        for name in spec.setpoints:
            asked[name] = Request(manual[name], MANUAL) if name in manual else self._asked[name]
            owners[name] = asked[name].owner
        setpoints, row.interventions = settle(spec.setpoints, asked, plant.applied, spec.period)
        row.owners = owners
        plant.take_setpoints(setpoints)
        return setpoints

    def _roles(self, signals: Message, setpoints: Mapping[str, float]) -> Message:
        """The part of the sample that says who is in charge, and what stands in their way."""
        in_charge, members, afresh = self.ownership.in_charge(), self.roster.members, self._afresh
        # To start afresh, a controller is a shadow for one sample: it takes over what it finds.
        if self.guard and not self.swaps.pending:
            afresh = afresh | set(self.guard.tracked)
        roles: Message = {
            "in_charge": {n: members[c].peer for n, c in in_charge.items() if n not in afresh}
        }
        for name in (*self._afresh, *self.resumption.pending):
            if name in in_charge:
                members[in_charge[name]].hurry()
        if not in_charge.keys().isdisjoint(self.spec.setpoints):
            held = {name for name, owner in self.owners().items() if owner in (HOLD, INTERLOCK)}
            held |= self._guarded().keys()
            specs = {name: member.spec for name, member in members.items()}
            stuck, signals = held | self.counters.limited.keys(), {**signals, **setpoints}
            if blocked := Cascades(self.spec.channels, specs, in_charge, stuck, signals).blocked():
                roles["blocked"] = blocked
        return roles

    def _ask_owners(self) -> dict[str, Request]:
        members, applied = self.roster.members, self.plant.applied
        assigned = {each.controller for each in self.ownership.assignments if each.controller}
        for name in assigned:
            self.counters.missed += members[name].proposal is None
        if self.roster.replaced:
            self.roster.conclude_reloads()
        if self.swaps.pending and self.swaps.conclude(self._guarded()) and self.guard:
            self.guard.release()
        asked = self.ladder.requests(applied, self._row.time)
        for name in self.resumption.pending:  # it goes back only after a valid reading
            owner = members.get(asked[name].owner)
            if owner and not self.measurements.invalid.keys().isdisjoint(owner.spec.measures):
                asked[name] = Request(applied[name], HOLD)
        return asked

    def _apply_interlocks(self, asked: dict[str, Request]) -> list[Intervention]:
        interventions = []
        for name, value in self.interlocks.forced.items():
            if asked[name].value != value:
                interventions.append(Intervention(name, INTERLOCK, asked[name].value, value))
            asked[name] = Request(value, INTERLOCK)
        return interventions

    def _settled(self, asked: Mapping[str, Request], suspended: Container[str] = ()) -> Command:
        spec, applied, ceilings = self.spec, self.plant.applied, self.plant.meter.ceilings()
        standing, limited = settle(spec.inputs, asked, applied, spec.period, ceilings)
        last = self._row.tick == self.pacer.last_tick
        rates = self.dosing.rates(asked, standing, applied, self._read, last, suspended)
        return Command(asked, standing, rates, limited)

    def _recovered(self, recovery: Mapping[str, float], suspended: Container[str] = ()) -> Command:
        """The command that was decided on, with the recovery in its place."""
        asked = self._command.asked
        taken = {name: Request(value, RECOVERY) for name, value in recovery.items()}
        command = self._settled({**asked, **taken}, suspended)
        command.limited[:0] = [
            Intervention(name, GUARD, asked[name].value, value)
            for name, value in recovery.items()
            if value != asked[name].value
        ]
        return command

    def _held_owners(self) -> dict[str, str]:
        kept = (SAFE, MANUAL, INTERLOCK, EXTERNAL, *self._guarded().values())
        return {name: owner if owner in kept else HOLD for name, owner in self.owners().items()}
