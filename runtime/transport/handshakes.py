"""Why a CURVE handshake failed. ZeroMQ just tries again, and tells nobody but a monitor."""

from __future__ import annotations

from collections.abc import Iterator

import zmq

NOT_ALLOWED = zmq.Event.HANDSHAKE_FAILED_AUTH
FAILURES = NOT_ALLOWED | zmq.Event.HANDSHAKE_FAILED_PROTOCOL | zmq.Event.HANDSHAKE_FAILED_NO_DETAIL
MOST_AT_ONCE = 500


class Handshakes:
    """Watches a socket. Make it before that binds or connects."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        from zmq.utils.monitor import recv_monitor_message

        self._receive = recv_monitor_message
        address = f"inproc://handshakes-{id(self)}"
        self._socket = socket
        socket.monitor(address, FAILURES)
        self._monitor = socket.context.socket(zmq.PAIR)
        self._monitor.setsockopt(zmq.RCVHWM, 0)  # a full monitor would block all of the context
        self._monitor.connect(address)

    def failures(self) -> Iterator[bool]:
        """For each new one: True if the key is not allowed, False if it does not fit."""
        for _ in range(MOST_AT_ONCE):
            if not self._monitor.poll(0):
                return
            yield self._receive(self._monitor)["event"] == NOT_ALLOWED

    def close(self) -> None:
        self._socket.monitor(None, 0)
        self._monitor.close()
