"""A member's signals in a bounded space, and the envelope of any number of them."""

from __future__ import annotations

import base64
import json
import zlib
from dataclasses import dataclass

import numpy as np

from runtime.contracts import Array
from runtime.recording.reader import Recording

MAX_POINTS = 300


@dataclass(frozen=True)
class MemberTrace:
    """Each point stands for a few ticks, and keeps their extremes, so that no peak is lost."""

    time: Array
    low: dict[str, Array]
    high: dict[str, Array]
    units: dict[str, str]
    """Of the signals, and of "time"."""

    @classmethod
    def from_bytes(cls, data: bytes) -> MemberTrace:
        header, _, body = zlib.decompress(data).partition(b"\n")
        units = json.loads(header)
        names = list(units)[1:]
        time, *rows = np.frombuffer(body, "<f4").astype(float).reshape(1 + 2 * len(names), -1)
        low, high = (dict(zip(names, rows[side::2], strict=True)) for side in (0, 1))
        return cls(time, low, high, units)


def take_trace(recording: Recording) -> str:
    """The true scalar outputs, setpoints and inputs, in base64 for `MemberTrace.from_bytes`."""
    spec = recording.spec
    units = {name: output.unit for name, output in spec.outputs.items() if output.size is None}
    units |= {name: channel.unit for name, channel in spec.channels.items()}
    rows = (
        [row.time, *(row.truth.get(name, row.applied.get(name)) for name in units)]
        for row in recording.ticks(truth_will_do=True)
    )
    time, *signals = np.fromiter(rows, np.dtype((float, 1 + len(units)))).T
    # The last tick keeps a point of its own, so that a trace ends when and where the run did.
    step = max(1, -(-(len(time) - 1) // MAX_POINTS))
    starts = np.array([*range(0, len(time) - 1, step), len(time) - 1])
    extremes = [f.reduceat(signal, starts) for signal in signals for f in (np.fmin, np.fmax)]
    with np.errstate(over="ignore"):
        body = np.array([time[starts], *extremes], "<f4").tobytes()
    header = json.dumps({"time": spec.time_unit} | units).encode()
    return base64.b64encode(zlib.compress(header + b"\n" + body)).decode()


class Envelope:
    """The least, mean and greatest of one signal over the members, at the times given."""

    def __init__(self, time: Array) -> None:
        self.time = time
        self.low, self.high = np.full((2, len(time)), np.nan)
        self._sum, self._count = np.zeros((2, len(time)))

    def add(self, time: Array, low: Array, high: Array, held: bool = False) -> None:
        """A signal that is `held` steps from point to point."""
        if not np.array_equal(time, self.time):  # members may differ in period and duration
            nearest = np.searchsorted((self.time[1:] + self.time[:-1]) / 2, time)
            np.fmin.at(self.low, nearest, low)
            np.fmax.at(self.high, nearest, high)
            before = time[np.searchsorted(time, self.time, "right") - 1]
            at = np.where(held & (self.time <= time[-1]), before, self.time)
            low, high = (np.interp(at, time, y, right=np.nan) for y in (low, high))
        self.low, self.high = np.fmin(self.low, low), np.fmax(self.high, high)
        known = np.isfinite(middle := (low + high) / 2)
        self._sum[known] += middle[known]
        self._count += known

    @property
    def mean(self) -> Array:
        return self._sum / np.where(self._count > 0, self._count, np.nan)
