"""The supervisor's limits as linear constraints on the driven inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from controllers.linear_mpc.design import Design
from runtime.contracts import Array, Limits

FAR = 1e30
"""Solvers take this for no bound."""

Interval = tuple[float, float]


class Bounds:
    """For one set of limits: low ≤ u ≤ high, |Δu| ≤ rate and links @ u ≤ slack, all scaled."""

    def __init__(self, design: Design, u0: Array, limits: Mapping[str, Limits], period: float):
        self.limits, self.period = dict(limits), period
        self.names = names = design.inputs
        self.origin, self.size = u0[design.driven], design.u_size[design.driven]
        self.rate = np.minimum([limits[name].max_rate * period for name in names] / self.size, FAR)

        unit = dict(zip(names, np.eye(len(names)), strict=True))
        rows = []
        for name in names:
            if (other := limits[name].max_input) in unit:
                rows.append(unit[name] - unit[str(other)])
            if (other := limits[name].min_input) in unit:
                rows.append(unit[str(other)] - unit[name])
        pairs = np.reshape(rows, (len(rows), len(names)))
        norms = np.abs(pairs) @ self.size
        self.links: Array = pairs * self.size / norms[:, None]
        self.slack: Array = -pairs @ self.origin / norms

        self._units = (names, self.origin.tolist(), self.size.tolist())
        self._fixed: Array | None = None
        self._varies = any(
            math.isfinite(limits[n].max_rate) or limits[n].min_input or limits[n].max_input
            for n in names
        )
        # An input that limits another is settled first.
        self._order: list[str] = []
        for name in names:
            self._queue(name)

    def _queue(self, name: str | None) -> None:
        if name in self.names and name not in self._order:
            self._queue(self.limits[name].min_input)
            self._queue(self.limits[name].max_input)
            self._order.append(name)

    def ranges(self, applied: Mapping[str, float]) -> Array:
        """Four rows: low and high, then the same for the first move, which the rate limits too."""
        if self._fixed is not None:
            return self._fixed
        ever = self._narrow(dict.fromkeys(self.names, (-math.inf, math.inf)), applied)
        first = self._narrow({name: self._window(name, applied) for name in self.names}, applied)
        table = np.transpose([ever[name] + first[name] for name in self.names])
        ranges: Array = np.clip((table - self.origin) / self.size, -FAR, FAR)
        if not self._varies:
            self._fixed = ranges
        return ranges

    def settle(self, wanted: list[float], applied: Mapping[str, float]) -> dict[str, float]:
        """The inputs in their own units, free of round-off beyond the limits."""
        points = {}
        for name, origin, size, value in zip(*self._units, wanted, strict=True):
            low, high = self._window(name, applied)
            value = min(max(origin + size * value, low), high)
            points[name] = (value, value)
        return {name: low for name, (low, _) in self._narrow(points, applied).items()}

    def _window(self, name: str, applied: Mapping[str, float]) -> Interval:
        move = self.limits[name].max_rate * self.period
        return applied[name] - move, applied[name] + move

    def _narrow(
        self, intervals: Mapping[str, Interval], applied: Mapping[str, float]
    ) -> dict[str, Interval]:
        """As in the supervisor, a bound overrides the rate, so some move is always allowed."""
        done: dict[str, Interval] = {}
        for name in self._order:
            limit, (low, high) = self.limits[name], intervals[name]
            floor, ceiling = limit.min, limit.max
            if other := limit.min_input:
                floor = max(floor, done[other][0] if other in done else applied[other])
            if other := limit.max_input:
                ceiling = min(ceiling, done[other][1] if other in done else applied[other])
            done[name] = (min(max(low, floor), ceiling), min(max(high, floor), ceiling))
        return done
