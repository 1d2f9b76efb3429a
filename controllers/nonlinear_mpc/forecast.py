"""What a plan of inputs leads to, what that costs, and the slopes of both.

cost = Σ q (z − r)² + Σ ρ Δu² + Σ w (excess over a weighted limit)² ± Σ (product of the factors)
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controllers.nonlinear_mpc.objective import Objective
from controllers.optimization.constraints import InputConstraints
from controllers.optimization.soft_limits import Rows
from plant_sim.numerics.prediction import Predictor
from runtime.contracts import Array


@dataclass(slots=True)
class Situation:
    """What one tick's problem starts from."""

    x: Array
    d: Array
    bias: Array
    θ: Array
    u: Array
    """Every applied input. Those that are not driven are taken to stay."""
    r: Array
    """The setpoints, by period."""
    constraints: InputConstraints
    low: Array
    high: Array
    """The sides of the constraints."""
    others: Sequence[Array] = ()
    """More values of θ, with which the exact limits must hold too."""
    margins: Array | float = 0.0
    """How far to stay inside them, by period and limit."""
    dosed: Array | None = None
    """What doses add to the inputs, by period."""

    def admits(self, plan: Array, slack: float = 0.0) -> bool:
        values = self.constraints.constrained(plan)
        excess = values - np.minimum(np.maximum(values, self.low), self.high)
        return bool(excess.dot(excess) <= slack * slack)


@dataclass(slots=True)
class Forecast:
    plan: Array
    states: Array
    z: Array
    slopes: Array
    """dz/dU, by period, signal and entry of U."""
    residuals: Array
    """The tracked signals' errors, by period, and then ΔU: each times the root of its weight."""
    excess: Array
    """Over each soft limit, by period."""
    cost: float
    method: str
    """Of integration."""
    economic_slopes: Array | None = None
    limits: Rows | None = None
    """The exact limits, linearised: on a change of U, and each in its signal's size."""
    violation: float = 0.0
    """The norm of the excesses over them."""

    def limits_violation(self, change: Array) -> float:
        """What the linearised model makes of the violation after this change of U."""
        assert self.limits is not None
        matrix, low, high = self.limits
        values = matrix.dot(change)
        excess = values - np.minimum(np.maximum(values, low), high)
        return math.sqrt(excess.dot(excess))


class Forecaster:
    """A plan has `count` rows, and its last holds to the end of the horizon."""

    def __init__(
        self,
        predictor: Predictor,
        objective: Objective,
        driven: list[int],
        horizon: int,
        count: int,
        period: float,
    ) -> None:
        self.predictor, self.objective, self.count = predictor, objective, count
        self.driven, self.period = np.array(driven), period
        self.signals = np.array(objective.signals)
        self.row = np.minimum(np.arange(horizon), count - 1)  # of the plan, by period
        self.root_q = np.tile(objective.q**0.5, horizon)
        self.root_rho = np.tile(objective.rho**0.5, count)
        self.usual_cost = horizon * objective.worth
        finite = np.isfinite(objective.w)
        self.weighted, self.exact = np.flatnonzero(finite), np.flatnonzero(~finite)
        self.w = objective.w[finite]
        self.needs_outputs = max(objective.signals) >= predictor.system.states.size
        self.difference = np.eye(size := count * len(driven)) - np.eye(size, k=-len(driven))
        """ΔU = difference · U, less the applied inputs in the first period."""
        # du/dU, by period.
        every = np.eye(predictor.system.inputs.size)[:, driven]
        self.selection = np.array([np.kron(np.eye(count)[k], every) for k in self.row])
        self._by_plan = predictor.chain(self.selection)
        held = np.tile(np.eye(len(every)) - every @ every.T, (horizon, 1))
        self._inputs = np.hstack([np.vstack(list(self.selection)), held])
        """From U and the applied inputs to all the inputs, by period."""
        moves = np.hstack([self.difference, -self.selection[0].T])
        self._moves = moves * self.root_rho[:, None]
        """From the same to the residuals of the moves."""

    def inputs(self, at: Situation, plan: Array) -> Array:
        """All of them, by period."""
        U = at.constraints.plan_box.clip(plan.ravel())  # round-off
        inputs: Array = self._inputs.dot(np.concatenate((U, at.u)))
        inputs = inputs.reshape(len(self.row), -1)
        return inputs if at.dosed is None else inputs + at.dosed

    def forecast(self, at: Situation, plan: Array) -> Forecast:
        """Raises IntegrationError if the model cannot follow this plan."""
        objective, k, inputs = self.objective, len(self.objective.q), self.inputs(at, plan)
        states, z, slopes = self._predict(at, inputs, at.θ)
        errors, excess = (z[:, :k] - at.r).ravel() * self.root_q, z[:, k : k + objective.w.size]
        residuals = np.concatenate((errors, self._moves.dot(np.concatenate((plan.ravel(), at.u)))))
        cost = residuals.dot(residuals)
        if excess.size:
            excess = excess - np.clip(excess, objective.low, objective.high)
            cost += (excess[:, self.weighted] ** 2 @ self.w).sum()
        found = Forecast(
            plan, states, z, slopes, residuals, excess, float(cost), self.predictor.method
        )
        if objective.factors:
            self._add_product(found)
        if self.exact.size:
            others = [self._predict(at, inputs, θ)[1:] for θ in at.others]
            found.limits = self._limits(at, [(z, slopes), *others])
            found.violation = found.limits_violation(np.zeros(plan.size))
        return found

    def _predict(self, at: Situation, inputs: Array, θ: Array) -> tuple[Array, Array, Array]:
        """The states, the signals and their slopes."""
        path = self.predictor.states(at.x, inputs, at.d, self.period, θ)
        z, slopes = path.value, self._by_plan(path)
        if self.needs_outputs:
            y = self.predictor.outputs(z, inputs, θ)
            z = np.hstack([z, y.value + at.bias, inputs])
            by_plan = y.by_state @ slopes + y.by_input @ self.selection
            slopes = np.hstack([slopes, by_plan, self.selection])
        return path.value, z.take(self.signals, axis=1), slopes.take(self.signals, axis=1)

    def _add_product(self, found: Forecast) -> None:
        count, sign = self.objective.factors, self.objective.sign
        factors, slopes = found.z[:, -count:], found.slopes[:, -count:]
        others = np.where(np.eye(count, dtype=bool), 1.0, factors[:, None]).prod(axis=2)
        found.cost += sign * float(factors.prod(axis=1).sum())
        found.economic_slopes = sign * np.einsum("kf,kfu->u", others, slopes)

    def _limits(self, at: Situation, paths: list[tuple[Array, Array]]) -> Rows:
        objective, exact = self.objective, self.exact
        columns, sizes = len(objective.q) + exact, objective.sizes[exact]
        z, slopes = (np.array(part)[:, :, columns] for part in zip(*paths, strict=True))
        low, high = objective.low[exact], objective.high[exact]
        margins = np.minimum(at.margins, (high - low) / 2)
        return Rows(
            (slopes / sizes[:, None]).reshape(z.size, -1),
            ((low + margins - z) / sizes).ravel(),
            ((high - margins - z) / sizes).ravel(),
        )
