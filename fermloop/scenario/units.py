"""Times written with units, such as "6 min"."""

from __future__ import annotations

import re
from functools import partial

_SPELLINGS = {
    0.001: "ms",
    1.0: "s sec second seconds",
    60.0: "min minute minutes",
    3600.0: "h hr hour hours",
    86400.0: "d day days",
    604800.0: "wk week weeks",
}
SECONDS = {name: seconds for seconds, names in _SPELLINGS.items() for name in names.split()}
_TIME = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]+)\s*", re.IGNORECASE)


def parse_time(text: str, unit: str) -> float:
    """The time in `unit`. Raises ValueError."""
    match = _TIME.fullmatch(text[:100])
    if not match or match[2].lower() not in SECONDS:
        raise ValueError(
            f'{text[:40]!r} is not a time; write a number, or one with a unit, as in "6 min" '
            "(ms, s, min, h, d or wk)"
        )
    return float(match[1]) * SECONDS[match[2].lower()] / SECONDS[unit]


def time_context(unit: str) -> dict[str, object]:
    """With this as pydantic's context, a `Time` field takes such text."""
    return {"parse_time": partial(parse_time, unit=unit)}
