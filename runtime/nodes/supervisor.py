"""The supervisor's process: the core on an asyncio loop, with real sockets and the real clock."""

from __future__ import annotations

import asyncio
import math
import os
import selectors
import time
from collections.abc import Callable
from typing import Any, cast

from runtime.bus import readable
from runtime.hub import Hub
from runtime.nodes.memory import settle_memory
from runtime.recording.writer import Recorder
from runtime.spec import PLANT, RunSpec, name_of
from runtime.supervisor import Supervisor
from runtime.wire import EVERYONE, Message, WireError

BATCH = 200  # messages between looks at the clock, so that a flood cannot starve a tick
STALL_SECONDS = 1.0
SPIN_SECONDS = 0.0005  # a sleeping core is slow to wake, so the last moment is spent awake


class SupervisorNode:
    """`network` is the hub for peers on other hosts, who may ask for the `description`."""

    def __init__(
        self,
        spec: RunSpec,
        recorder: Recorder,
        hub: Hub,
        network: Hub | None = None,
        description: object = None,
    ) -> None:
        self.spec, self.recorder, self.hub, self.network = spec, recorder, hub, network
        self._hubs = [hub, network] if network else [hub]
        self._description = {"type": "description", "blueprint": description}
        self._remote = {name for name, each in spec.controllers.items() if each.remote}
        self._remote |= {PLANT} if spec.remote_plant else set()
        # select() takes microseconds, where epoll rounds each wait up to a millisecond.
        self.loop = asyncio.SelectorEventLoop(selectors.SelectSelector())
        self.core = Supervisor(spec, time.monotonic(), os.getpid())
        self._timer: asyncio.TimerHandle | None = None
        self._armed_for = math.inf
        self._spin = min(SPIN_SECONDS, (spec.wall_period or 0.0) / 5)
        self._awake = time.monotonic()
        self._crash: BaseException | None = None

    def end(self, state: str, reason: str) -> None:
        """For any thread, and for signal handlers."""
        self.loop.call_soon_threadsafe(self._turn, lambda: self.core.end(state, reason))

    def run(self) -> Message:
        """Until the run has ended. Returns its final status."""
        self.loop.set_exception_handler(self._crashed)
        for hub in self._hubs:
            self.loop.add_reader(hub.up.fileno(), self._turn)
        self.loop.add_reader(self.hub.operator.fileno(), self._turn, self._serve_operators)
        self.loop.call_soon(self._beat)
        settle_memory()
        try:
            self.loop.run_forever()
        finally:
            for hub in self._hubs:
                if self.core.ended:
                    hub.send(EVERYONE, {"type": "end"})
                hub.close()
        if self._crash:
            raise self._crash
        return self.core.status()

    def _crashed(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # A supervisor in doubt must fall silent, so that the plant goes safe.
        self._crash = context.get("exception") or RuntimeError(context["message"])
        loop.stop()

    def _beat(self) -> None:
        for hub in self._hubs:
            hub.send(EVERYONE, {"type": "heartbeat"})
        self.loop.call_later(self.spec.heartbeat, self._beat)
        self._turn(self._serve_operators)
        self.core.plant.beat()
        self.recorder.follow(self.core)

    def _ring(self) -> None:
        self._armed_for = math.inf
        while 0 < self.core.wake - time.monotonic() <= self._spin:
            pass
        self._turn()

    def _turn(self, action: Callable[[], None] | None = None) -> None:
        """Messages first, then the clock: an answer that is already here is not late."""
        core, now = self.core, time.monotonic()
        if core.ended:
            return
        if now - self._awake > STALL_SECONDS:
            core.stalled(now)
        self._awake = now
        for hub in self._hubs:
            self._drain(hub)
        core.out.now = now = time.monotonic()
        if action or now >= core.wake:
            if action:
                action()
            core.poll(time.monotonic())
        self._flush()
        if core.ended:
            self.loop.stop()
        elif core.wake < self._armed_for:  # waking too early is harmless, and saves re-arming
            if self._timer:
                self._timer.cancel()
            self._armed_for = core.wake
            self._timer = self.loop.call_at(core.wake - self._spin, self._ring)

    def _drain(self, hub: Hub) -> None:
        for _ in range(BATCH):
            if not readable(hub.up):
                return
            try:
                sender, message = hub.receive()
            except WireError as error:
                self.core.tally.ignore(f"a frame: {error}")
                continue
            if hub is not self._hub_of(sender):
                self.core.tally.ignore(f"{sender!r}, which this run does not expect from there")
                if hub is self.network:
                    hub.send(sender, {"type": "refused", "reason": "it is not remote in this run"})
            elif message["type"] == "describe":
                hub.send(sender, self._description)
            else:
                self.core.receive(sender, message, time.monotonic())
                self._flush()
        self.loop.call_soon(self._turn)  # the socket signals only when it turns readable

    def _hub_of(self, address: str) -> Hub:
        return self.network if self.network and name_of(address) in self._remote else self.hub

    def _serve_operators(self) -> None:
        # One at a time, so that ticks go on between requests.
        if readable(self.hub.operator):
            self.core.operate(*self.hub.receive_request(), time.monotonic())
            self.loop.call_soon(self._turn, self._serve_operators)

    def _flush(self) -> None:
        out = self.core.out
        for address, message in out.messages:
            self._hub_of(address).send(address, message)
        out.messages.clear()
        for route, reply in out.replies:
            self.hub.reply(cast(list[bytes], route), reply)
            self.loop.call_soon(self._turn, self._serve_operators)  # sending can eat a signal
        out.replies.clear()
        if out.records:
            self.recorder.add(out.records, time.monotonic())
            out.records.clear()
