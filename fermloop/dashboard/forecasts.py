"""Forecasts for the page of one run, one at a time."""

from __future__ import annotations

import threading
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fermloop.report.forecast import forecast_figure
from fermloop.results.forecast import ForecastError, request_forecast
from fermloop.scenario.checks.amend_keys import AMENDABLE
from fermloop.scenario.problems import ScenarioError
from fermloop.scenario.source import parse_overrides
from runtime.recording.reader import Recording
from runtime.spec import GUARD
from runtime.transport.wire import Message, is_number


class Forecasts:
    def __init__(self) -> None:
        self._busy, self._cancelled = threading.Lock(), threading.Event()

    def cancel(self) -> None:
        self._cancelled.set()

    def make(self, folder: Path, asked: Message) -> Message:
        """A refusal is an answer too."""
        if not self._busy.acquire(blocking=False):
            return {"ok": False, "message": "another forecast of this run is under way"}
        self._cancelled.clear()
        try:
            found = request_forecast(folder, *_read(asked), check=self._check)
        except (ForecastError, ScenarioError) as error:
            return {"ok": False, "message": str(error)}
        finally:
            self._busy.release()
        with Recording.open(folder) as recording:
            figure = forecast_figure(found, recording.spec_at())
        cases = [
            {"name": name, "limits": found.verdict(name)}
            | {key: getattr(case, key) for key in ("label", "outcome", "summary", "doubts")}
            for name, case in found.cases.items()
        ]
        return asdict(found) | {"ok": True, "cases": cases, "figure": figure}

    def _check(self) -> None:
        if self._cancelled.is_set():
            raise ForecastError("it was cancelled")


def _read(asked: Message) -> tuple[str, str | None, dict[str, Any]]:
    duration, swap, typed = asked.get("for"), asked.get("swap") or None, asked.get("settings", [])
    texts = isinstance(typed, list) and all(isinstance(each, str) for each in typed)
    if not (isinstance(duration, str) and isinstance(swap, str | None) and texts):
        raise ForecastError("for and swap are texts, and settings is a list of KEY=VALUE")
    settings = parse_overrides(typed)
    for key, value in settings.items():
        # A controller's text setting could name a file, and so let a browser run code.
        amends = key.startswith(tuple(f"{table}." for table in (*AMENDABLE, GUARD)))
        if not (amends or is_number(value) or isinstance(value, bool)):
            raise ForecastError(f"{key}: from the dashboard, this takes only a number")
    return duration, swap, settings
