"""The supervisor's process: the core on an asyncio loop, with real sockets and the real clock."""

from __future__ import annotations

import asyncio
import math
import os
import selectors
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from runtime.processes.nodes.memory import settle_memory
from runtime.processes.nodes.orders import DISK_SECONDS, Caller, Orders
from runtime.processes.nodes.rejected_peers import RejectedPeers
from runtime.recording.reader import Recording
from runtime.recording.writer import Recorder, with_failure
from runtime.spec import LAUNCHER, PLANT, RunSpec, name_of
from runtime.supervisor import Supervisor
from runtime.transport.bus import readable
from runtime.transport.clock import EventLoop, monotonic
from runtime.transport.hub import Hub
from runtime.transport.wire import EVERYONE, Message, WireError

BATCH = 200  # messages between looks at the clock, so that a flood cannot starve a tick
STALL_SECONDS = 1.0
HEARTBEAT_WORK_SECONDS = 0.002
SPIN_SECONDS = 0.0005  # a sleeping core is slow to wake, so the last moment is spent awake


class SupervisorNode:
    """`network` is the hub for peers on other hosts, who may ask for the `description`."""

    def __init__(
        self,
        spec: RunSpec,
        recording: Recording,
        hub: Hub,
        network: Hub | None = None,
        description: object = None,
    ) -> None:
        self.spec, self.hub, self.network = spec, hub, network
        self._hubs = [hub, network] if network else [hub]
        self._description = {"type": "description", "blueprint": description}
        self._remote = {name for name, each in spec.controllers.items() if each.remote}
        self._remote |= {PLANT} if spec.remote_plant else set()
        # select() takes microseconds, where epoll rounds each wait up to a millisecond.
        self.loop = EventLoop(selectors.SelectSelector())
        self.core = Supervisor(spec, monotonic(), os.getpid())
        self.recorder = Recorder(recording, durable=not spec.simulator, on_move=self._moved)
        self._orders = Orders(self.core, self.recorder, self._reply, self._later)
        self._rejected = RejectedPeers(self.core.clock, self.core.out)
        self._for_launcher: list[Message] | None = []
        """Until it is known to listen: the run does not wait for that, and ZeroMQ keeps nothing."""
        self._timer: asyncio.TimerHandle | None = None
        self._armed_for = math.inf
        self._spin = min(SPIN_SECONDS, (spec.wall_period or 0.0) / 5)
        self._awake = monotonic()
        self._crash: BaseException | None = None

    def end(self, state: str, reason: str) -> None:
        """For any thread, and for signal handlers."""
        self.loop.call_soon_threadsafe(self._turn, lambda: self.core.end(state, reason))

    def run(self) -> Message:
        """Until the run has ended. Returns its final status, and closes the recording."""
        self.loop.set_exception_handler(self._on_crash)
        for hub in self._hubs:
            self.loop.add_reader(hub.up.fileno(), self._turn)
        self.loop.add_reader(self.hub.operator.fileno(), self._turn, self._serve_operators)
        self.loop.call_soon(self._send_heartbeat)
        settle_memory()
        try:
            self.loop.run_forever()
        finally:
            for hub in self._hubs if self.core.ended else ():
                hub.send(EVERYONE, {"type": "end"})
            status = self._close_recording()
            for hub in self._hubs:
                hub.close()
        if self._crash:
            raise self._crash
        return status

    def _close_recording(self) -> Message:
        """Operators hear of the end from here too, as a full disk cannot tell them."""
        recorder = self.recorder
        recorder.follow(self.core)
        status = self.core.status()
        written = recorder.close(status, DISK_SECONDS)
        failure = recorder.failure if written else "the disk is slow; it is still being tried"
        self._orders.conclude(self._outcome(status, failure), failure)
        recorder.close(status)
        recorder.recording.close()
        return self._outcome(status, recorder.failure)

    def _outcome(self, status: Message, failure: str | None) -> Message:
        return with_failure(status, failure) | {"folder": str(self.recorder.recording.folder)}

    def _later(self, seconds: float, call: Callable[[], None]) -> None:
        self.loop.call_soon_threadsafe(self.loop.call_later, seconds, call)

    def _moved(self, folder: Path) -> None:
        self._later(0.0, lambda: self._send(LAUNCHER, {"type": "moved", "folder": str(folder)}))

    def _on_crash(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # After an error of our own, send nothing more, so that the plant goes safe.
        self._crash = context.get("exception") or RuntimeError(context["message"])
        loop.stop()

    def _heartbeat_is_due(self) -> None:
        """It wakes every process and saves the status, so a tick that is as near goes first."""
        if 0 < (soon := self.core.wake - monotonic()) < HEARTBEAT_WORK_SECONDS:
            self.loop.call_later(soon + HEARTBEAT_WORK_SECONDS, self._send_heartbeat)
        else:
            self._send_heartbeat()

    def _send_heartbeat(self) -> None:
        for hub in self._hubs:
            hub.send(EVERYONE, {"type": "heartbeat"})
        self.loop.call_later(self.spec.heartbeat, self._heartbeat_is_due)
        self._turn(self._serve_operators)
        self.core.plant.beat()
        self.recorder.follow(self.core)
        if self.network and self.network.handshakes:
            self._rejected.note(self.network.handshakes.failures())

    def _on_timer(self) -> None:
        self._armed_for = math.inf
        while 0 < self.core.wake - monotonic() <= self._spin:
            pass
        self._turn()

    def _turn(self, action: Callable[[], None] | None = None) -> None:
        """Messages first, then the clock: an answer that is already here is not late."""
        core, now = self.core, monotonic()
        if core.ended:
            return
        if now - self._awake > STALL_SECONDS:
            core.stalled(now)
        self._awake = now
        for hub in self._hubs:
            self._drain(hub)
        core.clock.now = now = monotonic()
        if action or now >= core.wake:
            if action:
                action()
            core.poll(monotonic())
        self._flush()
        if core.ended:
            self.loop.stop()
        elif core.wake < self._armed_for:  # waking too early is harmless, and saves re-arming
            if self._timer:
                self._timer.cancel()
            self._armed_for = core.wake
            self._timer = self.loop.call_at(core.wake - self._spin, self._on_timer)

    def _drain(self, hub: Hub) -> None:
        for _ in range(BATCH):
            if not readable(hub.up):
                return
            try:
                sender, message = hub.receive()
            except WireError as error:
                self.core.counters.ignore(f"a frame: {error}")
                continue
            if hub is not self._hub_of(sender):
                self.core.counters.ignore(f"{sender!r}, which this run does not expect from there")
                if hub is self.network:
                    hub.send(sender, {"type": "refused", "reason": "it is not remote in this run"})
            elif message["type"] == "describe":
                hub.send(sender, self._description)
            elif sender == LAUNCHER and message["type"] == "ready":
                held, self._for_launcher = self._for_launcher or [], None
                for order in held:
                    hub.send(LAUNCHER, order)
            else:
                self.core.receive(sender, message, monotonic())
                self._flush()
        self.loop.call_soon(self._turn)  # the socket signals only when it turns readable

    def _send(self, address: str, message: Message) -> None:
        if address == LAUNCHER and self._for_launcher is not None and message["type"] != "welcome":
            self._for_launcher.append(message)
        else:
            self._hub_of(address).send(address, message)

    def _hub_of(self, address: str) -> Hub:
        return self.network if self.network and name_of(address) in self._remote else self.hub

    def _serve_operators(self) -> None:
        # One at a time, so that ticks go on between requests.
        if readable(self.hub.operator):
            route, request = self.hub.receive_request()
            self.core.operate(Caller(route, request), request, monotonic())
            self.loop.call_soon(self._turn, self._serve_operators)

    def _reply(self, route: list[bytes], reply: Message) -> None:
        self.hub.reply(route, reply)
        self.loop.call_soon(self._turn, self._serve_operators)  # a send can use up a wake-up

    def _flush(self) -> None:
        out = self.core.out
        self._orders.take_inherited()
        for address, message in out.messages:
            self._send(address, message)
        out.messages.clear()
        if out.records:
            self.recorder.add(out.records, monotonic())
            out.records.clear()
        self._orders.save_doses()
        for caller, reply in out.replies:
            self._orders.answer(cast(Caller, caller), reply)
        out.replies.clear()
