"""Takes up a run on a device whose host crashed, or that was stopped, in the same recording."""

from __future__ import annotations

import json
import math
import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import psutil

from fermloop.scenario import Blueprint, ScenarioError
from runtime.operator_client import Operator, identity
from runtime.recording import writer
from runtime.recording.reader import Recording
from runtime.recording.schema import FILE_NAME
from runtime.records import Event, TickRecord
from runtime.spec import EXTERNAL, HOLD, RunSpec, name_of
from runtime.supervisor import Supervisor
from runtime.wire import Message


def continued(folder: Path, arm: bool) -> Blueprint:
    """Claims the run, and records the time that it was away. Raises ScenarioError."""
    operator = Operator(folder)
    with Recording.open(folder) as recording:
        blueprint = Blueprint.from_recording(recording)
        predecessor, saved = recording.meta("launcher"), recording.meta("checkpoint")
        if why := _obstacle(operator, arm, saved):
            raise ScenarioError(str(folder), [("", f"cannot be continued: {why}")])
        peers = {peer.peer: peer.spec for peer in recording.peers()}
        last, utc = recording.db.execute("SELECT max(tick), utc FROM ticks").fetchone()

    spec = blueprint.spec
    assert spec.wall_period
    last, away = (-1, 0.0) if last is None else (last, max(time.time() - utc, 0.0))
    # The culture went on without us, so its time did too.
    first = max(last + 1, saved["tick"] + 1, last + math.ceil(away / spec.wall_period))
    if spec.last_tick is not None:
        if last >= spec.last_tick:
            raise ScenarioError(str(folder), [("", "cannot be continued: it has reached its end")])
        first = min(first, spec.last_tick)
    blueprint.spec = replace(
        spec,
        controllers={name: peers[peer] for name, peer in saved["peers"].items()},
        active=tuple(dict.fromkeys(holder for holder, _ in saved["seats"] if holder)),
        first_tick=first,
        instances=dict(Counter(name_of(peer) for peer in peers)),
        checkpoint=saved,
    )
    with closing(writer.connect(folder / FILE_NAME)) as db:
        with db:
            claimed = db.execute(
                "UPDATE meta SET value = ? WHERE key = 'launcher' AND value = ?",
                (json.dumps(identity()), json.dumps(predecessor)),
            ).rowcount
        if not claimed:
            raise ScenarioError(str(folder), [("", "has just been continued by someone else")])
        _record_absence(writer.Recorder(db), blueprint.spec, last, utc or time.time(), away)
    return blueprint


def _obstacle(operator: Operator, arm: bool, saved: Message | None) -> str | None:
    status = operator.status()
    if operator.launcher_alive or any(map(_is_node, status["processes"].values())):
        return "it is still running"
    if operator.spec.simulator:
        return "its plant was simulated, and ended with it"
    if status["state"] == "finished":
        return "it has reached its end"
    if saved is None:
        return "it never started; start a new run"
    if arm != operator.spec.armed:
        return "it was a dry run; start a new run to arm it" if arm else "it was armed; add --arm"
    return None


def _is_node(pid: int | None) -> bool:
    """The plant outlives a killed launcher by the time that its safe write takes."""
    with suppress(psutil.Error):
        return pid is not None and "fermloop.node" in psutil.Process(pid).cmdline()
    return False


def _record_absence(
    recorder: writer.Recorder, spec: RunSpec, last: int, utc: float, away: float
) -> None:
    assert spec.checkpoint
    assert spec.wall_period
    applied = dict.fromkeys(spec.inputs) | spec.checkpoint["setpoints"]
    owners = dict.fromkeys(spec.inputs, EXTERNAL) | dict.fromkeys(spec.setpoints, HOLD)
    for tick in range(last + 1, spec.first_tick):
        due = utc + (tick - last) * spec.wall_period
        recorder.add(
            [TickRecord(tick, spec.time_of(tick), due, None, applied, owners)], time.time()
        )
        recorder.keep_up()
    tick, gap = spec.first_tick, spec.first_tick - last - 1
    news = f"continued after {away:.0f} s; the inputs of the {gap} ticks between are unknown"
    recorder.add(
        [Event(tick, spec.time_of(tick), "continue", "warning", news, {"ticks": gap})], None
    )
    recorder.close(Supervisor(spec, 0.0).status())
