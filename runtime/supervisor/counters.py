"""Counts what has gone wrong in a run, and puts the start of each spell on record."""

from __future__ import annotations

from collections.abc import Sequence

from runtime.limits import Intervention
from runtime.supervisor.outbox import Outbox
from runtime.transport.wire import Message

COUNTS = ("missed", "overruns", "interventions", "ignored")


class Counters:
    def __init__(self, out: Outbox) -> None:
        self.out = out
        self.missed = 0
        self.overruns = 0
        self.interventions = 0
        self.ignored = 0
        self.limited: dict[str, str] = {}
        """What limits each channel at this tick."""

    def intervene(self, interventions: Sequence[Intervention]) -> None:
        """Each is in its tick's row; only the start of a spell makes an event."""
        before, self.limited = self.limited, {}
        for name, cause, asked, applied in interventions:
            self.limited[name] = cause
            if name not in before:
                message = f"{name} limited by {cause}: {asked:.6g} asked, {applied:.6g} applied"
                self.out.event(
                    "limited", message, "warning", input=name, asked=asked, applied=applied
                )
        self.interventions += len(interventions)

    def overrun(self, ticks: range) -> None:
        self.overruns += len(ticks)
        which = f"tick {ticks[0]}" if len(ticks) == 1 else f"ticks {ticks[0]} to {ticks[-1]}"
        self.out.event("overrun", f"{which} overrun; inputs held", "warning", ticks=len(ticks))

    def ignore(self, what: str) -> None:
        self.ignored += 1
        if self.ignored.bit_count() == 1:  # the 1st, 2nd, 4th…: a flood must not fill the disk
            self.out.event("ignored", f"ignored {what} ({self.ignored} so far)", "warning")

    def counts(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in COUNTS}

    def save(self) -> Message:
        return {"counts": self.counts()}

    def restore(self, saved: Message) -> None:
        for name in COUNTS:
            setattr(self, name, saved["counts"][name])
