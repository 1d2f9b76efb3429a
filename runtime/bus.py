"""The sockets. The supervisor binds all three; everyone else connects."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import zmq

from runtime import wire
from runtime.wire import Message

Socket: TypeAlias = "zmq.Socket[bytes]"

MAX_FOLDER_BYTES = 80  # a socket's whole path must fit in 103 bytes on macOS, and 107 on Linux
LINGER_MS = 500  # long enough for last words, and never for ever
_EVENTS, _POLLIN, _NOBLOCK = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK)


@dataclass(frozen=True)
class Endpoints:
    folder: str
    """Only this user can enter it, so only this user can reach the sockets in it."""
    down: str
    up: str
    operator: str

    @classmethod
    def private(cls) -> Endpoints:
        short = len(os.fsencode(tempfile.gettempdir())) <= MAX_FOLDER_BYTES - 20
        folder = tempfile.mkdtemp(prefix="fermloop-", dir=None if short else "/tmp")
        return cls(folder, *(f"ipc://{folder}/{name}" for name in ("down", "up", "operator")))

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def new_context() -> zmq.Context[Socket]:
    context = zmq.Context()
    context.setsockopt(zmq.LINGER, LINGER_MS)
    context.setsockopt(zmq.RECONNECT_IVL, 10)
    context.setsockopt(zmq.RECONNECT_IVL_MAX, 100)
    return context


def readable(socket: Socket) -> bool:
    return bool(int(socket.get(_EVENTS)) & _POLLIN)


class Hub:
    """The supervisor's end."""

    def __init__(self, endpoints: Endpoints) -> None:
        self.context = new_context()
        self.down: Socket = self.context.socket(zmq.PUB)
        self.up: Socket = self.context.socket(zmq.SUB)
        self.operator: Socket = self.context.socket(zmq.ROUTER)
        self.up.subscribe(b"")
        for socket, address in (
            (self.down, endpoints.down),
            (self.up, endpoints.up),
            (self.operator, endpoints.operator),
        ):
            socket.setsockopt(zmq.MAXMSGSIZE, wire.MAX_MESSAGE_BYTES)
            socket.bind(address)
        self._packed: tuple[Message | None, bytes] = (None, b"")

    def send(self, address: str, message: Message) -> None:
        if message is not self._packed[0]:  # every controller gets the same sample
            self._packed = (message, wire.pack(message))
        self.down.send(wire.topic(address) + self._packed[1])

    def receive(self) -> tuple[str, Message]:
        """The sender and its message. Raises WireError."""
        return wire.decode(self.up.recv(_NOBLOCK))

    def receive_request(self) -> tuple[list[bytes], Message]:
        """The route back, and the request. One that cannot be read has an empty type."""
        *route, body = self.operator.recv_multipart(_NOBLOCK)
        try:
            return route, wire.decode_body(body)
        except wire.WireError:
            return route, {"type": ""}

    def reply(self, route: list[bytes], message: Message) -> None:
        self.operator.send_multipart([*route, wire.pack(message)])

    def close(self) -> None:
        self.context.destroy()


class Link:
    """A peer's end. Like a socket, it belongs to one thread."""

    def __init__(self, endpoints: Endpoints, address: str, listen_to: str | None = None) -> None:
        self.address = address
        self.context = new_context()
        self.down: Socket = self.context.socket(zmq.SUB)
        self.up: Socket = self.context.socket(zmq.PUB)
        self.down.subscribe(wire.topic(listen_to or address))
        self.down.connect(endpoints.down)
        self.up.connect(endpoints.up)

    def send(self, message: Message) -> None:
        self.up.send(wire.encode(self.address, message))

    def receive(self, timeout: float | None = 0.0) -> Iterator[Message]:
        """Wait up to `timeout` seconds (None: for ever), then yield all that has come."""
        if timeout is not None and not self.down.poll(max(round(timeout * 1000 + 0.5), 0)):
            return
        yield wire.decode(self.down.recv())[1]
        while readable(self.down):
            yield wire.decode(self.down.recv())[1]

    def hello(self) -> None:
        self.send({"type": "hello", "version": wire.VERSION, "pid": os.getpid()})

    def join(self, timeout: float) -> Message | None:
        """Say hello once; returns the welcome if it comes. What is published too early is lost,
        so only this round trip shows that both directions work."""
        self.hello()
        for message in self.receive(timeout):
            if message["type"] == "refused":
                raise ConnectionError(message["reason"])
            if message["type"] == "welcome":
                self.send({"type": "ready"})
                return message
        return None

    def close(self) -> None:
        self.context.destroy()


def ask(endpoints: Endpoints, request: Message, patience: Iterator[float]) -> Message | None:
    """Put an operator's request. Waits for each span in `patience`; None if no reply comes."""
    with new_context() as context, context.socket(zmq.REQ) as socket:
        socket.setsockopt(zmq.LINGER, 0)
        socket.connect(endpoints.operator)
        socket.send(wire.pack(request))
        for seconds in patience:
            if socket.poll(round(seconds * 1000)):
                return wire.decode_body(socket.recv())
    return None
