"""The last gate before the plant: every value that is applied comes out of `settle`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from runtime.contracts import Limits
from runtime.spec import EXTERNAL, HOLD, INTERLOCK, SAFE, ChannelSpec


class Request(NamedTuple):
    """A finite value for a channel, and who wants it."""

    value: float
    owner: str


class Intervention(NamedTuple):
    channel: str
    cause: str
    asked: float
    applied: float


def _bound(
    value: float, fixed: Limits, named: Limits, settled: Mapping[str, float]
) -> tuple[float, str | None]:
    low = max(fixed.min, settled[named.min_input]) if named.min_input else fixed.min
    high = min(fixed.max, settled[named.max_input]) if named.max_input else fixed.max
    # Where bounds cross, the upper one wins: too little flow is the lesser harm.
    if value > high or low > high:
        return high, "max"
    if value < low:
        return low, "min"
    return value, None


def settle(
    channels: Mapping[str, ChannelSpec],
    requests: Mapping[str, Request],
    previous: Mapping[str, float],
    period: float,
) -> tuple[dict[str, float], list[Intervention]]:
    """What may be applied to each channel, and where that differs from what was asked."""
    settled: dict[str, float] = {}
    interventions = []
    for name, channel in channels.items():
        asked, owner = requests[name]
        if owner == EXTERNAL:
            value, cause = asked, None
        elif owner in (SAFE, INTERLOCK):
            value, cause = _bound(asked, channel.range, channel.range, settled)
        elif owner == HOLD:  # it may hold what an interlock has left outside min and max
            value, cause = _bound(asked, channel.range, channel.limits, settled)
        else:
            step = channel.limits.max_rate * period
            value = min(max(asked, previous[name] - step), previous[name] + step)
            value, cause = _bound(value, channel.limits, channel.limits, settled)
        settled[name] = value
        if value != asked:
            interventions.append(Intervention(name, cause or "max_rate", asked, value))
    return settled, interventions


def safe_request(channel: ChannelSpec, in_force: float) -> Request:
    return Request(in_force if channel.safe is None else channel.safe, SAFE)


def safe_values(
    inputs: Mapping[str, ChannelSpec], in_force: Mapping[str, float]
) -> dict[str, float]:
    requests = {name: safe_request(channel, in_force[name]) for name, channel in inputs.items()}
    return settle(inputs, requests, in_force, 0.0)[0]
