"""PID control with two degrees of freedom."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

from controllers.estimation.readings import Readings
from controllers.pid.output import Channel, Found, Output
from controllers.pid.settings import PidSettings
from controllers.pid.split import Split
from controllers.settings import Context
from runtime.contracts import Limits, Sample


@dataclass(slots=True)
class _State:
    """What the last step left."""

    P: float
    I: float
    r: float
    y: float
    trusted: float
    """y, or while that may be wild, the last reading that was not."""
    taken: float
    """When y was measured."""
    in_charge: bool
    D: float = 0.0
    slope: float = 0.0
    """dy/dt, between the last two readings."""
    deferred: float = 0.0
    """What I will rise by, if a slow sensor's next reading bears y out."""

    @property
    def u(self) -> float:
        return self.P + self.I + self.D


class Pid:
    """PID with setpoint weights, a filtered derivative and anti-windup.

    u = kp (b r − y) + I + D, where dI/dt = ki (r − y) and D = kd s / (Tf s + 1) (c r − y).

    Three things change I besides, each for a reason of its own. Out of charge, it tracks the
    applied input. In charge, it stops at a limit. After a spike, it goes back to before it.
    In a split, it also follows a stage that others move, so that the rest stay where they are.
    """

    Settings = PidSettings

    def __init__(self, settings: PidSettings, context: Context) -> None:
        self.settings = s = settings
        default_filter = abs(s.kd / s.kp) / 10 if s.kp else context.period
        self.Tf = default_filter if s.filter_time is None else s.filter_time
        self.period, self.follows = context.period, s.follows
        self.output: Output = Split(s, context) if s.input is None else Channel(s.input, context)
        self.readings = Readings(s.measure)
        self.state: _State | None = None
        self.before_suspect: tuple[_State, float] | None = None
        """The state and the applied input, from before a reading that may be a spike."""
        self.first_I, self.first_gain = 0.0, 0.0
        """I at the start, and how it depends on the first reading, in case that was wild."""
        self.displaced = 0.0
        """With no integral action: how far I is from the bias, for following a split's stages."""
        self.tracked = self.blind = False
        self.diagnostics: dict[str, float] = {}

    def step(self, sample: Sample) -> dict[str, float]:
        s, readings = self.settings, self.readings
        found = self.output.observe(sample)
        applied, in_charge = found.applied, found.in_charge
        if not (in_charge and self.state):
            self.displaced = 0.0
        elif found.moved or found.regained or self.displaced:
            self._follow_stages(self.state, found)
        if not sample.valid[s.measure]:
            self.blind = True
            if not in_charge:
                self.state = self.before_suspect = None
            # A probe that fails often gives a wild reading first. The answer to that must not stay.
            return self.output.propose(self.before_suspect and self.before_suspect[1], sample)

        new, state = readings.take(sample), self.state
        if readings.was_spike and self.before_suspect:
            state = self.before_suspect[0]
            state.in_charge = in_charge  # the applied input may be its answer to the spike
        gap = self.blind or sample.dt > 2 * self.period
        starts = state is None or (gap and not (in_charge and state.in_charge))
        if state is None or starts:
            state, self.blind = self._start(sample, applied, in_charge), True
        if new or starts:
            self.before_suspect = (copy(state), applied) if readings.suspects == 1 else None
        if readings.suspects or not starts:
            self._advance(state, sample, found, new)
        self.state, self.blind = state, False
        self.diagnostics = {"P": state.P, "I": state.I, "D": state.D}
        return self.output.propose(state.u, sample)

    def _follow_stages(self, state: _State, found: Found) -> None:
        """No bump as a stage is moved by others, or comes back."""
        tracks = found.regained and state.y == state.trusted
        shift = found.applied - state.u if tracks else found.moved
        if not self.settings.ki:  # nothing else would bring it back to its bias
            shift -= min(max(self.displaced, -found.drift), found.drift)
            self.displaced += shift
        state.I, self.first_I = state.I + shift, self.first_I + shift
        if self.before_suspect:
            earlier, applied = self.before_suspect
            earlier.I += shift
            self.before_suspect = earlier, applied + found.moved

    def _seen(self, r: float, y: float) -> float:
        """y, brought nearer to r by the dead band."""
        band = self.settings.dead_band
        return r if abs(r - y) <= band else y + band if y < r else y - band

    def _start(self, sample: Sample, applied: float, in_charge: bool) -> _State:
        s = self.settings
        r, y = sample.setpoints[self.follows], self.readings.trusted
        P = s.kp * (s.b * r - self._seen(r, y))
        if in_charge and sample.tick == 0:
            I = (applied if s.bias is None else s.bias) + s.kp * (1 - s.b) * r
        else:
            I, self.first_gain, self.tracked = applied - P, s.kp, True
        self.first_I = I
        return _State(P, I, r, y, y, self.readings.taken, in_charge)

    def _advance(self, state: _State, sample: Sample, found: Found, new: bool) -> None:
        s, readings, seen = self.settings, self.readings, self._seen
        applied, in_charge = found.applied, found.in_charge
        r, y, dt = sample.setpoints[self.follows], sample[s.measure], sample.dt
        y_seen, suspect = seen(r, y), state.y != state.trusted
        # The input that it finds as it takes over may be its own answer to a wild reading.
        if not (in_charge and (state.in_charge or suspect)):
            # Tracking, for a takeover with no bump.
            D, self.tracked = 0.0 if suspect else state.D, True
            state.I = applied - s.kp * (s.b * state.r - seen(state.r, state.trusted)) - D
        elif readings.first_was_wild:
            state.D = state.D if state.u == applied else 0.0  # the tail of a clipped kick
            jump = y_seen - seen(r, y - readings.jump) if s.dead_band else readings.jump
            state.I = self.first_I + self.first_gain * jump
        unapplied = state.u - applied
        if suspect and readings.came_back:  # from several wild readings in a row
            state.y, state.D, state.deferred = state.trusted, 0.0, 0.0

        state.P = s.kp * (s.b * r - y_seen)
        if self.blind:  # a gap is not made up for: the error in it is unknown
            state.D = state.slope = 0.0
        else:
            if new:
                between = max(readings.taken - state.taken, dt / 2)
                state.slope = (y_seen - seen(r, state.y)) / between
            change = s.c * (r - state.r) - state.slope * dt
            state.D = (self.Tf * state.D + s.kd * change) / (self.Tf + dt)
            rise = s.ki * (state.r - seen(state.r, state.y)) * min(dt, 2 * self.period)
            if not in_charge:
                state.I += 0.0 if suspect else rise
            elif readings.suspects == 1 and not new:
                state.deferred += rise
            else:
                rise, state.deferred = rise + state.deferred, 0.0
                state.I += self.output.allowed(rise, state.u, unapplied, sample)
        if in_charge and (s.ki or self.tracked):
            state.I = self._unwound(state.I, r, y_seen, found.limits)
        state.r, state.y, state.trusted = r, y, readings.trusted
        state.taken, state.in_charge = readings.taken, in_charge

    def _unwound(self, I: float, r: float, y: float, limits: Limits) -> float:
        """I may lie beyond a limit only by as much as the error makes up for.

        A takeover on a reading that was wrong for long can leave it far beyond.
        """
        s = self.settings
        push, offset = s.kp * (r - y), s.kp * (1 - s.b) * r
        if limits.min + offset < I < limits.max + offset:
            return I
        low, high = limits.min - max(push, 0.0), limits.max - min(push, 0.0)
        return min(max(I, low + offset), high + offset)
