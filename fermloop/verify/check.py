"""A result to reproduce, and the figures by which it is judged."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Figure:
    """A number that ours must match, within an absolute tolerance."""

    name: str
    expected: float
    tolerance: float
    source: Literal["paper", "reference"] = "reference"
    """Printed in the paper, or computed from its equations by a separate implementation."""
    bound: Literal["both", "at most", "at least"] = "both"

    def accepts(self, value: float) -> bool:
        not_over = self.bound == "at least" or value <= self.expected + self.tolerance
        not_under = self.bound == "at most" or value >= self.expected - self.tolerance
        return not_over and not_under


@dataclass(frozen=True)
class Check:
    """One computation. `measure` returns our value for each figure, by its name."""

    name: str
    measure: Callable[[], Mapping[str, float]]
    figures: tuple[Figure, ...]

    def misses(self) -> dict[str, float]:
        """Run it, and return our value for each figure that is missed."""
        ours = self.measure()
        return {f.name: ours[f.name] for f in self.figures if not f.accepts(ours[f.name])}
