"""Many possible plants as one set of equations, which CasADi evaluates in one call."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from plant_sim.numerics.integration import Slope
from plant_sim.numerics.kernel import Buffered
from plant_sim.numerics.tracing import Traced, clipped
from runtime.contracts import Array

CHUNK = 128
"""Points whose outputs are computed in one call."""


class Ensemble:
    """Each plant is a row of states and a row of θ. No plant affects another."""

    def __init__(self, traced: Traced, floor: Array) -> None:
        """`floor` stops a drift, but not the model's own rates."""
        import casadi as ca

        self._system = system = traced.parameters.system
        x, u, θ = traced.f.sx_in()
        drift, held = ca.SX.sym("drift", x.numel()), ca.vertcat(u, θ)
        bounds = system.states.bounds
        inside = clipped(x, bounds)
        own = traced.f(inside, u, θ)
        rates = own + drift
        for i, (least, low, high) in enumerate(zip(floor, bounds.low, bounds.high, strict=True)):
            if least > -math.inf:
                slowest = 0 if least == low else ca.fmin(own[i], 0)
                rates[i] = ca.if_else((x[i] <= least) * (rates[i] < slowest), slowest, rates[i])
            if high < math.inf:
                rates[i] = ca.if_else((x[i] >= high) * (rates[i] > 0), 0, rates[i])
        A, band = ca.jacobian(rates, x), x.numel() - 1
        diagonals = ca.SX(2 * band + 1, x.numel())
        for i, j, slope in zip(*A.sparsity().get_triplet(), A.nonzeros(), strict=True):
            # That of √x at zero is infinite. It only steers Newton's method.
            diagonals[i - j + band, j] = ca.if_else(ca.fabs(slope) < math.inf, slope, 0)
        arguments = [x, ca.SX.sym("time"), ca.vertcat(held, drift)]
        self._rates = _mapped(arguments, rates)
        self._diagonals = _mapped(arguments, diagonals)
        self._outputs = _mapped([ca.vertcat(x, held)], traced.h(inside, u, θ))(CHUNK)

    def equations(self, u: Array, θ: Array, drift: Array) -> tuple[Slope, Slope]:
        """For `lsoda`, on the plants' states end to end: the rates, and their banded Jacobian."""
        count = len(drift)
        rates, diagonals = self._rates(count), self._diagonals(count)
        held = np.hstack([np.tile(self._system.inputs.clip(u), (count, 1)), θ, drift])
        rates.arguments[2][:] = diagonals.arguments[2][:] = held.ravel()
        band = diagonals.of_state_and_time()
        return rates.of_state_and_time(), lambda x, time: band(x, time).reshape(x.size, -1).T

    def outputs(self, paths: Array, inputs: Array, θ: Array) -> Array:
        """By plant and time, as `paths` is. `inputs` has a row for each time."""
        (count, times, n), m = paths.shape, inputs.shape[1]
        chunks = np.zeros((math.ceil(count * times / CHUNK), CHUNK, n + m + θ.shape[1]))
        points = chunks.reshape(-1, chunks.shape[2])[: count * times].reshape(count, times, -1)
        points[..., :n], points[..., n + m :] = paths, θ[:, None]
        points[..., n : n + m] = self._system.inputs.bounds.clip(inputs)
        y = np.concatenate([self._outputs(chunk) for chunk in chunks])
        return y.reshape(-1, self._system.outputs.size)[: count * times].reshape(count, times, -1)


def _mapped(arguments: list[Any], value: Any) -> Callable[[int], Buffered]:
    """The function for any number of plants or points."""
    import casadi as ca

    function = ca.Function("each", arguments, [ca.densify(value)], {"cse": True})
    return cache(lambda count: Buffered(function.map(count)))
