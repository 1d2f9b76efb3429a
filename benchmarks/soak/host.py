"""When a virtual machine's host took the cores away, which no program on it can help."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import psutil

from benchmarks.runner import stolen

LOOK_SECONDS, SHARE, NEAR_SECONDS = 0.25, 0.1, 1.0


@contextmanager
def thefts() -> Iterator[list[float]]:
    """Fills with the Unix time of each look by which the host had taken that share."""
    times, done = list[float](), threading.Event()
    most = SHARE * LOOK_SECONDS * (psutil.cpu_count() or 1)

    def watch() -> None:
        last = stolen()
        while not done.wait(LOOK_SECONDS):
            before, last = last, stolen()
            if round(last - before, 3) >= most:
                times.append(time.time())

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield times
    finally:
        done.set()


def count_near(moments: Sequence[float], times: Sequence[float]) -> int:
    return sum(any(abs(moment - each) <= NEAR_SECONDS for each in times) for moment in moments)
