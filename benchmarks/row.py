"""One line of the results."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from fermloop.cli.output import seconds


@dataclass(frozen=True)
class Row:
    work: str
    ours: str
    beside: str
    result: str
    target: str
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: "met", False: "**missed**", None: ""}[self.met]
        cells = (self.work, self.ours, self.beside, self.result, self.target, verdict)
        return f"| {' | '.join(cells)} |"


def faster(work: str, ours: float, peer: str, theirs: float, times: float) -> Row:
    ratio = theirs / ours
    beside = f"{peer}: {seconds(theirs)}"
    return Row(work, seconds(ours), beside, f"{ratio:,.1f}× faster", f"{times:,g}×", ratio >= times)


def within(work: str, ours: float, peer: str, theirs: float, times: float) -> Row:
    ratio = ours / theirs
    beside, result = f"{peer}: {seconds(theirs)}", f"{ratio:.2f}× its time"
    return Row(work, seconds(ours), beside, result, f"at most {times:.2g}×", ratio <= times)


def in_turns(*measures: Callable[[], float], rounds: int = 5) -> list[float]:
    """The median of each. They take turns, so that a busy spell of the machine falls on all."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


def mean_time(work: Callable[[Any], object], items: Iterable[Any]) -> float:
    items = list(items)
    began = time.perf_counter()
    for item in items:
        work(item)
    return (time.perf_counter() - began) / len(items)
