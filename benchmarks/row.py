"""One line of the results."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from fermloop.cli.output import seconds

Times = Sequence[float]
"""Seconds, one for each round."""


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


def _ratios(above: Times, below: Times) -> list[float]:
    return [float(a / b) for a, b in zip(above, below, strict=True)]


def _spread(ratios: list[float], meaning: str) -> str:
    """The median, and the range if there were several rounds."""
    middle, least, most = (
        f"{ratio:,.{(ratio < 10) + (ratio < 1.5)}f}"
        for ratio in (median(ratios), min(ratios), max(ratios))
    )
    return f"{middle}× {meaning}" + (f" ({least}–{most})" if len(ratios) > 1 else "")


def faster(work: str, ours: Times, peer: str, theirs: Times, times: float | None) -> Row:
    ratios = _ratios(theirs, ours)
    ahead = median(ratios) >= 1
    result = _spread(ratios, "faster") if ahead else _spread(_ratios(ours, theirs), "**slower**")
    target, met = (f"{times:g}×", median(ratios) >= times) if times else ("", None)
    beside = f"{peer}: {seconds(median(theirs))}"
    return Row(work, seconds(median(ours)), beside, result, target, met)


def within(
    work: str,
    ours: Times,
    peer: str,
    theirs: Times,
    times: float,
    show: Callable[[float], str] = seconds,
    meaning: str = "its time",
) -> Row:
    ratios = _ratios(ours, theirs)
    beside, result = f"{peer}: {show(median(theirs))}", _spread(ratios, meaning)
    target = f"at most {times:.2g}×"
    return Row(work, show(median(ours)), beside, result, target, median(ratios) <= times)


def in_turns(*measures: Callable[[], float], rounds: int = 5) -> list[Times]:
    """The times of each. They take turns, so that a busy spell of the machine falls on all."""
    return list(zip(*([measure() for measure in measures] for _ in range(rounds)), strict=True))


def race(
    work: str,
    ours: Callable[[], float],
    peers: Mapping[str, Callable[[], float]],
    targets: Mapping[str, float],
    rounds: int = 5,
) -> Iterator[Row]:
    """A row for each peer, the strongest first."""
    mine, *theirs = in_turns(ours, *peers.values(), rounds=rounds)
    for peer, times in sorted(zip(peers, theirs, strict=True), key=lambda each: median(each[1])):
        yield faster(work, mine, peer, times, targets.get(peer))
        work = "… the same"


def mean_time(work: Callable[[Any], object], items: Iterable[Any]) -> float:
    """In CPU time, which leaves out the time given to other processes."""
    items = list(items)
    began = time.process_time()
    for item in items:
        work(item)
    return (time.process_time() - began) / len(items)
