"""The scenario's events, each taken once."""

from __future__ import annotations

from collections import deque
from collections.abc import Container, Mapping
from typing import Any

from runtime.conditions import Condition
from runtime.spec import RunSpec
from runtime.wire import Message


def _changes_plant(action: Message) -> bool:
    return action["type"] == "parameters" or "sensor" in action or "actuator" in action


class Schedule:
    def __init__(self, spec: RunSpec) -> None:
        timed = [
            (spec.tick_at(event.at), action)
            for event in spec.events
            if event.at is not None
            for action in event.actions
        ]
        timed.sort(key=lambda entry: entry[0])
        self._plant = deque(entry for entry in timed if _changes_plant(entry[1]))
        self._others = deque(entry for entry in timed if not _changes_plant(entry[1]))
        self._waiting = [(Condition(e.when), e.actions) for e in spec.events if e.when is not None]

    def before_reading(self, tick: int) -> list[Message]:
        """The changes to the plant that this tick's measurement must already show."""
        return self._pop(self._plant, tick)

    def before_sample(
        self, tick: int, signals: Mapping[str, Any], invalid: Container[str]
    ) -> list[Message]:
        actions = self._pop(self._others, tick)
        for entry in [entry for entry in self._waiting if entry[0].holds(signals, invalid)]:
            self._waiting.remove(entry)
            actions.extend(entry[1])
        return actions

    @staticmethod
    def _pop(queue: deque[tuple[int, Message]], tick: int) -> list[Message]:
        actions = []
        while queue and queue[0][0] <= tick:  # those of overrun ticks are carried forward
            actions.append(queue.popleft()[1])
        return actions
