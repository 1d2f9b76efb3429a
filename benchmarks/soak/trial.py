"""Runs the vessels side by side, watches what they use, and gives the rows."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from unittest.mock import patch

import psutil

from benchmarks.loops import FERMLOOP
from benchmarks.row import Row
from benchmarks.soak.audit import PROMPT_SECONDS, Verdict, audit
from benchmarks.soak.host import count_near, thefts
from benchmarks.soak.vessel import KILLS, Stuck, Vessel
from fermloop.cli.output import seconds
from runtime.recording.reader import Recording
from tests.pages import chromium

LOAD = 0.4  # of the cores, for ticks. The rest is for restarts, commands and bad moments
TRIAL_SPEED, TRIAL_SECONDS = 1200, 10.0
FASTEST = 1800  # beyond it a dose is over before the next command has started
SAMPLE_SECONDS = 5.0
OPEN_SECONDS = 3.0
GROWTH = 1.1


@dataclass
class Usage:
    memory: dict[int, list[float]] = field(default_factory=lambda: defaultdict(list))
    """The resident MB of each process of the first run, in time."""
    disk: float = 0.0
    """MB for a day of the largest run."""
    opening: list[tuple[float, float]] = field(default_factory=list)
    """For each dashboard, the seconds to start the command, and then to draw the page."""
    thefts: list[float] = field(default_factory=list)


def say(news: str) -> None:
    print(f"soak: {news}", file=sys.stderr, flush=True)


def calibrate(folder: Path) -> float:
    """The CPU seconds of one tick, in a run and its served plant together."""
    with closing(Vessel(folder, 14, TRIAL_SPEED, 0)) as vessel:
        vessel.serve()
        vessel.arm()
        vessel.pause(3.0)
        families = vessel.family(vessel.launcher), vessel.family(vessel.server)

        def used() -> list[float]:
            return [sum(sum(p.cpu_times()[:2]) for p in family) for family in families]

        before, began = used(), time.monotonic()
        vessel.pause(TRIAL_SECONDS)
        ticks = (time.monotonic() - began) * TRIAL_SPEED / 60
        run, plant = ((now - then) / ticks for now, then in zip(used(), before, strict=True))
    say(f"a tick takes {seconds(run)} of CPU in the run, and {seconds(plant)} in its served plant")
    return run + plant


def look_after(vessel: Vessel, kills: tuple[str, ...]) -> None:
    try:
        vessel.play(kills)
    except (Stuck, subprocess.TimeoutExpired) as why:
        vessel.diary.troubles.append(str(why))
        vessel.launcher.terminate()
    vessel.server.terminate()


def play(vessels: Sequence[Vessel], usage: Usage) -> None:
    """The first of several runs is never killed whole, as a restart would hide a leak."""
    first = vessels[0]
    for vessel in vessels:
        vessel.serve()
    with ThreadPoolExecutor(len(vessels)) as pool:
        try:
            lives = []
            for vessel in vessels:
                vessel.arm()
                spared = vessel is first and len(vessels) > 1
                lives.append(pool.submit(look_after, vessel, KILLS[:1] if spared else KILLS))
            while wait(lives, SAMPLE_SECONDS).not_done:
                watched = len(vessels) > 1 and not lives[0].done()
                for process in first.family(first.launcher) if watched else ():
                    with suppress(psutil.Error):
                        if megabytes := process.memory_info().rss / 1e6:
                            usage.memory[process.pid].append(megabytes)
        finally:
            for vessel in vessels:
                vessel.abandoned.set()
    for life, vessel in zip(lives, vessels, strict=True):
        life.result()
        vessel.server.wait(60)
        vessel.launcher.wait(60)


def open_dashboards(runs: Sequence[Path]) -> Iterator[tuple[float, float]]:
    from playwright.sync_api import TimeoutError as NotDrawn

    with chromium() as browser:
        for run in runs:
            # As at a desk, the browser is up before the command. Its cache is empty.
            with browser.new_context() as context:
                page = context.new_page()
                page.set_default_timeout(120_000)
                await_quiet()
                command, began = [FERMLOOP, "dashboard", run], time.monotonic()
                with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
                    try:
                        assert server.stdout
                        url, listening = server.stdout.readline().split()[-1], time.monotonic()
                        with suppress(NotDrawn):  # its time is a miss, and the other rows stand
                            page.goto(url)
                            page.wait_for_selector(".plot[data-drawn]")
                        yield listening - began, time.monotonic() - listening
                    finally:
                        server.kill()


def await_quiet() -> None:
    """A new browser window goes on starting for a second or two."""
    for _ in range(20):
        if psutil.cpu_percent(0.5) < 15:
            return


@contextmanager
def workplace(keep: Path | None) -> Iterator[Path]:
    """Its runs stay off the user's list, and killed ones leave no sockets behind."""
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="soak-"))
        stack.enter_context(patch.dict(os.environ, XDG_STATE_HOME=scratch, TMPDIR=scratch))
        for number in (signal.SIGTERM, signal.SIGHUP):
            before = signal.signal(number, signal.default_int_handler)
            stack.callback(signal.signal, number, before)
        if keep:
            keep.mkdir(parents=True)
        yield keep or Path(scratch)


def soak(
    runs: int = 8,
    days: float = 14,
    speed: float | None = None,
    seed: int = 0,
    keep: Path | None = None,
) -> Iterator[Row]:
    verdict, usage = Verdict(), Usage()
    with chromium():  # if there is none, say so now and not at the end
        pass
    with workplace(keep) as folder, ExitStack() as stack:
        if speed is None:
            cost = calibrate(folder / "calibration")
            speed = min(round(60 * LOAD * (os.cpu_count() or 1) / (runs * cost)), FASTEST)
        say(f"at speed {speed:g}, {days:g} d take {days * 1440 / speed:.1f} min")
        vessels = [
            stack.enter_context(closing(Vessel(folder / f"vessel{n}", days, speed, seed * 100 + n)))
            for n in range(1, runs + 1)
        ]
        with thefts() as usage.thefts:
            play(vessels, usage)
        for vessel in vessels:
            known = len(verdict.faults)
            with Recording.open(vessel.run) as run, Recording.open(vessel.plant) as plant:
                audit(verdict, run, plant, vessel.diary)
            for fault in verdict.faults[known:]:
                say(f"{vessel.folder.name}: {fault}")
            if keep:
                (vessel.folder / "diary.txt").write_text(repr(vessel.diary))
            files = (file for file in vessel.run.rglob("*") if file.name != "report.html")
            usage.disk = max(usage.disk, sum(file.stat().st_size for file in files) / 1e6 / days)
        usage.opening = list(open_dashboards([vessel.run for vessel in vessels]))
    yield from rows(f"{runs} armed runs of {days:g} d at speed {speed:g}", verdict, usage)


def memory_row(memory: Mapping[int, Sequence[float]]) -> Row:
    """Of the processes that lived throughout. The estimator's history fills in the first part."""
    longest = max(map(len, memory.values()), default=0)
    work, target = "… memory of a run, by quarters", f"no process grows {GROWTH - 1:.0%}"
    if longest < 4:
        return Row(work, "takes two runs, and 20 s", "", "", target)
    quarters = [
        [median(series[len(series) * i // 4 : len(series) * (i + 1) // 4]) for i in range(4)]
        for series in memory.values()
        if len(series) >= max(0.9 * longest, 4)
    ]
    sums = ", ".join(f"{sum(each):.0f}" for each in zip(*quarters, strict=True))
    growth = max(each[3] / each[1] for each in quarters)
    result = f"at most {growth - 1:+.1%} from the second to the last"
    beside = f"the {len(quarters)} processes that were never killed"
    return Row(work, f"{sums} MB", beside, result, target, growth < GROWTH)


def rows(work: str, verdict: Verdict, usage: Usage) -> Iterator[Row]:
    n, worst = verdict.counts, defaultdict(float, verdict.worst)

    def none(what: str, count: int, of: str, beside: str = "", result: str = "") -> Row:
        return Row(what, f"{count:,} {of}".rstrip(), beside, result, "0", not count)

    yield none(f"{work}, {n['kills']} kills: failures and refusals", n["troubles"], "")
    yield none(
        "… ticks lost while up",
        n["ticks missed"] + n["ticks overrun"],
        f"of {n['ticks']:,}",
        f"{count_near(verdict.lost, usage.thefts):,} of them as the host took the CPU",
        f"{n['ticks missed']:,} missed, {n['ticks overrun']:,} overrun",
    )
    yield Row("… ticks lost from a kill to its recovery", f"{n['ticks in outages']:,}", "", "", "")
    yield none(
        "… doses wrong",
        n["doses wrong"],
        f"of {n['doses']}",
        "the served plant's record",
        f"worst error {worst['dose error']:.1%}; {n['doses unknown']} unknown and settled; "
        f"up to {worst['dose run on']:.0%} more while the device's watchdog waited",
    )
    yield none(
        "… alarms and deaths not delivered",
        n["undelivered"],
        f"of {n['alarms']} and {n['deaths']}",
        "the webhook's record",
        f"{n['alarms cut off']} waited for `--continue`, as the notifier was killed too",
    )
    delay = max(worst["alarm delay"], worst["death delay"])
    yield Row(
        "… worst delay of a first alarm or a death",
        f"{delay:.1f} s",
        "",
        f"deaths {worst['death delay']:.1f} s; repeated alarms {worst['repeat delay']:.1f} s",
        f"under {PROMPT_SECONDS:g} s",
        delay < PROMPT_SECONDS,
    )
    yield none(
        "… assays acknowledged, and lost or used twice", n["assays lost"], f"of {n['assays']}"
    )
    yield memory_row(usage.memory)
    yield Row("… disk, for a run", f"{usage.disk:.2f} MB a day", "", "", "")
    started, drawn = map(max, zip(*usage.opening, strict=True))
    yield Row(
        "… slowest dashboard to open at the end",
        seconds(drawn),
        "",
        f"after {seconds(started)} for the command to start",
        f"under {OPEN_SECONDS:g} s",
        drawn < OPEN_SECONDS,
    )
