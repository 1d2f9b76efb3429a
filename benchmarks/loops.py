"""The runtime, through the real command, with every guard and the recording on."""

from __future__ import annotations

import asyncio
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks import bare_loop
from benchmarks.row import Row, in_turns, within
from runtime.recording.reader import Recording

FERMLOOP = str(Path(sys.executable).with_name("fermloop"))
PERIOD_SECONDS = 360  # chemostat-pi's 0.1 h
SHADOW = '{type="pid", measure="S", input="D", kp=0.1, ki=0.1}'
PACED_SECONDS = 60
RATES = (250, 300, 400, 600, 800, 1000, 1500, 2000)


def busy(ticks: int, shadows: int = 0) -> list[str]:
    """Flags for chemostat-pi. Noise keeps the plant moving: one at rest is cheap to integrate."""
    settings = [f"run.duration={ticks / 10}", "sensors.S.noise=0.01", "events=[]"]
    settings += [f"controllers.shadow{i}={SHADOW}" for i in range(shadows)]
    return [f"--set={setting}" for setting in settings]


def paced_at(rate: int, duration: float) -> list[str]:
    """Flags for so many ticks a second, with two shadows."""
    flags = [f"--speed={PERIOD_SECONDS * rate}", "--set=supervisor.max_misses=1000"]
    return flags + busy(round(rate * duration), shadows=2)


def _cpu_seconds(process: psutil.Process) -> float:
    if sys.platform == "linux":  # its CPU clock: psutil's 10 ms are too coarse for an idle run
        return time.clock_gettime(~process.pid << 3 | 2)
    return sum(process.cpu_times()[:2])


class Usage(NamedTuple):
    utc: float
    megabytes: float
    """Resident, in the largest process."""
    cpu: float
    """The seconds so far, of all processes."""


@dataclass
class Finished:
    recording: Recording
    launched: float
    usage: list[Usage]
    """About once a second."""

    def column(self, name: str) -> np.ndarray:
        rows = self.recording.select("ticks", name)
        return np.fromiter((value for (value,) in rows if value is not None), float)

    @property
    def tick_time(self) -> float:
        utc = self.column("utc")
        return float(utc[-1] - utc[0]) / (len(utc) - 1)


@contextmanager
def run(
    *flags: str, env: Mapping[str, str] | None = None, every: float = 1.0
) -> Iterator[Finished]:
    """Its usage is sampled `every` so many seconds."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [FERMLOOP, "run", "chemostat-pi", "--out", f"{scratch}/run", *flags]
        launched, samples = time.time(), []
        launcher = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=env)
        while True:
            with suppress(subprocess.TimeoutExpired):
                launcher.wait(2.0 if not samples else every)
                break
            with suppress(psutil.Error, OSError):
                family = [parent := psutil.Process(launcher.pid), *parent.children()]
                megabytes = max(process.memory_info().rss for process in family) / 1e6
                cpu = sum(map(_cpu_seconds, family))
                samples.append(Usage(time.time(), megabytes, cpu))
        if launcher.returncode:
            raise subprocess.CalledProcessError(launcher.returncode, command)
        with Recording.open(f"{scratch}/run") as recording:
            yield Finished(recording, launched, samples)


def _tick_time(ticks: int, shadows: int = 0) -> float:
    with run("--speed=max", *busy(ticks, shadows)) as finished:
        return finished.tick_time


def lockstep() -> Iterator[Row]:
    ours, bare = in_turns(lambda: _tick_time(5000), lambda: bare_loop.tick_time(5000))
    yield within("Lockstep tick, three processes", ours, "a bare four-hop loop", bare, 1.5)


async def _plain_loop(rate: float, duration: float) -> np.ndarray:
    """With absolute deadlines, which is the best that `asyncio.sleep` can do."""
    start, lateness = time.monotonic(), []
    for tick in range(1, round(rate * duration)):
        due = start + tick / rate
        await asyncio.sleep(due - time.monotonic())
        lateness.append(time.monotonic() - due)
    return np.array(lateness)


def _pace(rate: int, duration: float) -> tuple[float, float, float]:
    """The p99 of lateness, the share of ticks missed or overrun, and the drift in seconds."""
    ticks = round(rate * duration)
    with run(*paced_at(rate, duration)) as finished:
        status = finished.recording.meta("status")
        # By the wall clock, which the pacer does not use.
        offset = finished.column("utc") - finished.column("tick") / rate
        drift = np.median(offset[-ticks // 10 :]) - np.median(offset[: ticks // 10])
        lost = (status["missed"] + status["overruns"]) / ticks
        return float(np.percentile(finished.column("lateness"), 99)), lost, float(drift)


def paced() -> Iterator[Row]:
    plain = float(np.percentile(asyncio.run(_plain_loop(200, PACED_SECONDS)), 99))
    late, lost, drift = _pace(200, PACED_SECONDS)
    work = "Paced at 200 Hz with two shadows"
    yield within(f"{work}: p99 lateness", [late], "an `asyncio.sleep` loop", [plain], 1 / 3)
    yield Row("… ticks missed or overrun", f"{lost:.3%}", "", "", "at most 0.1%", lost <= 1e-3)
    drifted = f"{drift * 1e6:+.0f} µs in {PACED_SECONDS} s"
    yield Row("… drift", drifted, "", "", "none (under 100 µs)", abs(drift) < 1e-4)
    highest = 200 if late <= plain / 3 and lost <= 1e-3 else 0
    for rate in RATES if highest else ():
        late, lost, _ = _pace(rate, PACED_SECONDS / 3)
        if late > plain / 3 or lost > 1e-3:
            break
        highest = rate
    yield Row("… highest rate that holds both", f"{highest} Hz" if highest else "none", "", "", "")


def idle() -> Iterator[Row]:
    with run(f"--speed={PERIOD_SECONDS}", *busy(40)) as finished:
        first, *_, last = finished.usage[3:34]
    share = (last.cpu - first.cpu) / (last.utc - first.utc)
    yield Row(
        "Paced at 1 Hz: CPU of all processes", f"{share:.1%}", "", "", "under 2%", share < 0.02
    )


def launch() -> Iterator[Row]:
    def first_tick() -> float:
        with run(*busy(1)) as finished:
            return float(finished.column("utc")[0]) - finished.launched

    def imports() -> float:
        script = "import numpy, scipy.integrate, zmq, time; print(time.time())"
        launched = time.time()
        return float(subprocess.check_output([sys.executable, "-c", script])) - launched

    ours, peer = in_turns(first_tick, imports, rounds=9)
    yield within("Launch to first tick", ours, "importing numpy, scipy.integrate, zmq", peer, 2)


def _grow(work: str, mode: str, most: int) -> Iterator[Row]:
    times, peaks = [], []
    for ticks in (most // 10, most):
        # Often enough to see the report being written, which takes the most.
        with run(mode, *busy(ticks), every=0.1) as finished:
            times.append(finished.tick_time * ticks)
            peaks.append(max(each.megabytes for each in finished.usage))
    # Linear, give or take the tenth by which two runs of the same thing differ.
    yield within(work, times[1:], "a tenth", times[:1], 11)
    flat = peaks[1] < min(150, 1.1 * peaks[0])
    mb = [f"{peak:.0f} MB" for peak in peaks]
    yield Row("… largest process", mb[1], f"a tenth: {mb[0]}", "", "flat, under 150 MB", flat)


def million() -> Iterator[Row]:
    yield from _grow("A million ticks, in-process", "--in-process", 1_000_000)


def long_lockstep() -> Iterator[Row]:
    yield from _grow("100,000 ticks in lockstep", "--speed=max", 100_000)


def shadows() -> Iterator[Row]:
    many, few = in_turns(lambda: _tick_time(2000, 20), lambda: _tick_time(2000, 2), rounds=3)
    yield within("Lockstep tick with 20 shadows", many, "2 shadows", few, 10)


ALL = (lockstep, paced, idle, launch, million, long_lockstep, shadows)
