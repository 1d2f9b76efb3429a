"""Each case's futures, from the estimate and from plants drawn about it."""

from __future__ import annotations

import copy
import math
import os
import pickle
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fermloop.files.units import parse_time
from fermloop.launch.recovery import build_peer
from fermloop.results.forecast import DRAWS, Forecast, ForecastError
from fermloop.studies.forecast import peers
from fermloop.studies.forecast.candidate import Change, candidate
from fermloop.studies.forecast.case import case_of
from fermloop.studies.forecast.future import Future, simulate
from fermloop.studies.forecast.plant import DrawnPlant, changes_drawn, steps_explain_all
from fermloop.studies.forecast.present import Present, read_present
from runtime.contracts import Controller
from runtime.errors import describe
from runtime.processes.controller_host import ControllerHost
from runtime.processes.operator_client import Operator
from runtime.recording.reader import Recording
from runtime.spec import ESTIMATOR, ControllerSpec, RunSpec, name_of, peer_of

MOST_TICKS, MOST_DRAWS = 20_000, 1000
CAN_FORK = sys.platform == "linux"  # elsewhere, system libraries do not survive it


def make_forecast(
    run: Path,
    duration: float | str,
    swap: str | None,
    settings: Mapping[str, Any],
    draws: int,
    progress: Callable[[float], object] = lambda _: None,
) -> Forecast:
    """Raises ForecastError, RecordingError and ScenarioError."""
    if type(draws) is not int or draws == 1 or not 0 <= draws <= MOST_DRAWS:
        raise ForecastError(f"draws must be 0, or a whole number from 2 to {MOST_DRAWS}")
    with Recording.open(Operator.find(run).folder) as recording:
        ticks = _ticks(duration, recording.spec)
        present = read_present(recording)
        spec, last = present.blueprint.spec, present.tick + ticks
        changes = {"present": Change()}
        if swap is not None or settings:
            changes["candidate"] = candidate(present.blueprint, swap, settings)
        start, cases = _Start(recording, present, list(changes.values())), {}
        drawn = changes_drawn(start.estimate.belief, draws, spec.seed)
        for number, (name, change) in enumerate(changes.items()):
            futures = []
            for draw, offset in enumerate([0.0, *drawn]):
                progress((number + draw / (draws + 1)) / len(changes))
                futures.append(start.apart(partial(start.future, change, last, offset, draw)))
            cases[name] = case_of(change, futures, present, last)
    if spec.last_tick is not None and present.tick < spec.last_tick < last:
        end = f"{spec.time_of(spec.last_tick):g} {spec.time_unit}"
        present.notes.append(f"the run ends at {end}; the forecast goes on as if it did not")
    if draws < DRAWS:
        present.notes.append(
            f"with only {draws} drawn plants, the truth leaves a band about 2 times in {draws + 1}"
            if draws
            else "no plants were drawn, so the limits are checked on the estimate alone"
        )
    now, until, notes = present.sample["time"], spec.time_of(last), dict.fromkeys(present.notes)
    name = present.blueprint.name
    return Forecast(name, present.tick, now, until, spec.time_unit, draws, cases, list(notes))


def _ticks(duration: float | str, spec: RunSpec) -> int:
    try:
        with_unit = isinstance(duration, str) and duration.strip()[-1:].isalpha()
        span = parse_time(str(duration), spec.time_unit) if with_unit else float(duration)
    except (ValueError, TypeError):
        span = math.nan
    if not 0 < span < math.inf:
        raise ForecastError(f'{duration!r} is not a time above zero, such as 3 or "90 min"')
    if (ticks := max(spec.tick_at(span), 1)) > MOST_TICKS:
        most = f"{spec.time_of(MOST_TICKS):g} {spec.time_unit}"
        raise ForecastError(f"a forecast reaches at most {MOST_TICKS:,} ticks ahead: {most} here")
    return ticks


class _Start:
    """What every future starts from. Running one uses it up, so each runs `apart`."""

    def __init__(self, recording: Recording, present: Present, changes: Sequence[Change]) -> None:
        self.recording, self.present = recording, present
        spec, saved = present.blueprint.spec, present.saved
        actions = [*spec.actions, *present.coming, *(a for c in changes for a in c.actions)]
        needed = {*spec.fallback, *(action.get("controller") for action in actions)}
        needed |= {holder for holder, _ in saved["seats"]}
        needed |= {name for change in changes for name in change.controllers}
        self.controllers = {n: each for n, each in spec.controllers.items() if n in needed}
        present.notes += [
            f"the code of {name} is not on record, so its inputs are held as they are"
            for name, each in self.controllers.items()
            if not peers.can_be_run(each)
        ]
        self.stepped = {
            name: value
            for event in recording.events()
            if event.kind == "parameters" and event.tick <= present.tick
            for name, value in event.data["values"].items()
        }
        self._catch_up()
        contradiction = self.estimate.estimator.findings.contradiction
        if contradiction and not steps_explain_all(present.blueprint, self.estimate, self.stepped):
            present.doubts.append(contradiction)
        modelled = self.estimate.estimator.system
        if held := spec.sensed.keys() - {*modelled.outputs.names, *modelled.states.names}:
            present.notes.append(f"the model lacks {', '.join(sorted(held))}: held as last read")

    def _catch_up(self) -> None:
        recording, present = self.recording, self.present
        self.estimate = peers.estimate(recording, present)
        self.hosts = {name: peers.caught_up(recording, present, name) for name in self.controllers}

    def apart(self, work: Callable[[], Future]) -> Future:
        """A forked process is the one faithful copy of any controller, solvers and all."""
        if CAN_FORK:
            return _in_a_fork(work)
        future = work()
        self._catch_up()
        return future

    def future(self, change: Change, last: int, offset: Any, draw: int) -> Future:
        present, estimate = self.present, self.estimate
        hosts = self.hosts | (
            {ESTIMATOR: estimate.host} if present.blueprint.spec.estimated else {}
        )
        for name, new in change.controllers.items():
            hosts[name] = peers.reloaded(present, name, new, hosts[name])

        def build(peer: str, spec: ControllerSpec) -> Controller | ControllerHost:
            if (name := name_of(peer)) in hosts:
                return hosts.pop(name)
            if name in present.blueprint.spec.services:
                first = peer_of(name, 1)  # which has nothing to recover
                return build_peer(
                    present.blueprint, first, spec, lambda: nullcontext(self.recording)
                )
            return peers.controller_for(present, spec)

        controllers = self.controllers | change.controllers
        local = {name: replace(each, remote=False) for name, each in controllers.items()}
        spec = replace(present.simulated(last, change.actions), controllers=local)
        z = estimate.estimator.observer.model.corrected(estimate.belief.z, offset)
        plant = DrawnPlant(present, estimate, self.stepped, z, draw)
        return simulate(copy.deepcopy(spec), plant, build)  # it changes its checkpoint


def _in_a_fork(work: Callable[[], Future]) -> Future:
    outcome: Future | str
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            try:
                outcome = work()
            except ForecastError as error:
                outcome = str(error)
            except BaseException as error:
                outcome = f"the simulation failed: {describe(error)}"
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(outcome, pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as source:
        data = source.read()
    os.waitpid(pid, 0)
    outcome = pickle.loads(data) if data else "the code of the model or of a controller crashed"
    if not isinstance(outcome, Future):
        raise ForecastError(outcome)
    return outcome
