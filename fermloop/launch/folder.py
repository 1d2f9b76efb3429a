"""A run's folder: its claim, the start of its recording, and its one owner."""

from __future__ import annotations

import itertools
import logging
import platform
import secrets
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Self

import fermloop
from fermloop.scenario import Blueprint, ScenarioError
from runtime.processes.locks import lock_of, take
from runtime.processes.logs import LOGS
from runtime.recording import writer
from runtime.recording.database import DatabaseError
from runtime.recording.reader import Recording
from runtime.recording.run_list import RunEntry, entries, identity
from runtime.recording.schema import FILE_NAME
from runtime.records import BY_SIGNAL
from runtime.spec import LAUNCHER
from runtime.supervisor import Supervisor
from runtime.transport.bus import Endpoints
from runtime.transport.wire import Message

if TYPE_CHECKING:
    from filelock import BaseFileLock

log = logging.getLogger(__name__)
LIBRARIES = ("numpy", "scipy", "numba", "casadi", "cvxpy", "daqp", "pyzmq", "msgpack", "pydantic")


def claim_folder(out: Path | None, name: str) -> Path:
    """A folder that no other run has or can get. Raises ScenarioError."""
    stem = Path("runs") / f"{Path(name).stem or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}"
    numbered = (stem.with_name(f"{stem.name}-{n}") for n in itertools.count(2))
    for folder in [out] if out else itertools.chain([stem], numbered):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ScenarioError(str(folder), [("", f"cannot be made: {error.strerror}")]) from None
        try:
            if not any(folder.iterdir()):
                (folder / LOGS).mkdir()  # of two runs that race for a folder, one fails here
                return folder
        except FileExistsError:
            pass
        except OSError as error:
            raise ScenarioError(str(folder), [("", f"cannot be used: {error.strerror}")]) from None
    raise ScenarioError(str(out), [("", "already exists, and a run is never overwritten")])


@cache  # a sweep's worker asks for each member
def _versions() -> dict[str, str]:
    """From the names of the installed packages' folders: reading their metadata is slow."""
    found = {"python": platform.python_version(), "fermloop": fermloop.__version__}
    for folder in map(Path, sys.path):
        for info in folder.glob("*.dist-info") if folder.is_dir() else ():
            name, _, version = info.stem.lower().partition("-")
            if name in LIBRARIES:
                found.setdefault(name, version)
    return found


def new_launch() -> dict[str, object]:
    """What a recording says of the process that owns it."""
    return {"launcher": identity(), "launch": f"{time.time_ns():x}-{secrets.token_hex(4)}"}


def create_recording(blueprint: Blueprint, folder: Path | None, **meta: object) -> Recording:
    """With no folder, it is in memory."""
    plain = blueprint.to_plain()
    files = plain.pop("files")
    meta |= plain | {
        "versions": _versions(),
        **new_launch(),
        "status": Supervisor(blueprint.spec, 0.0).status(),
    }
    if folder is None:
        return writer.create(None, meta, files)
    # Under another name until it is whole, so that a reader never meets half a recording.
    draft = folder / f"{FILE_NAME}.new"
    try:
        writer.create(draft, meta, files).close()
    except DatabaseError as error:
        raise ScenarioError(str(folder), [("", f"cannot hold a recording: {error}")]) from None
    return writer.open_to_write(draft.replace(folder / FILE_NAME))


class Owner:
    """Holds a run's lock and its entry in the user's list, and knows where its folder is.

    It opens the `recording`: a new one, or with the `lock` of `continued`, the old one.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        folder: Path,
        endpoints: Endpoints | None = None,
        lock: BaseFileLock | None = None,
    ) -> None:
        self._locks = ExitStack()
        sockets = asdict(endpoints) if endpoints else None
        if lock is None:
            self.recording = create_recording(blueprint, folder, endpoints=sockets)
        else:
            self._locks.callback(lock.release)
            self.recording = writer.open_to_write(folder / FILE_NAME, endpoints=sockets)
        meta = self.recording.meta
        brief = replace(blueprint.spec, controllers={}, events=(), profiles=(), checkpoint=None)
        self.entry = RunEntry(
            launch=meta("launch"),
            name=blueprint.name,
            folders=[str(folder.resolve())],
            launcher=meta("launcher"),
            endpoints=sockets,
            spec=asdict(brief),
            status=meta("status"),
        )
        self._lock_folder()
        for old in entries():
            if not old.live and (old.folder == self.folder or not old.folder.exists()):
                old.remove()
        try:
            self.entry.save()
        except OSError as error:
            log.warning("if its folder moves, `stop` will not find this run: %s", error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._locks.close()

    @property
    def folder(self) -> Path:
        return self.entry.folder

    def moved(self, folder: Path) -> None:
        if folder != self.folder:
            self.entry.folders.append(str(folder))
            self._lock_folder()
            with suppress(OSError):
                (folder / LOGS).mkdir(exist_ok=True)
            with suppress(OSError):
                self.entry.save()

    def conclude(self, status: Message, recorded: bool) -> None:
        """The entry stays if the run was cut short, or it knows what the folder does not."""
        self.entry.status, spec = status, self.entry.spec
        began = status["tick"] > 0 or status["safe"]
        crashed = status["state"] == "failed" and began and spec["mode"] != "in-process"
        interrupted = status["reason"].startswith(BY_SIGNAL) and not spec["simulator"]
        if recorded and len(self.entry.folders) == 1 and not (crashed or interrupted):
            self.entry.remove()
        else:
            with suppress(OSError):
                self.entry.save()

    def _lock_folder(self) -> None:
        """Nothing happens if we hold it already, perhaps under its old name."""
        if self.entry.spec["simulator"]:  # it cannot be continued, so nobody else wants it
            return
        with suppress(OSError):  # then the launcher on record keeps others away
            if take(lock := lock_of(self.folder, LAUNCHER)):
                self._locks.callback(lock.release)
