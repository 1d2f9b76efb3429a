"""Predict a system some periods ahead, with the sensitivities that optimisers and filters need.

Both predictors give x(k+1) = F(x(k), u(k), θ) + d, where F integrates the model over a period. The
disturbance d is constant, and takes no state out of its bounds, nor a concentration below zero.
θ holds the parameters that were chosen when the predictor was made, and may be new at every call.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np

from plant_sim.box import Box
from plant_sim.numerics.derivatives import STEP, jacobian, slopes
from plant_sim.numerics.integration import IntegrationError, advance, load_solvers
from plant_sim.numerics.kernel import Kernel
from plant_sim.numerics.parameters import ChosenParameters
from plant_sim.numerics.probe import Probe
from plant_sim.numerics.runge_kutta import Path, RungeKutta
from plant_sim.numerics.scaling import FLOOR, input_sizes, magnitudes
from plant_sim.numerics.tracing import Traced, Untraceable, clipped, trace
from plant_sim.numerics.zeros import floors
from plant_sim.system import UNDEFINED, System
from runtime.contracts import Array

MARGIN = 1e-4
"""Where a slope is infinite at a bound, it is taken this share of the variable's size inside."""

NOT_FINITE = "the model or its derivatives are not finite"

LARGEST_TRACED = 30
"""Beyond this many states, symbolic sensitivities take longer than matrix exponentials."""


@dataclass(slots=True)
class Linearized:
    """For each period, a value at its end, and its derivatives by the state, the inputs and θ.

    They are partial: over several periods, dx(k+1)/dθ = by_state · dx(k)/dθ + by_parameter.
    """

    value: Array
    slopes: Array
    """By the n states, then the m inputs, then θ."""
    n: int
    m: int

    @property
    def by_state(self) -> Array:
        return self.slopes[:, :, : self.n]

    @property
    def by_input(self) -> Array:
        return self.slopes[:, :, self.n : self.n + self.m]

    @property
    def by_parameter(self) -> Array:
        return self.slopes[:, :, self.n + self.m :]


def predictor_for(
    probe: Probe,
    horizon: int,
    parameters: Sequence[str] = (),
    derivatives: Literal["auto", "symbolic", "numerical"] = "auto",
    signed: Collection[int] = (),
) -> tuple[Predictor, str]:
    """The best predictor of 1 or `horizon` periods for this model, and what its derivatives are.

    The `signed` states may fall below zero, even if they seem to be concentrations.
    Raises Untraceable only if they must be symbolic.
    """
    reason = ""
    if derivatives == "auto" and probe.x.size > LARGEST_TRACED:
        reason = f": the model has over {LARGEST_TRACED} states"
    elif derivatives != "numerical":
        try:
            return TracedPredictor(probe, trace(probe, parameters), horizon, signed), "symbolic"
        except Untraceable as error:
            if derivatives == "symbolic":
                raise
            reason = f": {error}"
    return Predictor(probe, parameters, signed), "numerical" + reason


class Predictor:
    """Adaptive integration and numerical derivatives: for any code, however stiff.

    The derivatives are those of the model linearised in the middle of each period, so their error
    falls with the square of the period.
    """

    def __init__(
        self, probe: Probe, parameters: Sequence[str] = (), signed: Collection[int] = ()
    ) -> None:
        load_solvers()
        from scipy.linalg import expm

        self.expm = expm
        self.system, self.sizes = probe.system, probe.sizes
        self.parameters = ChosenParameters(self.system, parameters)
        low = floors(probe)
        free = [i for i in signed if i < low.size]
        low[free] = self.system.states.bounds.low[free]
        self.bounds = Box(low, self.system.states.bounds.high)
        """The model's own, and the floor of each state whose equations give it one."""
        self._no_disturbance = np.zeros(self.sizes.size)
        self.method = "LSODA"
        """How the last prediction was integrated."""
        self.input_sizes = input_sizes(self.system, np.fmax(abs(probe.low), abs(probe.high)))
        self._all_sizes = np.concatenate([self.sizes, self.input_sizes, self.parameters.sizes])
        with suppress(*UNDEFINED):  # a model may compile its own integrator at the first call
            advance(self.system, probe.x, probe.u, 1e-6)

    def states(
        self, x: Array, inputs: Array, d: Array, period: float, θ: Array | None = None
    ) -> Linearized:
        """The states after each row of `inputs`. Raises IntegrationError."""
        self.method, θ = "LSODA", self._possible(θ)
        system, n, least = self.parameters.system_at(θ), x.size, FLOOR * self.sizes
        ends, by_all, sizes = [], [], self._all_sizes
        ratios = sizes / sizes[:, None]  # expm loses the small entries of a badly scaled matrix
        try:
            with np.errstate(all="ignore"):
                for u in inputs:
                    # Linearised half way, where any fast transient has died out.
                    middle = advance(system, x, u, period / 2, least)
                    x = self.bounds.clip(advance(system, middle, u, period / 2, least) + d)
                    J = np.zeros_like(ratios)
                    J[:n] = self._slopes(System.f, middle, u, θ)
                    ends.append(x)
                    by_all.append((self.expm(J * ratios * period) / ratios)[:n])
        except (*UNDEFINED, TypeError) as error:
            raise IntegrationError(str(error)) from error
        return self._linearized(*_finite(np.array(ends), np.array(by_all)))

    def step(
        self, x: Array, u: Array, period: float, θ: Array | None, effort: int
    ) -> tuple[Linearized, int]:
        """One period with no disturbance, and the `effort` to pass to the next. It starts at 0.

        Unlike `states`, its last digits do not depend on earlier calls.
        """
        return self.states(x, u[None], self._no_disturbance, period, θ), 0

    def outputs(self, states: Array, inputs: Array, θ: Array | None = None) -> Linearized:
        """The outputs at each row of `states` and `inputs`. Raises IntegrationError."""
        points, θ = list(zip(states, inputs, strict=True)), self._possible(θ)
        system = self.parameters.system_at(θ)
        try:
            with np.errstate(all="ignore"):
                values = [system.h(x, u) for x, u in points]
                slopes = [self._slopes(System.h, x, u, θ) for x, u in points]
        except (*UNDEFINED, TypeError) as error:
            raise IntegrationError(str(error)) from error
        return self._linearized(*_finite(np.array(values), np.array(slopes)))

    def chain(self, selection: Array) -> Callable[[Linearized], Array]:
        """What gives a path's dx/dU, by period, if `selection` is du/dU, by period.

        Each answer may overwrite the last.
        """

        def by_plan(path: Linearized) -> Array:
            slopes: Array = path.by_input @ selection
            for A, before, now in zip(path.by_state[1:], slopes, slopes[1:], strict=False):
                now += A.dot(before)
            return slopes

        return by_plan

    def relax(self) -> None:
        """Call once a tick, to let go of any effort that is no longer needed."""

    def _possible(self, θ: Array | None) -> Array:
        """θ within its bounds. By default, the system's own values."""
        chosen = self.parameters
        if θ is None or not (θ.size or chosen.nominal.size):
            return chosen.nominal
        if θ.shape != chosen.nominal.shape:
            raise ValueError(f"θ must hold {chosen.layout.size} values, for {chosen.layout.names}")
        if not np.isfinite(θ).all():
            raise IntegrationError("the parameters are not finite")
        return chosen.layout.clip(θ)

    def _slopes(
        self, function: Callable[[System, Array, Array], Array], x: Array, u: Array, θ: Array
    ) -> Array:
        """By x, then u, then θ."""
        chosen, system = self.parameters, self.parameters.system_at(θ)
        sizes = np.maximum(magnitudes(system.states, x), FLOOR * self.sizes)
        # With no `min`, differences must still not step below zero, where √x is undefined.
        x = np.maximum(x, self.bounds.low + 2 * STEP * sizes)
        sizes, large = np.append(sizes, self.input_sizes), x.size > LARGEST_TRACED
        J = slopes(system, partial(function, system), x, u, sizes, one_sided=large)
        if not θ.size:
            return J
        sizes, box = np.maximum(np.abs(θ), FLOOR * chosen.sizes), chosen.layout.bounds
        by_parameter = jacobian(lambda θ: function(chosen.system_at(θ), x, u), θ, sizes, box)
        return np.hstack([J, by_parameter])

    def _linearized(self, values: Array, slopes: Array) -> Linearized:
        return Linearized(values, slopes, self.sizes.size, self.input_sizes.size)


def _finite(values: Array, slopes: Array) -> tuple[Array, Array]:
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        raise IntegrationError(NOT_FINITE)
    return values, slopes


class TracedPredictor(Predictor):
    """Runge–Kutta steps in CasADi, with exact derivatives, as many as accuracy calls for.

    Where even the most do not suffice, as in a very stiff spell, it integrates adaptively.
    Within the CasADi functions, u stands for all that is held over a period: the inputs, then θ.
    """

    SUBSTEPS = (1, 2, 4, 8, 16, 32, 64, 128)

    def __init__(
        self, probe: Probe, traced: Traced, horizon: int, signed: Collection[int] = ()
    ) -> None:
        import casadi as ca

        super().__init__(probe, traced.parameters.layout.names, signed)
        f, h = (self._bounded(function, probe) for function in (traced.f, traced.h))
        method = RungeKutta(f, self.system, self.sizes, self.bounds)
        self._paths = {N: Path(method, N, self.SUBSTEPS) for N in {1, horizon}}
        y, by_all = h(*(arguments := h.sx_in()))
        both = ca.densify(ca.vec(ca.horzcat(y, by_all).T))
        self._h = Kernel(ca.Function("h", arguments, [both], {"cse": True}))
        self._outputs = {N: self._output_arrays(N) for N in self._paths}
        self._levels = list(enumerate(self.SUBSTEPS))
        self._methods = [f"RK4 x {count}" for count in self.SUBSTEPS]
        self._level = 0
        self._error = 0.0
        """The greatest error estimate since `relax`, as a share of what is allowed."""

    def _bounded(self, function: Any, probe: Probe) -> Any:
        """From x and u, clipped to their bounds, to the function's value and its finite slopes."""
        import casadi as ca

        x, inputs, θ = function.sx_in()
        u, z = ca.vertcat(inputs, θ), ca.vertcat(x, inputs, θ)
        value = ca.Function("value", [z], [function(x, inputs, θ)])
        J = ca.Function("J", [z], [ca.jacobian(value(z), z)])

        system, chosen = self.system, self.parameters
        hard = system.states.bounds + system.inputs.bounds + chosen.layout.bounds
        edges = self.bounds + system.range + chosen.layout.bounds
        low, high = hard.low.copy(), hard.high.copy()
        margins = MARGIN * np.minimum(self._all_sizes, edges.high - edges.low)
        for side, edge, inward in ((low, edges.low, margins), (high, edges.high, -margins)):
            for i, point in product(np.flatnonzero(np.isfinite(edge)), probe.points[:2]):
                at = np.concatenate([*point, chosen.nominal])
                at[i] = edge[i]
                if not np.isfinite(J(at).nonzeros()).all():
                    side[i] = edge[i] + inward[i]
        results = [value(clipped(z, hard)), J(clipped(z, Box(low, high)))]
        return ca.Function("bounded", [x, u], results, {"cse": True})

    def _output_arrays(self, periods: int) -> tuple[Array, Array, Array, Callable[[], object]]:
        """x, u, each output beside its slopes, and what fills those in."""
        n, size = self.sizes.size, self._all_sizes.size
        x, u = np.zeros((periods, n)), np.zeros((periods, size - n))
        found = np.zeros((periods, self.system.outputs.size, 1 + size))
        return x, u, found, self._h.over(x, u, found.reshape(periods, -1))

    def states(
        self, x: Array, inputs: Array, d: Array, period: float, θ: Array | None = None
    ) -> Linearized:
        path, held = self._paths[len(inputs)], self._held(inputs, θ)
        fewest = period / self.system.model.max_step
        for level, count in self._levels[self._level :]:
            if count >= fewest and (error := path.integrate(x, held, d, period, count)) <= 1:
                self._error = max(error, self._error if level == self._level else 0.0)
                self._level, self.method = level, self._methods[level]
                return self._linearized(path.ends.copy(), path.slopes.copy())
        return super().states(x, inputs, d, period, θ)

    def step(
        self, x: Array, u: Array, period: float, θ: Array | None, effort: int
    ) -> tuple[Linearized, int]:
        kept, self._level, self._error = (self._level, self._error), effort, 0.0
        try:
            found = self.states(x, u[None], self._no_disturbance, period, θ)
            self.relax()
            return found, self._level
        finally:
            self._level, self._error = kept

    def outputs(self, states: Array, inputs: Array, θ: Array | None = None) -> Linearized:
        x, u, found, evaluate = self._outputs[len(inputs)]
        x[:], u[:] = states, self._held(inputs, θ)
        evaluate()
        if not np.isfinite(found).all():
            if np.isfinite(found[:, :, 1:]).all():
                raise IntegrationError(NOT_FINITE)
            return super().outputs(states, inputs, θ)
        return self._linearized(found[:, :, 0].copy(), found[:, :, 1:].copy())

    def chain(self, selection: Array) -> Callable[[Linearized], Array]:
        import casadi as ca

        (periods, m, size), n, width = selection.shape, self.sizes.size, self._all_sizes.size
        Jt, dx, du = ca.SX.sym("J", width, n), ca.SX.sym("dx", n), ca.SX.sym("du", m)
        after = Jt[: n + m, :].T @ ca.vertcat(dx, du)
        J, columns = np.zeros((periods, n, width)), np.zeros((1 + periods, size, n))
        run = Kernel(
            ca.Function("chain", [Jt, dx, du], [after])
        ).over(  # by period and entry of U
            J.reshape(periods, 1, -1), columns[:-1], selection.swapaxes(1, 2).copy(), columns[1:]
        )
        slopes = columns[1:].swapaxes(1, 2)

        def by_plan(path: Linearized) -> Array:
            J[...] = path.slopes
            run()
            return slopes

        return by_plan

    def _held(self, inputs: Array, θ: Array | None) -> Array:
        θ = self._possible(θ)
        return np.hstack([inputs, θ[None].repeat(len(inputs), axis=0)]) if θ.size else inputs

    def relax(self) -> None:
        # Steps twice as long have 16 times the error.
        if self._level and self._error < 1 / 20:
            self._level -= 1
        self._error = 0.0
