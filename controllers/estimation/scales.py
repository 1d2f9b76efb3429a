"""The sizes of which a filter's defaults are shares, in whatever unit a signal is given.

A signal with a true zero has its present magnitude, and so can be followed over decades. Any other
has how far the inputs can move it or, if that is more, how far it has come since the start.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from controllers.optimization.sizes import GROWTH, LATER, SOON, reach, usable_ranges
from plant_sim.numerics.derivatives import LinearModel, linearize
from plant_sim.numerics.probe import Probe
from plant_sim.numerics.scaling import input_sizes, output_sizes
from plant_sim.numerics.zeros import true_output_zeros, true_zeros
from plant_sim.system import UNDEFINED, or_nan
from runtime.contracts import Array

LEAST_SIZE = 0.01
"""However low a signal with a true zero falls, it counts as this share of its typical size."""

UNMOVED = 3e-3
"""A signal that the inputs move by less than this share of its magnitude has only that to go by."""

STRIDE = 256
"""Ticks to a step, in the search for where a slow signal settles."""


class Scales(NamedTuple):
    """A signal's size is its distance from its `origin`, but no less than its `least`."""

    origin: Array
    least: Array
    typical: Array

    def at(self, values: Array) -> Array:
        sizes: Array = np.maximum(np.abs(values - self.origin), self.least)
        return sizes

    @property
    def fixed(self) -> np.ndarray:
        """Which do not go by their magnitude."""
        return np.equal(self.least, self.typical)

    def take(self, rows: np.ndarray | int | slice) -> Scales:
        return Scales(*(part[rows] for part in self))


def scales_of(probe: Probe, tick: float, with_outputs: bool) -> tuple[Scales, Scales]:
    """Those of the states and then, if they are wanted, the outputs; and those of the inputs."""
    system, x, u, n = probe.system, probe.x, probe.u, probe.x.size
    true = true_zeros(probe)
    inputs = input_sizes(system, np.fmax(abs(probe.low), abs(probe.high)))
    ranges = usable_ranges(probe.low, probe.high, inputs) * (probe.high > probe.low)
    start, typical, arbitrary, bounds = x, probe.sizes, ~true[:n], system.states.bounds
    if with_outputs:
        start = np.append(x, or_nan(system.h, x, u, system.outputs.size))
        typical = np.append(typical, output_sizes(system, x, u))
        arbitrary = np.append(arbitrary, ~true_output_zeros(probe, true))
        bounds += system.outputs.bounds
    spans = np.zeros(start.size)
    if arbitrary.any():
        with suppress(*UNDEFINED, TypeError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            spans = np.minimum(_spans(probe, tick, ranges)[: start.size], bounds.high - bounds.low)
    # An input may be a pump that the equations do not show to be one, so count from its lowest.
    of_inputs = _scales(u, inputs, ranges * ~true[n:])
    lowest = np.where(of_inputs.fixed, np.maximum(probe.low, u - ranges), 0.0)
    return _scales(start, typical, spans * arbitrary), of_inputs._replace(origin=lowest)


def _scales(start: Array, typical: Array, spans: Array) -> Scales:
    fixed = np.isfinite(spans) & (spans > UNMOVED * np.abs(start))
    least, typical = np.where(fixed, spans, [LEAST_SIZE * typical, typical])
    return Scales(np.where(fixed, start, 0.0), least, typical)


def _spans(probe: Probe, tick: float, ranges: Array) -> Array:
    """How far a step across an input's range takes each state, then each output."""
    # At a limit a slope may be nil or infinite, and says nothing of the range.
    u = np.clip(probe.u, probe.low + 0.1 * ranges, probe.high - 0.1 * ranges)
    raw, n = linearize(probe.system, probe.x, u), probe.x.size
    C, D = np.vstack([np.eye(n), raw.C]), np.vstack([np.zeros_like(raw.B), raw.D])
    model = LinearModel(raw.A, raw.B * ranges, C, D * ranges)
    growth = max(float(np.linalg.eigvals(raw.A).real.max()), 1e-300)
    stride = min(STRIDE * tick, math.log(GROWTH) / growth / (LATER / 4))
    fine, coarse = model.sampled(tick), model.sampled(stride)
    # One that never settles, as an integrator, is followed over the shorter time alone.
    far = reach(coarse, LATER)
    settled = far * (far < 1.5 * reach(coarse, LATER // 2))
    spans: Array = np.max([2 * reach(fine, SOON), reach(fine, LATER), settled], axis=(0, 2))
    return spans
