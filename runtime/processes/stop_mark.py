"""Whether a run was stopped on purpose, so that nothing but a person continues it.

Its state does not say. A shutdown of the host ends it as `stopped` too, and a person's stop can
end it as `failed`, or find it crashed already. So a stop leaves an empty file, which even a full
disk can mostly take.
"""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from runtime.processes.locks import LOCKS
from runtime.recording.database import DatabaseError
from runtime.recording.reader import Recording, RecordingError
from runtime.recording.schema import FILE_NAME
from runtime.transport.wire import Message

STOPPED, SEEN = "stopped", "seen"


def _mark(run: Path, name: str = STOPPED) -> Path:
    return (run.parent if run.name == FILE_NAME else run) / LOCKS / name


def mark_stopped(folder: Path, end_seen: bool = False) -> bool:
    """False if the folder cannot be written."""
    try:
        _mark(folder).parent.mkdir(exist_ok=True)
        _mark(folder).touch()
        if end_seen:
            _mark(folder, SEEN).touch()
    except OSError:
        return False
    return True


def end_was_seen(folder: Path) -> bool:
    """Whether somebody stopped the run when it had ended, and so was told how."""
    return _mark(folder, SEEN).exists()


def marked_at(folder: Path) -> int | None:
    """It differs after each stop."""
    try:
        return _mark(folder).stat().st_mtime_ns
    except OSError:
        return None


def unmark(folder: Path) -> None:
    """Raises OSError."""
    for name in (STOPPED, SEEN):
        _mark(folder, name).unlink(missing_ok=True)


def stopped_on_purpose(folder: Path, status: Message) -> bool:
    """Since it was last started. `status` is how it ended."""
    if marked_at(folder) or status["reason"].startswith("stopped by an operator"):
        return True
    asked = False
    with suppress(RecordingError, DatabaseError), Recording.open(folder) as recording:
        for event in recording.events():
            asked = event.kind == "stop" or (asked and event.kind != "continue")
    return asked
