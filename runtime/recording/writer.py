"""Writes the recording from a thread of its own, so that the disk never delays a tick."""

from __future__ import annotations

import itertools
import json
import logging
import sqlite3
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from runtime.amending import AMEND
from runtime.recording.database import AccessError, connect
from runtime.recording.folder_tracker import FolderTracker
from runtime.recording.reader import Recording
from runtime.recording.schema import APPLICATION_ID, FORMAT, TABLES
from runtime.records import Event, MemoryRecord, PeerRecord, ProposalRecord, Record, TickRecord
from runtime.transport.wire import Message, packer

if TYPE_CHECKING:
    from runtime.supervisor import Supervisor

log = logging.getLogger(__name__)
FLUSH_SECONDS = 0.2
MAX_BACKLOG = 200_000  # rows kept in memory while the disk refuses them
MAX_VARIABLES = 32_000  # in one statement, if SQLite allows so many
RESCUE_SECONDS = 0.5  # for a folder that is being deleted to go
RETRY_SECONDS = 10.0  # after a rescue that failed

Row = tuple[Any, ...]


def create(path: Path | None, meta: Mapping[str, object], files: Mapping[str, str]) -> Recording:
    """A new recording, open for writing. With no path, it is in memory."""
    db = connect(path)
    db.execute("PRAGMA journal_mode = WAL")
    db.executescript(
        f"BEGIN; PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {TABLES}"
    )
    with db:
        _put_meta(db, meta)
        db.executemany("INSERT INTO files VALUES ('', ?, ?)", files.items())
    return Recording(db, path and path.parent)


def open_to_write(path: Path, **meta: object) -> Recording:
    """An existing recording, with `meta` written to it."""
    db = connect(path)
    if meta:
        with db:
            _put_meta(db, meta)
    return Recording(db, path.parent)


def _put_meta(db: sqlite3.Connection, meta: Mapping[str, object]) -> None:
    rows = [(key, _json(value)) for key, value in meta.items()]
    db.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", rows)


def _json(value: object) -> str:
    return json.dumps(value, default=repr)


def with_failure(status: Message, failure: str | None) -> Message:
    """The final status of a run, given what its recording says."""
    if failure is None:
        return status
    reason = (
        f"{status['reason']}, but the end of its recording could not be written ({failure}): "
        "the ticks and orders since the recording failed are lost"
    )
    return status | {"state": "failed", "reason": reason, "exit_code": 1}


class Recorder:
    """`add` and `follow` only queue. A write that fails is tried again, and raises an alarm.

    With `on_move`, it follows its folder, and calls that from its own thread with each new one.
    """

    def __init__(
        self,
        recording: Recording,
        durable: bool = False,
        on_move: Callable[[Path], object] | None = None,
    ) -> None:
        self.recording = recording
        self.failure: str | None = None
        self.lost = 0
        self.orders: list[Message] = []
        """Accepted, and waiting for their `tick`. A run that ends first owes them if continued."""
        self._durable, self._on_move = durable, on_move
        self._use(recording.db)
        self._tracker = FolderTracker(recording) if on_move else None
        self._rescue_at: float | None = None
        self._queue: deque[tuple[str, Row]] = deque()
        self._backlog: deque[tuple[str, Row]] = deque()
        self._watchers: deque[Callable[[str | None], object]] = deque()
        self._pack = packer()
        self._followed = 0.0
        self._status: object = None
        self._closing = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def add(self, records: list[Record], now: float | None) -> None:
        """`now` is the supervisor's clock, or None if that is virtual."""
        utc, put, pack = time.time(), self._queue.append, self._pack
        for r in records:
            if type(r) is TickRecord:
                began = utc if now is None else utc - (now - r.clock)
                sample = r.sample and pack(r.sample)
                command = pack((r.applied, r.owners, r.truth))
                put(("ticks", (r.tick, r.time, began, r.lateness, r.latency, sample, command)))
                for intervention in r.interventions:
                    put(("interventions", (r.tick, *intervention)))
            elif type(r) is ProposalRecord:
                answer = pack((r.values, r.diagnostics))
                row = (r.tick, r.peer, r.previous, r.status, r.elapsed, r.latency, r.error, answer)
                put(("proposals", row))
            elif type(r) is Event:
                put(("events", (r.tick, r.time, utc, r.kind, r.level, r.message, _json(r.data))))
            elif type(r) is MemoryRecord:
                self.set(f"memory.{r.name}", r.memory)
            else:
                assert isinstance(r, PeerRecord)
                put(("peers", (r.peer, r.tick, _json(asdict(r.spec) | {"files": {}}))))
                for path, content in r.spec.files.items():
                    put(("files", (r.peer, path, content)))

    def set(self, key: str, value: object) -> None:
        self._queue.append(("meta", (key, _json(value))))

    def follow(self, core: Supervisor) -> None:
        """Keep the recorded status fresh, and tell the core when the disk fails. Call often."""
        now = time.monotonic()
        if now - self._followed >= FLUSH_SECONDS or core.ended:
            self._followed = now
            news = f"the recording cannot be written ({self.failure}); control goes on"
            core.alarms.set("recording", self.failure and news)
            if self.lost:
                core.alarms.set("recording.gap", "the recording has a gap: it failed for too long")
            if self._tracker:
                core.alarms.set("recording.folder", self._tracker.news)
            if (status := core.status()) != self._status:
                self._save(core, status)

    def write_now(self, core: Supervisor, done: Callable[[str | None], object]) -> None:
        """Write all so far at once. The writing thread calls `done` with the failure, or None."""
        self._save(core, core.status())
        self._watchers.append(done)
        self._wake.set()

    def _save(self, core: Supervisor, status: Message) -> None:
        self._status = status
        self.set("status", status)
        self.orders = [order for order in self.orders if order["tick"] > core.ticks.sampled]
        if core.progress.started and (self._tracker or not core.spec.simulator):
            self.set("checkpoint", core.checkpoint() | {"orders": self.orders})

    def written(self) -> Recording:
        """Once all so far has been written, or tried. Only for a caller that has no deadlines."""
        done = threading.Event()
        self._watchers.append(lambda _: done.set())
        self._wake.set()
        done.wait()
        return self.recording

    def keep_up(self) -> None:
        """Wait while much is queued. Only for a caller that has no deadlines."""
        while len(self._queue) > MAX_BACKLOG // 10:
            time.sleep(FLUSH_SECONDS / 10)

    def close(self, status: object, seconds: float | None = None) -> bool:
        """Write what is left; False if that takes over `seconds`. The recording stays open."""
        if not self._closing:
            self.set("status", status)
            self._closing = True
            self._wake.set()
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def _use(self, db: sqlite3.Connection) -> None:
        self._db = db
        # NORMAL outlasts any crash of a process; FULL outlasts a power cut as well.
        db.execute(f"PRAGMA synchronous = {'FULL' if self._durable else 'NORMAL'}")

    def _work(self) -> None:
        closing = False
        while not closing:
            self._wake.wait(FLUSH_SECONDS)
            self._wake.clear()
            # These first: all that they wait for is in the queue by now.
            closing = self._closing
            watchers = [self._watchers.popleft() for _ in range(len(self._watchers))]
            self._flush(closing)
            for done in watchers:
                done(self.failure)

    def _flush(self, closing: bool) -> None:
        for _ in range(len(self._queue)):
            table, row = entry = self._queue.popleft()
            self._backlog.append(entry)
            if table == "events":
                log.info("tick %d: %r", row[0], row[5])  # quoted, as it may hold a peer's text
        try:
            while self._backlog:
                # After a failure, try with little: most tries will fail too.
                batch = list(itertools.islice(self._backlog, 100 if self.failure else None))
                self._insert(batch)
                for _ in batch:
                    self._backlog.popleft()
            failure = None
        except Exception as error:  # or this thread would die, and the recording end in silence
            failure = str(error)
            self._trim_backlog()
        try:
            self._follow_folder(closing)
        except Exception as error:
            failure = str(error)
        self.failure = failure

    def _trim_backlog(self) -> None:
        """The oldest rows go, but not what `--continue` needs: controllers and amendments."""
        oldest = [self._backlog.popleft() for _ in range(len(self._backlog) - MAX_BACKLOG)]
        kept = [
            (table, row)
            for table, row in oldest
            if table in ("peers", "files") or (table == "events" and row[3] == AMEND)
        ]
        self.lost += len(oldest) - len(kept)
        self._backlog.extendleft(reversed(kept))

    def _follow_folder(self, closing: bool) -> None:
        """Raises DatabaseError while the recording has no name on disk."""
        if self._tracker is None or self._on_move is None:
            return
        if not self._tracker.follow_rename():
            now = time.monotonic()
            self._rescue_at = self._rescue_at or now + RESCUE_SECONDS
            if now < self._rescue_at and not closing:
                raise AccessError("its folder is gone")
            self._rescue_at = now + RETRY_SECONDS
            self._tracker.rescue()
        self._rescue_at = None
        if self.recording.db is not self._db:
            self._use(self.recording.db)
            self._on_move(self._tracker.folder)

    def _insert(self, batch: list[tuple[str, Row]]) -> None:
        tables: defaultdict[str, list[Row]] = defaultdict(list)
        for table, row in batch:
            tables[table].append(row)
        most = min(self._db.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER), MAX_VARIABLES)
        with self._db:
            for table, rows in tables.items():
                # Many rows a statement: each statement must win the GIL back from a busy loop.
                width = len(rows[0])
                # A tick can be corrected by what the plant says later. A first answer stands.
                repeat = "REPLACE" if table in ("meta", "ticks") else "IGNORE"
                marks = f"({','.join('?' * width)})"
                for start in range(0, len(rows), most // width):
                    chunk = rows[start : start + most // width]
                    self._db.execute(
                        f"INSERT OR {repeat} INTO {table} VALUES {','.join([marks] * len(chunk))}",
                        list(itertools.chain.from_iterable(chunk)),
                    )
