"""The parent of a run's processes. It starts and kills them as the supervisor asks."""

from __future__ import annotations

import contextlib
import math
import socket
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import zmq

from runtime.processes.children import Child
from runtime.processes.logs import Log
from runtime.spec import LAUNCHER, PLANT, SUPERVISOR, RunSpec, name_of
from runtime.transport.bus import BusClient, Endpoints
from runtime.transport.wire import Message

HELLO_MS = 20
# On Windows, a signal does not end a wait. Elsewhere only one that comes just before it does not.
IDLE_MS = 250 if sys.platform == "win32" else 2000


class Launcher:
    """Each child runs `command` with its address appended, and is sent `orders`.

    `on_move` is given the run's new folder, and returns the one for logs.
    """

    def __init__(
        self,
        spec: RunSpec,
        endpoints: Endpoints,
        command: Sequence[str],
        orders: Mapping[str, Any],
        logs: Path,
        on_move: Callable[[Path], Path],
    ) -> None:
        self.spec, self.endpoints, self.command, self.logs = spec, endpoints, command, logs
        self.orders = {**orders, "endpoints": asdict(endpoints)}
        self.children: dict[str, Child] = {}
        self._unreported: dict[str, Child] = {}
        self._on_move = on_move
        self._logs: dict[str, Log] = {}
        self._wake_reader, self._wake_writer = socket.socketpair()  # ends a poll early
        self._stops = 0

    def stop(self) -> None:
        """Ask for a clean stop; a second call ends the wait for it. For signal handlers too."""
        self._stops += 1
        self._wake()

    def run(self) -> tuple[Child, Child | None]:
        """Until every child has gone. Returns the supervisor and the plant, with their reports."""
        bus = BusClient(self.endpoints, LAUNCHER)
        try:
            if not self.spec.remote_plant:
                self._start(PLANT)  # first, as it has the most to load
            self._start(SUPERVISOR)
            for name, controller in self.spec.peers.items():
                if not controller.remote:
                    self._start(self.spec.first_peer(name), asdict(controller))
            self._serve(bus)
        finally:
            self._shut_down()
            bus.up.setsockopt(zmq.LINGER, 0)
            bus.close()
            self._wake_reader.close()
            self._wake_writer.close()
            self.endpoints.remove()
        return self.children[SUPERVISOR], self.children.get(PLANT)

    def _wake(self) -> None:
        with contextlib.suppress(OSError):
            self._wake_writer.send(b".")

    def _start(self, peer: str, controller: Message | None = None) -> None:
        orders = {**self.orders, "peer": peer, "controller": controller}
        orders["folder"] = str(self.logs.parent)  # where the run is now
        name = name_of(peer)
        log = self._logs.setdefault(name, Log(self.logs / f"{name}.log"))
        child = Child([*self.command, peer], orders, log, self._wake)
        self.children[peer] = self._unreported[peer] = child

    def _serve(self, bus: BusClient) -> None:
        supervisor = self._unreported.pop(SUPERVISOR)
        poller = zmq.Poller()
        poller.register(bus.down, zmq.POLLIN)
        poller.register(self._wake_reader.fileno(), zmq.POLLIN)
        welcomed, give_up = False, math.inf
        while supervisor.code is None and time.monotonic() < give_up:
            if not welcomed:
                bus.hello()
            wait = HELLO_MS if not welcomed or self._stops else IDLE_MS
            if self._wake_reader.fileno() in dict(poller.poll(wait)):
                self._wake_reader.recv(4096)
            for message in bus.receive():
                if message["type"] == "welcome" and not welcomed:
                    welcomed = True
                    bus.send({"type": "ready"})
                self._handle(message, bus)
            if welcomed:
                self._report_exits(bus)
            if self._stops and give_up == math.inf:
                supervisor.ask_to_stop()
                give_up = time.monotonic() + self.spec.ending_seconds
            elif self._stops > 1:
                give_up = min(give_up, time.monotonic() + 2)

    def _handle(self, message: Message, bus: BusClient) -> None:
        if message["type"] == "start":
            try:
                self._start(message["peer"], message["spec"])
            except (OSError, TypeError) as error:
                why = f"could not be started: {error}"
                bus.send({"type": "exited", "peer": message["peer"], "code": 1, "error": why})
        elif message["type"] == "kill" and message["peer"] in self.children:
            self.children[message["peer"]].kill()
        elif message["type"] == "moved":
            self.logs = self._on_move(Path(message["folder"]))
            for log in self._logs.values():
                log.path = self.logs / log.path.name

    def _report_exits(self, bus: BusClient) -> None:
        for peer, child in list(self._unreported.items()):
            if child.code is not None:
                del self._unreported[peer]
                if peer != PLANT:
                    del self.children[peer]
                # This may overtake the plant's `closed`, so it repeats the safe values.
                news = {"peer": peer, "code": child.code, "error": child.fate}
                bus.send({"type": "exited", "inputs": child.report.get("inputs"), **news})

    def _shut_down(self) -> None:
        plant = self.children.get(PLANT)
        for child in self.children.values():
            if child is not plant:
                child.kill()
        if plant is not None:
            plant.ask_to_stop()  # it writes its safe values, unless it has already
            told = "status" in getattr(self.children.get(SUPERVISOR), "report", ())
            if not plant.wait(1.0 if told and self.spec.simulator else self.spec.leaving_seconds):
                plant.kill()
        for child in self.children.values():
            child.wait()
