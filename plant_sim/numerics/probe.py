"""Learn a model's structure by evaluating it at scattered points, which works on any code."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping

import numpy as np

from plant_sim.numerics.scaling import input_sizes, state_sizes
from plant_sim.system import System, or_nan
from runtime.contracts import Array, Limits


class Probe:
    """The same points every time: states within 30 times `x`, and inputs within their limits."""

    COUNT = 24
    SPREAD = 30.0

    def __init__(self, system: System, x: Array, u: Array, limits: Mapping[str, Limits]) -> None:
        self.system = system = system.within(limits)
        self.x, self.u = x, u
        self.sizes = state_sizes(system, x, u)
        # Finite bounds for each input: its limits or, where it has none, a span about u.
        span, nearest, sizes = system.range, system.range.clip(u), input_sizes(system, u)
        self.low = np.where(np.isfinite(span.low), span.low, nearest - sizes)
        self.high = np.where(np.isfinite(span.high), span.high, nearest + sizes)
        draw = random.Random(0).random
        self.points: list[tuple[Array, Array]] = []
        for k in range(self.COUNT):
            state = np.where(x == 0, self.sizes, x)
            for index in system.states.index.values():
                # Near points come first, for models that are defined in a narrow range only.
                state[index] *= self.SPREAD ** ((2 * draw() - 1) * ((k + 1) / self.COUNT) ** 2)
            state = system.states.clip(state)
            inputs = self.low + (self.high - self.low) * np.array([draw() for _ in u])
            if np.isfinite(self.f(state, inputs)).all():
                self.points.append((state, inputs))

    def f(self, x: Array, u: Array) -> Array:
        return or_nan(self.system.f, x, u, x.size)

    def never_negative(self) -> list[int]:
        """The scalar states that cannot fall through zero, as concentrations cannot."""
        scalars = [i for i in self.system.states.index.values() if isinstance(i, int)]
        kept = [i for i in scalars if self.x[i] >= 0]
        low = self.system.states.bounds.low
        while True:
            signed = [i for i in scalars if i not in kept]
            still = [i for i in kept if low[i] >= 0 or not any(self.falls(i, 0.0, signed))]
            if still == kept:
                return kept
            kept = still

    def falls(self, i: int, level: float, signed: list[int]) -> Iterator[bool]:
        """At each point, whether a state can fall at this level. The `signed` have either sign."""
        draw = random.Random(0).choice
        for x, u in self.points:
            x = x.copy()
            x[signed] *= [draw((-1, 1)) for _ in signed]
            x[i] = level
            # A slight drain, such as maintenance, shows only with the feed quite off.
            corner = np.where([draw((False, True)) for _ in u], self.high, self.low)
            yield any(self.f(x, v)[i] < -1e-12 * self.sizes[i] for v in (self.low, corner, u))

    def accumulates(self) -> bool:
        """Whether some state can only grow whatever the others do, as a fed-batch's volume does."""
        if not self.points:
            return False
        rates = np.array([self.f(x, (self.low + self.high) / 2) for x, _ in self.points])
        never_falls = np.min([self.f(x, u) for x, u in self.points], axis=0) >= 0
        return bool(((rates == rates[0]).all(axis=0) & (rates[0] > 0) & never_falls).any())

    def integrals(self) -> list[str]:
        """The states whose rates depend on the inputs alone, and are zero when those are."""
        if not self.points:
            return []
        states = [x for x, _ in self.points]
        rates = np.array([[self.f(x, u) for x in states] for _, u in self.points[:2]])
        constant = (rates == rates[:, :1]).all(axis=(0, 1))
        if not (off := self.system.range.clip(np.zeros_like(self.u))).any():  # if limits allow
            constant &= self.f(states[0], off) == 0
        return [name for name, index in self.system.states.index.items() if constant[index].all()]

    def living(self) -> list[str]:
        """The states that stay at zero once they are there, as cells do.

        A by-product may do so too, but only until some threshold: the far points tell them apart.
        """

        def stays_zero(index: int | slice, x: Array, u: Array) -> bool:
            x = x.copy()
            x[index] = 0.0
            return not np.any(self.f(x, u)[index])

        return [
            name
            for name, index in self.system.states.index.items()
            if all(stays_zero(index, x, u) for x, u in self.points)
        ]
