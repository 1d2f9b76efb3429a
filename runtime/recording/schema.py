"""The tables of a recording. Blobs are msgpack, as on the wire."""

FILE_NAME = "run.sqlite"
APPLICATION_ID = 0x464C4F50  # "FLOP"
FORMAT = 1
"""Kept in SQLite's user_version. A change needs a migration, and a fixture of the old format."""

TABLES = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE files (
    peer TEXT NOT NULL, path TEXT NOT NULL, content TEXT NOT NULL, PRIMARY KEY (peer, path)
);
CREATE TABLE peers (peer TEXT PRIMARY KEY, tick INTEGER NOT NULL, spec TEXT NOT NULL);
CREATE TABLE ticks (
    tick INTEGER PRIMARY KEY, time REAL NOT NULL, utc REAL NOT NULL, lateness REAL, latency REAL,
    sample BLOB, command BLOB NOT NULL
);
CREATE TABLE proposals (
    tick INTEGER NOT NULL, peer TEXT NOT NULL, previous INTEGER, status TEXT NOT NULL,
    elapsed REAL, latency REAL, error TEXT NOT NULL, answer BLOB NOT NULL,
    PRIMARY KEY (tick, peer)
) WITHOUT ROWID;
CREATE TABLE interventions (
    tick INTEGER NOT NULL, channel TEXT NOT NULL, cause TEXT NOT NULL, asked REAL, applied REAL,
    PRIMARY KEY (tick, channel, cause)
) WITHOUT ROWID;
CREATE TABLE events (
    tick INTEGER NOT NULL, time REAL NOT NULL, utc REAL NOT NULL, kind TEXT NOT NULL,
    level TEXT NOT NULL, message TEXT NOT NULL, data TEXT NOT NULL
);
"""
