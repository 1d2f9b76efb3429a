"""This user's live and crashed runs, the worst first."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

from runtime.processes.operator_client import ENDED, Operator
from runtime.processes.stop_mark import end_was_seen, marked_at
from runtime.recording.database import DatabaseError
from runtime.recording.run_list import RunEntry, entries
from runtime.recording.schema import FILE_NAME
from runtime.records import BY_SIGNAL
from runtime.supervisor.stages import UNSAFE
from runtime.transport.wire import Message

CONDITIONS = ("unsafe", "crashed", "silent", "interrupted", "alarm", "attention", "waiting", "ok")
"""From the worst to the best."""
AT_ONCE = 32  # a frozen supervisor takes a second to give up on


def overview() -> list[Message]:
    """Each run's status, with its `name`, `launch`, `condition` and a `summary` in words."""
    with ThreadPoolExecutor(AT_ONCE) as pool:
        return worst_first([run for run in pool.map(_look_at, entries()) if run])


def worst_first(runs: list[Message]) -> list[Message]:
    """Of equals, real equipment comes first. The order is steady, so that rows stay in place."""
    return sorted(
        runs, key=lambda r: (CONDITIONS.index(r["condition"]), not r["armed"], r["folder"])
    )


def judge(status: Message) -> tuple[str, str]:
    """A run's condition, and the cause of it."""
    state = status["state"]
    if state in ENDED:
        if status["armed"] and not status["safe"]:
            return "unsafe", with_doubt(status["reason"])
        return "crashed" if state == "failed" else "interrupted", status["reason"]
    if not status["responding"] and state != "starting":
        return "silent", "its supervisor does not answer"
    listed: list[Message] = status["alarm_list"]
    unseen = [a for a in listed if not a["acknowledged"] and a["shelved_until"] is None]
    if urgent := [alarm["message"] for alarm in unseen if alarm["active"]]:
        return "alarm", "; ".join(urgent)
    if listed:
        return "attention", "; ".join(f"{_state(alarm)}: {alarm['message']}" for alarm in listed)
    return "ok" if state == "running" else "waiting", ""


def with_doubt(reason: str) -> str:
    """For an armed run that has ended with no word of its safe values."""
    return reason if UNSAFE in reason else f"{reason}; its safe values were not confirmed"


def _state(alarm: Message) -> str:
    if alarm["shelved_until"] is not None:
        return "shelved"
    return "acknowledged" if alarm["active"] else "cleared"


def _look_at(entry: RunEntry) -> Message | None:
    """None for a run that needs nobody: it ended well, or was stopped since, or is deleted."""
    try:
        operator = Operator(entry.folder, entry)
        status = operator.status()
    except DatabaseError as error:  # one damaged recording must not hide the other runs
        why = f"its recording cannot be read: {error}"
        known = entry.status | {"folder": str(entry.folder), "responding": False}
        condition = "silent" if entry.live else "crashed"
        return known | _heading(entry, condition, why)
    condition, summary = judge(status)
    if status["state"] in ENDED:
        folder, failed = operator.folder, status["state"] == "failed"
        cut_short = status["reason"].startswith(BY_SIGNAL)
        if not (failed or (cut_short and not operator.spec.simulator)):
            return None
        # Whoever stops a live run does not know yet that its pumps will be left on.
        dismissed = end_was_seen(folder) if condition == "unsafe" else marked_at(folder)
        if dismissed or not (folder / FILE_NAME).exists():
            return None
    return status | _heading(entry, condition, summary)


def _heading(entry: RunEntry, condition: str, summary: str) -> Message:
    return {"name": entry.name, "launch": entry.launch, "condition": condition, "summary": summary}
