"""A system's signals through a whole experiment, and how they depend on its parameters and start.

The signals are the outputs, then the states. θ holds the chosen parameters.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from plant_sim.numerics.integration import RTOL, IntegrationError, advance, flow, lsoda
from plant_sim.numerics.kernel import Buffered
from plant_sim.numerics.parameters import ChosenParameters
from plant_sim.numerics.probe import Probe
from plant_sim.numerics.scaling import FLOOR, magnitudes
from plant_sim.numerics.tracing import trace
from plant_sim.numerics.zeros import floors
from plant_sim.system import UNDEFINED, System
from runtime.contracts import Array

SMALL = 1e-2
"""Below this share of its size, a state is followed as if it were that large."""

SENSITIVITY_RTOL = 1e-3
"""Loose, as they mostly take the steps that the states need."""

MOST_STEPS = 20_000
"""Between two readings."""


@dataclass(frozen=True)
class Course:
    """The inputs, then θ, as straight pieces. NaN stands for a parameter's own value.

    A reading at the end of a piece belongs to it. So the first has no length.
    """

    starts: Array
    ends: Array
    values: Array
    slopes: Array

    def piece_of(self, times: Array) -> np.ndarray:
        return np.searchsorted(self.ends, times)

    def filled(self, θ: Array) -> Array:
        own = np.append(np.zeros(self.values.shape[1] - θ.size), θ)
        return np.where(np.isnan(self.values), own, self.values)

    def at(self, times: Array, θ: Array) -> Array:
        k = self.piece_of(times)
        return np.asarray(self.filled(θ)[k] + self.slopes[k] * (times - self.starts[k])[:, None])

    def pieces(self, times: Array) -> Iterator[tuple[int, slice, Array]]:
        """Each piece, its share of `times`, and from its start: 0, those times, and its end."""
        first = 0
        for k, last in enumerate(np.searchsorted(times, self.ends, "right").tolist()):
            span = np.empty(last - first + 2)
            span[0], span[1:-1], span[-1] = self.starts[k], times[first:last], self.ends[k]
            yield k, slice(first, last), span - span[0]
            first = last


def simulate(
    chosen: ChosenParameters,
    course: Course,
    x: Array,
    θ: Array,
    times: Array,
    sizes: Array,
    rtol: float = RTOL,
) -> Array:
    """The signals at each time, from the model's own code. `sizes` are the states' usual ones."""
    m, values = chosen.system.inputs.size, course.filled(θ)
    states, least = np.empty((times.size, x.size)), FLOOR * _sizes(chosen.system, x, sizes)
    last: tuple[bytes, System] = b"", chosen.system

    def split(w: Array) -> tuple[System, Array]:
        nonlocal last
        if (key := w[m:].tobytes()) != last[0]:
            last = key, chosen.system_at(chosen.layout.clip(w[m:]))
        return last[1], w[:m]

    def at_once(slope: Any, x: Array, span: Array) -> Array:
        return _solve(chosen.system, slope, x, span, rtol, rtol * least * SMALL / FLOOR)

    def ramp(x: Array, k: int, span: Array) -> Array:
        def slope(x: Array, time: float) -> Any:
            return flow(*split(values[k] + course.slopes[k] * time))(x, time)

        return at_once(slope, x, span)

    def hold(x: Array, k: int, span: Array) -> Array:
        system, u = split(values[k])
        if span.size > 3 and not hasattr(system.model, "advance"):
            with suppress(*UNDEFINED):
                path = at_once(flow(system, u), x, span)
                # If a state has crossed zero, a step may have leapt a narrow limit.
                if not ((path[0] >= 0) & (system.states.bounds.clip(path) < -least)).any():
                    return path
        steps = np.diff(span).tolist()
        return np.array([x, *(x := advance(system, x, u, step, least) for step in steps)])

    with np.errstate(all="ignore"):
        for k, rows, span in course.pieces(times):
            path = ramp(x, k, span) if course.slopes[k].any() else hold(x, k, span)
            x, states[rows] = path[-1], path[1:-1]
        outputs = states = chosen.system.states.bounds.clip(states)
        if chosen.system.model.outputs is not None:
            points = zip(states, map(split, course.at(times, θ)), strict=True)
            outputs = np.array([system.h(x, u) for x, (system, u) in points])
    return np.hstack([outputs, states])


def _sizes(system: System, x: Array, usual: Array) -> Array:
    """A small inoculum must be followed to a share of itself, and a large charge to its end."""
    own = magnitudes(system.states, x)
    return np.where(own > 1e-12 * usual, np.minimum(own, usual), usual)


def _solve(system: System, slope: Any, start: Array, span: Array, *args: Any, **more: Any) -> Array:
    if not span[-1]:
        return np.tile(start, (span.size, 1))
    longest = system.model.max_step
    steps = MOST_STEPS + 4 * math.ceil(span[-1] / longest)
    return lsoda(slope, start, span, *args, max_step=longest, steps=steps, stop_at_end=True, **more)


class Sensitivities:
    """Integrates dS/dt = ∂f/∂x S + ∂f/∂θ beside the states, with CasADi's exact derivatives.

    They miss what a jump in a rate does to S, so a caller checks them. Raises Untraceable.
    """

    def __init__(self, probe: Probe, parameters: Sequence[str], varied: Sequence[int]) -> None:
        """Derivatives are wanted by the entries `varied` of θ."""
        import casadi as ca

        traced, self.system, self.sizes = trace(probe, parameters), probe.system, probe.sizes
        self._varied = [self.system.inputs.size + i for i in varied]
        # A step may leap a narrow Monod limit, and find the uptake running again below zero.
        self._low, self._high = floors(probe), self.system.states.bounds.high
        x, u, θ = traced.f.sx_in()
        w = ca.vertcat(u, θ)

        def with_slopes(value: Any) -> Any:
            slopes = ca.jacobian(value, ca.vertcat(x, *(w[i] for i in self._varied)))
            # As that of √x at zero, which holds for an instant or multiplies a zero.
            finite = [ca.if_else(ca.fabs(e) < math.inf, e, 0) for e in slopes.nonzeros()]
            slopes = ca.SX(slopes.sparsity(), ca.vertcat(*finite)) if finite else slopes
            return ca.Function("with_slopes", [x, w], [value, slopes])

        self._f = with_slopes(traced.f(x, u, θ))
        self._h = with_slopes(ca.vertcat(traced.h(x, u, θ), x))
        by_state = self._f.sparsity_out(1).get_triplet()
        self._band = max(
            [abs(i - j) for i, j in zip(*by_state, strict=True) if j < x.numel()] or [0]
        )
        self._equations: dict[int, tuple[Buffered, Buffered, Any]] = {}
        self._readers: dict[tuple[int, int], Buffered] = {}

    def __call__(
        self, course: Course, x: Array, S: Array, θ: Array, scales: Array, times: Array, rtol: float
    ) -> Array:
        """By time, then the signals and each column of S, then signal. Raises IntegrationError.

        S is the start's own derivative. Its first columns are by the varied entries of θ, each in
        units of its entry of `scales`, and any more are by what moves the start alone.
        """
        count, n = S.shape[1] + 1, x.size
        if count not in self._equations:
            self._equations[count] = self._build(count)
        rates, diagonals, signals = self._equations[count]
        scaled = np.where(np.isnan(course.values[:, self._varied]), scales, 0.0)
        held = np.hstack([course.filled(θ), course.slopes, scaled])
        shares = np.repeat([rtol] + [min(SENSITIVITY_RTOL, 1e3 * rtol)] * (count - 1), n)
        tolerances = shares, shares * SMALL * np.tile(_sizes(self.system, x, self.sizes), count)
        slope, block = rates.of_state_and_time(), diagonals.of_state_and_time()

        def jacobian(z: Array, time: float) -> Array:
            """Newton's method converges with ∂f/∂x for each column, and nothing between them."""
            return np.tile(block(z, time).reshape(-1, n), count)

        z, states = np.append(x, S.T), np.empty((times.size, count * n))
        for k, rows, span in course.pieces(times):
            rates.arguments[2][:] = diagonals.arguments[2][:] = held[k]
            path = _solve(
                self.system, slope, z, span, *tolerances, jacobian=jacobian, band=self._band
            )
            z, states[rows] = path[-1], path[1:-1]
        if (count, times.size) not in self._readers:
            self._readers[count, times.size] = Buffered(signals.map(times.size))
        own = course.piece_of(times)
        found = self._readers[count, times.size](states, times - course.starts[own], held[own])
        if np.isnan(z).any():
            raise IntegrationError("the state is no longer finite")
        return found.reshape(times.size, count, -1)

    def _build(self, count: int) -> tuple[Buffered, Buffered, Any]:
        import casadi as ca

        n, m, p = self._f.numel_in(0), self._f.numel_in(1), len(self._varied)
        z, time = ca.SX.sym("z", n, count), ca.SX.sym("time")
        start, slope, scales = ca.SX.sym("start", m), ca.SX.sym("slope", m), ca.SX.sym("scales", p)
        arguments = [ca.vec(z), time, ca.vertcat(start, slope, scales)]
        x = ca.vertsplit(z[:, 0])
        walls = [
            (i, bound, outward)
            for outward, side in ((-1, self._low), (1, self._high))
            for i, bound in enumerate(side.tolist())
            if math.isfinite(bound)
        ]
        for i, bound, outward in walls:
            x[i] = (ca.fmax if outward < 0 else ca.fmin)(x[i], bound)

        def extended(function: Any) -> tuple[Any, Any]:
            value, slopes = function(ca.vertcat(*x), start + slope * time)
            direct = ca.SX(value.numel(), count - 1)
            for j in range(p):
                direct[:, j] = slopes[:, n + j] * scales[j]
            return ca.horzcat(value, slopes[:, :n] @ z[:, 1:] + direct), slopes[:, :n]

        (rates, A), (signals, _) = extended(self._f), extended(self._h)
        for i, bound, outward in walls:
            stopped = (ca.fmax if outward < 0 else ca.fmin)(rates[i, 0], 0)
            beyond = z[i, 0] <= bound if outward < 0 else z[i, 0] >= bound
            rates[i, 0] = ca.if_else(beyond, stopped, rates[i, 0])
        diagonals = ca.SX(n, 2 * self._band + 1)
        for i, j, entry in zip(*A.sparsity().get_triplet(), A.nonzeros(), strict=True):
            diagonals[j, i - j + self._band] = entry
        f, jacobian, h = (
            ca.Function("extended", arguments, [ca.vec(ca.densify(each))], {"cse": True})
            for each in (rates, diagonals, signals)
        )
        return Buffered(f), Buffered(jacobian), h
