"""What a forecast says, and how to have one made. The work is in `studies/forecast`."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

DRAWS = 20
COMMAND = (sys.executable, "-P", "-m", "fermloop.studies.forecast")
SILENCE_SECONDS = 900.0  # for one simulation

Outcome = Literal["clear", "unwatched", "recovers", "doubtful", "limit"]


class ForecastError(Exception):
    """No such forecast can be made. The message says why."""


@dataclass(frozen=True)
class Band:
    """A signal at each time. NaN once its run has ended."""

    unit: str
    value: list[float]
    """From the estimate itself."""
    low: list[float]
    high: list[float]
    """The least and greatest over all the plants."""


@dataclass(frozen=True)
class LimitMet:
    kind: str
    """alarm, interlock, cap, bound, guard or failure."""
    name: str
    message: str
    time: float | None
    """When the estimate itself meets it, if it does."""
    earliest: float
    """When the first of all the plants does."""
    share: float | None
    """Of the drawn plants that do. None if none were drawn."""
    already: bool
    """It is met at the start. If it clears and is met again, that is another entry."""
    over: float | None
    """From when no plant meets it any longer. None if one does at the end."""


@dataclass(frozen=True)
class Case:
    label: str
    outcome: Outcome
    summary: str
    """The outcome, in a sentence."""
    doubts: list[str]
    """Why it should not be relied on."""
    time: list[float]
    signals: dict[str, Band]
    limits: list[LimitMet]
    """Those that any plant meets, the earliest first."""
    events: list[dict[str, Any]]
    """The `time`, `level` and `message` of each, from the estimate itself."""


@dataclass(frozen=True)
class Forecast:
    """The coming hours of a run. `cases` has "present", and "candidate" if there is a change."""

    name: str
    tick: int
    time: float
    until: float
    time_unit: str
    draws: int
    cases: dict[str, Case]
    notes: list[str]
    """What it had to assume."""

    def verdict(self, case: str) -> list[str]:
        """A sentence for each limit that this case would meet."""
        sentences, unit = [], self.time_unit
        for limit in self.cases[case].limits:
            expected = limit.time is not None and not limit.already
            when = [f"expected at {limit.time:g} {unit}"] if expected else []
            when += ["already"] * limit.already
            if limit.share is not None:
                count = f"{round(limit.share * self.draws)} of {self.draws} plants"
                when.append(count if limit.already else f"{count}, from {limit.earliest:g} {unit}")
            if limit.over is not None:
                when.append(f"over by {limit.over:g} {unit}")
            elif limit.already:
                when.append("still so at the end")
            sentences.append(f"{limit.kind}: {limit.message} ({'; '.join(when)})")
        return sentences


def request_forecast(
    run: Path,
    duration: float | str,
    swap: str | None,
    settings: Mapping[str, Any],
    draws: int = DRAWS,
    progress: Callable[[float], object] = lambda _: None,
    check: Callable[[], object] = lambda: None,
) -> Forecast:
    """`check` is called often, and may raise to give up. Raises ForecastError."""
    from runtime.processes.children import Child

    orders = {"run": os.fspath(run), "duration": duration, "swap": swap, "draws": draws}
    try:
        orders |= json.loads(json.dumps({"settings": dict(settings)}))
    except (TypeError, ValueError):
        raise ForecastError("a setting must be plain text, numbers, lists or tables") from None
    child = Child(COMMAND, orders, subprocess.DEVNULL)
    try:
        while "progress" in (answer := child.receive(SILENCE_SECONDS, check)):
            progress(answer["progress"])
    except TimeoutError as error:
        raise ForecastError(f"one simulation was given up: {error}") from None
    finally:
        child.close()
    if "forecast" not in answer:
        raise ForecastError(answer.get("refusal") or f"the forecast {child.fate}")
    plain = answer["forecast"]
    return Forecast(**plain | {"cases": {n: _case(**case) for n, case in plain["cases"].items()}})


def _case(signals: dict[str, Any], limits: list[dict[str, Any]], **rest: Any) -> Case:
    bands = {name: Band(**band) for name, band in signals.items()}
    return Case(signals=bands, limits=[LimitMet(**limit) for limit in limits], **rest)
