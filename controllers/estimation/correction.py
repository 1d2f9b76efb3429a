"""The Kalman filter's measurement update."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from plant_sim.numerics.kernel import Kernel
from runtime.contracts import Array

LARGEST_COMPILED = 30
"""Entries of z. Up to here, calling numpy takes longer than the arithmetic does."""

Numbers = Sequence[float] | Array


def _update(P: Any, change: Any, H: Any, innovation: Any, R: Any, solve: Any) -> tuple[Any, Any]:
    """P and the change of z, after more measurements. On numbers or on symbols."""
    HP = H @ P
    K = solve(HP @ H.T + R, HP).T
    kept = P - K @ HP
    # Joseph's form, (I − KH) P (I − KH)' + K R K', which stays positive.
    return kept - (kept @ H.T - K @ R) @ K.T, change + K @ (innovation - H @ change)


@cache
def _one_measurement(size: int) -> Kernel:
    import casadi as ca

    Pt, change, h = ca.SX.sym("P", size, size), ca.SX.sym("change", size), ca.SX.sym("h", size)
    innovation, R = ca.SX.sym("innovation"), ca.SX.sym("R")
    P, changed = _update(Pt.T, change, h.T, innovation, R, lambda S, HP: HP / S)
    return Kernel(ca.Function("update", [h, innovation, R, Pt, change], [P.T, changed]))


class Correction:
    """The measurements' noises are independent, so a small filter may take them one by one."""

    def __init__(self, size: int) -> None:
        self._kernel = _one_measurement(size) if size <= LARGEST_COMPILED else None
        self._P, self._change = np.zeros((size, size)), np.zeros(size)
        self._loops: dict[int, tuple[Array, Array, Callable[[], object]]] = {}

    def __call__(self, P: Array, H: Array, innovation: Numbers, R: Numbers) -> tuple[Array, Array]:
        """The new P, and the change of z. R is the variance of each measurement's noise."""
        if self._kernel is None:
            return _update(P, np.zeros(len(P)), H, innovation, np.diag(R), np.linalg.solve)
        if (count := len(H)) not in self._loops:
            rows, numbers = np.zeros(H.shape), np.zeros(2 * count)
            carried = self._P.ravel(), self._change
            run = self._kernel.over(rows, *numbers.reshape(2, -1, 1), *carried, *carried)
            self._loops[count] = rows, numbers, run
        rows, numbers, run = self._loops[count]
        rows[...], numbers[...], self._P[...] = H, [*innovation, *R], P
        self._change.fill(0.0)
        run()
        return self._P.copy(), self._change.copy()
