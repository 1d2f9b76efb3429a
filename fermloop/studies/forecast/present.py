"""A run at its latest tick, as a simulated run that can be continued from there."""

from __future__ import annotations

import time
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace

from fermloop.launch.resume import settle_assays
from fermloop.results.forecast import ForecastError
from fermloop.scenario import Blueprint
from fermloop.scenario.checks.amendment import with_amendment
from runtime.amending import AMEND
from runtime.contracts import SETPOINT
from runtime.processes.operator_client import ENDED, Operator
from runtime.recording.reader import Recording
from runtime.spec import ESTIMATOR, EventSpec, RunSpec
from runtime.transport.wire import Message

PATIENCE = 10.0  # seconds, for the recording to show a whole tick
STALE_SECONDS = 10.0  # a sound recording lags by one
NOT_FORESEEN = ("fault", "assay", "pause")
WRITES = ("swap", "manual", "dose")


@dataclass
class Present:
    """The forecast takes the latest tick once more, but not its events: they are in `saved`."""

    blueprint: Blueprint
    """With the amendments that are in force, and the controllers that the run has now."""
    sample: Message
    saved: Message
    """The supervisor's checkpoint."""
    memory: Message | None
    """The estimator's."""
    coming: list[Message]
    """Operators' orders that wait for the next tick."""
    notes: list[str]
    doubts: list[str]
    """Why no case can be relied on."""

    @property
    def tick(self) -> int:
        return int(self.sample["tick"])

    def simulated(self, last_tick: int, actions: list[Message]) -> RunSpec:
        """The run from here on a simulator, with these actions at its next tick."""
        spec = self.blueprint.spec
        left_out = NOT_FORESEEN if spec.armed else NOT_FORESEEN + WRITES
        events = [replace(e, actions=_without(e.actions, left_out)) for e in spec.events]
        orders = _without((*self.coming, *actions), ())
        return replace(
            spec,
            events=(*events, EventSpec(orders, at=spec.time_of(self.tick + 1))),
            phases=tuple(replace(p, actions=_without(p.actions, left_out)) for p in spec.phases),
            duration=spec.time_of(last_tick + 1),  # a run's very last tick gives no dose
            mode="in-process",
            wall_period=spec.wall_period or 0.01,
            simulator=True,
            armed=True,
            remote_plant=False,
            active=(),
            first_tick=self.tick,
            checkpoint=self.saved,
        )


def _without(actions: tuple[Message, ...], kinds: Container[str]) -> tuple[Message, ...]:
    """A forecast has an end of its own, which no amendment moves."""
    return tuple(
        action | {"changes": {k: v for k, v in action["changes"].items() if k != "duration"}}
        if action["type"] == AMEND
        else action
        for action in actions
        if action["type"] not in kinds
    )


def read_present(recording: Recording) -> Present:
    """Raises ForecastError."""
    assert recording.folder
    blueprint, operator = Blueprint.from_recording(recording), Operator(recording.folder)
    if blueprint.scenario.plant.model is None:
        raise ForecastError("a forecast needs a model, and this run has none: set plant.model")
    status = operator.status()
    ended = status["state"] in ENDED
    saved, memory, sample = _latest(recording, 0.0 if ended else PATIENCE)
    tick, coming = sample["tick"], [order["request"] for order in saved.pop("orders", ())]
    for event in recording.amendments():
        if event.data["from"] <= tick:
            blueprint = with_amendment(blueprint, event.data)
        elif event.tick <= tick and event.data["by"] != "scenario":
            coming.insert(0, {"type": AMEND, "release": True, **event.data})
    peers = {name: recording.await_peer(p).spec for name, p in _local(saved, blueprint).items()}
    known = blueprint.spec.controllers | peers
    blueprint.spec = replace(blueprint.spec, controllers={n: known[n] for n in saved["peers"]})
    _rewind(saved, sample, recording, blueprint.spec)
    notes = ["the run has ended: this is how it would have gone on"] * ended
    if not blueprint.spec.armed:
        notes.append("the run is not armed: its inputs are held, unless the candidate takes them")
    if any(action["type"] == "fault" for action in blueprint.spec.actions):
        notes.append("the scenario's faults are left out")
    if invalid := [name for name in blueprint.spec.sensed if not sample["valid"][name]]:
        notes.append(f"there is no valid reading of {', '.join(invalid)} now; some are assumed")
    doubts = list(_doubts(blueprint.spec, status, saved, tick, invalid))
    return Present(blueprint, sample, saved, memory, coming, notes, doubts)


def _doubts(
    spec: RunSpec, status: Message, saved: Message, tick: int, invalid: list[str]
) -> Iterator[str]:
    behind = (status["tick"] or 0) - tick
    if not status.get("responding", True):
        yield "the run does not answer, so this starts from its last recorded tick"
    elif spec.wall_period and (behind - 1) * spec.wall_period > STALE_SECONDS:
        yield f"this starts {behind} ticks ago, as the recording has nothing newer"
    if owed := sorted({name for name, *_ in saved.get("assays", {}).get("owed", ())}):
        yield f"the estimate takes in the new result of {', '.join(owed)} only at the next tick"
    probes = [name for name in invalid if spec.outputs[name].source != "hand"]
    for holder in dict.fromkeys(holder for holder, _ in saved["seats"] if holder):
        if lacking := [name for name in spec.controllers[holder].measures if name in probes]:
            yield f"{holder} has no valid reading of {', '.join(lacking)}, which may not come back"


def _local(saved: Message, blueprint: Blueprint) -> dict[str, str]:
    remote = {name for name, spec in blueprint.spec.controllers.items() if spec.remote}
    return {name: peer for name, peer in saved["peers"].items() if name not in remote}


def _latest(recording: Recording, patience: float) -> tuple[Message, Message | None, Message]:
    """A checkpoint may be from within a tick, whose sample is then on record a moment later."""
    deadline, saved, memory, tick = time.monotonic() + patience, None, None, -1
    while True:
        with recording.snapshot():
            # One whose tick was overrun will never have its sample.
            if not recording.sample(tick) and (recording.last_tick() or 0) >= tick:
                saved, memory = recording.meta("checkpoint"), recording.meta(f"memory.{ESTIMATOR}")
                tick = _tick_of(saved, recording.spec, ended=not patience) if saved else -1
            if saved and (sample := recording.sample(tick)):
                return saved, memory, sample
        if time.monotonic() >= deadline:
            raise ForecastError(
                "its recording has no tick to start from: the run has not started, cannot write "
                "its recording, or is of an earlier release"
            )
        time.sleep(0.05)


def _tick_of(saved: Message, spec: RunSpec, ended: bool) -> int:
    """The last whose measurement it has counted."""
    counted = saved.get("meter", {}).get("time")
    return int(saved["tick"]) + (not ended and round((counted or 0) / spec.period) > saved["tick"])


def _rewind(saved: Message, sample: Message, recording: Recording, spec: RunSpec) -> None:
    """To just before the tick's command, with no interruption to recover from."""
    tick, standing = sample["tick"], sample["applied"]
    saved.pop("inputs", None)
    saved.pop("alarms", None)  # those that still stand are raised again, and so reported
    flows = saved.get("meter", {}).get("flows", {})
    flows = {name: [flow[0], standing[name], 0.0] for name, flow in flows.items()}
    saved["meter"] = {"time": sample["time"], "flows": flows}
    if doses := saved.get("doses"):
        doses["ended"] = True
    if assays := saved.get("assays"):
        settle_assays(assays, [sample])
    if before := recording.sample(tick - 1):  # or one that is on a ramp would take its step twice
        for name in spec.setpoints.keys() & saved["manual"].keys():
            saved["setpoints"][name] = before["setpoints"][name.removesuffix(SETPOINT)]
    if not spec.armed:
        schedule = saved["schedule"]
        schedule["profiles"] = [name for name in schedule["profiles"] if name not in spec.inputs]
        saved["manual"] |= {name: standing[name] for name in spec.inputs}
