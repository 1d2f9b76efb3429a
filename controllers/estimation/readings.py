"""Tells a signal's new readings from repeats, and a spike from a change, with no model."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable
from itertools import pairwise

from runtime.contracts import Sample

JUMP = 10.0
"""Times the usual step. For Gaussian noise that is nearly 7 standard deviations of a step."""
MOST_SUSPECTS = 3
"""Readings in a row. The next one is believed, whatever it is."""
BACK = 0.2  # of a jump: what may be left of it, for it to count as undone
STEPS_KEPT = 21
SECOND_DIFFERENCE_PER_SD = 1.65  # its median size, for Gaussian noise


def _low_median(values: Iterable[float]) -> float:
    """Zero if there are none."""
    ordered = sorted(values)
    return ordered[(len(ordered) - 1) // 2] if ordered else 0.0


class Readings:
    """A reading that jumps is suspect until the signal comes back, goes on, or stays."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.latest = self.trusted = math.nan
        """The newest reading, and the newest that is not suspect."""
        self.taken = -math.inf
        self.suspects = 0
        """How many of the last readings are suspect."""
        self.came_back = self.was_spike = False
        """The new reading shows that those before it were wild; or that just one was."""
        self.first_was_wild = False
        """The new reading, the third, shows that of the first one."""
        self.jump = 0.0
        """The lasting jump that the new reading confirms, if any."""
        self._count = 0
        self._steps: deque[float] = deque(maxlen=STEPS_KEPT)

    @property
    def noise(self) -> float:
        """A robust standard deviation. A smooth trend adds little to it."""
        second = [abs(later - step) for step, later in pairwise(self._steps)]
        return _low_median(second) / SECOND_DIFFERENCE_PER_SD

    def take(self, sample: Sample) -> bool:
        """Look at a sample in which the signal is valid. False if it repeats the last reading."""
        value, taken = sample[self.name], sample.time - sample.age.get(self.name, 0.0)
        self.came_back = self.was_spike = self.first_was_wild = False
        self.jump = 0.0
        # A device's ages come from another clock, so the time of one reading wavers.
        if value == self.latest and taken < self.taken + sample.dt / 2:
            return False
        self._count += 1
        self.suspects = self._count_suspects(value) if self._count > 1 else 0
        if abs(step := value - self.latest) > 0:  # a coarse sensor often does not move at all
            self._steps.append(step)
        self.latest, self.taken = value, taken
        if not self.suspects:
            self.trusted = value
        return True

    def _count_suspects(self, value: float) -> int:
        away = value - self.trusted
        if self.suspects:
            share = away / (self.latest - self.trusted)
            if abs(share) >= 0.5:  # it has not come back
                self.first_was_wild = self._count == 3 and abs(share - 1) < 1 / JUMP
                trend = 1.5 < share < JUMP
                if not (trend or self.first_was_wild or self.suspects == MOST_SUSPECTS):
                    return self.suspects + 1
                # With no steps before it, the start of a trend could not but look like a jump.
                self.jump = 0.0 if trend and len(self._steps) == 1 else away
                return 0
            # Part of the way back is more likely a fast loop's answer to a real change.
            self.came_back = abs(share) < BACK
            self.was_spike = self.came_back and self.suspects == 1
        return int(abs(away) > JUMP * _low_median(map(abs, self._steps)))
