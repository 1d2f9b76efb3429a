"""Turns sample messages into steps of a controller, and its answers into proposals."""

from __future__ import annotations

import logging
import numbers
from collections.abc import Mapping, Sequence
from functools import lru_cache
from time import perf_counter
from types import MappingProxyType
from typing import Any

import numpy as np

from runtime.contracts import Assay, Controller, Findings, Limits, Sample
from runtime.errors import describe
from runtime.processes.findings import plain_findings
from runtime.spec import MAX_MEMORY, MAX_SKIPPED, name_of
from runtime.transport.wire import Message, text

log = logging.getLogger(__name__)
EMPTY: Mapping[str, Any] = MappingProxyType({})
RARE = {"limits", "blocked", "resuming", "assays", "state", "had", "dosed", "memory", "check"}
"""The parts of a sample that most runs never have."""
FLOATS = {float}


@lru_cache(256, typed=True)  # the same few come at every step
def _are_plain(*keys: object) -> bool:
    return all(type(key) is str and text(key) == key for key in keys)


def _plain(value: object) -> float | int | str | None:
    """What can go on the wire. The supervisor judges it, in every mode alike."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, str):
        return text(value)
    if isinstance(value, int):
        return value if abs(value) < 2**63 else None
    return float(value) if isinstance(value, numbers.Real) else None


def _plain_map(values: object) -> dict[str, object] | None:
    if (
        type(values) is dict
        and FLOATS.issuperset(map(type, values.values()))
        and _are_plain(*values)
    ):
        return dict(values)
    if values is None or not isinstance(values, Mapping):
        return None
    return {text(str(k)): v if type(v) is float else _plain(v) for k, v in values.items()}


class ControllerHost:
    """Every mode steps a controller through this class, and so does a replay."""

    def __init__(self, controller: Controller, peer: str, welcome: Message) -> None:
        self.controller, self.peer = controller, peer
        self.period: float = welcome["period"]
        self.limits = MappingProxyType({n: Limits(**v) for n, v in welcome["limits"].items()})
        self._amended: Message | None = None
        self._in_charge: Mapping[str, str] = {}
        self._owned: frozenset[str] = frozenset()
        self.tick: int | None = None
        self._time: float | None = None
        self._every_sample, self._drives = welcome.get("every_sample"), welcome.get("drives", True)
        self._skipped: dict[int, Message] = {}
        self._findings: object = None
        self._error = ""
        self._faults: list[Message] = []

    def inject(self, fault: Message) -> None:
        self._faults.append(fault)

    def fault(self, time: float) -> Message | None:
        """The injected fault (slow, hang or crash) that the step at this time must show."""
        for fault in reversed(self._faults):
            if time < fault["until"]:
                return fault
        return None

    def is_new(self, sample: Message) -> bool:
        return self.tick is None or sample["tick"] > self.tick

    def keep(self, message: Message) -> None:
        """A sample that may get no step of its own: a filter wants it with the next one."""
        if self._every_sample and self.tick is not None:
            for each in (*message.get("skipped", ()), message):
                if each["tick"] > self.tick:
                    self._skipped[each["tick"]] = each
            for tick in sorted(self._skipped)[: -MAX_SKIPPED - 1]:
                del self._skipped[tick]

    def step(self, message: Message) -> Message:
        skipped = self._take_skipped(message) if self._every_sample else ()
        sample = self._sample(message, self._time, skipped)
        proposal: Message = {"type": "proposal", "tick": sample.tick, "previous": self.tick}
        self.tick, self._time = sample.tick, sample.time
        start = perf_counter()
        try:
            try:
                proposal["values"] = _plain_map(self.controller.step(sample))
            finally:
                self._add_findings(proposal)
        except Exception as error:
            proposal["error"] = text(describe(error))
            if proposal["error"] != self._error:
                log.info("tick %d failed", sample.tick, exc_info=True)
        self._error = proposal.get("error", "")
        proposal["elapsed"] = perf_counter() - start
        if notes := _plain_map(getattr(self.controller, "diagnostics", None)):
            proposal["diagnostics"] = notes
        memory = getattr(self.controller, "memory", None)
        # Anything else of that name is the controller's own business.
        if isinstance(memory, dict) and len(memory) <= MAX_MEMORY and "error" not in proposal:
            proposal["memory"] = _plain_map(memory)
        return proposal

    def _add_findings(self, proposal: Message) -> None:
        last, self._findings = self._findings, getattr(self.controller, "findings", None)
        # A step that fails may leave those of the step before.
        fresh = "values" in proposal or self._findings is not last
        if not (isinstance(self._findings, Findings) and fresh):
            return
        if plain := plain_findings(self._findings, estimates=not self._drives):
            proposal["findings"] = plain

    def _take_skipped(self, message: Message) -> Sequence[Sample]:
        self.keep(message)
        kept, self._skipped, samples, time = self._skipped, {}, [], self._time
        for tick in sorted(kept):
            if tick < message["tick"]:
                samples.append(self._sample(kept[tick], time))
                time = kept[tick]["time"]
        return tuple(samples)

    def _sample(
        self, message: Message, since: float | None, skipped: Sequence[Sample] = ()
    ) -> Sample:
        time, view = message["time"], MappingProxyType
        sample = Sample(  # by position, which takes a third of the time
            message["tick"],
            time,
            self.period if since is None else time - since,
            view(message["measurements"]),
            view(message["valid"]),
            view(message["age"]),
            view(message["setpoints"]),
            self.limits,
            view(message["applied"]),
            self._owned_in(message["in_charge"]),
            EMPTY,  # blocked
            EMPTY,  # resuming
            (),  # assays
            skipped,
            None,  # state
            EMPTY,  # had
            EMPTY,  # dosed
            EMPTY,  # memory
        )
        if not RARE.isdisjoint(message):
            self._add_rare(sample, message, first=since is None)
        return sample

    def _owned_in(self, in_charge: Mapping[str, str]) -> frozenset[str]:
        if in_charge != self._in_charge:
            self._in_charge = dict(in_charge)
            self._owned = frozenset(name for name, peer in in_charge.items() if peer == self.peer)
        return self._owned

    def _add_rare(self, sample: Sample, message: Message, first: bool) -> None:
        if (amended := message.get("limits")) and amended != self._amended:
            limits = {name: Limits(**each) for name, each in amended.items()}
            self.limits, self._amended = MappingProxyType({**self.limits, **limits}), amended
            sample.limits = self.limits
        for part in ("blocked", "resuming", "had", "dosed"):
            if part in message:
                setattr(sample, part, MappingProxyType(message[part]))
        if first and (memory := message.get("memory", {}).get(name_of(self.peer))):
            sample.memory = MappingProxyType(memory)
        state = message.get("state")
        sample.state = state and MappingProxyType(state)
        sample.assays = tuple(map(Assay._make, message.get("assays", ())))
        sample.check = None if self._drives else message.get("check")


def hosted(built: Controller | ControllerHost, peer: str, welcome: Message) -> ControllerHost:
    """One that has caught up from the recording has its host already."""
    return built if isinstance(built, ControllerHost) else ControllerHost(built, peer, welcome)


def greeting(built: Controller | ControllerHost) -> Message:
    """What its hello adds: how far it has caught up."""
    return {"seen": built.tick} if isinstance(built, ControllerHost) else {}
