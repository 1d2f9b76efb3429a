"""How a controller's answer is judged."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

from runtime.transport.wire import Message, is_number, table, text

MAX_DIAGNOSTICS = 100
PLAIN = (float, int, str)


def diagnostics(message: Message) -> dict[str, object]:
    """As much of them as is fit to record."""
    notes: dict[str, object] = {}
    for name, value in islice(table(message, "diagnostics").items(), MAX_DIAGNOSTICS):
        if isinstance(name, str) and isinstance(value, PLAIN):
            notes[name] = text(value) if isinstance(value, str) else value
    return notes


def judge(message: Message, drives: Sequence[str]) -> tuple[str, dict[str, float] | None, str]:
    """A proposal's status, its numbers (for the record, sound or not) and what is wrong with it."""
    if "error" in message and (error := text(message["error"])):
        return "error", None, error
    values = message.get("values")
    if not isinstance(values, dict):
        return "invalid", None, "its proposal is not a map of inputs to values"
    numbers = {n: float(values[n]) for n in drives if type(values.get(n)) in (float, int)}
    if values.keys() != set(drives):
        given = text(", ".join(map(str, values)), 200) or "nothing"
        return (
            "invalid",
            numbers,
            f"it drives {', '.join(drives)} but proposed {given}; list what it drives in `inputs`",
        )
    for name in drives:
        if not is_number(values[name]):
            return "invalid", numbers, f"{name} is not one finite number"
    return "ok", numbers, ""
