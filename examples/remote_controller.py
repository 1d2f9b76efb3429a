"""A PI controller that joins a run from another host, knowing only docs/protocol.md.

    python remote_controller.py HOST:PORT far.key

It needs pyzmq and msgpack, and nothing of fermloop.
"""

import random
import sys
import tomllib

import msgpack
import zmq

MEASURE, INPUT, KP, KI = "S", "D", 0.15, 0.15


def connect(context, kind, host, port, key):
    socket = context.socket(kind)
    socket.curve_publickey = key["public_key"].encode()
    socket.curve_secretkey = key["secret_key"].encode()
    socket.curve_serverkey = key["server_key"].encode()
    socket.heartbeat_ivl = 1000  # finds a dead link, so that ZeroMQ makes a new one
    socket.linger = 0
    socket.connect(f"tcp://{host}:{port}")
    return socket


class Pi:
    """In velocity form, from the applied input: it cannot wind up, and takes over with no bump."""

    error = None

    def step(self, sample, dt):
        applied = sample["applied"][INPUT]
        if not sample["valid"][MEASURE]:
            return applied
        error = sample["setpoints"][MEASURE] - sample["measurements"][MEASURE]
        change = 0.0 if self.error is None else KP * (error - self.error) + KI * dt * self.error
        self.error = error
        return applied + change


def main(listen, key_file):
    with open(key_file, "rb") as file:
        key = tomllib.load(file)
    host, port = listen.rsplit(":", 1)
    address = f"{key['name']}#{random.randrange(10**9)} ".encode()
    context = zmq.Context()
    down = connect(context, zmq.SUB, host, int(port), key)
    up = connect(context, zmq.PUB, host, int(port) + 1, key)
    down.subscribe(address)
    down.subscribe(b"* ")

    def send(**message):
        up.send(address + msgpack.packb(message))

    law, welcome, previous = Pi(), None, None
    while True:
        if welcome is None:
            send(type="hello", version=1)
        down.poll(100)
        sample = None
        while down.poll(0):  # take all that has come, and answer only the newest sample
            message = msgpack.unpackb(down.recv().partition(b" ")[2])
            if message["type"] == "welcome":
                welcome = message
                send(type="ready")
            elif message["type"] == "heartbeat" and welcome:
                send(type="alive")
            elif message["type"] == "sample":
                sample = message
            elif message["type"] == "refused":
                sys.exit(message["reason"])
            elif message["type"] == "end":
                return
        if sample and welcome and (previous is None or sample["tick"] > previous):
            value = law.step(sample, welcome["period"])
            send(type="proposal", tick=sample["tick"], previous=previous, values={INPUT: value})
            previous = sample["tick"]


if __name__ == "__main__":
    main(*sys.argv[1:])
