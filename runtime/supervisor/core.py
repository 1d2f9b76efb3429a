"""Routes each message to its part, and goes from stage to stage."""

from __future__ import annotations

import math
from collections.abc import Callable

from runtime.spec import LAUNCHER, PLANT, RunSpec
from runtime.supervisor.closing import announce_end, judge_safe_values
from runtime.supervisor.parts import Parts
from runtime.supervisor.stages import BEFORE_COMMAND, GRACE, Stage, Trigger
from runtime.transport.wire import Message, text

BAD_INPUT = 2  # an exit status


class Supervisor(Parts):
    """Call `receive`, `operate` or `poll`; then empty `out`, and poll again by `wake`."""

    def __init__(self, spec: RunSpec, now: float, pid: int | None = None) -> None:
        super().__init__(spec, now, pid)
        self._answers_due = now
        """The controllers' deadline, while the guard has its own."""
        self._steps: dict[Stage, Callable[[], None]] = {
            Stage.STARTING: self._starting,
            Stage.WAITING: self._waiting,
            Stage.READING: self._reading,
            Stage.ESTIMATING: self._estimating,
            Stage.DECIDING: self._deciding,
            Stage.CHECKING: self._checking,
            Stage.SETTLING: self._settling,
            Stage.CLOSING: self._closing,
            Stage.ENDED: lambda: None,
        }

    @property
    def ended(self) -> bool:
        return self.progress.stage == Stage.ENDED

    @property
    def wake(self) -> float:
        return min(self.progress.due, self.clock.next_timer)

    @property
    def _needed(self) -> tuple[str, ...]:
        """The peers without which a run does not start."""
        return (*self.spec.active, *self.spec.fallback, *self.spec.services)

    def receive(self, sender: str, message: Message, now: float) -> None:
        self.clock.now = now
        if not self._route(sender, message):
            self.counters.ignore(f"{message['type'][:40]!r} from {sender!r}")
        self._advance()

    def operate(self, token: object, request: Message, now: float) -> None:
        """Take an operator's request. Its one reply carries the same token."""
        self.clock.now = now
        if request["type"] == "status":
            self.out.reply(token, ok=True, status=self.status())
        else:
            self.requests.receive(token, request)
            self._advance()

    def poll(self, now: float) -> None:
        self.clock.now = now
        self.clock.run_timers()
        self._advance()

    def stalled(self, now: float) -> None:
        """This process did not run for a while. Its peers may not have either: give them time."""
        progress = self.progress
        answering = (*BEFORE_COMMAND, Stage.SETTLING)
        if self.pacer.period is None or progress.stage not in answering:
            progress.due = max(progress.due, now + GRACE)

    def end(self, state: str, reason: str) -> None:
        self.progress.end(state, reason)

    # Messages. A peer can say only what its role allows; False means that it made no sense.

    def _route(self, sender: str, message: Message) -> bool:
        kind = message["type"]
        if kind == "hello":
            return self.joining.hello(sender, message, self.progress.started)
        if sender == PLANT:
            return self._from_plant(kind, message)
        if sender == LAUNCHER and kind == "exited":
            self._exited(message)
            return True
        # From an unknown sender these are no nonsense: one just dismissed may have had them queued.
        sign_of_life = kind in ("ready", "alive")
        if member := self.roster.peers.get(sender):
            member.hear(self.clock.now, heartbeat=kind == "alive")
            if kind == "proposal":
                self.memories.take(member, message)
                return self._turns.get(member.name, self.exchange).receive(member, message)
            if sign_of_life:  # either shows that it was welcomed
                self.roster.ready(member)
        elif kind == "alive":
            self.joining.refuse_unknown(sender)
        return sign_of_life

    def _from_plant(self, kind: str, message: Message) -> bool:
        plant, progress, current = self.plant, self.progress, message.get("tick") == self.clock.tick
        plant.hear()
        match kind:
            case "measurement":
                if current and progress.stage == Stage.READING:
                    progress.go(Trigger.MEASURED, self.ticks.measure(message))
            case "written":
                plant.confirm(message)
            case "tripped":
                plant.tripped(message.get("time"), message)
            case "checked":
                if current and progress.stage == Stage.WAITING:
                    self.ticks.resume(message)
            case "restored":
                plant.restored(message)
            case "ready" | "alive":
                if not plant.become_ready():
                    self.joining.refuse_unknown(PLANT)
            case "failed":
                progress.end("failed", f"the plant failed: {text(message.get('error'))}")
            case "closed":
                if not progress.ending:
                    progress.end("failed", "the plant's process was told to stop")
                self.closed(message)
            case _:
                return False
        return True

    def _exited(self, message: Message) -> None:
        spec, progress = self.spec, self.progress
        peer, error = text(message.get("peer")), text(message.get("error"))
        exit_code = BAD_INPUT if message.get("code") == BAD_INPUT and not progress.started else 1
        if peer == PLANT:
            if not progress.ending:
                progress.end("failed", f"the plant {error}", exit_code)
            self.closed(message)
        elif (member := self.roster.peers.get(peer)) and not progress.ending:
            needed = member.name in self._needed or exit_code == BAD_INPUT
            # A continued run has a culture waiting: the ladder serves it better than giving up.
            if needed and not progress.started and not spec.checkpoint:
                role = "the" if member.name in spec.services else "controller"
                progress.end("failed", f"{role} {member.name} {error}", exit_code)
            else:
                self.roster.down(member, error)

    # Stages. Each step looks whether its stage is over.

    def _advance(self) -> None:
        progress, stage = self.progress, None
        while stage is not progress.stage:
            self._steps[stage := progress.stage]()
        self.plant.flush()

    def _starting(self) -> None:
        spec, progress = self.spec, self.progress
        waiting = [m for m in self.roster.members.values() if m.state == "starting"]
        wanted = [m.name for m in waiting if m.name in self._needed]
        needed = [] if spec.checkpoint else wanted
        needed = needed if self.plant.ready else [*needed, "the plant"]
        if needed and progress.overdue:
            progress.end(
                "failed", f"{', '.join(needed)} did not start within {spec.start_timeout:g} s"
            )
        if progress.ending:
            self._close()
        elif progress.overdue or not (needed or wanted or any(not m.spec.remote for m in waiting)):
            for member in waiting:
                self.roster.give_up_on_start(member)
            self.out.event("start", "the run starts")
            self.pacer.start(self.clock.now)
            self.ticks.start()
            progress.go(Trigger.READY)

    def _waiting(self) -> None:
        now, pacer, progress = self.clock.now, self.pacer, self.progress
        self.amendments.put_in_force()
        if pacer.finished:
            progress.end("finished", "reached its end")
        if progress.ending:
            self._close()
            return
        pacer.poll(now)
        if pacer.period is not None or pacer.paused:
            progress.due = pacer.due
        elif self._turns and self._service_restarts:
            progress.due = math.inf  # the roster's timers bound this
        elif not any(trial.member.state == "starting" for trial in self.roster.trials.values()):
            progress.due = now
        else:  # lockstep waits for a newcomer too
            progress.due = min(progress.due, now + self.spec.timeout)
        if progress.overdue:
            self.ticks.begin()
            progress.go(Trigger.TICK_DUE, self.spec.timeout)
        else:
            self.plant.check()

    @property
    def _service_restarts(self) -> bool:
        states = (self.roster.members[name].state for name in self._turns)
        return any(state in ("starting", "restarting") for state in states)

    def _reading(self) -> None:
        if self.progress.overdue:
            why = f"the plant did not answer in {self.spec.timeout:g} s (run.timeout)"
            self.progress.end("failed", why)
        if self.progress.ending:
            self.ticks.abandon()
            self._close()

    def _estimating(self) -> None:
        progress, stalled = self.progress, self._stalled
        if self.estimation:
            turn = self.estimation.exchange
            if stalled or (progress.overdue and progress.ending):
                turn.abandon()
            elif progress.overdue:
                turn.expire()
            if not turn.complete:
                return
        self.ticks.sample()
        progress.go(Trigger.SAMPLED, None if stalled else self._allowance)

    @property
    def _allowance(self) -> float:
        allowance = self.pacer.allowance(self.clock.now)
        return min(allowance, GRACE) if self.progress.ending else allowance

    @property
    def _stalled(self) -> bool:
        """A command that is more than a period late would belong to another tick."""
        period = self.pacer.period
        return period is not None and self.clock.now > self.progress.due + period

    def _gives_up(self) -> bool:
        """Past the deadline: hold the inputs if it is too late for a command."""
        progress, stalled, tick = self.progress, self._stalled, self.clock.tick
        if too_late := stalled or progress.ending:
            if stalled:
                self.counters.overrun(range(tick, tick + 1))
            self.ticks.hold()
            progress.go(Trigger.DECIDED)
        return too_late

    def _deciding(self) -> None:
        progress, period = self.progress, self.pacer.period
        if progress.overdue:
            if self._gives_up():
                return
            self.exchange.expire()
        # In a paced run, the plant does not wait for shadows.
        if self.exchange.complete or (period is not None and self.ticks.can_command()):
            self.ticks.decide()
            if self.guard:
                self._answers_due = progress.due
                progress.go(Trigger.PROPOSED, self._allowance)
            else:
                self.ticks.command()
                progress.go(Trigger.DECIDED)

    def _checking(self) -> None:
        assert self.guard
        if self.progress.overdue:
            if self._gives_up():
                return
            self.guard.exchange.expire()
        if self.guard.exchange.complete:
            self.ticks.command()
            self.progress.go(Trigger.DECIDED, self._answers_due - self.clock.now)

    def _settling(self) -> None:
        if self.progress.overdue:
            self.exchange.expire()
        if self.exchange.complete or self.progress.ending:
            self.progress.go(Trigger.ANSWERED, self.spec.timeout)

    def _close(self) -> None:
        self.amendments.put_in_force()
        self._cancel_requests()
        if self.plant.ready:
            self.plant.close()
            spec = self.spec
            self.progress.go(Trigger.END, spec.timeout if spec.simulator else spec.leaving_seconds)
        else:
            self.closed({})

    def _cancel_requests(self) -> None:
        self.requests.cancel(not self.spec.simulator and self.progress.outcome.state != "finished")

    def _closing(self) -> None:
        if self.progress.overdue:
            self.closed({})

    def _plant_time(self, now: float) -> float:
        """A device's goes on between ticks. A simulator's does not."""
        periods = 0.0 if self.spec.simulator else self.pacer.periods_since(self.clock.tick, now)
        return self.clock.time + periods * self.spec.period

    def closed(self, message: Message) -> None:
        """The plant's last word: which safe values it has written, if any."""
        if self.ended:
            return
        if self.progress.stage in BEFORE_COMMAND:
            self.ticks.hold()
        spec, clock, safe = self.spec, self.clock, self.plant.confirmed(message)
        self.plant.closed(message, self._plant_time)
        owed = self.doses.close(self._plant_time(clock.now), clock.time)
        # A plant that never started was never written to, unless the run is being continued.
        if self.spec.armed and (self.plant.ready or self.spec.checkpoint):
            judge_safe_values(spec, safe, self.progress, self.alarms, self.out)
        self._cancel_requests()
        guarded, abandoned = self.guard.holding if self.guard else (), self.ownership.abandoned
        announce_end(self.progress.outcome, abandoned, guarded, owed, self.alarms, self.out)
        self.progress.go(Trigger.CLOSED, math.inf)
