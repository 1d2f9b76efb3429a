"""PID control with two degrees of freedom."""

from __future__ import annotations

from pydantic import Field

from controllers.settings import Context, Settings, Time, Wiring
from runtime.contracts import Sample


class PidSettings(Settings):
    measure: str = Field(description="The output to hold at its setpoint.")
    input: str = Field(description='The input to move, or a setpoint such as "S.setpoint".')
    kp: float = Field(
        0.0, description="Proportional gain. Negative if the input lowers the output."
    )
    ki: float = Field(0.0, description="Integral gain, per unit of time.")
    kd: float = Field(0.0, description="Derivative gain, times a unit of time.")
    bias: float | None = Field(None, description="The input at zero error. Default: as found.")
    b: float = Field(1.0, ge=0, le=1, description="The setpoint's weight in the P term.")
    c: float = Field(0.0, ge=0, le=1, description="The setpoint's weight in the D term.")
    filter_time: Time | None = Field(
        None, ge=0, description="Time constant of the D term. Default: a tenth of kd/kp."
    )

    def wiring(self, context: Context) -> Wiring:
        context.require_setpoint("measure", self.measure)
        context.require_drivable("input", [self.input])
        return Wiring(drives=(self.input,), measures=(self.measure,))


class Pid:
    """PID with setpoint weights, a filtered derivative and anti-windup.

    u = kp (b r − y) + I + D, where dI/dt = ki (r − y) and D = kd s / (Tf s + 1) (c r − y).
    """

    Settings = PidSettings

    def __init__(self, settings: PidSettings, context: Context) -> None:
        self.settings = s = settings
        default_filter = abs(s.kd / s.kp) / 10 if s.kp else context.period
        self.Tf = default_filter if s.filter_time is None else s.filter_time
        self.period = context.period
        self.I = self.D = 0.0
        self.error = 0.0
        self.lagged: float | None = None  # c r − y at the last step, if that was valid
        self.u: float | None = None
        self.diagnostics: dict[str, float] = {}

    def step(self, sample: Sample) -> dict[str, float]:
        s = self.settings
        applied = sample.applied[s.input]
        if not sample.valid[s.measure]:
            self.lagged = None
            return {s.input: applied}

        r, y = sample.setpoints[s.measure], sample[s.measure]
        P = s.kp * (s.b * r - y)
        if self.u is None:
            self._start(sample, P, r)
        elif s.ki or not sample.active:
            # Whatever was not applied leaves the integral: no windup, and no bump on taking over.
            # In charge without an integral, nothing would undo that shift, so the bias stays.
            self.I += applied - self.u

        if self.lagged is None:
            self.D = 0.0
        else:
            # A gap is not made up for: the error in it is unknown.
            self.I += s.ki * self.error * min(sample.dt, 2 * self.period)
            change = s.c * r - y - self.lagged
            self.D = (self.Tf * self.D + s.kd * change) / (self.Tf + sample.dt)
        self.lagged, self.error = s.c * r - y, r - y

        self.u = P + self.I + self.D
        self.diagnostics = {"P": P, "I": self.I, "D": self.D}
        return {s.input: self.u}

    def _start(self, sample: Sample, P: float, r: float) -> None:
        s = self.settings
        applied = sample.applied[s.input]
        if sample.active and sample.tick == 0:
            self.I = (applied if s.bias is None else s.bias) + s.kp * (1 - s.b) * r
        else:
            self.I = applied - P
