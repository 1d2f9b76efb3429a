"""A model with all that a filter estimates for its state.

    z = (x, θ, d, b, m)      x⁺ = F(x, u, θ) + d      y = h(x, u, θ) + b

θ holds the uncertain parameters. The disturbances d and the biases b are the model's errors: they
can explain any steady mismatch, which is what removes offset. Only measured outputs that are not
states have a bias. m is what each probe with a lag shows.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controllers.estimation.arrivals import TYPED
from controllers.estimation.correction import Correction
from controllers.estimation.scales import scales_of
from controllers.settings import Sensor
from plant_sim.box import Box
from plant_sim.numerics.lag import lag_weights
from plant_sim.numerics.prediction import Predictor
from plant_sim.numerics.probe import Probe
from plant_sim.numerics.scaling import magnitudes
from plant_sim.system import Layout
from runtime.contracts import Array


class Channel(NamedTuple):
    """A source of results. The indices are integers for a scalar, and slices for a vector."""

    signal: str
    sensor: Sensor
    rows: int | slice
    """In y."""
    state: int | slice | None
    """In z, if the signal is a state."""
    error: int | slice | None
    """In z: its disturbance or its bias."""


class Step(NamedTuple):
    z: Array
    F: Array
    """The new z by the old."""
    by_input: Array
    """The new x by the inputs."""
    effort: int


def _entries(layout: Layout, names: list[str]) -> np.ndarray:
    return np.array([i for name in names for i in np.r_[layout.index[name]]], dtype=int)


class AugmentedModel:
    def __init__(
        self, predictor: Predictor, probe: Probe, sensors: Mapping[str, Sensor], tick: float
    ) -> None:
        self.predictor, self.tick = predictor, tick
        self.system = system = predictor.system
        states, outputs, chosen = system.states, system.outputs, predictor.parameters
        self.n = n = states.size
        probed = [name for name, sensor in sensors.items() if sensor.source != "estimator"]
        self.measured = np.isin(
            np.arange(n), _entries(states, [s for s in probed if s in states.index])
        )
        self.integrals = np.isin(np.arange(n), _entries(states, probe.integrals()))
        self.hidden = ~self.measured & ~self.integrals
        """The states that are neither measured, nor known from the inputs."""

        def is_disturbed(name: str, index: int | slice) -> bool:
            return name in sensors or (isinstance(index, int) and bool(self.hidden[index]))

        disturbed = [name for name, index in states.index.items() if is_disturbed(name, index)]
        computed = [name for name in sensors if name not in states.index]
        lagged = [name for name in probed if sensors[name].lag]
        variables = {**outputs.variables, **states.variables}
        d, b, m, y = (
            Layout("signal", {name: variables[name] for name in names})
            for names in (disturbed, computed, lagged, list(sensors))
        )
        ends = np.cumsum([n, chosen.layout.size, d.size, b.size, m.size]).tolist()
        self.θ, self.d, self.b, self.m = (slice(*pair) for pair in pairwise(ends))
        self.size = size = ends[-1]
        self.disturbed, self.biased = _entries(states, disturbed), _entries(outputs, computed)
        """Where d acts among the states, and b among the outputs."""
        free = np.full(size - self.θ.stop, np.inf)
        self.bounds = predictor.bounds + chosen.layout.bounds + Box(-free, free)

        # y has the signals as they are, and then those of the probes that lag.
        self._computed_rows, self._lagged_rows = _entries(y, computed), _entries(y, lagged)
        direct = [name for name in sensors if name in states.index]
        self._H = H = np.zeros((y.size + m.size, size))
        H[_entries(y, direct), _entries(states, direct)] = 1.0
        H[self._computed_rows, np.arange(size)[self.b]] = 1.0
        H[y.size :, self.m] = np.eye(m.size)
        self._lags = [sensors[name].lag for name in lagged for _ in np.r_[m.index[name]]]
        self.channels: dict[str, Channel] = {}
        for name, sensor in sensors.items():
            errors, first = (d, self.d.start) if name in states.index else (b, self.b.start)
            error = _shifted(errors.index[name], first)
            channel = Channel(name, sensor, y.index[name], states.index.get(name), error)
            self.channels[name] = self.channels[name + TYPED] = channel
            if name in lagged:
                self.channels[name] = channel._replace(rows=_shifted(m.index[name], y.size))

        signals, self.u_scales = scales_of(probe, tick, bool(computed))
        shown = np.zeros(len(H), dtype=int)
        shown[_entries(y, direct)] = _entries(states, direct)
        shown[self._computed_rows] = n + self.biased
        shown[y.size :] = shown[self._lagged_rows]
        self.x_scales, self.y_scales = signals.take(np.arange(n)), signals.take(shown)
        self.typical = self.y_scales.typical
        """The usual size of each entry of y."""
        # Unmeasured cells must not be corrected to none: they would never grow back.
        self._floor = np.zeros(size)
        self._floor[:n], self._floor[self.θ] = self.hidden, 1.0
        self._floor *= (self.bounds.low == 0) / 3
        self._floored = bool(self._floor.any())
        self.correction = Correction(size)
        self.identity = np.eye(size)
        self._spread = np.eye(n)[:, self.disturbed]
        self._biases = np.eye(outputs.size)[:, self.biased]
        self._F = self.identity.copy()
        self._F[:n, self.d] = self._spread
        self._has_parameters = chosen.layout.size > 0

    def sizes(self, z: Array) -> Array:
        """Of the states."""
        origin, least, _ = self.x_scales
        return np.maximum(magnitudes(self.system.states, z[: self.n] - origin), least)

    def corrected(self, z: Array, change: Array) -> Array:
        """z + change, within the bounds."""
        new = self.bounds.clip(z + change)
        return (
            np.where(self._floor, np.maximum(new, self._floor * z), new) if self._floored else new
        )

    def greatest_terms(self, z: Array, u: Array, slopes: tuple[Array, Array]) -> Array:
        """For each state, the most that any one state or input changes it in a tick."""
        n, A, B = self.n, slopes[0][:, : self.n], slopes[1]
        x = np.where(self.x_scales.fixed, self.sizes(z), z[:n])
        terms: Array = np.abs(np.hstack([(A - self.identity[:n, :n]) * x, B * u])).max(axis=1)
        return terms

    def disturbance(self, z: Array) -> Array:
        """On every state, a tick."""
        spread: Array = self._spread.dot(z[self.d])
        return spread

    def bias(self, z: Array) -> Array:
        """On every output."""
        bias: Array = self._biases.dot(z[self.b])
        return bias

    def step(self, z: Array, u: Array, ticks: float, effort: int) -> Step:
        """At most a little over one tick on. Raises IntegrationError."""
        n, θ = self.n, z[self.θ] if self._has_parameters else None
        step, effort = self.predictor.step(z[:n], u, ticks * self.tick, θ, effort)
        new, F, spread, slopes = z.copy(), self._F.copy(), self._spread, step.slopes[0]
        if ticks != 1:
            F[:n, self.d] = spread = ticks * spread
        x = step.value[0] + spread.dot(z[self.d])
        new[:n] = possible = self.predictor.bounds.clip(x)
        if possible.tobytes() != x.tobytes():
            # No state explains a reading beyond its bound, so d would wind up without this.
            new[self.d] += (possible - x)[self.disturbed] / ticks
        F[:n, :n] = slopes[:, :n]
        if θ is not None:
            F[:n, self.θ] = slopes[:, n + u.size :]
        if self._lags:
            rows = self._lagged_rows
            (y0, H0), (y1, H1) = self.observe(z, u), self.observe(new, u)
            kept, start, end = np.transpose([lag_weights(ticks * self.tick, τ) for τ in self._lags])
            new[self.m] = kept * z[self.m] + start * y0[rows] + end * y1[rows]
            F[self.m] = (kept * F[self.m].T + start * H0[rows].T + end * H1[rows].dot(F).T).T
        return Step(new, F, slopes[:, n : n + u.size], effort)

    def observe(self, z: Array, u: Array) -> tuple[Array, Array]:
        """What each channel should read, and its slopes H. Raises IntegrationError."""
        H = self._H
        y = H.dot(z)
        if self.biased.size:
            values, slopes = self.outputs(z, u)
            H = H.copy()
            y[self._computed_rows] += values[self.biased]
            H[self._computed_rows, : self.θ.stop] = slopes[self.biased]
        return y, H

    def outputs(self, z: Array, u: Array) -> tuple[Array, Array]:
        """Every output with no bias, and its slopes by x and θ. Raises IntegrationError."""
        θ = z[self.θ] if self._has_parameters else None
        found = self.predictor.outputs(z[None, : self.n], u[None], θ)
        by_state = found.by_state[0]
        return found.value[0], by_state if θ is None else np.hstack(
            [by_state, found.by_parameter[0]]
        )

    def with_settled_probes(self, z: Array, P: Array, u: Array) -> tuple[Array, Array]:
        """Each probe that lags shows its signal, as it does at the start."""
        if not self._lags:
            return z, P
        (y, H), z, T = self.observe(z, u), z.copy(), self.identity.copy()
        z[self.m], T[self.m] = y[self._lagged_rows], H[self._lagged_rows]
        return z, T @ P @ T.T


def _shifted(index: int | slice, by: int) -> int | slice:
    return index + by if isinstance(index, int) else slice(index.start + by, index.stop + by)
