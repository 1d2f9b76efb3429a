"""A whole run in one thread, on a virtual clock: no sockets, no children and no waiting."""

from __future__ import annotations

import heapq
import itertools
import math
import os
from collections import deque
from collections.abc import Callable
from typing import Protocol

from runtime.contracts import Controller, Plant, SettingError
from runtime.errors import describe
from runtime.processes.controller_host import ControllerHost, greeting, hosted
from runtime.processes.plant_host import PlantHost
from runtime.records import BY_SIGNAL, Record
from runtime.spec import LAUNCHER, PLANT, ControllerSpec, RunSpec, from_plain
from runtime.supervisor import Supervisor
from runtime.transport.wire import VERSION, Message


class Sink(Protocol):
    def add(self, records: list[Record], now: float | None) -> None: ...

    def follow(self, core: Supervisor) -> None: ...


class InProcessRun:
    """Stands in for the bus and the launcher. Steps take no time, unless a fault says so."""

    def __init__(
        self,
        spec: RunSpec,
        build_plant: Callable[[], Plant],
        build_controller: Callable[[str, ControllerSpec], Controller | ControllerHost],
        sink: Sink,
    ) -> None:
        self.spec, self.sink, self._build = spec, sink, build_controller
        self.now = 0.0
        self.core = Supervisor(spec, self.now, os.getpid())
        self.stop_requested = False
        self._inbound: deque[tuple[str, Message]] = deque()
        self._later: list[tuple[float, int, str, Message]] = []
        self._order = itertools.count()
        self._built: dict[str, Controller | ControllerHost] = {}
        self._hosts: dict[str, ControllerHost] = {}
        self._busy: dict[str, Message | None] = {}  # with the newest sample that is waiting
        try:
            self.plant = PlantHost(build_plant(), spec)
        except Exception as error:
            self._exited(PLANT, error)
            return
        self._say_hello(PLANT)
        for name, controller in spec.peers.items():
            self._start(spec.first_peer(name), controller)

    def run(self) -> Message:
        """Run to the end, and return the final status."""
        try:
            while not self.core.ended:
                self.step()
        except BaseException as error:
            self.core.end("failed", describe(error))
            self.core.closed(self.plant.close())
            self.sink.add(self.core.out.records, None)
            raise
        return self.core.status()

    def step(self) -> None:
        """Deliver one message, or move the clock to the next thing that is due."""
        core, out = self.core, self.core.out
        if self._inbound:
            sender, message = self._inbound.popleft()
            core.receive(sender, message, self.now)
        elif self._later and self._later[0][0] <= core.wake:
            self.now, _, peer, proposal = heapq.heappop(self._later)
            self._inbound.append((peer, proposal))
            if waiting := self._busy.pop(peer, None):
                self._sample(peer, waiting)
        else:
            self.sink.follow(core)
            if self.stop_requested:
                core.end("stopped", BY_SIGNAL)
            else:
                self.now = max(self.now, core.wake)
            core.poll(self.now)
        if out.messages:
            messages, out.messages = out.messages, []
            for address, message in messages:
                self._deliver(address, message)
        if out.records:
            self.sink.add(out.records, None)
            out.records = []
        out.replies.clear()

    def _deliver(self, address: str, message: Message) -> None:
        kind = message["type"]
        if kind == "sample":
            self._sample(address, message)
        elif kind == "welcome":
            if address != PLANT:
                self._hosts[address] = hosted(self._built.pop(address), address, message)
            self._inbound.append((address, {"type": "ready"}))
        elif address == PLANT:
            for reply in self.plant.handle(message, self.now):
                self._inbound.append((PLANT, reply))
        elif kind == "start":
            self._start(message["peer"], from_plain(ControllerSpec, message["spec"]))
        elif kind == "kill":
            self._hosts.pop(message["peer"], None)
        elif address in self._hosts:
            self._hosts[address].inject(message)

    def _sample(self, peer: str, sample: Message) -> None:
        host = self._hosts.get(peer)
        if host is None or not host.is_new(sample):
            return
        if peer in self._busy:
            host.keep(sample)
            self._busy[peer] = sample
        elif (fault := host.fault(sample["time"])) is None:
            self._inbound.append((peer, host.step(sample)))
        elif fault["kind"] == "crash":
            self._exited(peer, RuntimeError("injected fault"))
        else:
            self._busy[peer] = None
            if (seconds := fault.get("seconds", math.inf)) < math.inf:
                done = (self.now + seconds, next(self._order), peer, host.step(sample))
                heapq.heappush(self._later, done)

    def _start(self, peer: str, spec: ControllerSpec) -> None:
        try:
            self._built[peer] = self._build(peer, spec)
        except Exception as error:
            self._exited(peer, error)
        else:
            self._say_hello(peer, **greeting(self._built[peer]))

    def _say_hello(self, peer: str, **more: object) -> None:
        hello = {"type": "hello", "version": VERSION, "pid": os.getpid(), **more}
        self._inbound.append((peer, hello))

    def _exited(self, peer: str, error: Exception) -> None:
        self._hosts.pop(peer, None)
        code = 2 if isinstance(error, SettingError) else 1
        news = {"type": "exited", "peer": peer, "code": code, "error": f"failed: {describe(error)}"}
        self._inbound.append((LAUNCHER, news))
