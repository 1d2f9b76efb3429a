"""Where the parts of the core leave their effects: messages, records and timers."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any

from runtime.records import Event, Level, Record
from runtime.spec import RunSpec
from runtime.wire import Message


class Refused(Exception):
    """An action cannot be taken. The message tells the operator why."""


class Invalid(Refused):
    """The request is wrong in itself, whatever the state of the run."""


class Outbox:
    def __init__(self, spec: RunSpec, now: float) -> None:
        self.spec = spec
        self.now = now
        self.tick = spec.first_tick
        """The tick under way, or the last one."""
        self.messages: list[tuple[str, Message]] = []
        self.replies: list[tuple[object, Message]] = []
        self.records: list[Record] = []
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def send(self, address: str, message: Message) -> None:
        self.messages.append((address, message))

    def event(self, kind: str, message: str, level: Level = "info", /, **data: Any) -> None:
        self.records.append(
            Event(self.tick, self.spec.time_of(self.tick), kind, level, message, data)
        )

    def later(self, seconds: float, call: Callable[[], None]) -> None:
        """Timers are never cancelled: each one checks that it is still wanted."""
        heapq.heappush(self._timers, (self.now + seconds, next(self._order), call))

    @property
    def next_timer(self) -> float:
        return self._timers[0][0] if self._timers else math.inf

    def clear_timers(self) -> None:
        self._timers.clear()

    def run_timers(self) -> None:
        while self.next_timer <= self.now:
            heapq.heappop(self._timers)[2]()
