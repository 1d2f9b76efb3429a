"""The sockets. The supervisor binds; everyone else connects. On TCP there is always CURVE."""

from __future__ import annotations

import contextlib
import os
import shutil
import socket as stdlib_socket
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import zmq

from runtime.transport import wire
from runtime.transport.handshakes import Handshakes
from runtime.transport.keys import key_file, make_keys, read_key
from runtime.transport.wire import Message

Socket: TypeAlias = "zmq.Socket[bytes]"

LOCAL = "local"  # the name of the key that a run's own processes use, where there is no ipc
MAX_TEMP_BYTES = 60  # a socket's whole path must fit in 103 bytes on macOS, and 107 on Linux
LINGER_MS = 500  # long enough for the last messages, and never for ever
PING_MS = 1000
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)


class PeerRefused(ConnectionError):
    """The supervisor will not have this peer."""


@dataclass(frozen=True)
class Endpoints:
    down: str
    up: str
    operator: str = ""
    key: str = ""
    """The file of the key to connect with, on TCP."""
    folder: str = ""
    """A local bus's. Only this user can enter it, so only this user can reach the run."""

    @classmethod
    def private(cls) -> Endpoints:
        if not zmq.has("ipc"):
            return cls._on_loopback()
        short = len(os.fsencode(tempfile.gettempdir())) <= MAX_TEMP_BYTES
        folder = tempfile.mkdtemp(prefix="fermloop-", dir=None if short else "/tmp")
        down, up, operator = (f"ipc://{folder}/{name}" for name in ("down", "up", "operator"))
        return cls(down, up, operator, folder=folder)

    @classmethod
    def _on_loopback(cls) -> Endpoints:
        folder = Path(tempfile.mkdtemp(prefix="fermloop-"))
        make_keys(folder, [LOCAL])
        with contextlib.ExitStack() as stack:
            probes = [
                stack.enter_context(stdlib_socket.create_server(("127.0.0.1", 0))) for _ in "123"
            ]
            down, up, operator = (f"tcp://127.0.0.1:{probe.getsockname()[1]}" for probe in probes)
        return cls(down, up, operator, str(key_file(folder, LOCAL)), str(folder))

    @classmethod
    def on_network(cls, address: str, key: str = "") -> Endpoints:
        """From "host:port": that port and the next. Operators have none. Raises ValueError."""
        host, _, port = address.rpartition(":")
        if not (host and port.isascii() and port.isdecimal() and 0 < int(port) < 65535):
            raise ValueError(f'{address!r} is not an address such as "192.0.2.7:5600"')
        return cls(f"tcp://{host}:{port}", f"tcp://{host}:{int(port) + 1}", key=key)

    def remove(self) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)


def new_context() -> zmq.Context[Socket]:
    context = zmq.Context()
    context.setsockopt(zmq.LINGER, LINGER_MS)
    context.setsockopt(zmq.RECONNECT_IVL, 10)
    context.setsockopt(zmq.RECONNECT_IVL_MAX, 100)
    return context


def prepare_for_tcp(socket: Socket, address: str) -> None:
    # A cut cable closes no connection: only a ping finds out, and so lets a new one be made.
    socket.setsockopt(zmq.HEARTBEAT_IVL, PING_MS)
    socket.setsockopt(zmq.HEARTBEAT_TIMEOUT, 3 * PING_MS)
    socket.setsockopt(zmq.IPV6, "[" in address)


def readable(socket: Socket) -> bool:
    return bool(int(socket.get(_EVENTS)) & _POLLIN)


def _connect(socket: Socket, address: str, endpoints: Endpoints) -> None:
    if not address.startswith("ipc://"):
        read_key(Path(endpoints.key)).present(socket)
        prepare_for_tcp(socket, address)
    socket.connect(address)


class BusClient:
    """A peer's end. Like a socket, it belongs to one thread."""

    def __init__(
        self, endpoints: Endpoints, address: str, listen_to: str | None = None, watch: bool = False
    ) -> None:
        self.address = address
        self._topic, self._pack = wire.topic(address), wire.packer()
        self.context = new_context()
        self.down: Socket = self.context.socket(zmq.SUB)
        self.up: Socket = self.context.socket(zmq.PUB)
        self.handshakes = Handshakes(self.up) if watch else None
        self._poller = zmq.Poller()  # `Socket.poll` would make one each time
        self._poller.register(self.down, _POLLIN)
        self.down.subscribe(wire.topic(listen_to or address))
        _connect(self.down, endpoints.down, endpoints)
        _connect(self.up, endpoints.up, endpoints)

    def send(self, message: Message) -> None:
        self.up.send(self._topic + self._pack(message))

    def receive(self, timeout: float | None = 0.0) -> Iterator[Message]:
        """Wait up to `timeout` seconds (None: for ever), then yield all that has come."""
        ms = None if timeout is None else max(round(timeout * 1000 + 0.499), 0)
        if ms is not None and not self._poller.poll(ms):
            return
        while True:
            message = wire.decode(self.down.recv())[1]
            if message["type"] == "refused":
                raise PeerRefused(message["reason"])
            yield message
            if not readable(self.down):
                return

    def hello(self, **more: object) -> None:
        self.send({"type": "hello", "version": wire.VERSION, "pid": os.getpid(), **more})

    def join(self, timeout: float, **more: object) -> Message | None:
        """Say hello once, and return the welcome if it comes.

        What is published too early is lost, so only this round trip shows that both ways work.
        """
        self.hello(**more)
        for message in self.receive(timeout):
            if message["type"] == "welcome":
                self.send({"type": "ready"})
                return message
        return None

    def close(self) -> None:
        if self.handshakes:
            self.handshakes.close()
        self.context.destroy()


def ask(endpoints: Endpoints, request: Message, waits: Iterator[float]) -> Message | None:
    """Send an operator's request, and poll for each of `waits` seconds; None if no reply comes."""
    if not os.path.isdir(endpoints.folder):
        return None
    with new_context() as context, context.socket(zmq.REQ) as socket:
        socket.setsockopt(zmq.LINGER, 0)
        _connect(socket, endpoints.operator, endpoints)
        socket.send(wire.pack(request))
        for seconds in waits:
            if socket.poll(round(seconds * 1000)):
                return wire.decode_body(socket.recv())
    return None
