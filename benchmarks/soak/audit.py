"""Judges a run by its recording, its plant's recording, its webhook and what was done to it."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from runtime.limits import EXTERNAL, HOLD
from runtime.recording.reader import Recording
from runtime.records import Event, TickRecord

DOSE, DOSE_TICKS = 0.125, 60  # of either pump in run.toml
FIRST_TIMED, EVERY = 180, 1440  # ticks
MOST_ERROR = 0.1  # of a dose, however often its pump stopped
PROMPT_SECONDS = 10.0
RUN_ON_SECONDS = 3.0  # the served plant's watchdog, and the ticks that it then holds
FAILED, CONTINUED = "the run failed", "continued"
FIGURE = re.compile(r"\d[\d.]*(e[-+]\d+)?")
LADDER = {"safe": "D safe for want of a controller", "fallback": "cleared: D safe for want"}
"""These events are told in other words. The only fallback here is the controller's return."""


@dataclass
class Kill:
    kind: str
    utc: float
    over: float = math.inf
    """When the run was seen to be whole again."""

    @property
    def fatal(self) -> bool:
        return self.kind not in ("controller", "estimator")


@dataclass
class Diary:
    """What happened outside the run. Times are Unix times."""

    kills: list[Kill] = field(default_factory=list)
    assays: list[float] = field(default_factory=list)
    ordered: list[float] = field(default_factory=list)
    """When each dose was ordered."""
    settled: dict[tuple[str, float], float] = field(default_factory=dict)
    """What the run was told that an unknown dose had given, by its pump and when it was due."""
    letters: list[tuple[float, str]] = field(default_factory=list)
    troubles: list[str] = field(default_factory=list)


@dataclass
class Verdict:
    counts: Counter[str] = field(default_factory=Counter)
    worst: dict[str, float] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    lost: list[float] = field(default_factory=list)
    """When each tick that was lost while the run was up began."""

    def fault(self, kind: str, what: str) -> None:
        self.counts[kind] += 1
        self.faults.append(what)

    def measure(self, name: str, value: float) -> None:
        self.worst[name] = max(self.worst.get(name, 0.0), value)


class Pumped(NamedTuple):
    """One tick of the served plant."""

    utc: float
    amount: float
    blind: bool = False
    """It did not look at what its client had written."""


def pump_log(plant: Recording, pump: str, start: int = 0) -> list[Pumped]:
    period = plant.spec.period
    return [
        Pumped(row.clock, (row.applied[pump] or 0.0) * period, row.owners[pump] == HOLD)
        for row in plant.ticks(start)
    ]


def doses_due(run: Recording, diary: Diary) -> dict[str, list[float]]:
    """When each dose fell due. That of the scenario is by its tick, not by the run's word."""
    ticks = range(FIRST_TIMED, (run.last_tick() or 0) + 1, EVERY)
    return {"timed": [next(run.ticks(tick - 5)).clock for tick in ticks], "ordered": diary.ordered}


def judge_ticks(verdict: Verdict, rows: Iterable[TickRecord], last: int, diary: Diary) -> None:
    """A tick is lost unless the controller's answer was applied and confirmed."""
    outages = [kill for kill in diary.kills if kill.kind != "estimator"]
    counts, recorded = verdict.counts, 0
    for row in rows:
        recorded += 1
        if row.sample and row.owners["D"] == "pi" and row.applied["D"] is not None:
            continue
        absent = not row.sample and row.owners["D"] == EXTERNAL
        # The tick under way at a kill began before it, and the last second may not be on disk.
        if any(k.utc - (1.0 if absent else 0.1) <= row.clock <= k.over for k in outages):
            counts["ticks in outages"] += 1
        else:
            counts["ticks missed" if row.sample else "ticks overrun"] += 1
            verdict.lost.append(row.clock)
    counts["ticks"] += last + 1
    counts["ticks missed"] += last + 1 - recorded


def judge_doses(
    verdict: Verdict, pump: str, due: Sequence[float], log: Sequence[Pumped], diary: Diary
) -> None:
    """All that the pump gave from one dose's time to the next belongs to that dose."""
    if unasked := sum(row.amount for row in log if not due or row.utc < due[0]):
        verdict.fault("doses wrong", f"{pump} gave {unasked:.4g} before any dose")
    step = DOSE / DOSE_TICKS
    for number, (start, end) in enumerate(pairwise([*due, math.inf]), 1):
        rows = [row for row in log if start <= row.utc < end]
        given, expected = sum(row.amount for row in rows), DOSE
        verdict.counts["doses"] += 1
        if (found := diary.settled.get((pump, start))) is not None:
            verdict.counts["doses unknown"] += 1
            # With the host gone, only the device's watchdog can stop a pump.
            cuts = [k.utc for k in diary.kills if k.kind == "all" and start <= k.utc < end]
            ran_on = sum(r.amount for r in rows for t in cuts if 0 <= r.utc - t <= RUN_ON_SECONDS)
            expected = max(DOSE, min(found, DOSE + ran_on))
            verdict.measure("dose run on", expected / DOSE - 1)
        # The plant looks once a tick, so it can see each start and stop up to a tick late;
        # later, if it was itself held up just then.
        slack = held = 0
        for before, row in pairwise([Pumped(start, 0.0), *rows]):
            slack += (1 + held) * (row.amount != before.amount)
            held = (held + 1) * row.blind
        verdict.measure("dose error", abs(given - expected) / DOSE)
        if abs(given - expected) > min(slack * step, MOST_ERROR * DOSE) + 1e-6 * DOSE:
            news = f"dose {number} of {pump}: the plant got {given:.4g}, not {expected:.4g}"
            verdict.fault("doses wrong", news)


def judge_deaths(verdict: Verdict, diary: Diary) -> None:
    """Each must be told before the next."""
    deaths = [kill for kill in diary.kills if kill.fatal]
    for kill, following in pairwise([*deaths, Kill("", math.inf)]):
        verdict.counts["deaths"] += 1
        # Nothing is left to tell of a power cut, until the run is continued.
        words = CONTINUED if kill.kind == "all" else FAILED
        told = [
            at for at, text in diary.letters if kill.utc <= at < following.utc and words in text
        ]
        if not told:
            verdict.fault("undelivered", f"nobody was told of the kill of {kill.kind}")
        elif kill.kind != "all":
            verdict.measure("death delay", told[0] - kill.utc)


def _raisings(events: Iterable[Event]) -> Iterator[tuple[Event, str, str]]:
    """Each event that calls for a message, with its alarm's name and words."""
    standing: dict[str, str] = {}
    for event in events:
        name, words = event.data.get("alarm"), FIGURE.sub("", event.message)
        if event.kind == "cleared":
            standing.pop(event.data["alarm"], None)
        elif event.kind in LADDER:
            yield event, "ladder", LADDER[event.kind]
        elif event.level != "alarm" or event.kind == "end":  # deaths are judged by the kills
            continue
        elif name is None:
            yield event, f"{event.kind} {event.data.get('controller')}", words
        elif standing.get(name) != words:  # a figure that moves is no news
            standing[name] = words
            yield event, name, words


def judge_alarms(verdict: Verdict, events: Iterable[Event], diary: Diary) -> None:
    """Each needs a later message. One that is raised again meanwhile may have its later words."""
    letters = [(at, FIGURE.sub("", text)) for at, text in diary.letters]
    raisings, seen = list(_raisings(events)), set[str]()
    for index, (event, name, _) in enumerate(raisings):
        assert event.utc
        verdict.counts["alarms"] += 1
        wordings = {later for _, same, later in raisings[index:] if same == name}
        patterns = [
            re.escape(each) if "cleared" in each else f"ALARM.*{re.escape(each)}"
            for each in wordings
        ]
        wanted = re.compile("|".join(patterns))
        # An event has the time at which it was recorded, which may be a little after it was told.
        told = [at for at, text in letters if at > event.utc - 0.5 and wanted.search(text)]
        if not told:
            verdict.fault("undelivered", f"not delivered: tick {event.tick}: {event.message}")
        elif any(
            k.kind == "all" and event.utc < k.utc < min(told[0], event.utc + PROMPT_SECONDS)
            for k in diary.kills
        ):
            verdict.counts["alarms cut off"] += 1
        else:  # one that keeps coming back is held back on purpose
            verdict.measure("repeat delay" if name in seen else "alarm delay", told[0] - event.utc)
        seen.add(name)


def judge_assays(verdict: Verdict, rows: Iterable[TickRecord], diary: Diary) -> None:
    """Each that was acknowledged must reach the estimator, in exactly one sample."""
    samples = (row.sample for row in rows if row.sample)
    carried = Counter(value for sample in samples for _, value, _ in sample.get("assays", ()))
    verdict.counts["assays"] += len(diary.assays)
    for value in diary.assays:
        if carried[value] != 1:
            verdict.fault("assays lost", f"the assay X = {value} is in {carried[value]} samples")


def audit(verdict: Verdict, run: Recording, plant: Recording, diary: Diary) -> None:
    assert run.spec.last_tick
    judge_ticks(verdict, run.ticks(), run.spec.last_tick, diary)
    for pump, due in doses_due(run, diary).items():
        judge_doses(verdict, pump, due, pump_log(plant, pump), diary)
    judge_deaths(verdict, diary)
    judge_alarms(verdict, run.events(), diary)
    judge_assays(verdict, run.ticks(), diary)
    verdict.counts["kills"] += len(diary.kills)
    for trouble in diary.troubles:
        verdict.fault("troubles", trouble)
