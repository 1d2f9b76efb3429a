"""The stages of a run, every way from one to another, and how the run ends."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum, auto

from runtime.supervisor.clock import Clock

UNSAFE = "THE PLANT MAY NOT BE SAFE"
GRACE = 0.5  # seconds: for the tick under way when a run is stopped, and for peers after a stall


class Stage(StrEnum):
    """Each is named for what happens in it. The comment says what it waits for."""

    STARTING = auto()  # the plant, and the controllers that the run needs
    WAITING = auto()  # the next tick
    READING = auto()  # the plant's measurement
    ESTIMATING = auto()  # the estimate, if the run has an estimator
    DECIDING = auto()  # the proposals that the command depends on
    CHECKING = auto()  # the verdict on that command, if the run has a guard
    SETTLING = auto()  # the other proposals
    CLOSING = auto()  # the plant's word that it is safe
    ENDED = auto()


class Trigger(StrEnum):
    READY = auto()
    TICK_DUE = auto()
    MEASURED = auto()
    SAMPLED = auto()
    PROPOSED = auto()
    DECIDED = auto()
    ANSWERED = auto()
    END = auto()
    CLOSED = auto()


TRANSITIONS: dict[tuple[Stage, Trigger], Stage] = {
    (Stage.STARTING, Trigger.READY): Stage.WAITING,
    # One tick. Whatever waits for another process is one more stage here.
    (Stage.WAITING, Trigger.TICK_DUE): Stage.READING,
    (Stage.READING, Trigger.MEASURED): Stage.ESTIMATING,
    (Stage.ESTIMATING, Trigger.SAMPLED): Stage.DECIDING,
    (Stage.DECIDING, Trigger.DECIDED): Stage.SETTLING,
    (Stage.DECIDING, Trigger.PROPOSED): Stage.CHECKING,
    (Stage.CHECKING, Trigger.DECIDED): Stage.SETTLING,
    (Stage.SETTLING, Trigger.ANSWERED): Stage.WAITING,
    # A tick that has its measurement is finished first, so that it is on record.
    (Stage.STARTING, Trigger.END): Stage.CLOSING,
    (Stage.WAITING, Trigger.END): Stage.CLOSING,
    (Stage.READING, Trigger.END): Stage.CLOSING,
    # The plant can close, or die, at any time.
    **{(stage, Trigger.CLOSED): Stage.ENDED for stage in Stage if stage != Stage.ENDED},
}
BEFORE_COMMAND = (Stage.ESTIMATING, Stage.DECIDING, Stage.CHECKING)
"""In these a tick has its measurement, but is not on record yet."""


@dataclass
class Outcome:
    state: str = ""
    """Empty while the run goes on; then finished, stopped or failed."""
    reason: str = ""
    exit_code: int = 0
    safe: dict[str, float] | None = None
    """The closing values, once the plant has confirmed them."""


class Progress:
    """The stage that the run is in. It ends when what it waits for has come, or at `due`."""

    def __init__(self, clock: Clock, start_timeout: float) -> None:
        self._clock = clock
        self.stage, self.due = Stage.STARTING, clock.now + start_timeout
        self.started = self.ending = False
        self.outcome = Outcome()

    @property
    def overdue(self) -> bool:
        return self._clock.now >= self.due

    def go(self, trigger: Trigger, seconds: float | None = None) -> None:
        """With no `seconds`, the next stage has the same deadline."""
        self.stage = TRANSITIONS[self.stage, trigger]
        self.started = self.started or trigger == Trigger.READY
        if seconds is not None:
            self.due = self._clock.now + seconds

    def end(self, state: str, reason: str, exit_code: int = 1) -> None:
        """Bring the run to its close. A failure outranks an end that was already under way."""
        outcome = self.outcome
        if not self.ending:
            self._clock.clear_timers()
            if self.stage in BEFORE_COMMAND:
                self.due = min(self.due, self._clock.now + GRACE)
        if not self.ending or (state == "failed" and outcome.state != state):
            outcome.state, outcome.reason = state, reason
            outcome.exit_code = exit_code if state == "failed" else 0
        self.ending = True
