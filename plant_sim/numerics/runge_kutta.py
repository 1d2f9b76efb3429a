"""Classical Runge–Kutta steps of a traced model and its sensitivities, over some periods."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from plant_sim.box import Box
from plant_sim.numerics.kernel import LARGEST_OPTIMIZED, Kernel
from plant_sim.system import System
from runtime.contracts import Array

TOLERANCE = 1e-3
"""On the error of the embedded third-order step, far above that of the step taken."""


class RungeKutta:
    """
    Args:
        f: From x and u to the rates, and their slopes by both.
        sizes: Of the states.
        bounds: Those to which a period's end is clipped, once the disturbance d has been added.
    """

    def __init__(self, f: Any, system: System, sizes: Array, bounds: Box) -> None:
        import casadi as ca

        x, u = f.sx_in()
        self.n, self.m = n, m = x.numel(), u.numel()
        St, d = ca.SX.sym("S", n + m, n), ca.SX.sym("d", n)  # numpy's rows are CasADi's columns
        h, so_far, first, last = (ca.SX.sym(name) for name in ("h", "error", "first", "last"))
        inputs = ca.horzcat(ca.SX(m, n), ca.SX.eye(m))

        def rates(z: Any) -> Any:
            """Of z, which is the state beside its sensitivities."""
            rate, slopes = f(z[:, 0], u)
            return ca.horzcat(rate, slopes @ ca.vertcat(z[:, 1:], inputs))

        z = ca.horzcat(x, ca.if_else(first, np.eye(n, n + m), St.T))
        k1 = rates(z)
        k2 = rates(z + h / 2 * k1)
        k3 = rates(z + h / 2 * k2)
        k4 = rates(z + h * k3)
        z += h / 6 * (k1 + k4 + 2 * (k2 + k3))
        end = z[:, 0]
        # Beyond a bound the rates stop changing, which hides the error of a step that leaps it.
        error = h / 6 * ca.fabs(k4[:, 0] - f(end, u)[0])
        for i, low, high in system.states.limited:
            error[i] += ca.fmax(0, ca.fmax(low - end[i], end[i] - high))
        error /= ca.fabs(x) + 1e-3 * sizes
        # At rest the error is nil even if the step is unstable. So h|λ| is kept under 2 as well,
        # by Σλ² = trace(A²), which does not depend on the states' units.
        A = f(x, u)[1][:, :n]
        stiffness = h**2 * ca.sum1(ca.sum2(ca.fabs(A * A.T))) / 4
        worst = ca.mmax(ca.vertcat(so_far, error / TOLERANCE, stiffness**2))
        worst = ca.if_else(ca.fabs(ca.sum1(ca.sum2(z) + d)) < np.inf, worst, np.inf)
        end = ca.if_else(last, ca.fmin(ca.fmax(end + d, bounds.low), bounds.high), end)
        arguments, results = [first, last, h, u, d, x, St, so_far], [end, z[:, 1:].T, worst, end]
        step = ca.Function("step", arguments, [*map(ca.densify, results)], {"cse": True})
        self.step = self.only_step = Kernel(step)
        # A period's only step starts from the identity, whose zeros save much of the work.
        if not self.step.is_compiled or step.n_instructions() <= LARGEST_OPTIMIZED:  # soon built
            only = ca.Function("only", arguments, step(1, 1, *arguments[2:]), {"cse": True})
            self.only_step = Kernel(only)


class Path:
    """So many periods, each in any of these counts of steps."""

    def __init__(self, method: RungeKutta, periods: int, counts: Iterable[int]) -> None:
        n, m = method.n, method.m
        self.ends, self.slopes = np.zeros((periods, n)), np.zeros((periods, n, n + m))
        """Of each period; the slopes are by its first state, then by u."""
        self._x, self._u, self._d = x, u, d = np.zeros(n), np.zeros((periods, m)), np.zeros(n)
        self._h, self._error = h, error = np.zeros(1), np.zeros(1)
        carried = x, self.slopes.reshape(periods, 1, -1), error
        self._runs = {}
        for count in counts:  # a row for each period, and a column for each step
            first, step = np.eye(count, 1), method.step if count > 1 else method.only_step
            self._runs[count] = step.over(
                first, first[::-1], h, u[:, None], d, *carried, *carried, self.ends[:, None]
            )

    def integrate(self, x: Array, u: Array, d: Array, period: float, count: int) -> float:
        """Returns the worst error, as a share of what is allowed. u has a row for each period."""
        self._x[...], self._u[...], self._d[...] = x, u, d
        self._h[0], self._error[0] = period / count, 0.0
        self._runs[count]()
        return self._error.item()
