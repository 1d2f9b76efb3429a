"""The infinite-horizon problem (22), and two ways to solve it.

The state is ξ = (x, the previous u), which turns the cost of a move, and outputs that depend on
the inputs directly, into plain quadratic terms. ξ and u are measured from the target.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from operator import lt
from typing import Any

import numpy as np

from controllers.linear_mpc.design import NEUTRAL, MpcDesign
from controllers.optimization.constraints import InputConstraints
from controllers.optimization.qp import QpSolver, SolveError
from controllers.optimization.soft_limits import Rows, solve_within
from runtime.contracts import Array, SettingError

FAR = 1e30
"""cvxpy takes no infinite parameter, and its solver takes this for no bound."""


@dataclass(slots=True)
class SteadyTarget:
    """What the regulator steers for."""

    point: Array
    """(x_s, u_s)."""
    price: Array | None
    """Where limits hold the target off the reference: half the slope of the steady cost in u.

    Charged on each planned input, it makes the cost count from the reference. Without it, outputs
    that are still better than the target would be hurried towards it.
    """
    reach: str
    ahead: Array | None = None
    """For each planned input: half the slope that coming setpoints and doses add to the cost."""


class RegulatorProblem:
    """ξ⁺ = A ξ + B u, at a cost of |C ξ|² + u'Ru + Δu'SΔu a step and ξ'Pξ after the horizon."""

    def __init__(self, design: MpcDesign, horizon: int) -> None:
        model, driven = design.model, design.driven
        n, m = len(model.A), len(driven)
        self.horizon = horizon
        self.A = np.zeros((n + m, n + m))
        self.A[:n, :n] = model.A - design.conserved  # the target has taken up what cannot change
        self.B = np.vstack([model.B[:, driven], np.eye(m)])
        self.previous = np.eye(n + m)[n:]
        outputs = np.hstack([model.C, model.D[:, driven]])[design.controlled]
        self.scale = scale = max(design.Q.max(), design.R.max(), design.S.max())
        self.C = np.sqrt(design.Q / scale)[:, None] * outputs
        self.R, self.S = np.diag(design.R / scale), np.diag(design.S / scale)
        self._stage = self.C.T @ self.C + self.previous.T @ self.S @ self.previous
        try:
            self.P = self._terminal_cost()
        except ValueError:
            problem = f"the model has an unstable mode {design.place} that these cannot calm"
            raise SettingError("inputs", problem) from None

    def _terminal_cost(self) -> Array:
        from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

        A, B, R, S, E = self.A, self.B, self.R, self.S, self.previous
        if _radius(A) < 1 - NEUTRAL:  # after the horizon, u returns to its target
            return _symmetric(solve_discrete_lyapunov(A.T, self._stage, method="bilinear"))
        # The plant would not settle by itself, so the LQ regulator of Q and R takes over.
        A = (1 - NEUTRAL) * A  # an integrator that costs nothing may stay where it is
        if R.diagonal().all():
            P: Array = _symmetric(solve_discrete_are(A, B, self.C.T @ self.C, R)) + E.T @ S @ E
            if _radius(A - B @ self.without_limits(P)[1]) < 1:
                return P
        # Without R, or where S dominates, that regulator must count its moves too.
        R = R + 1e-8 * S  # so that an input with no effect has somewhere to settle
        return _symmetric(solve_discrete_are(A, B, self._stage, R + S, s=-E.T @ S))

    def without_limits(self, P: Array) -> tuple[Array, Array]:
        """The least cost ξ'Vξ and the feedback u = −K ξ, for the terminal cost P."""
        V = P
        for _ in range(self.horizon):
            cross = self.B.T @ V @ self.A - self.S @ self.previous
            K = np.linalg.lstsq(self.R + self.S + self.B.T @ V @ self.B, cross, rcond=None)[0]
            V = _symmetric(self._stage + self.A.T @ V @ self.A - cross.T @ K)
        return V, np.asarray(K, dtype=float)


def _radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


class Condensed:
    """The states are eliminated beforehand, which leaves DAQP a small dense QP in the inputs."""

    def __init__(self, problem: RegulatorProblem) -> None:
        p, (n, m) = problem, problem.B.shape
        self._m = m
        size = p.horizon * m
        # The cost is a quadratic form in (all the moves, ξ now); `state` gives ξ from those.
        state, form = np.eye(n, size + n, size), np.zeros((size, size + n))
        stage = p.C.T @ p.C
        with np.errstate(all="ignore"):
            for j in range(p.horizon):
                u = np.eye(m, size + n, j * m)
                move = u - p.previous @ state
                state = p.A @ state + p.B @ u
                weight = stage if j < p.horizon - 1 else p.P
                for term, cost in ((u, p.R), (move, p.S), (state, weight)):
                    form += term[:, :size].T @ cost @ term
        curvature = np.linalg.eigvalsh(form[:, :size]) if np.isfinite(form).all() else np.zeros(1)
        if not curvature[0] > 1e-12 * curvature[-1]:
            raise SettingError(
                "move_weights",
                "the problem is ill-conditioned: raise these, or shorten the horizon "
                "if the model is unstable",
            )
        self._norm = norm = np.sqrt(curvature[0] * curvature[-1])
        form /= norm
        self._H, self._F = form[:, :size].copy(), form[:, size:].copy()
        # The unknowns are the inputs themselves, so that the bounds do not move with the target.
        each = np.tile(np.eye(m), (p.horizon, 1))
        self._shift, self._charge = self._H @ each, each / norm
        self._H, self._qp = _symmetric(self._H), QpSolver()

    def constrain(self, constraints: InputConstraints) -> None:
        self._rows, inverse = constraints.rows, np.linalg.inv(self._H)
        self._unconstrained = -np.vstack([inverse, self._rows @ inverse])
        """From the linear term to the best plan if there were no limits, then `rows` · that."""

    def solve(
        self, now: Array, target: SteadyTarget, sides: Array, soft: Rows | None = None
    ) -> tuple[Array, int]:
        """The planned inputs, one step after another, and the solver's iterations."""
        f = self._F.dot(now - target.point) - self._shift.dot(target.point[-self._m :])
        if target.price is not None:
            f += self._charge @ target.price
        if target.ahead is not None:
            f += target.ahead / self._norm
        if soft is None:
            free, (low, high) = self._unconstrained.dot(f), sides.tolist()
            values = free.tolist()  # numpy is slower for so few numbers
            if all(map(lt, low + values, values + high)):  # as on most ticks
                return free[: f.size], 1
            plan, _, iterations = self._qp.solve(self._H, f, self._rows, sides[0], sides[1])
        else:
            plan, _, iterations = solve_within(self._qp, self._H, f, Rows(self._rows, *sides), soft)
        return plan, iterations


class Plain:
    """The same problem as it is written, in cvxpy: slow, but easy to read and to alter."""

    def __init__(self, problem: RegulatorProblem) -> None:
        self._stated = problem

    def constrain(self, constraints: InputConstraints) -> None:
        import cvxpy as cp

        p, (n, m) = self._stated, self._stated.B.shape
        self._start, self._u_s, self._price = cp.Parameter(n), cp.Parameter(m), cp.Parameter(m)
        self._u = cp.Variable((p.horizon, m))
        xi = cp.Variable((p.horizon + 1, n))

        limited = np.vstack([np.eye(p.horizon * m), constraints.rows]) @ cp.vec(self._u, order="C")
        self._sides = cp.Parameter((2, limited.size))
        cost: Any = cp.quad_form(xi[-1], cp.psd_wrap(p.P))
        rules = [xi[0] == self._start, self._sides[0] <= limited, limited <= self._sides[1]]
        for j in range(p.horizon):
            u = self._u[j] - self._u_s
            move = u - p.previous @ xi[j]
            cost += cp.sum_squares(p.C @ xi[j]) + 2 * self._price @ self._u[j]
            cost += cp.sum_squares(np.sqrt(p.R) @ u) + cp.sum_squares(np.sqrt(p.S) @ move)
            rules.append(xi[j + 1] == p.A @ xi[j] + p.B @ u)
        self._problem = cp.Problem(cp.Minimize(cost), rules)
        self._error: type[Exception] = cp.SolverError

    def solve(
        self, now: Array, target: SteadyTarget, sides: Array, soft: Rows | None = None
    ) -> tuple[Array, int]:
        assert soft is None  # the settings refuse them
        start, m = now - target.point, self._stated.B.shape[1]
        if not np.isfinite(start).all():
            raise SolveError("not finite")
        self._start.value, self._u_s.value = start, target.point[-m:]
        self._price.value = np.zeros(m) if target.price is None else target.price
        self._sides.value = np.clip(sides, -FAR, FAR)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the status says the same
                self._problem.solve(
                    solver="CLARABEL", warm_start=False, tol_gap_abs=1e-11, tol_gap_rel=1e-11
                )
        except self._error as error:
            raise SolveError("solver error") from error
        if self._problem.status != "optimal":
            raise SolveError(self._problem.status)
        return np.ravel(self._u.value), int(self._problem.solver_stats.num_iters)
