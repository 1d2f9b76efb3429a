"""A run's folder, and the start of the recording in it."""

from __future__ import annotations

import itertools
import platform
import sqlite3
import sys
import time
from pathlib import Path

import fermloop
from fermloop.scenario import Blueprint, ScenarioError
from runtime.operator_client import identity
from runtime.recording import writer
from runtime.recording.schema import FILE_NAME
from runtime.supervisor import Supervisor

LOGS = "logs"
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


def _versions() -> dict[str, str]:
    """From the names of the installed packages' folders: reading their metadata is slow."""
    found = {"python": platform.python_version(), "fermloop": fermloop.__version__}
    for folder in map(Path, sys.path):
        for info in folder.glob("*.dist-info") if folder.is_dir() else ():
            name, _, version = info.stem.lower().partition("-")
            if name in LIBRARIES:
                found.setdefault(name, version)
    return found


def open_recording(blueprint: Blueprint, folder: Path, **meta: object) -> sqlite3.Connection:
    """A new recording, or the one that is being continued, with this process as its launcher."""
    if blueprint.spec.checkpoint is None:
        return create_recording(blueprint, folder, **meta)
    db = writer.connect(folder / FILE_NAME)
    with db:
        writer.put_meta(db, meta | {"launcher": identity()})
    return db


def create_recording(
    blueprint: Blueprint, folder: Path | None, **meta: object
) -> sqlite3.Connection:
    """With no folder, it is in memory."""
    plain = blueprint.to_plain()
    files = plain.pop("files")
    meta |= plain | {
        "versions": _versions(),
        "launcher": identity(),
        "status": Supervisor(blueprint.spec, 0.0).status(),
    }
    if folder is None:
        return writer.create(None, meta, files)
    # Under another name until it is whole, so that a reader never meets half a recording.
    draft = folder / f"{FILE_NAME}.new"
    try:
        writer.create(draft, meta, files).close()
    except sqlite3.Error as error:
        raise ScenarioError(str(folder), [("", f"cannot hold a recording: {error}")]) from None
    return writer.connect(draft.replace(folder / FILE_NAME))
