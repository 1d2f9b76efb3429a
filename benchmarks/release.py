"""Today's code beside the release's, in turns and on the same work: none may be a tenth worse."""

from __future__ import annotations

import compileall
import io
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np

from benchmarks import loops, sweeps
from benchmarks.row import Row, within
from fermloop.cli.output import seconds

RELEASE = "a93f5f7"
WORSE = 1.1
ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("fermloop", "controllers", "plant_sim", "runtime")
STEPS = {
    "in_process": ("In-process tick", 15),
    "yeast_step": ("Yeast plant step", 25),
    "linear_mpc": ("Whole `linear_mpc` step, yeast", 25),
    "nonlinear_mpc": ("Whole `nonlinear_mpc` step, `real_time`", 15),
}
"""For each timer of `release_steps`: its row, and its rounds."""

Side = Mapping[str, str]
"""The environment in which a process, and each of its children, imports one of the two trees."""
Figures = Sequence[Sequence[float]]
"""Today's and the release's, each with one for each round."""
T = TypeVar("T")


class NoRelease(Exception):
    """The release's code cannot be had here."""


def unpack(commit: str, tree: Path) -> None:
    command = ["git", "-C", str(ROOT), "archive", "--format=zip", commit, *PACKAGES, "configs"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except FileNotFoundError:
        raise NoRelease("git is not installed") from None
    except subprocess.CalledProcessError:
        raise NoRelease(f"it needs a git clone whose history has {commit}") from None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(tree)


def side_of(tree: Path) -> Side:
    """Compiled beforehand, as an installed package is."""
    compileall.compile_dir(tree, quiet=1)
    side = {**os.environ, "PYTHONPATH": str(tree)}
    script = f"for name in {PACKAGES}: print(__import__(name).__file__)"
    found = subprocess.check_output([sys.executable, "-P", "-c", script], env=side, text=True)
    if strays := [file for file in found.splitlines() if not Path(file).is_relative_to(tree)]:
        raise RuntimeError(f"a child imports {strays[0]}, and not the one in {tree}")
    return side


@contextmanager
def both_sides() -> Iterator[list[Side]]:
    """Fresh copies of both, side by side, and both with the release's scenarios."""
    with tempfile.TemporaryDirectory() as scratch:
        today, released = Path(scratch, "new").resolve(), Path(scratch, "old").resolve()
        unpack(RELEASE, released)
        for folder in (*(ROOT / name for name in PACKAGES), released / "configs"):
            shutil.copytree(folder, today / folder.name, ignore=lambda *_: ["__pycache__"])
        yield [side_of(today), side_of(released)]


def by_turns(
    measure: Callable[[T], Sequence[float]], sides: Sequence[T], rounds: int
) -> list[Figures]:
    """For each figure that `measure` gives. Each side goes first in every other round."""
    found: list[list[Sequence[float]]] = [[], []]
    for turn in range(rounds):
        for which in (turn % 2, 1 - turn % 2):
            found[which].append(measure(sides[which]))
    return list(zip(*(zip(*each, strict=True) for each in found), strict=True))


def _row(work: str, figures: Figures, show: Callable[[float], str] = seconds) -> Row:
    return within(work, figures[0], RELEASE, figures[1], WORSE, show, "as much")


def _megabytes(work: str, figures: Figures) -> Row:
    return _row(work, figures, "{:.0f} MB".format)


def _lockstep(sides: Sequence[Side]) -> Iterator[Row]:
    def measure(ticks: int, shadows: int, side: Side) -> tuple[float, float]:
        with loops.run("--speed=max", *loops.busy(ticks, shadows), env=side) as finished:
            return finished.tick_time, finished.column("utc")[0] - finished.launched

    tick, launch = by_turns(partial(measure, 1500, 0), sides, 15)
    yield _row("Lockstep tick, three processes", tick)
    yield _row("Launch to first tick", launch)
    yield _row("Lockstep tick with 20 shadows", by_turns(partial(measure, 600, 20), sides, 3)[0])


def _paced(sides: Sequence[Side]) -> Iterator[Row]:
    def measure(side: Side) -> tuple[float, float]:
        with loops.run(*loops.paced_at(200, 4), env=side) as finished:
            largest = max(each.megabytes for each in finished.usage)
            return np.percentile(finished.column("lateness"), 99), largest

    lateness, memory = by_turns(measure, sides, 5)
    yield _row("Paced at 200 Hz with two shadows: p99 lateness", lateness)
    yield _megabytes("… largest process", memory)


def _idle(sides: Sequence[Side]) -> Iterator[Row]:
    def shares(side: Side) -> list[float]:
        with loops.run(f"--speed={loops.PERIOD_SECONDS}", *loops.busy(24), env=side) as finished:
            utc = finished.column("utc")
        usage = [each for each in finished.usage if utc[2] < each.utc < utc[-1]]
        thirds = [usage[(len(usage) - 1) * n // 3] for n in range(4)]
        return [(b.cpu - a.cpu) / (b.utc - a.utc) for a, b in pairwise(thirds)]

    with ThreadPoolExecutor() as pool:  # at the same time, as both are all but idle
        figures = list(pool.map(shares, sides))
    yield _row("Paced at 1 Hz: CPU of all processes", figures, "{:.2%}".format)


def _sweep(sides: Sequence[Side]) -> Iterator[Row]:
    def measure(side: Side) -> tuple[float, float]:
        took, *peaks = sweeps.measure(150, 2, env=side)
        return took, max(peaks)

    took, memory = by_turns(measure, sides, 3)
    yield _row("A sweep of 150 runs on two workers", took)
    yield _megabytes("… largest process", memory)


def _steps(sides: Sequence[Side]) -> Iterator[Row]:
    """Each side keeps one process, so that the turns can be short."""

    def ask(name: str, timer: subprocess.Popen[str]) -> list[float]:
        print(name, file=timer.stdin, flush=True)
        if not (answer := timer.stdout.readline()):
            raise RuntimeError(f"the timer of {name} has failed")
        return [float(answer)]

    command = [sys.executable, "-P", str(Path(__file__).with_name("release_steps.py"))]
    start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with ExitStack() as stack:
        timers = [stack.enter_context(start(command, env=side)) for side in sides]
        for name, (work, rounds) in STEPS.items():
            yield _row(work, by_turns(partial(ask, name), timers, rounds)[0])


def release() -> Iterator[Row]:
    try:
        with both_sides() as sides:
            for rows in (_lockstep, _paced, _idle, _sweep, _steps):
                yield from rows(sides)
    except NoRelease as why:
        yield Row("Beside the release", "", f"{RELEASE}: not run, as {why}", "", "")
