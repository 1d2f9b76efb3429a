"""The supervisor's limits as linear constraints on a plan of inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from plant_sim.box import Box
from runtime.contracts import Array, Limits
from runtime.limits import admissible, bounds, clip, in_order


class InputConstraints:
    """For one set of limits. A plan has a row for each period, and a column for each driven input.

    It may be scaled: an input is `origin` + `size` · its entry v. In each period the constraints
    are low ≤ v ≤ high, |Δv| ≤ step and `links` · v ≤ `slack`. Flattened, the plan is U.
    """

    def __init__(
        self,
        names: Sequence[str],
        limits: Mapping[str, Limits],
        period: float,
        count: int,
        origin: Array | None = None,
        size: Array | None = None,
    ) -> None:
        self.names, self.limits, self.period, self.count = names, dict(limits), period, count
        m = len(names)
        self.origin: Array = np.zeros(m) if origin is None else origin
        self.size: Array = np.ones(m) if size is None else size
        fixed = np.transpose([(limits[name].min, limits[name].max) for name in names])
        self.box = Box(*(fixed - self.origin) / self.size)
        """The min and max that hold whatever the other inputs are."""
        self.plan_box = Box(np.tile(self.box.low, count), np.tile(self.box.high, count))
        step: Array = [limits[name].max_rate * period for name in names] / self.size

        unit = dict(zip(names, np.eye(m), strict=True))
        gaps = [
            unit[below] - unit[above]
            for name in names
            for below, above in ((name, limits[name].max_input), (limits[name].min_input, name))
            if below in unit and above in unit
        ]
        pairs = np.reshape(gaps, (len(gaps), m))
        norms = np.abs(pairs) @ self.size
        self.links: Array = pairs * self.size / norms[:, None]
        self.slack: Array = -pairs @ self.origin / norms

        rated = np.isfinite(step)
        moves = np.kron(np.eye(count - 1, count, 1) - np.eye(count - 1, count), np.eye(m)[rated])
        self.rows: Array = np.vstack([moves, np.kron(np.eye(count), self.links)])
        """The combinations of U that are limited: moves after the first, then links."""
        self._limited: Array = np.vstack([np.eye(count * m), self.rows])
        steps, slacks = np.tile(step[rated], count - 1), np.tile(self.slack, count)
        self._sides = np.zeros((2, count * m + len(self.rows)))
        self._sides[:, count * m :] = [[*-steps, *slacks - np.inf], [*steps, *slacks]]

        self._order = in_order(names, limits)
        self._units = list(zip(names, self.origin.tolist(), self.size.tolist(), strict=True))
        self._rated = bool(rated.any())
        others = {n for name in names for n in (limits[name].min_input, limits[name].max_input)}
        self._decisive = [name for name, has_rate in zip(names, rated, strict=True) if has_rate]
        self._decisive += [name for name in others if name and name not in names]
        """The applied inputs on which the sides depend."""
        self._last: tuple[list[float], tuple[Array, Array]] | None = None

    def at(self, applied: Mapping[str, float]) -> tuple[Array, Array]:
        """The least and greatest values, as two rows: of v at rest, and of U, then `rows` · U."""
        decisive = [applied[name] for name in self._decisive] if self._decisive else []
        if self._last is None or decisive != self._last[0]:
            ranges = np.array([self._ranges(applied, time) for time in (math.inf, self.period)])
            ever, first = (ranges - self.origin) / self.size
            sides, m = self._sides.copy(), len(self.names)
            sides[:, : self.count * m].reshape(2, -1, m)[:] = ever[:, None]
            sides[:, :m] = first
            self._last = decisive, (ever, sides)
        return self._last[1]

    def may_stay(self, applied: Mapping[str, float]) -> bool:
        """Whether the applied inputs are within their limits."""
        for name in self.names:
            low, high = bounds(self.limits[name], applied)
            if not low <= applied[name] <= high:
                return False
        return True

    def _ranges(self, applied: Mapping[str, float], time: float) -> list[list[float]]:
        """The least and the greatest values that the inputs can reach in this time."""
        lows, highs = dict(applied), dict(applied)
        for name in self._order:
            limit = self.limits[name]
            low, high = bounds(limit, lows)[0], bounds(limit, highs)[1]
            lows[name], _ = clip(-math.inf, applied[name], limit.max_rate * time, low, high)
            highs[name], _ = clip(math.inf, applied[name], limit.max_rate * time, low, high)
        return [[side[name] for name in self.names] for side in (lows, highs)]

    def constrained(self, plan: Array) -> Array:
        """U, then `rows` · U."""
        values: Array = self._limited.dot(plan.ravel())
        return values

    def proposal(self, plan: Sequence[float], applied: Mapping[str, float]) -> dict[str, float]:
        """A flat plan's first row in the inputs' own units, free of round-off beyond the limits."""
        wanted = {
            name: origin + size * plan[i] for i, (name, origin, size) in enumerate(self._units)
        }
        if not self._rated and self.may_stay({**applied, **wanted}):
            return wanted
        return admissible(wanted, applied, self.limits, self.period)
