"""The notifier's loop: it asks the supervisor how the run is, and sees it to its end."""

from __future__ import annotations

import math
import queue
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep

import psutil

from fermloop.notify.addresses import Addresses
from fermloop.notify.delivery import Pinger, Sender
from fermloop.notify.journal import Journal
from fermloop.notify.news import (
    ALARM,
    RUN,
    START,
    SUPERVISOR,
    AlarmNews,
    Letter,
    News,
    all_is_well,
    compose,
    ending,
    is_shelved,
)
from runtime.processes.nodes.parent import Parent
from runtime.processes.operator_client import NO_END, Operator
from runtime.recording.database import DatabaseError
from runtime.recording.run_list import RunEntry
from runtime.transport import bus
from runtime.transport.wire import Message

LOOK_SECONDS = 0.5
STEP_SECONDS = 0.05
SILENT_SECONDS = 4.0  # and then a moment to gather and to send: within 10 s in all
OUTCOME_SECONDS = 3.0  # after the launcher's death, to learn whether the plant is safe
FAREWELL_SECONDS = 8.0  # to deliver the end of a run
PERSIST_SECONDS = 600.0  # the same, if it failed: that is the message that matters most


class Watch:
    """The launcher sends it the final status. If the launcher dies, it finds that out itself."""

    def __init__(self, parent: Parent, addresses: Addresses) -> None:
        orders = self._orders = parent.orders
        self._parent, self._entry = parent, RunEntry(**orders["entry"])
        self._operator = Operator(self._entry.folder, self._entry)
        self._status, repeat = self._entry.status, orders["table"]["repeat"]
        self._journal = journal = Journal(self._entry.folder, self._entry.launch)
        journal.now = self._status["tick"], self._status["time"]
        for key, why in addresses.problems:
            journal.record("warning", f"NOBODY IS TOLD through {key}: {why}")
        self._senders = [Sender(each, self._compose, journal.record) for each in addresses.services]
        self._pinger = addresses.heartbeat and Pinger(addresses.heartbeat, repeat, journal.record)
        self._sound = all(key == "notify.heartbeat_url_env" for key, _ in addresses.problems)
        self._alarms = {s: AlarmNews(repeat, journal.told.get(s.name)) for s in self._senders}
        self._repeat = repeat
        self._patience = orders["patience"] or SILENT_SECONDS
        self._silence = 0.0
        """Counted, not read from a clock, which runs on while the host is suspended."""
        self._silence_told = -math.inf
        self._silent = False

    def run(self) -> list[str]:
        """Until the end has been told. Returns the services that did not take it."""
        if self._orders["opening"]:
            opening = News(START, "warning", self._orders["opening"])
            for sender, alarms in self._alarms.items():
                sender.add([opening, *alarms.look(self._status, monotonic())])
        while not self._over():
            self._look()
        try:
            status = self._parent.requests.get_nowait()
        except queue.Empty:
            status = self._outcome_without_launcher()
        self._journal.now = status["tick"], status["time"]
        self._journal.folder = Path(status["folder"])
        for sender, alarms in self._alarms.items():
            news = [*alarms.last_look(status), ending(status)]
            sender.add(news, lambda old: old.subject == SUPERVISOR or _only_reminds(old))
        return self._deliver(PERSIST_SECONDS if status["exit_code"] else FAREWELL_SECONDS)

    def _over(self) -> bool:
        return self._parent.dead or not self._parent.requests.empty()

    def _look(self) -> None:
        assert self._operator.endpoints
        self._keep_told()
        reply = bus.ask(self._operator.endpoints, {"type": "status"}, self._steps(SILENT_SECONDS))
        if reply and reply.get("ok"):
            self._heard(reply["status"])
        for seconds in self._steps(LOOK_SECONDS):
            sleep(seconds)

    def _steps(self, seconds: float) -> Iterator[float]:
        for _ in range(round(seconds / STEP_SECONDS)):
            if self._over():
                return
            yield STEP_SECONDS
            self._silence += STEP_SECONDS
            if self._silence >= self._patience:
                self._tell_of_silence()

    def _heard(self, status: Message) -> None:
        self._status, self._journal.now = status, (status["tick"], status["time"])
        self._silence, self._patience, self._silence_told = 0.0, SILENT_SECONDS, -math.inf
        news = []
        if self._silent:
            self._silent = False
            news.append(News(SUPERVISOR, "success", "cleared: the supervisor answers again"))
        listed = {ALARM + alarm["name"]: alarm for alarm in status["alarm_list"]}

        def unwanted(old: News) -> bool:
            alarm = listed.get(old.subject)
            seen_to = old.subject != SUPERVISOR and (alarm is None or alarm["acknowledged"])
            return bool(alarm and is_shelved(alarm, status)) or (seen_to and _only_reminds(old))

        for sender, alarms in self._alarms.items():
            sender.add(alarms.look(status, monotonic()) + news, unwanted)
        # If alarms cannot get out, the missing ping is the one way left to reach someone.
        reachable = self._sound and not any(sender.failing for sender in self._senders)
        if self._pinger and reachable and all_is_well(status):
            self._pinger.all_is_well()

    def _tell_of_silence(self) -> None:
        if monotonic() - self._silence_told < self._repeat:
            return
        pid = self._status["processes"]["supervisor"]
        if pid and not psutil.pid_exists(pid):
            why = "the supervisor has died, and the plant's safe values are not confirmed yet"
        else:
            why = "the supervisor does not answer: it is frozen, and nothing is being controlled"
        if self._silent:
            self._tell(News(SUPERVISOR, "failure", f"reminder: {why}", reminder=True))
        else:
            self._tell(News(SUPERVISOR, "failure", f"ALARM: {why}", why))
        self._silent, self._silence_told = True, monotonic()

    def _outcome_without_launcher(self) -> Message:
        """A supervisor that lives closes the run, and a plant goes safe by itself."""
        operator, died = self._operator, "the launcher died"
        if not within(OUTCOME_SECONDS, self._closed):
            text = f"the run failed: {died}; the plant's safe values are not confirmed yet"
            self._tell(News(RUN, "failure", text))
            within(operator.spec.ending_seconds, self._closed)
        with suppress(DatabaseError, OSError):
            if (status := operator.wait_for_end(0.0))["reason"] != NO_END:
                return status
        failed = {"state": "failed", "exit_code": 1, "folder": str(self._journal.folder)}
        why = f"{died}, and the run's end is not on record: the supervisor died too, or the disk"
        return self._status | failed | {"reason": f"{why} is full"}

    def _closed(self) -> bool:
        pid = self._status["processes"]["supervisor"]
        with suppress(psutil.Error):
            if pid and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                return False
        with suppress(DatabaseError):
            return not (self._operator.launcher_alive or self._operator.closing)
        return True

    def _deliver(self, seconds: float) -> list[str]:
        within(seconds, lambda: all(sender.idle for sender in self._senders))
        missed = [sender.name for sender in self._senders if not sender.idle]
        for name in missed:
            self._journal.record("warning", f"{name} was not told of the run's end")
        self._keep_told()
        self._journal.await_written(1.0)
        return missed

    def _keep_told(self) -> None:
        """For the next notifier, after this one's death or `--continue`."""
        for sender, alarms in self._alarms.items():
            if sender.idle:
                self._journal.keep_told(sender.name, alarms.save())

    def _tell(self, news: News) -> None:
        for sender in self._senders:
            sender.add([news])

    def _compose(self, news: Sequence[News]) -> Letter:
        return compose(news, self._entry.name, str(self._journal.folder))


def _only_reminds(news: News) -> bool:
    return news.reminder and not news.raised


def within(seconds: float, condition: Callable[[], bool]) -> bool:
    end = monotonic() + seconds
    while not (met := condition()) and monotonic() < end:
        sleep(STEP_SECONDS)
    return met
