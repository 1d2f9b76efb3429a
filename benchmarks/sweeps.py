"""How a sweep scales with its workers and with its members. Run it on a quiet machine."""

from __future__ import annotations

import contextlib
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping

import psutil

from benchmarks.row import Row, faster

MEMBERS = 1000
SAMPLE_SECONDS = 0.2
# Cut short, so that the members' own work hides as little as possible of the sweep's.
SHORT = ("--set", "run.duration=3")


def measure(
    members: int, workers: int, *options: str, env: Mapping[str, str] | None = None
) -> tuple[float, float, float]:
    """For the whole command: seconds, and the peak MB of it and of its largest worker."""
    peaks = [0, 0]
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-P", "-m", "fermloop", "sweep", "chemostat-pi", "--out", out]
        command += ["--vary", "controllers.pi.kp=0.1,0.2", "--vary", "plant.mismatch.mu_max=+-20%"]
        command += ["--samples", str(members // 2), "--workers", str(workers), *options]
        began = time.perf_counter()
        process = psutil.Popen(command, stdout=log, stderr=log, env=env)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                for each in (process, *process.children()):
                    which = each is not process
                    peaks[which] = max(peaks[which], each.memory_info().rss)
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(SAMPLE_SECONDS)
        seconds = time.perf_counter() - began
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"the sweep failed:\n{log.read()}")
    return seconds, peaks[0] / 1e6, peaks[1] / 1e6


def sweep() -> Iterator[Row]:
    one, two = (measure(MEMBERS, workers)[0] for workers in (1, 2))
    yield faster(f"A sweep of {MEMBERS:,} runs on two workers", [two], "one worker", [one], 1.7)


def sweep_memory() -> Iterator[Row]:
    few, many = (max(measure(size, 2, *SHORT)[1:]) for size in (1000, 10_000))
    ours, beside = f"{many:.0f} MB", f"1,000 members: {few:.0f} MB"
    work = "Largest process of a sweep of 10,000 runs"
    yield Row(work, ours, beside, "", "flat", many < 1.1 * few)
