"""The least that a tick can be: four hops between three asyncio processes, and no work."""

from __future__ import annotations

import asyncio
import subprocess
import sys
import tempfile
import time

import msgpack
import zmq
import zmq.asyncio

SIGNALS = {"X": 4.5, "S": 1.0, "P": 0.9}
REPLIES = {
    "plant": {"type": "measurement", "values": SIGNALS, "truth": SIGNALS, "inputs": {"D": 0.1}},
    "controller": {"type": "proposal", "values": {"D": 0.1}},
}


async def echo(name: str, folder: str) -> None:
    context = zmq.asyncio.Context()
    down, up = context.socket(zmq.SUB), context.socket(zmq.PUB)
    down.subscribe(b"")
    down.connect(f"ipc://{folder}/{name}")
    up.connect(f"ipc://{folder}/up")
    while True:
        tick = msgpack.unpackb(await down.recv())["tick"]
        await up.send(msgpack.packb({**REPLIES[name], "tick": tick}))


async def supervise(folder: str, ticks: int) -> float:
    with zmq.asyncio.Context() as context:
        context.linger = 0
        up, downs = context.socket(zmq.SUB), [context.socket(zmq.PUB) for _ in REPLIES]
        up.subscribe(b"")
        up.bind(f"ipc://{folder}/up")
        for name, down in zip(REPLIES, downs, strict=True):
            down.bind(f"ipc://{folder}/{name}")
            while not await up.poll(200):
                await down.send(msgpack.packb({"tick": -1}))
            while await up.poll(200):
                message = msgpack.unpackb(await up.recv())
        began = time.perf_counter()
        for tick in range(ticks):
            for down in downs:
                await down.send(msgpack.packb({**message, "tick": tick}))
                message = msgpack.unpackb(await up.recv())
        elapsed = time.perf_counter() - began
        context.destroy()
    return elapsed / ticks


def tick_time(ticks: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        peers = [subprocess.Popen([sys.executable, __file__, name, folder]) for name in REPLIES]
        try:
            return asyncio.run(supervise(folder, ticks))
        finally:
            for peer in peers:
                peer.kill()
                peer.wait()


if __name__ == "__main__":
    asyncio.run(echo(*sys.argv[1:]))
