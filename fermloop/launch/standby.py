"""The waits before a run is continued: for it to end, and for its device to boot.

There is no notifier meanwhile, so they tell of their own troubles.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from hashlib import sha256
from pathlib import Path

from fermloop.launch.open_device import open_device
from fermloop.launch.resume import refusal, why_not
from fermloop.notify.addresses import keep_libraries_quiet, read_addresses
from fermloop.notify.delivery import Sender
from fermloop.notify.news import RUN, News, compose
from fermloop.notify.watch import FAREWELL_SECONDS, within
from fermloop.scenario import Blueprint, ScenarioError
from runtime.contracts import PlantError
from runtime.devices.connection import DENIED_BACKOFF
from runtime.processes.operator_client import Operator
from runtime.processes.stop_mark import marked_at, stopped_on_purpose
from runtime.recording.reader import Recording
from runtime.recording.run_list import state_folder

POLL_SECONDS = 0.5
PATIENT_SECONDS = 60.0  # a device may take this long to boot before anyone is told

Say = Callable[[str], object]


class StaysStopped(Exception):
    """The run is not to be continued, and nothing is wrong. The message says why."""


def await_crash(run: Path, say: Say) -> Path:
    """Until the run has ended against its owner's will. Returns where it is by then.

    Raises StaysStopped.
    """
    operator = Operator.find(run)
    if not operator.ended:
        say("the run is live; standing by, to continue it if it crashes")
    while not operator.ended or operator.closing:
        time.sleep(POLL_SECONDS)
        operator = operator if not operator.ended else Operator.find(operator.folder)
    status = operator.status()
    if status["state"] == "finished" or _has_had(operator.folder, status["last_tick"]):
        raise StaysStopped("the run has reached its end")
    if stopped_on_purpose(operator.folder, status):
        raise StaysStopped("the run was stopped on purpose, so it stays stopped")
    return operator.folder


def _has_had(folder: Path, tick: int | None) -> bool:
    with Recording.open(folder) as recording:
        done = recording.last_tick()
    return done is not None and tick is not None and done >= tick


def heed_stop(folder: Path, mark: int | None) -> None:
    """Raises StaysStopped if the run has been stopped since `marked_at` gave `mark`."""
    if marked_at(folder) not in (mark, None):
        raise StaysStopped("the run was stopped while it waited to be continued")


def await_device(folder: Path, arm: bool, mark: int | None, say: Say) -> None:
    """Until the run could start on it. It is only read. Raises ScenarioError or StaysStopped."""

    def check() -> None:
        heed_stop(folder, mark)
        if not Operator.find(folder).ended:
            raise refusal(folder, "it is still running")

    check()
    with Recording.open(folder) as recording:
        blueprint, saved = Blueprint.from_recording(recording), recording.meta("checkpoint")
        if why := why_not(blueprint.spec, recording.meta("status"), arm, saved):
            raise refusal(folder, why)
    if blueprint.spec.remote_plant:  # the device is another host's to reach
        return
    blueprint.spec = replace(blueprint.spec, checkpoint=saved)
    reminders = _Reminders(blueprint, folder)
    said = None
    try:
        while True:
            began, seconds = time.monotonic(), DENIED_BACKOFF if said else 0.0
            try:
                open_device(blueprint, seconds > 0, seconds).close()
                break
            except PlantError as error:
                if said != (said := str(error)):
                    say(f"waiting for the device: {said}")
                reminders.waiting(said)
            check()
            while time.monotonic() < began + seconds:  # it answered, but refused us
                time.sleep(POLL_SECONDS)
                check()
    finally:
        reminders.withdraw()
    check()


class _Reminders:
    def __init__(self, blueprint: Blueprint, folder: Path) -> None:
        table = blueprint.scenario.notify
        self._repeat = table.repeat if table else PATIENT_SECONDS
        self._due = time.monotonic() + min(self._repeat, PATIENT_SECONDS)
        self._senders = _senders(blueprint, folder)

    def waiting(self, why: str) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + self._repeat
            for sender in self._senders:
                sender.add([News(RUN, "failure", f"the run waits for its device: {why}")])

    def withdraw(self) -> None:
        for sender in self._senders:
            sender.add([], lambda _: True)


@contextmanager
def telling_of_refusal(blueprint: Blueprint, folder: Path) -> Iterator[None]:
    """For a service, whose errors nobody reads. Of its many tries, one in a `repeat` is told."""
    try:
        yield
    except ScenarioError as error:
        table, operator = blueprint.scenario.notify, Operator.find(folder)
        # Not in the run's folder, whose disk may be the cause.
        stamp = state_folder() / "refused" / sha256(os.fsencode(folder.resolve())).hexdigest()
        if table and operator.ended and not _is_newer(stamp, table.repeat):
            why = "; ".join(cause for _, cause in error.problems)
            senders = _senders(blueprint, folder)
            for sender in senders:
                sender.add([News(RUN, "failure", f"NOTHING IS BEING CONTROLLED: the run {why}")])
            if within(FAREWELL_SECONDS, lambda: all(sender.idle for sender in senders)):
                with suppress(OSError):
                    stamp.parent.mkdir(parents=True, exist_ok=True)
                    stamp.touch()
        raise


def _is_newer(file: Path, seconds: float) -> bool:
    try:
        return 0 <= time.time() - file.stat().st_mtime < seconds
    except OSError:
        return False


def _senders(blueprint: Blueprint, folder: Path) -> list[Sender]:
    if (table := blueprint.scenario.notify) is None:
        return []
    keep_libraries_quiet()
    letter = partial(compose, name=blueprint.name, folder=str(folder.resolve()))
    services = read_addresses(table.model_dump()).services
    return [Sender(each, letter, lambda *_: None) for each in services]
