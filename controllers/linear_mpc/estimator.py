"""Estimates of the states x, and of the disturbances d that explain a lasting model error.

    x⁺ = A x + B u + Bd d,   d⁺ = d,   y = C x + D u + Cd d

Each step adds L e to (x, d), where e is the measurement less its prediction. There are as many
disturbances as measurements, so e is zero at rest, which is what removes the offset.
"""

from __future__ import annotations

import numpy as np

from controllers.linear_mpc.design import Design
from controllers.linear_mpc.gains import disturbance_model, kalman_gain, simple_gain
from controllers.linear_mpc.settings import LinearMpcSettings
from runtime.contracts import Array


class Estimator:
    """Holds z = (x, d), which is None until the first measurement."""

    def __init__(self, settings: LinearMpcSettings, design: Design) -> None:
        self.design, model = design, design.model
        self.Bd, self.Cd = disturbance_model(settings, design)
        n, q = self.Bd.shape
        self.A = np.block([[model.A, self.Bd], [np.zeros((q, n)), np.eye(q)]])
        self.B = np.vstack([model.B, np.zeros((q, model.B.shape[1]))])
        self.C = np.hstack([model.C, self.Cd])
        if settings.estimator == "kalman":
            self.L = kalman_gain(settings, design, self.A, self.C)
        else:
            self.L = simple_gain(settings, design)

        # One product takes (z, u, y) to the next z, when no measurement is missing.
        keep = np.eye(n + q) - self.L @ self.C
        self._update = np.hstack([keep @ self.A, keep @ self.B - self.L @ model.D, self.L])
        self._open_loop = settings.estimator == "simple"
        self.z: Array | None = None
        self.blind = 0
        """The steps since any measurement came."""
        self._waited = np.zeros(len(self.C))
        self._complete = False

    def start(self, u: Array, y: Array, fresh: bool) -> Array:
        """Begin with the run (`fresh`), or join it later. Entries of y that are NaN are unknown."""
        y = y - self.design.model.D @ u
        undisturbed = self.Bd.shape[1] == 0
        begin = self._as_measured if undisturbed or (fresh and self._open_loop) else self._at_rest
        z = begin(u, y)
        self.z, self.blind, self._complete, self._waited[:] = z, 0, False, 0
        return z

    def _as_measured(self, u: Array, y: Array) -> Array:
        """No disturbance. The states without a sensor are at rest, given the others."""
        design, n = self.design, len(self.Bd)
        A, B = design.continuous.A, design.continuous.B
        x = design.readout @ np.nan_to_num(y)
        hidden = design.readout @ ~np.isnan(y) == 0
        x[hidden] = _solve(A[hidden][:, hidden], -(A @ x + B @ u)[hidden])
        return np.append(x, np.zeros(len(self.A) - n))

    def _at_rest(self, u: Array, y: Array) -> Array:
        """The estimate of a plant that has long been like this: taking over causes no bump."""
        n, known = len(self.Bd), ~np.isnan(y)
        rest = np.vstack([(np.eye(len(self.A)) - self.A)[:n], self.C[known]])
        return _solve(rest, np.append(self.design.model.B @ u, y[known]))

    def update(self, z: Array, u: Array, y: Array, steps: int, complete: bool) -> Array:
        """Move on by `steps` periods with u held, and correct by the known entries of y."""
        if complete and self._complete and steps == 1:
            ahead: Array = self._update @ np.concatenate([z, u, y])
            self.z = ahead
            return ahead
        for _ in range(steps):
            z = self.A @ z + self.B @ u
        known, n = ~np.isnan(y), len(self.Bd)
        e = np.where(known, y - self.C @ z - self.design.model.D @ u, 0.0)
        self._waited += steps
        # An error that took several steps to grow says that much less about each step's share.
        z = z + np.append(self.L[:n] @ e, self.L[n:] @ (e / self._waited))
        self._waited[known] = 0
        self.z, self.blind, self._complete = z, int(self._waited.min()), complete
        return z


def _solve(matrix: Array, right: Array) -> Array:
    return np.asarray(np.linalg.lstsq(matrix, right, rcond=1e-10)[0], dtype=float)
