"""How a sweep scales with its workers and with its members. Run it on a quiet machine."""

from __future__ import annotations

import contextlib
import sys
import tempfile
import time

import psutil

SAMPLE_SECONDS = 0.2
# Cut short, so that the members' own work hides as little as possible of the sweep's.
SHORT = ("--set", "run.duration=3")


def _sweep(members: int, workers: int, *options: str) -> tuple[float, float, float]:
    """For the whole command: seconds, and the peak MB of it and of its largest worker."""
    peaks = [0, 0]
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "fermloop", "sweep", "chemostat-pi", "--out", out]
        command += ["--vary", "controllers.pi.kp=0.1,0.2", "--vary", "plant.mismatch.mu_max=+-20%"]
        command += ["--samples", str(members // 2), "--workers", str(workers), *options]
        began = time.perf_counter()
        process = psutil.Popen(command, stdout=log, stderr=log)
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


def measure(members: int = 1000, sizes: tuple[int, ...] = (1000, 10_000)) -> dict[str, float]:
    """The speed-up over `members` whole runs of chemostat-pi, and the cost of each of `sizes`."""
    one, two = (_sweep(members, workers)[0] for workers in (1, 2))
    found = {"seconds.1_worker": one, "seconds.2_workers": two, "speed_up": one / two}
    for size in sizes:
        names = (f"{name}.{size}_members" for name in ("seconds", "peak_mb", "worker_peak_mb"))
        found |= dict(zip(names, _sweep(size, 2, *SHORT), strict=True))
    return found


if __name__ == "__main__":
    for name, value in measure().items():
        print(f"{name:<32}{value:.3g}")
