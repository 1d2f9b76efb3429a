"""The run's controllers and estimator, brought to the present by the samples on record."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate, takewhile

from controllers.estimation.belief import Belief
from controllers.estimation.contradiction import TOLERANCE
from controllers.estimation.estimator import BLIND, Estimator
from fermloop.launch.build import build_controller, build_estimator
from fermloop.launch.replay import step_as_recorded
from fermloop.results.forecast import ForecastError
from fermloop.studies.forecast.present import Present
from runtime.contracts import Controller, Sample, Value
from runtime.processes.controller_host import ControllerHost
from runtime.recording.reader import Recording
from runtime.spec import ESTIMATOR, ControllerSpec, peer_of
from runtime.supervisor.estimation import before_estimate
from runtime.supervisor.joining import welcome_for
from runtime.transport.wire import Message

REPLAY_SECONDS = 20.0
"""Of a controller's recorded steps. One that has worked for longer gets only its latest samples."""

FILTERED_TICKS = 5000
"""For a run with no estimator."""


class CaughtUp(ControllerHost):
    """It has had the sample of the forecast's first tick from the recording, and has its answer."""

    answer: Message | None = None

    def is_new(self, sample: Message) -> bool:
        return self.answer is not None or super().is_new(sample)

    def step(self, message: Message) -> Message:
        answer, self.answer = self.answer, None
        return answer | {"tick": message["tick"]} if answer else super().step(message)


@dataclass
class Holding:
    """Stands in for a controller that cannot be run here."""

    drives: tuple[str, ...]

    def step(self, sample: Sample) -> dict[str, float]:
        return {name: sample.applied[name] for name in self.drives}


def can_be_run(spec: ControllerSpec) -> bool:
    return spec.replayable and not spec.remote


def controller_for(present: Present, spec: ControllerSpec) -> Controller:
    return build_controller(present.blueprint, spec) if can_be_run(spec) else Holding(spec.drives)


def caught_up(recording: Recording, present: Present, name: str) -> CaughtUp:
    spec, peer, tick = (
        present.blueprint.spec.controllers[name],
        present.saved["peers"][name],
        present.tick,
    )
    host = _host(present, peer, spec)
    answers = takewhile(lambda each: each.tick <= tick, recording.proposals(0, peer))
    steps = {each.tick: each.elapsed or 0.0 for each in answers} if can_be_run(spec) else {}
    spent = accumulate(reversed(steps.values()))
    ticks = list(steps)[-max(sum(seconds <= REPLAY_SECONDS for seconds in spent), 1) :]
    if partly := len(ticks) < len(steps):
        present.notes.append(f"{name} is rebuilt from its last {len(ticks)} steps alone")
        ticks = [] if name in present.saved.get("memories", {}) else ticks
    if tick not in ticks and (not ticks or tick % spec.every == 0):
        ticks.append(tick)
    answer = None
    for sample in filter(None, map(recording.sample, ticks)):
        told = _with_memories(sample, present) if partly or not steps else sample
        answer = step_as_recorded(recording, host, spec, told)
    for skipped in recording.samples((host.tick or 0) + 1, tick + 1, most=-1):
        host.keep(skipped)
    host.peer, host.answer = peer_of(name, 1), answer
    return host


def reloaded(present: Present, name: str, spec: ControllerSpec, old: CaughtUp) -> CaughtUp:
    """As after `reload`: it has one sample in shadow, which the old version answers."""
    host = _host(present, peer_of(name, 1), spec)
    trial = host.step(_with_memories(present.sample, present) | {"in_charge": {}})
    if "error" in trial:
        raise ForecastError(f"{name} fails with these settings: {trial['error']}")
    host.answer = old.answer
    return host


def _host(present: Present, peer: str, spec: ControllerSpec) -> CaughtUp:
    return CaughtUp(controller_for(present, spec), peer, welcome_for(present.blueprint.spec, spec))


def _with_memories(sample: Message, present: Present) -> Message:
    return sample | {"memory": present.saved.get("memories", {})}


@dataclass
class Estimate:
    """The run's own, or for a run that has none, that of a filter built on the same code."""

    host: CaughtUp
    estimator: Estimator
    belief: Belief
    past: Mapping[int, Mapping[str, Value]] = field(repr=False)
    """By tick: what was estimated, as far back as a result may still be on its way."""


def estimate(recording: Recording, present: Present) -> Estimate:
    """Raises ForecastError."""
    blueprint, tick = present.blueprint, present.tick
    spec, table = blueprint.spec, blueprint.scenario.estimator
    memory = present.memory if present.memory and present.memory["tick"] <= tick else None
    first = memory["tick"] if memory else 0 if table else max(tick - FILTERED_TICKS, 0)
    context = blueprint.context()
    estimator = build_estimator(blueprint, memory) if table else Estimator(context, TOLERANCE)
    assert isinstance(estimator, Estimator)
    service = spec.services.get(ESTIMATOR, ControllerSpec(()))
    host = CaughtUp(estimator, peer_of(ESTIMATOR, 1), welcome_for(spec, service))
    delay = max((sensor.delay for sensor in context.sensors.values()), default=0.0)
    past: deque[tuple[int, Mapping[str, Value]]] = deque(maxlen=spec.tick_at(delay) + 1)
    answer: Message = {}
    while samples := recording.samples(first, tick + 1):
        for sample in samples:
            answer = host.step(before_estimate(sample, spec))
            past.append((sample["tick"], estimator.findings.values))
            present.notes += [each for each in estimator.findings.warnings if each != BLIND]
        first = samples[-1]["tick"] + 1
    findings, belief = estimator.findings, estimator.observer.belief
    if belief is None or not findings.values:
        why = answer.get("error") or "the sensors are silent, or belie the scenario's start"
        raise ForecastError(f"there is no estimate to start from: {why}")
    if table is None:
        present.notes.append("the run has no [estimator], so its readings were filtered for this")
    host.answer = answer
    return Estimate(host, estimator, belief, dict(past))
