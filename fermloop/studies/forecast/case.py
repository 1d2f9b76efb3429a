"""The futures of one case, reduced to bands, the limits that are met, and an outcome."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fermloop.results.forecast import Band, Case, ForecastError, LimitMet, Outcome
from fermloop.studies.forecast.candidate import Change
from fermloop.studies.forecast.future import Future, Limit
from fermloop.studies.forecast.peers import can_be_run
from fermloop.studies.forecast.present import Present
from runtime.durations import times_time
from runtime.spec import TOTAL


def case_of(change: Change, futures: Sequence[Future], present: Present, last: int) -> Case:
    """The first future is the estimate's. Raises ForecastError."""
    spec, central = present.blueprint.spec, futures[0]
    asked = {action["type"] for action in change.actions}
    for event in central.events:
        refused = event.kind == "refused" and event.tick == present.tick + 1
        if refused and event.data["request"] in asked:
            raise ForecastError(f"the run would not take this change: {event.message}")
    count = max(len(future.rows) for future in futures)
    units, signals = _units(present), {}
    for name in (name for name in units if any(name in row for row in central.rows)):
        curves = np.full((len(futures), count), np.nan)
        for curve, future in zip(curves, futures, strict=True):
            curve[: len(future.rows)] = [row.get(name, np.nan) for row in future.rows]
        low, high = np.fmin.reduce(curves), np.fmax.reduce(curves)
        signals[name] = Band(units[name], curves[0].tolist(), low.tolist(), high.tolist())
    met = dict.fromkeys(limit for future in futures for limit in future.met)
    limits = sorted((_met(limit, futures) for limit in met), key=lambda limit: limit.earliest)
    doubts = present.doubts + [
        f"{name} is in charge, and cannot be simulated"
        for name, each in spec.controllers.items()
        if not can_be_run(each) and any(name in future.owners for future in futures)
    ]
    end = present.tick + max(count - 1, 0)
    until = f"{spec.time_of(end):g} {spec.time_unit}" + ", when the run ends" * (end < last)
    return Case(
        change.label,
        *_outcome(limits, doubts, until, central.limited),
        doubts,
        [spec.time_of(present.tick + k) for k in range(count)],
        signals,
        limits,
        [{"time": e.time, "level": e.level, "message": e.message} for e in central.events],
    )


def _met(limit: Limit, futures: Sequence[Future]) -> LimitMet:
    central, *drawn = futures
    spells = [future.met[limit] for future in futures if limit in future.met]
    ends = [spell.over for spell in spells if spell.over is not None]
    return LimitMet(
        limit.kind,
        limit.name,
        spells[0].message,
        time=central.met[limit].time if limit in central.met else None,
        earliest=min(spell.time for spell in spells),
        share=sum(limit in future.met for future in drawn) / len(drawn) if drawn else None,
        already=limit.already,
        over=max(ends) if len(ends) == len(spells) else None,
    )


def _outcome(
    limits: Sequence[LimitMet], doubts: Sequence[str], until: str, limited: bool
) -> tuple[Outcome, str]:
    if lasting := [limit for limit in limits if not limit.already or limit.over is None]:
        verb = "MAY" if all(limit.time is None for limit in lasting) else "WOULD"
        return "limit", f"A LIMIT {verb} BE MET by {until}."
    if doubts:
        return "doubtful", f"NO VERDICT: it finds no new limit by {until}, but is in doubt."
    if limits:
        return "recovers", f"A limit is met now, but no longer by {until}."
    if not limited:
        return (
            "unwatched",
            f"NO VERDICT: the run has no alarm, interlock or guard to meet by {until}.",
        )
    return "clear", f"No limit is met by {until}."


def _units(present: Present) -> dict[str, str]:
    spec, system = present.blueprint.spec, present.blueprint.context().require_system()
    variables = system.outputs.variables | system.states.variables
    units = {name: each.unit for name, each in variables.items()}
    units |= {name: each.unit for name, each in (spec.inputs | spec.setpoints).items()}
    return units | {n + TOTAL: times_time(c.unit, spec.time_unit) for n, c in spec.inputs.items()}
