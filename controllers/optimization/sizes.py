"""What counts as a large error of a signal, for default weights.

A signal's magnitude will not do: 350 K and 77 °C are one temperature. How far the inputs can move
it is the same in any unit, wherever that unit has its zero.
"""

from __future__ import annotations

import math

import numpy as np

from controllers.settings import Context
from plant_sim.numerics.derivatives import LinearModel
from runtime.contracts import Array

SOON, LATER = 12, 200
"""The periods over which the inputs' effect is taken."""

GROWTH = 1.5

NOISES = 20
"""A size is at least this many of its sensor's standard deviations, or the inputs follow noise."""

ENDLESS = 1e3
"""Limits this many times an input's magnitude apart are not meant as its range."""

UNMOVED = 1e-7
"""A signal that the inputs move by less than this share of its magnitude is out of their reach."""


def usable_ranges(low: Array, high: Array, magnitudes: Array) -> Array:
    """Each input's range, or its magnitude if its limits only say that there is no limit."""
    # One of either sign may rest near zero by chance, as a coolant does in °C.
    usual, spans = np.where((low < 0) & (high > 0), np.fmax(magnitudes, 1), magnitudes), high - low
    return np.where((spans > 0) & (spans < ENDLESS * usual), spans, magnitudes)


def reach(model: LinearModel, steps: int) -> Array:
    """The most that a unit step of each input does to each output of a sampled model.

    An unstable mode is followed only until it has grown by `GROWTH`: a loop must answer by then.
    """
    growth = float(np.abs(np.linalg.eigvals(model.A)).max())
    if growth > GROWTH ** (1 / steps):
        steps = max(1, int(math.log(GROWTH) / math.log(growth)))
    greatest: Array = np.abs(model.step_responses(steps)).max(axis=0)
    return greatest


def error_sizes(model: LinearModel, magnitudes: Array) -> Array:
    """For each output, the error that is worth a move across an input's range.

    The model's inputs are in shares of their ranges. An output that they do not move has only its
    magnitude to go by.
    """
    # The longer view keeps a slow plant from answering a small error with its inputs' whole range.
    sizes = np.maximum(reach(model, SOON) / 4, reach(model, LATER) / 8).max(axis=1)
    return np.where(np.isfinite(sizes) & (sizes > UNMOVED * magnitudes), sizes, magnitudes)


def stated_noise(context: Context, name: str, value: float, own: float | None = None) -> float:
    """A sensor's standard deviation at this value. A controller's `own` figure wins."""
    if own is not None or (sensor := context.sensors.get(name)) is None:
        return own or 0.0
    return math.hypot(sensor.noise, sensor.relative_noise * value)
