"""A run's data, in memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fermloop import table
from fermloop.metrics import metrics
from fermloop.table import Column
from runtime.contracts import unknown
from runtime.recording.reader import Recording
from runtime.records import Event
from runtime.wire import Message


class Result(Mapping[str, NDArray[Any]]):
    """Arrays with a row a tick, named as the export's columns: `result["S"]`, `result["D.owner"]`.

    A vector is one two-dimensional array. What was invalid or missing is NaN.
    """

    def __init__(self, recording: Recording, status: Message) -> None:
        self.folder: Path | None = recording.folder
        self.state: str = status["state"]
        self.reason: str = status["reason"]
        self.ok: bool = not status["exit_code"]
        """False if it failed, or ended with inputs safe for want of a controller."""
        with recording.snapshot():
            self._columns = table.columns(recording)
            cells: dict[str, list[Any]] = {column.name: [] for column in self._columns}
            for row in table.rows(recording):
                for name, values in cells.items():
                    values.append(row.get(name))
            self.events: list[Event] = list(recording.events())
            self.metrics: dict[str, float] = metrics(recording)
        self.units: dict[str, str] = {column.name: column.unit for column in self._columns}
        self._arrays = {c.name: _array(c, cells.pop(c.name)) for c in self._columns}

    @property
    def time(self) -> NDArray[np.float64]:
        return self["time"]

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._arrays:
            raise KeyError(unknown("column", str(name), self._arrays))
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return f"<Result: {self.state}, {len(self.time)} ticks of {', '.join(self)}>"


def _array(column: Column, values: list[Any]) -> NDArray[Any]:
    if column.kind == "utc":
        return np.array([round(utc * 1e6) for utc in values], dtype="datetime64[us]")
    if column.size is not None:
        gap = np.full(column.size, np.nan)
        return np.array([gap if v is None else v for v in values]).reshape(-1, column.size)
    return np.array(values, dtype={"count": int, "number": float, "text": str}[column.kind])
