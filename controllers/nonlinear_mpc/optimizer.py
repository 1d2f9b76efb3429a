"""Sequential quadratic programming on the plan of inputs, with the states eliminated.

The Hessian is that of Gauss–Newton. An economic objective is no sum of squares, so its curvature is
learnt by BFGS. Every iterate keeps the input limits, and from the second on each is better than the
one before, counting any excess over the soft limits. So the search can stop after any number of
iterations, and never needs a clock.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from controllers.nonlinear_mpc.forecast import Forecast, Forecaster, Situation
from controllers.optimization.constraints import InputConstraints
from controllers.optimization.qp import QpSolver, SolveError
from controllers.optimization.soft_limits import Rows, solve_within
from plant_sim.numerics.integration import IntegrationError
from runtime.contracts import Array

STEP_TOLERANCE = 1e-4
"""Converged once no input of the plan would move by this share of its range."""

COST_TOLERANCE = 1e-7
"""Or once an iteration gains less than this share of the cost."""

RIDGE = 1e-10
"""A share of the Hessian's greatest entry, on its diagonal: it keeps the factorisation sound."""

MEMORY = 0.9
"""The share of the learnt curvature that is kept from one tick to the next."""


class Solution(NamedTuple):
    plan: Array
    status: str
    iterations: int
    last: Forecast
    """Of the plan from which the last step was taken."""


class Step(NamedTuple):
    plan: Array
    change: Array
    """Which leads to it."""
    multipliers: Array | None = None
    """Of the exact limits, on half the cost."""


class Optimizer:
    def __init__(self, forecaster: Forecaster, ranges: Array) -> None:
        self.qp = QpSolver()
        self.forecaster, self.objective = forecaster, forecaster.objective
        self.forecast = forecaster.forecast
        self.ranges = np.tile(ranges, forecaster.count)
        differences = forecaster.difference * self.ranges
        self.scales = np.outer(forecaster.root_q, self.ranges)
        """From the tracked signals' slopes to those of the errors, by shares of the ranges."""
        self.jacobian = np.vstack([self.scales, differences * forecaster.root_rho[:, None]])
        """Of the residuals. The rows of the moves, which come last, never change."""
        self.scaled_rows: tuple[InputConstraints, Array, Array] | None = None
        self.learnt: Array | None = None
        """With an economic objective: the Hessian of the Lagrangian, as far as it is known."""

    def real_time(self, at: Situation, start: Forecast) -> Solution:
        """One full step: the iterations are spread over the ticks."""
        if self.objective.factors:  # its Hessian is too rough for a step that is not checked
            return self.converge(at, start, 1)._replace(status="one step")
        return Solution(self._step(at, start).plan, "one step", 1, start)

    def converge(self, at: Situation, now: Forecast, max_iterations: int) -> Solution:
        economic, penalty = bool(self.objective.factors), 0.0
        if self.learnt is not None:
            self.learnt = MEMORY * self.learnt + (1 - MEMORY) * self._first_hessian(now)
        for iteration in range(1, max_iterations + 1):
            fresh, step = self.learnt is None, self._step(at, now)
            if np.abs(step.change.ravel() / self.ranges).max() < STEP_TOLERANCE:
                return Solution(step.plan, "converged", iteration, now)
            if not at.admits(now.plan, 1e-9):
                # A warm start outside today's limits is not worth comparing with.
                now = self.forecast(at, step.plan)
                continue
            penalty, slope = self._merit(now, step, penalty)
            better = self._search(at, now, step.change, penalty, slope)
            if better is None:
                self.learnt = None
                if fresh:
                    return Solution(now.plan, "no better plan", iteration, now)
                continue
            if better.plan is now.plan:
                now = better
                continue
            if economic:
                self._learn(now, better, step)
            gain = now.cost - better.cost + penalty * (now.violation - better.violation)
            if gain < COST_TOLERANCE * (self.forecaster.usual_cost if economic else now.cost):
                return Solution(better.plan, "converged", iteration, better)
            now = better
        return Solution(now.plan, "iteration limit", max_iterations, now)

    def _merit(self, now: Forecast, step: Step, penalty: float) -> tuple[float, float]:
        """A penalty on the violation by which this step is a gain, and the slope of the sum."""
        change = step.change.ravel()
        slope = 2 * float(self._gradient(now) @ (change / self.ranges))
        if now.limits is None or step.multipliers is None:
            return penalty, slope
        mended = now.violation - now.limits_violation(change)
        penalty = max(penalty, 3 * float(np.linalg.norm(step.multipliers)))
        if mended > 1e-9:
            penalty = max(penalty, 4 * slope / mended, self.objective.worth)
        return penalty, slope - penalty * mended

    def _search(
        self, at: Situation, now: Forecast, change: Array, penalty: float, slope: float
    ) -> Forecast | None:
        """The longest part of the step that gains a fair share of what it should.

        Or the same plan anew, if the integrator has been refined: near a limit or a flat optimum,
        that changes the merit by more than a step does.
        """
        merit = now.cost + penalty * now.violation
        for share in 0.4 ** np.arange(8):
            try:
                trial = self.forecast(at, now.plan + share * change)
                if trial.method != now.method and (now.limits or self.objective.factors):
                    again = self.forecast(at, now.plan)
                    if again.method != now.method:
                        return again
            except IntegrationError:
                continue
            if trial.cost + penalty * trial.violation <= merit + 0.2 * share * min(slope, 0.0):
                return trial
        return None

    def _gradient(self, now: Forecast) -> Array:
        """Of half the cost, by shares of the ranges."""
        forecaster, g = self.forecaster, self._squares(now)[1]
        if (weighted := forecaster.weighted).size:
            slopes = now.slopes[:, len(self.objective.q) + weighted].reshape(-1, g.size)
            g += (forecaster.w * now.excess[:, weighted]).ravel().dot(slopes) * self.ranges
        if now.economic_slopes is not None:
            g += now.economic_slopes * self.ranges / 2
        return g

    def _squares(self, now: Forecast) -> tuple[Array, Array]:
        """The Gauss–Newton Hessian and the gradient of the errors and the moves."""
        J, tracked = self.jacobian, now.slopes[:, : len(self.objective.q)]
        np.multiply(tracked.reshape(self.scales.shape), self.scales, J[: len(self.scales)])
        # On one array twice, numpy takes a way that is slower for a small matrix.
        return J.T.dot(J.copy()), now.residuals.dot(J)

    def _first_hessian(self, now: Forecast) -> Array:
        """Firm enough that no input leaps far beyond its range."""
        assert now.economic_slopes is not None
        least = 0.05 * float(np.abs(now.economic_slopes * self.ranges).max())
        return self._squares(now)[0] + least * np.eye(len(self.ranges))

    def _learn(self, before: Forecast, after: Forecast, step: Step) -> None:
        """A BFGS update, with Powell's damping to keep the Hessian positive."""
        H = self.learnt
        assert H is not None
        assert before.economic_slopes is not None
        assert after.economic_slopes is not None
        s = (after.plan - before.plan).ravel() / self.ranges
        y = self._squares(after)[1] - self._squares(before)[1]
        y += (after.economic_slopes - before.economic_slopes) * self.ranges / 2
        if before.limits and after.limits and step.multipliers is not None:
            y += step.multipliers @ (after.limits.matrix - before.limits.matrix) * self.ranges
        Hs = H @ s
        expected, found = s @ Hs, s @ y
        if found < 0.2 * expected:
            y = Hs + 0.8 * expected / (expected - found) * (y - Hs)
        H = H + np.outer(y, y) / (s @ y) - np.outer(Hs, Hs) / expected
        self.learnt = H if np.isfinite(H).all() else None

    def _scaled_rows(self, constraints: InputConstraints) -> tuple[Array, Array]:
        """The QP's rows, with a greatest entry of one, and what each bound must be divided by."""
        if self.scaled_rows is None or self.scaled_rows[0] is not constraints:
            A = constraints.rows * self.ranges
            norms = np.abs(A).max(axis=1, initial=0.0)
            self.scaled_rows = constraints, A / norms[:, None], np.concatenate([self.ranges, norms])
        return self.scaled_rows[1:]

    def _step(self, at: Situation, now: Forecast) -> Step:
        """The best change of plan on the linearised model. The QP has it in shares of the range."""
        objective, size = self.objective, len(self.ranges)
        H, g = self._squares(now)
        if now.economic_slopes is not None:
            self.learnt = self._first_hessian(now) if self.learnt is None else self.learnt
            H = self.learnt.copy()
            g += now.economic_slopes * self.ranges / 2
        diagonal = H.ravel()[:: size + 1]
        diagonal += RIDGE * (scale := max(diagonal.tolist()))
        if not objective.w.size and (free := self.qp.unconstrained(H, g)) is not None:
            change = (free * self.ranges).reshape(now.plan.shape)
            if at.admits(plan := now.plan + change):  # as it does on most ticks
                return Step(plan, change)
        if not math.isfinite(H.sum() + g.sum()):
            raise SolveError("the predictions overflow")
        H, g = H / scale, g / scale

        A, norms = self._scaled_rows(at.constraints)
        limited = at.constraints.constrained(now.plan)
        low, high = (at.low - limited) / norms, (at.high - limited) / norms
        weighted = self.forecaster.weighted
        if slacks := weighted.size * len(now.z):
            # low ≤ z + slopes · step − s ≤ high, at a cost of w s².
            columns = len(objective.q) + weighted
            unit, z = np.tile(np.sqrt(self.forecaster.w / scale), len(now.z)), now.z[:, columns]
            soft = (now.slopes[:, columns] * self.ranges).reshape(-1, size) * unit[:, None]
            A = np.block([[A, np.zeros((len(A), slacks))], [soft, -np.eye(slacks)]])
            low = np.concatenate([low, (objective.low[weighted] - z).ravel() * unit])
            high = np.concatenate([high, (objective.high[weighted] - z).ravel() * unit])
            H = np.block(
                [[H, np.zeros((size, slacks))], [np.zeros((slacks, size)), np.eye(slacks)]]
            )
            g = np.concatenate([g, np.zeros(slacks)])
        if now.limits is None:
            solution, multipliers = self.qp.solve(H, g, A, low, high)[0], None
        else:
            rows = np.zeros((len(now.limits.matrix), len(H)))
            rows[:, :size] = now.limits.matrix * self.ranges
            exact = now.limits._replace(matrix=rows)
            solution, every, _ = solve_within(self.qp, H, g, Rows(A, low, high), exact)
            multipliers = scale * every[low.size :]
        change = (solution[:size] * self.ranges).reshape(now.plan.shape)
        return Step(now.plan + change, change, multipliers)
