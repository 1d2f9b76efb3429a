"""Run a check, and judge each of its figures."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fermloop.verify.check import Check
from runtime.errors import describe

_SIGNS = {"both": ("", "±"), "at most": ("≤ ", "+"), "at least": ("≥ ", "−")}


@dataclass(frozen=True)
class Verdict:
    check: str
    figure: str
    expected: float
    tolerance: float
    bound: str
    source: str
    ours: float
    """NaN if the check failed to run."""
    met: bool
    error: str | None

    @property
    def published(self) -> str:
        sign, slack = _SIGNS[self.bound]
        allowance = f" {slack} {self.tolerance:.3g}" if self.tolerance else ""
        return f"{sign}{self.expected:.6g}{allowance}"


def judge(check: Check) -> list[Verdict]:
    """A check that raises misses all its figures, so that the other checks still get to run."""
    error = None
    try:
        measured = check.measure()
        values = [float(measured[figure.name]) for figure in check.figures]
    except Exception as failure:
        error, values = describe(failure), [math.nan] * len(check.figures)
    return [
        Verdict(
            check.name, f.name, f.expected, f.tolerance, f.bound, f.source, v, f.accepts(v), error
        )
        for f, v in zip(check.figures, values, strict=True)
    ]
