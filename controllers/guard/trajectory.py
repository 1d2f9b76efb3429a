"""Possible plants, run along a course of inputs, and seen between the ticks too."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from controllers.guard.ensemble import Ensemble
from plant_sim.numerics.integration import IntegrationError, Slope, advance, flow, lsoda
from plant_sim.numerics.prediction import LARGEST_TRACED, Predictor
from plant_sim.numerics.probe import Probe
from plant_sim.numerics.tracing import Untraceable, trace
from plant_sim.system import UNDEFINED, System
from runtime.contracts import Array

RTOL, ATOL = 1e-6, 1e-9
"""The second is a share of each state's size."""

STEPS = 5000
EVEN, MOST = 32, 256
"""Points in a stretch of constant inputs: the least, and the most."""

EARLY = np.geomspace(1e-4, 1, 40)
"""More points, as shares of a stretch: a step of the inputs sets off the fastest swings."""


class Course:
    """The inputs from each of some times on, the first of which is 0, and up to `until`."""

    def __init__(self, steps: Sequence[tuple[float, Array]], until: float) -> None:
        self.steps, self.until = [step for step in steps if step[0] < until], until

    @cached_property
    def stretches(self) -> list[tuple[Array, Array]]:
        """Each has its times, with both ends, and its inputs."""
        found, ends = [], [*(time for time, _ in self.steps[1:]), self.until]
        for (start, u), end in zip(self.steps, ends, strict=True):
            even = np.linspace(0, 1, max(EVEN, math.ceil(MOST * (end - start) / self.until)) + 1)
            shares = np.unique(np.concatenate([even, EARLY[4 * even[1] > EARLY]]).round(9))
            found.append((start + (end - start) * shares, u))
        return found

    @cached_property
    def times(self) -> Array:
        return np.concatenate([times for times, _ in self.stretches])

    @cached_property
    def inputs(self) -> Array:
        """At each of those times."""
        return np.concatenate([np.tile(u, (times.size, 1)) for times, u in self.stretches])


class Trajectories:
    """Each plant is a row of x, θ, drift and sizes. Its drift is added to the model's rates.

    They run together where the model can be traced, and otherwise one by one on its own code.
    """

    def __init__(self, predictor: Predictor, probe: Probe) -> None:
        self._system, self._chosen = predictor.system, predictor.parameters
        self._bounds = predictor.bounds
        """They stop a drift. That a state stays positive is a guess, which the model overrules."""
        self._ensemble = None
        if probe.x.size <= LARGEST_TRACED:
            with suppress(Untraceable):
                traced = trace(probe, self._chosen.layout.names)
                self._ensemble = Ensemble(traced, self._bounds.low)

    def states(self, x: Array, θ: Array, drift: Array, sizes: Array, course: Course) -> Array:
        """By plant, time and state. Raises IntegrationError."""
        stretches = []
        with np.errstate(all="ignore"):
            for times, u in course.stretches:
                stretches.append(self._stretch(x, θ, drift, sizes, u, times - times[0]))
                x = stretches[-1][:, -1]
        return np.concatenate(stretches, axis=1)

    def outputs(self, paths: Array, θ: Array, course: Course) -> Array:
        """By plant, time and output. Raises IntegrationError."""
        if self._ensemble:
            return self._ensemble.outputs(paths, course.inputs, θ)
        plants = zip(map(self._chosen.system_at, θ), paths, strict=True)
        try:
            with np.errstate(all="ignore"):
                return np.array([list(map(each.h, path, course.inputs)) for each, path in plants])
        except (*UNDEFINED, TypeError) as error:
            raise IntegrationError(str(error)) from error

    def moved(self, x: Array, by: Array) -> Array:
        return self._bounds.including(x).clip(x + by)

    def _stretch(
        self, x: Array, θ: Array, drift: Array, sizes: Array, u: Array, times: Array
    ) -> Array:
        paths = np.full((len(x), times.size, x.shape[1]), np.nan)
        if self._ensemble:
            slope, jacobian = self._ensemble.equations(u, θ, drift)
            with suppress(IntegrationError):
                paths = self._solve(slope, x, sizes, times, jacobian)
        for i in np.flatnonzero(np.isnan(paths).any(axis=(1, 2))):
            system, own = self._chosen.system_at(θ[i]), slice(i, i + 1)
            if not hasattr(system.model, "advance"):  # which is faster than its rates
                slope = self._slope(system, u, drift[i])
                with suppress(*UNDEFINED, TypeError):
                    paths[own] = self._solve(slope, x[own], sizes[own], times)
            if np.isnan(paths[i]).any():
                paths[i] = self._step_by_step(system, x[i], u, drift[i], sizes[i], times)
        return paths

    def _solve(
        self, slope: Slope, x: Array, sizes: Array, times: Array, jacobian: Slope | None = None
    ) -> Array:
        """With NaN wherever a plant may have leapt a bound."""
        most, band = self._system.model.max_step, x.shape[1] - 1 if jacobian else None
        steps, atol = STEPS + 4 * math.ceil(times[-1] / most), ATOL * sizes.ravel()
        rows = lsoda(
            slope,
            x.ravel(),
            times,
            RTOL,
            atol,
            max_step=most,
            steps=steps,
            jacobian=jacobian,
            band=band,
        )
        paths = rows.reshape(times.size, *x.shape)
        inside = self._bounds.clip(paths)
        return np.where(np.abs(paths - inside) <= 1e3 * ATOL * sizes, inside, np.nan).swapaxes(0, 1)

    def _slope(self, system: System, u: Array, drift: Array) -> Slope:
        rates, low, high = flow(system, u), self._bounds.low, self._bounds.high

        def drifting(x: Array, time: float) -> Array:
            stopped = np.where(drift < 0, x <= low, x >= high)
            own = np.asarray(rates(x, time))
            # At a bound, the drift can only cancel a rate that leads away from it.
            inward = np.where(own * drift < 0, np.abs(own), 0.0)
            return np.asarray(own + np.where(stopped, drift.clip(-inward, inward), drift))

        return drifting if drift.any() else rates

    def _step_by_step(
        self, system: System, x: Array, u: Array, drift: Array, sizes: Array, times: Array
    ) -> Array:
        """The simulator's own way, which is the surest."""
        points = [x]
        try:
            for span in np.diff(times).tolist():
                x = self.moved(advance(system, x, u, span, 1e-3 * sizes), drift * span)
                points.append(x)
        except (*UNDEFINED, TypeError) as error:
            raise IntegrationError(str(error)) from error
        return np.array(points)
