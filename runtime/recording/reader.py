"""Reads a recording, while its run goes on or after it. Rows are streamed, so memory stays flat."""

from __future__ import annotations

import json
import math
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from time import sleep
from typing import Any, Literal, Self

from runtime.amending import AMEND, amended
from runtime.limits import Intervention
from runtime.recording.database import DatabaseError, connect, connect_read_only
from runtime.recording.schema import APPLICATION_ID, FILE_NAME, FORMAT
from runtime.records import Event, PeerRecord, ProposalRecord, TickRecord
from runtime.spec import ControllerSpec, RunSpec, from_plain
from runtime.transport.wire import Message, unpack

TableName = Literal["ticks", "proposals", "interventions", "events"]


class RecordingError(Exception):
    """There is no recording here that this version can read."""


class Recording:
    """Every query of a recording is here. Only this package touches `db`."""

    def __init__(self, db: sqlite3.Connection, folder: Path | None = None) -> None:
        self.db, self.folder = db, folder

    @classmethod
    def open(cls, run: str | Path) -> Self:
        """`run` is a run's folder, or the SQLite file in it."""
        path = Path(run) / FILE_NAME if Path(run).is_dir() else Path(run)
        if not path.is_file():
            raise RecordingError(f"{run}: not a run's folder (it has no {FILE_NAME})")
        try:
            db = connect_read_only(path)
        except DatabaseError as error:
            raise RecordingError(f"{path}: cannot be read as a recording: {error}") from None
        (version,) = db.execute("PRAGMA user_version").fetchone()
        ours = db.execute("PRAGMA application_id").fetchone() == (APPLICATION_ID,)
        if not ours or version > FORMAT:
            db.close()
            newer = f"recording format {version} is newer than this fermloop's {FORMAT}; upgrade it"
            raise RecordingError(f"{path}: {newer if ours else 'not a fermloop recording'}")
        return cls(db, path.parent)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        db = connect(None)
        db.deserialize(data)
        return cls(db)

    def to_bytes(self) -> bytes:
        return self.db.serialize()

    @property
    def file(self) -> Path:
        """The absolute path that it was opened by. Not for a recording in memory."""
        return Path(self.db.execute("PRAGMA database_list").fetchone()[2])

    def reopen(self, run: Path) -> None:
        """Go on reading where a live run has moved to. Nothing happens if it is not there."""
        with suppress(RecordingError):
            moved = self.open(run)
            self.close()
            self.db, self.folder = moved.db, moved.folder

    def close(self) -> None:
        self.db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Reads within see the run at one instant."""
        self.db.execute("SAVEPOINT snapshot")
        try:
            yield
        finally:
            self.db.execute("RELEASE snapshot")

    def meta(self, key: str) -> Any:
        found = self.db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        return json.loads(found[0]) if found else None

    @cached_property
    def spec(self) -> RunSpec:
        """As the run started."""
        return from_plain(RunSpec, self.meta("spec"))

    def amendments(self) -> list[Event]:
        return list(self._events("kind = ?", AMEND))

    def specs(self) -> list[tuple[int, RunSpec]]:
        """The spec at the start and after each amendment, with the tick from which it holds."""
        specs = [(0, self.spec)]
        for event in self.amendments():
            specs.append((event.data["from"], amended(specs[-1][1], event.data["changes"])))
        return specs

    def spec_at(self, tick: float = math.inf) -> RunSpec:
        """The spec in force at this tick; by default, the latest."""
        return [spec for first, spec in self.specs() if first <= max(tick, 0)][-1]

    def files(self, peer: str = "") -> dict[str, str]:
        """The user's files as a controller's process had them, or as the scenario had."""
        return dict(self.db.execute("SELECT path, content FROM files WHERE peer = ?", (peer,)))

    def peers(self) -> list[PeerRecord]:
        rows = self.db.execute("SELECT peer, tick, spec FROM peers ORDER BY rowid").fetchall()
        return [
            PeerRecord(
                peer,
                tick,
                replace(from_plain(ControllerSpec, json.loads(spec)), files=self.files(peer)),
            )
            for peer, tick, spec in rows
        ]

    def await_peer(self, peer: str) -> PeerRecord:
        """One that a live run has named. Its record follows within a moment."""
        for _ in range(100):
            if found := [record for record in self.peers() if record.peer == peer]:
                return found[0]
            sleep(0.05)
        raise RecordingError(f"{self.folder}: the settings of {peer} are not on record")

    def select(self, table: TableName, *columns: str) -> Iterator[tuple[Any, ...]]:
        """Plain columns, in the order of ticks. Quicker than whole records, which are unpacked."""
        return self.db.execute(f"SELECT {', '.join(columns)} FROM {table} ORDER BY tick")

    def count(self, table: TableName, *by: str) -> Counter[tuple[Any, ...]]:
        """The number of rows for each combination of values in the columns `by`, sorted by them."""
        groups = f"GROUP BY {', '.join(by)}" if by else ""
        rows = self.db.execute(f"SELECT {', '.join([*by, 'count(*)'])} FROM {table} {groups}")
        return Counter({row[:-1]: row[-1] for row in rows})

    def last_tick(self) -> int | None:
        last: int | None = self.db.execute("SELECT max(tick) FROM ticks").fetchone()[0]
        return last

    def ticks(self, start: int = 0, truth_will_do: bool = False) -> Iterator[TickRecord]:
        """Without their interventions, which `interventions` gives.

        If `truth_will_do`, those that have the truth come without their sample, in half the time.
        """
        query = "SELECT * FROM ticks WHERE tick >= ? ORDER BY tick"
        for tick, time, utc, lateness, latency, sample, command in self.db.execute(query, (start,)):
            applied, owners, truth = unpack(command)
            sample = None if truth and truth_will_do else sample and unpack(sample)
            yield TickRecord(tick, time, utc, sample, applied, owners, truth, (), lateness, latency)

    def sample(self, tick: int | None) -> Message | None:
        found = self.db.execute("SELECT sample FROM ticks WHERE tick = ?", (tick,)).fetchone()
        return unpack(found[0]) if found and found[0] else None

    def samples(self, start: int, stop: int = 1 << 62, most: int = 1000) -> list[Message]:
        """The first `most` from tick `start` on, and before `stop`."""
        where = "tick >= ? AND tick < ? AND sample IS NOT NULL"
        query = f"SELECT sample FROM ticks WHERE {where} ORDER BY tick LIMIT ?"
        return [unpack(blob) for (blob,) in self.db.execute(query, (start, stop, most))]

    def tick_by(self, utc: float) -> tuple[int, float] | None:
        """The last tick that began by this Unix time, and when it did."""
        query = "SELECT tick, utc FROM ticks WHERE utc <= ? ORDER BY tick DESC LIMIT 1"
        found: tuple[int, float] | None = self.db.execute(query, (utc,)).fetchone()
        return found

    def proposals(self, start: int = 0, peer: str | None = None) -> Iterator[ProposalRecord]:
        query = "SELECT * FROM proposals WHERE tick >= ? AND peer = coalesce(?, peer) ORDER BY tick"
        for row in self.db.execute(query, (start, peer)):
            tick, sender, previous, status, elapsed, latency, error, answer = row
            values, notes = unpack(answer)
            yield ProposalRecord(
                tick, sender, previous, status, values, error, notes, elapsed, latency
            )

    def exchanges(self, start: int = 0) -> Iterator[tuple[TickRecord, list[ProposalRecord]]]:
        """Each tick with the answers to its sample."""
        proposals = self.proposals(start)
        pending = next(proposals, None)
        for row in self.ticks(start):
            answers = []
            while pending is not None and pending.tick <= row.tick:
                if pending.tick == row.tick:
                    answers.append(pending)
                pending = next(proposals, None)
            yield row, answers

    def interventions(self, start: int = 0) -> Iterator[tuple[int, Intervention]]:
        query = "SELECT * FROM interventions WHERE tick >= ? ORDER BY tick"
        for tick, *intervention in self.db.execute(query, (start,)):
            yield tick, Intervention(*intervention)

    def events(self, skip: int = 0, start: int = 0) -> Iterator[Event]:
        """In the order in which they happened, after the first `skip`, and from tick `start` on."""
        if start:
            first = "SELECT coalesce(min(rowid) - 1, 1 << 62) FROM events WHERE tick >= ?"
            skip = max(skip, *self.db.execute(first, (start,)).fetchone())
        yield from self._events("rowid > ?", skip)

    def _events(self, where: str, value: object) -> Iterator[Event]:
        query = f"SELECT * FROM events WHERE {where} ORDER BY rowid"
        for tick, time, utc, kind, level, message, data in self.db.execute(query, (value,)):
            yield Event(tick, time, kind, level, message, json.loads(data), utc)
