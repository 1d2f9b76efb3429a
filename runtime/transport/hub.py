"""The supervisor's end of the bus."""

from __future__ import annotations

from pathlib import Path

import zmq

from runtime.contracts import SettingError
from runtime.spec import SUPERVISOR, name_of
from runtime.transport import wire
from runtime.transport.bus import LOCAL, Endpoints, Socket, new_context, prepare_for_tcp
from runtime.transport.handshakes import Handshakes
from runtime.transport.keys import key_file, read_allowed, read_key
from runtime.transport.wire import Message, WireError

_NOBLOCK = int(zmq.NOBLOCK)


class Hub:
    """With a folder of keys, it admits only those on its allowed list, each under its own name."""

    def __init__(self, endpoints: Endpoints, keys: Path | None = None) -> None:
        self.context = new_context()
        self._keys = keys or (Path(endpoints.folder) if endpoints.key else None)
        self._names: dict[str, str] = {}
        self._authenticator = None
        if self._keys:
            from zmq.auth.thread import ThreadAuthenticator

            self._names = read_allowed(self._keys)
            # A CURVE server that has no authenticator lets any key in.
            self._authenticator = ThreadAuthenticator(self.context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", self)
        self._pack = wire.packer()
        self._packed: tuple[Message | None, bytes] = (None, b"")
        self.down = self._bind(zmq.PUB, endpoints.down)
        self.handshakes: Handshakes | None = None
        self.up = self._bind(zmq.SUB, endpoints.up, watch=keys is not None)
        self.up.subscribe(b"")
        if endpoints.operator:
            self.operator = self._bind(zmq.ROUTER, endpoints.operator)

    def callback(self, domain: str, key: bytes) -> bool:
        """Called by ZeroMQ's authenticator: whether this key may connect."""
        return key.decode() in self._names

    def send(self, address: str, message: Message) -> None:
        if message is not self._packed[0]:  # every controller gets the same sample
            self._packed = (message, self._pack(message))
        self.down.send(wire.topic(address) + self._packed[1])

    def receive(self) -> tuple[str, Message]:
        """The sender and its message. Raises WireError."""
        if self._keys is None:
            return wire.decode(self.up.recv(_NOBLOCK))
        frame = self.up.recv(_NOBLOCK, copy=False)
        sender, message = wire.decode(frame.bytes)
        holder = self._names[str(frame.get("User-Id"))]
        if holder not in (LOCAL, name_of(sender)):
            raise WireError(f"the key of {holder} cannot speak as {sender!r}")
        return sender, message

    def receive_request(self) -> tuple[list[bytes], Message]:
        """The route back, and the request. One that cannot be read has an empty type."""
        *route, body = self.operator.recv_multipart(_NOBLOCK)
        try:
            return route, wire.decode_body(body)
        except WireError:
            return route, {"type": ""}

    def reply(self, route: list[bytes], message: Message) -> None:
        self.operator.send_multipart([*route, wire.pack(message)])

    def close(self) -> None:
        if self.handshakes:
            self.handshakes.close()
        if self._authenticator:
            self._authenticator.stop()
        self.context.destroy()

    def _bind(self, kind: int, address: str, watch: bool = False) -> Socket:
        socket: Socket = self.context.socket(kind)
        socket.setsockopt(zmq.MAXMSGSIZE, wire.MAX_MESSAGE_BYTES)
        if not address.startswith("ipc://"):
            assert self._keys, "a bus on TCP needs keys"
            socket.curve_secretkey = read_key(key_file(self._keys, SUPERVISOR)).secret_key.encode()
            socket.curve_server = True
            prepare_for_tcp(socket, address)
        if watch:
            self.handshakes = Handshakes(socket)
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise SettingError(
                "", f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}"
            ) from None
        return socket
