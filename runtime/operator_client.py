"""Reaches a run through its folder: to see how it is, or to operate it."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from runtime import bus
from runtime.recording.reader import Recording
from runtime.spec import SUPERVISOR, from_plain
from runtime.wire import MAX_MESSAGE_BYTES, Message, pack

ENDED = ("finished", "stopped", "failed")
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class OperatorError(Exception):
    """The run refused a request, or could not be reached."""


class BadRequest(OperatorError):
    """The request itself is wrong, such as by naming a controller that does not exist."""


def identity(pid: int | None = None) -> list[Any]:
    """A pid with its boot and its start time, as the pid alone comes round again."""
    process = psutil.Process(pid)
    if not BOOT_ID.exists():
        return [process.pid, "", process.create_time()]
    # Linux counts from the boot, so the start that it reports moves when the wall clock is set.
    return [process.pid, BOOT_ID.read_text().strip(), process.create_time() - psutil.boot_time()]


def _is_alive(recorded: list[Any]) -> bool:
    pid, boot, started = recorded
    try:
        _, boot_now, started_now = identity(pid)
        same = boot == boot_now and abs(started - started_now) < 1.5
        return bool(same and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


class Operator:
    """Raises RecordingError if `run` is not a run."""

    def __init__(self, run: str | Path) -> None:
        self.run = run
        with Recording.open(run) as recording:
            self.spec = recording.spec
            self._launcher = recording.meta("launcher")
            endpoints = recording.meta("endpoints")
        self.endpoints = from_plain(bus.Endpoints, endpoints) if endpoints else None

    @property
    def launcher_alive(self) -> bool:
        return _is_alive(self._launcher)

    @property
    def ended(self) -> bool:
        return self._recorded_status()["state"] in ENDED

    def status(self) -> Message:
        """From the supervisor if it answers, or else from the recording."""
        status = self._recorded_status()
        if status["state"] in ENDED or self.endpoints is None:
            return status
        reply = bus.ask(self.endpoints, {"type": "status"}, self._patience(1.0))
        if reply:
            return status | dict(reply["status"])
        status = self._recorded_status()
        return status | {"responding": status["state"] in ENDED}

    def request(self, request: Message, timeout: float | None = None) -> Message:
        """The reply, with the `tick` at which the action took effect. Raises OperatorError."""
        self._require_live()
        if self.endpoints is None:
            raise OperatorError("an in-process run takes no requests; stop it with Ctrl-C")
        if len(pack(request)) > MAX_MESSAGE_BYTES:
            raise OperatorError(f"the request is over {MAX_MESSAGE_BYTES // 2**20} MiB")
        if timeout is None:
            starts = request["type"] in ("add", "reload")
            timeout = 10 + starts * (self.spec.start_timeout + self.spec.hang_timeout)
        reply = bus.ask(self.endpoints, request, self._patience(timeout))
        if reply is None:
            self._require_live()
            raise OperatorError(
                f"the supervisor did not answer in {timeout:g} s; it may yet act, so check `status`"
            )
        if not reply["ok"]:
            raise (BadRequest if reply.get("invalid") else OperatorError)(reply["message"])
        return reply

    def stop(self) -> None:
        """Even a supervisor that is frozen."""
        try:
            self.request({"type": "stop"}, timeout=3.0)
        except OperatorError:
            if self.endpoints is None or self.ended:
                raise
            with suppress(psutil.Error):
                for child in psutil.Process(self._launcher[0]).children():
                    if child.cmdline()[-1:] == [SUPERVISOR]:
                        child.terminate()
                        child.resume()

    def wait_for_end(self, timeout: float) -> Message:
        for seconds in self._patience(timeout):
            if self.ended:
                break
            time.sleep(seconds)
        return self._recorded_status()

    def _require_live(self) -> None:
        if (state := self._recorded_status()["state"]) in ENDED:
            raise OperatorError(f"the run has ended ({state})")

    def _patience(self, timeout: float) -> Iterator[float]:
        end = time.monotonic() + timeout
        while time.monotonic() < end and self.launcher_alive:
            yield 0.05

    def _recorded_status(self) -> Message:
        alive = self.launcher_alive  # before reading, as it records the end and then exits
        with Recording.open(self.run) as recording:
            status: Message = recording.meta("status")
        if status["state"] not in ENDED and not alive:
            reason = "its processes died before they could close the run"
            status |= {"state": "failed", "reason": reason, "exit_code": 1}
        return status | {"responding": True}
