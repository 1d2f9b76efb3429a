"""Runs a blueprint to its end: in separate processes, or in this one."""

from __future__ import annotations

import logging
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fermloop.launch.folder import Owner, create_recording
from fermloop.notify import Notifier
from fermloop.scenario import Blueprint
from runtime.errors import describe
from runtime.processes.children import Child
from runtime.processes.console import on_console_close
from runtime.processes.launcher import Launcher
from runtime.processes.logs import LOGS
from runtime.processes.stop_mark import mark_stopped
from runtime.recording.database import DatabaseError
from runtime.recording.folder_tracker import FolderTracker
from runtime.recording.reader import Recording
from runtime.recording.schema import FILE_NAME
from runtime.recording.writer import Recorder, with_failure
from runtime.records import Event, Level
from runtime.spec import LAUNCHER, RunSpec
from runtime.supervisor.closing import with_end
from runtime.supervisor.stages import UNSAFE
from runtime.transport.bus import Endpoints
from runtime.transport.wire import Message

if TYPE_CHECKING:
    from filelock import BaseFileLock

# -P keeps the working folder off the path: it may hold a user's `runtime/` or `controllers.py`.
NODE = (sys.executable, "-P", "-u", "-m", "fermloop.launch.child")


@contextmanager
def stop_on_signals(
    stop: Callable[[], None],
    no_suspend: bool = True,
    on_ctrl_c: Callable[[], object] = lambda: None,
) -> Iterator[None]:
    """Ctrl-C, SIGTERM and a closed terminal (but not under nohup) stop a run cleanly.

    Ctrl-Z does nothing: the run would go on, with nobody to restart its controllers.
    """

    def handle(number: int, _: object) -> None:
        stop()
        if number == signal.SIGINT:
            on_ctrl_c()

    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number and (name != "SIGHUP" or signal.getsignal(number) is not signal.SIG_IGN):
                previous[number] = signal.signal(number, handle)
        if no_suspend and hasattr(signal, "SIGTSTP"):
            previous[signal.SIGTSTP] = signal.signal(signal.SIGTSTP, lambda *_: None)
    try:
        with on_console_close(stop):
            yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def run_in_process(
    blueprint: Blueprint, folder: Path | None, in_child: bool = False
) -> tuple[Message, Recording]:
    """The final status and the open recording, which is in memory if there is no folder.

    `in_child` says that `Child` has started this process, so that BLAS has one thread already.
    """
    from fermloop.launch.build import build_plant
    from fermloop.launch.recovery import build_peer
    from runtime.processes.in_process import InProcessRun

    with ExitStack() as stack:
        if not in_child:
            import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be limited
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(1))  # for the same last digits
        owner = stack.enter_context(Owner(blueprint, folder)) if folder else None
        if owner:
            recorder = Recorder(owner.recording, on_move=owner.moved)
        else:
            recorder = Recorder(create_recording(blueprint, None))
        run = InProcessRun(
            blueprint.spec,
            lambda: build_plant(blueprint),
            lambda peer, spec: build_peer(
                blueprint, peer, spec, lambda: nullcontext(recorder.written())
            ),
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
            recorder.follow(run.core)  # for the last checkpoint
            recorder.close(run.core.status())
            status = with_failure(run.core.status(), recorder.failure)
            if owner:
                owner.conclude(status, recorded=recorder.failure is None)
    if owner is None:
        return status, recorder.recording
    _write_report(owner.folder)
    return status | {"folder": str(owner.folder)}, recorder.recording


def run_processes(blueprint: Blueprint, folder: Path, lock: BaseFileLock | None = None) -> Message:
    """The final status, with the `folder` where the run is now. `lock` is from `continued`."""
    folder, endpoints = folder.resolve(), Endpoints.private()
    orders = {"blueprint": blueprint.to_plain(defaults=False), "recording": str(folder / FILE_NAME)}

    def moved(to: Path) -> Path:
        if to != tracker.folder:
            with suppress(DatabaseError):  # it has moved again, and we shall hear of that
                tracker.go_to(to)
        owner.moved(to)
        return to / LOGS

    def on_purpose() -> None:
        if not blueprint.spec.simulator:
            mark_stopped(launcher.logs.parent)

    launcher = Launcher(blueprint.spec, endpoints, NODE, orders, folder / LOGS, moved)
    with ExitStack() as last, ExitStack() as stack:
        stack.callback(endpoints.remove)
        stack.enter_context(stop_on_signals(launcher.stop, on_ctrl_c=on_purpose))
        owner = stack.enter_context(Owner(blueprint, folder, endpoints, lock))
        notifier = last.enter_context(Notifier(blueprint, owner.entry))
        tracker = FolderTracker(stack.enter_context(owner.recording))
        supervisor, plant = launcher.run()
        status: Message
        if "status" in supervisor.report:
            status, recorded = supervisor.report["status"], supervisor.report["recorded"]
            moved(Path(status["folder"]))
        else:
            status, recorded = _record_supervisor_death(blueprint.spec, tracker, supervisor, plant)
            moved(tracker.folder)
        final = status | {"folder": str(owner.folder)}
        notifier.conclude(final)
        owner.conclude(status, recorded)
        stack.close()  # the lock goes first, as the report and the notifier can take a while
        _write_report(owner.folder)
    return final


def detach(
    blueprint: Blueprint | None, folder: Path, dashboard: bool, arm: bool
) -> tuple[Child, Message]:
    """Start a launcher that belongs to no terminal. With no blueprint, it continues the run.

    Also returns what it said: the `url` of its dashboard, or a `refusal`.
    """
    orders = {
        "peer": LAUNCHER,
        "blueprint": blueprint and blueprint.to_plain(),
        "folder": str(folder.resolve()),
        "dashboard": dashboard,
        "arm": arm,
    }
    with ExitStack() as files:
        try:
            (folder / LOGS).mkdir(exist_ok=True)
            log = files.enter_context((folder / LOGS / f"{LAUNCHER}.log").open("ab")).fileno()
        except OSError:
            log = subprocess.DEVNULL
        # A file and not a Log, as we shall not stay to copy its output.
        launcher = Child([*NODE, LAUNCHER], orders, log)
    return launcher, launcher.receive()


def _write_report(folder: Path) -> None:
    from fermloop.report import write_report

    try:
        write_report([folder])
    except Exception as error:  # the run's outcome matters more, and the report can be made again
        logging.getLogger(__name__).warning("no report was written: %s", describe(error))


def _record_supervisor_death(
    spec: RunSpec, tracker: FolderTracker, supervisor: Child, plant: Child | None
) -> tuple[Message, bool]:
    """The launcher records the end in its place, with what the plant did by itself.

    Also returns whether that could be written.
    """
    lost = None
    try:
        if not tracker.follow_rename():
            tracker.rescue()
    except DatabaseError as error:
        lost = str(error)
    recording = tracker.recording
    status = recording.meta("status")
    tick = recording.last_tick() or 0
    safe = (plant.report.get("inputs") if plant else None) or {}
    untouched = plant and plant.code == 0 and not plant.report  # it never began
    reason = f"the supervisor {supervisor.fate}"
    events: list[Event] = []

    def event(kind: str, level: Level, message: str, **data: object) -> None:
        events.append(Event(tick, spec.time_of(tick), kind, level, message, data))

    if spec.armed and safe.keys() == spec.inputs.keys():
        event("safe_write", "info", "the plant is at its safe values", inputs=safe)
        status["safe"] = safe
    elif spec.armed and (spec.checkpoint or not untouched):
        reason += f". {UNSAFE}: its safe values were not confirmed"
        event("unsafe", "alarm", f"{UNSAFE}: its safe values were not confirmed")
    event("end", "alarm", f"failed: {reason}", state="failed")
    status |= {"state": "failed", "reason": reason, "exit_code": 2 if supervisor.code == 2 else 1}
    status |= {"tick": tick, "time": spec.time_of(tick)}
    status["alarm_list"] = with_end(status["alarm_list"], events)
    recorder = Recorder(recording)
    recorder.add([*events], None)
    recorder.close(status)
    lost = lost or recorder.failure
    return with_failure(status, lost), lost is None
