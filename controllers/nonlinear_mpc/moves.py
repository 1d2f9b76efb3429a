"""The limits on a plan of inputs, which are all linear."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from controllers.admissible import admissible
from runtime.contracts import Array, Limits


class Moves:
    """A plan has a row a period and a column a driven input. Flattened, it is the vector U."""

    def __init__(
        self, names: Sequence[str], limits: Mapping[str, Limits], count: int, period: float
    ) -> None:
        self.names, self.count, self.period = names, count, period
        self.limits = {name: limits[name] for name in names}
        m = len(names)
        self.difference = np.eye(count * m) - np.eye(count * m, k=-m)
        """ΔU = difference · U, less the applied inputs in the first period."""

        self.reach = np.tile([limit.max_rate * period for limit in self.limits.values()], count)
        self.rated = np.isfinite(self.reach) & (np.arange(count * m) >= m)
        unit = dict(zip(names, np.eye(m), strict=True))
        orderings = [
            np.kron(np.eye(count), unit[above] - unit[below])
            for name, limit in self.limits.items()
            for below, above in ((limit.min_input, name), (name, limit.max_input))
            if below in unit and above in unit
        ]
        self.rows = np.vstack([self.difference[self.rated], *orderings])
        """The combinations of U that are limited: moves, and gaps between ordered inputs."""

    def hold(self, applied: Mapping[str, float]) -> Array:
        """The plan that stays as near as it may to the applied inputs."""
        now = self.first(np.array([[applied[name] for name in self.names]]), applied)
        return np.tile(list(now.values()), (self.count, 1))

    def first(self, plan: Array, applied: Mapping[str, float]) -> dict[str, float]:
        """The plan's first inputs, rid of any round-off beyond the limits."""
        wanted = dict(zip(self.names, plan[0].tolist(), strict=True))
        return admissible(wanted, applied, self.limits, self.period)

    def bounds(self, applied: Mapping[str, float], hold: Array) -> tuple[Array, Array]:
        """The least and greatest values of U, then of `rows` · U.

        They admit `hold`, so there is always a solution, even when the applied inputs are outside
        the limits, as a safe value may be.
        """
        low, high = np.empty_like(hold), np.empty_like(hold)
        for i, (name, limit) in enumerate(self.limits.items()):
            least, most = limit.min, limit.max
            if limit.min_input and limit.min_input not in self.limits:
                least = max(least, applied[limit.min_input])
            if limit.max_input and limit.max_input not in self.limits:
                most = min(most, applied[limit.max_input])
            low[:, i], high[:, i] = least, most
            low[0, i] = max(least, applied[name] - self.reach[i])
            high[0, i] = min(most, applied[name] + self.reach[i])
        reach = self.reach[self.rated]
        gaps = np.zeros(len(self.rows) - len(reach))
        held = self.limited(hold)
        return (
            np.minimum(np.concatenate([low.ravel(), -reach, gaps]), held),
            np.maximum(np.concatenate([high.ravel(), reach, gaps + np.inf]), held),
        )

    def limited(self, plan: Array) -> Array:
        """All that `bounds` bounds."""
        return np.concatenate([plan.ravel(), self.rows @ plan.ravel()])
