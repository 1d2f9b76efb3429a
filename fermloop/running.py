"""Runs a blueprint to its end: in separate processes, or in this one."""

from __future__ import annotations

import json
import logging
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

from fermloop.assembly import build_controller, build_plant
from fermloop.run_folder import LOGS, create_recording, open_recording
from fermloop.scenario import Blueprint
from runtime.bus import Endpoints
from runtime.children import Child
from runtime.errors import describe
from runtime.in_process import InProcessRun
from runtime.launcher import Launcher
from runtime.recording.reader import Recording
from runtime.recording.schema import FILE_NAME
from runtime.recording.writer import Recorder
from runtime.records import Event, Level, Record
from runtime.spec import LAUNCHER
from runtime.supervisor.tally import UNSAFE
from runtime.wire import Message

# -P keeps the working folder off the path: it may hold a user's `runtime/` or `controllers.py`.
NODE = (sys.executable, "-P", "-u", "-m", "fermloop.node")


@contextmanager
def stop_on_signals(stop: Callable[[], None], no_suspend: bool = True) -> Iterator[None]:
    """Ctrl-C, SIGTERM and a closed terminal (but not under nohup) stop a run cleanly.

    Ctrl-Z does nothing: the run would go on, with nobody to restart its controllers.
    """
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and (name != "SIGHUP" or signal.getsignal(number) is not signal.SIG_IGN):
                previous[number] = signal.signal(number, lambda *_: stop())
        if no_suspend and hasattr(signal, "SIGTSTP"):
            previous[signal.SIGTSTP] = signal.signal(signal.SIGTSTP, lambda *_: None)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def run_in_process(blueprint: Blueprint, folder: Path | None) -> tuple[Message, Recording]:
    """The final status and the open recording, which is in memory if there is no folder."""
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be limited
    from threadpoolctl import threadpool_limits

    db = create_recording(blueprint, folder)
    recorder = Recorder(db)
    with threadpool_limits(1):  # as in a child process, for the same last digits
        run = InProcessRun(
            blueprint.spec,
            lambda: build_plant(blueprint),
            lambda _, spec: build_controller(blueprint, spec),
            recorder,
        )

        def stop() -> None:
            if run.stop_requested:
                raise KeyboardInterrupt  # a second time: it is stuck in a step
            run.stop_requested = True

        try:
            with stop_on_signals(stop, no_suspend=False):
                run.run()
        finally:
            recorder.close(run.core.status())
    if folder is not None:
        _leave_report(folder)
    return _with_recording_failure(run.core.status(), recorder.failure), Recording(db, folder)


def run_processes(blueprint: Blueprint, folder: Path) -> Message:
    """The final status."""
    endpoints = Endpoints.private()
    orders = {"blueprint": blueprint.to_plain(), "recording": str((folder / FILE_NAME).resolve())}
    launcher = Launcher(blueprint.spec, endpoints, NODE, orders, folder / LOGS)
    try:
        with (
            stop_on_signals(launcher.stop),
            closing(open_recording(blueprint, folder, endpoints=asdict(endpoints))) as db,
        ):
            supervisor, plant = launcher.run()
            if "status" in supervisor.report:
                report = supervisor.report
                status = _with_recording_failure(report["status"], report["recording"])
            else:
                status = _close_for_supervisor(Recording(db), supervisor, plant)
    finally:
        endpoints.remove()
    _leave_report(folder)
    return status


def detach(
    blueprint: Blueprint, folder: Path, dashboard: bool
) -> tuple[subprocess.Popen[bytes], str]:
    """Start a launcher that belongs to no terminal. Also returns the URL of its dashboard."""
    orders = {
        "peer": LAUNCHER,
        "blueprint": blueprint.to_plain(),
        "folder": str(folder.resolve()),
        "dashboard": dashboard,
    }
    with (folder / LOGS / f"{LAUNCHER}.log").open("ab") as log:
        process = subprocess.Popen(
            [*NODE, LAUNCHER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,
        )
    assert process.stdin
    with process.stdin:
        process.stdin.write(json.dumps(orders).encode() + b"\n")
    assert process.stdout
    with process.stdout:
        said = process.stdout.readline().decode()
    return process, said.strip() if said.endswith("\n") else ""


def _leave_report(folder: Path) -> None:
    from fermloop.report import write_report

    try:
        write_report([folder])
    except Exception as error:  # the run's outcome matters more, and the report can be made again
        logging.getLogger(__name__).warning("no report was written: %s", describe(error))


def _with_recording_failure(status: Message, failure: str | None) -> Message:
    if failure is None:
        return status
    reason = f"{status['reason']}, but the end of its recording could not be written"
    return status | {"state": "failed", "reason": reason, "exit_code": 1}


def _close_for_supervisor(recording: Recording, supervisor: Child, plant: Child | None) -> Message:
    """It died, so the launcher puts the end on record, with what the plant did by itself."""
    spec, status = recording.spec, recording.meta("status")
    tick = recording.db.execute("SELECT max(tick) FROM ticks").fetchone()[0] or 0
    safe = (plant.report.get("inputs") if plant else None) or {}
    reason = f"the supervisor {supervisor.fate}"
    events: list[Record] = []

    def event(kind: str, level: Level, message: str, **data: object) -> None:
        events.append(Event(tick, spec.time_of(tick), kind, level, message, data))

    if spec.armed and safe.keys() == spec.inputs.keys():
        event("safe_write", "info", "the plant is at its safe values", inputs=safe)
        status["safe"] = safe
    elif spec.armed and not (plant and plant.code == 0 and not plant.report):  # it never began
        reason += f". {UNSAFE}: its safe values were not confirmed"
        event("unsafe", "alarm", f"{UNSAFE}: its safe values were not confirmed")
    event("end", "alarm", f"failed: {reason}", state="failed")
    status |= {"state": "failed", "reason": reason, "exit_code": 2 if supervisor.code == 2 else 1}
    status |= {"tick": tick, "time": spec.time_of(tick)}
    recorder = Recorder(recording.db)
    recorder.add(events, None)
    recorder.close(status)
    return dict(status)
