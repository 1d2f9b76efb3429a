"""A whole period in one Runge–Kutta step, where that is accurate enough.

A culture is sampled far faster than it moves, so it usually is. LSODA must feel its way up from
first order after each change of the inputs, and takes several times as long.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

Rates = Callable[[Sequence[float]], Sequence[float]]
Bounds = Sequence[tuple[int, float, float]]
"""The place, min and max of each state that has either."""

# The 5(4) pair of Dormand and Prince. # stands for a state's place, and k1 to k7 are its rates.
STAGES = (
    "h * (1 / 5 * k1#)",
    "h * (3 / 40 * k1# + 9 / 40 * k2#)",
    "h * (44 / 45 * k1# - 56 / 15 * k2# + 32 / 9 * k3#)",
    "h * (19372 / 6561 * k1# - 25360 / 2187 * k2# + 64448 / 6561 * k3# - 212 / 729 * k4#)",
    "h * (9017 / 3168 * k1# - 355 / 33 * k2# + 46732 / 5247 * k3#)"
    " + h * (49 / 176 * k4# - 5103 / 18656 * k5#)",
    "h * (35 / 384 * k1# + 500 / 1113 * k3# + 125 / 192 * k4# - 2187 / 6784 * k5# + 11 / 84 * k6#)",
)
ERROR = (
    "h * (71 / 57600 * k1# - 71 / 16695 * k3# + 71 / 1920 * k4# - 17253 / 339200 * k5#"
    " + 22 / 525 * k6# - k7# / 40)"
)


def dormand_prince(
    f: Rates, x: Sequence[float], h: float, rtol: float, atol: Sequence[float], bounds: Bounds = ()
) -> list[float] | None:
    """The state after h. None if a stage is out of bounds, or the 5(4) pair's error too large."""
    end: list[float] | None = _written_out(len(x), *bounds)(f, x, h, rtol, atol)
    return end


@lru_cache(64)
def _written_out(size: int, *bounds: tuple[int, float, float]) -> Any:
    """The step with a line for each state. Numpy is slower for so few numbers, and so are loops."""

    def each(line: str) -> list[str]:
        return [line.replace("#", f"_{i}") for i in range(size)]

    def listed(name: str) -> str:
        return f"[{', '.join(each(name + '#'))}]"

    outside = [f"z_{i} < {low!r}" for i, low, _ in bounds if low > -math.inf]
    outside += [f"z_{i} > {high!r}" for i, _, high in bounds if high < math.inf]
    lines = [f"{listed('x')}, {listed('atol')} = x, atol", f"{listed('k1')} = f(x)"]
    for number, rise in enumerate(STAGES, 2):
        lines += each(f"z# = x# + {rise}")
        lines += [f"if {test}: return None" for test in outside]
        lines.append(f"{listed(f'k{number}')} = f(z := {listed('z')})")
    lines += each(f"if not abs({ERROR}) <= atol# + rtol * abs(z#): return None")  # or NaN
    names: dict[str, Any] = {}
    exec("\n    ".join(["def step(f, x, h, rtol, atol):", *lines, "return z"]), names)
    return names["step"]
