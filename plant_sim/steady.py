"""Steady states of a system."""

from __future__ import annotations

import numpy as np

from plant_sim.integrate import advance
from plant_sim.system import System
from runtime.contracts import Array


class NoSteadyState(ArithmeticError):
    """No steady state was found for these inputs."""


def steady_state(system: System, u: Array, guess: Array) -> Array:
    """The steady state, stable or not, that belongs to the guess."""
    from scipy.optimize import root

    x = guess
    for settling in (1.0, 10.0, 100.0, 1000.0):
        found = root(lambda x: system.f(x, u), x, tol=1e-12)
        if np.abs(found.fun).max() < 1e-9 * max(1.0, np.abs(found.x).max()):
            return np.asarray(found.x)
        x = advance(system, x, u, settling)
    raise NoSteadyState(f"no steady state was found at {system.inputs.unpack(u)}")
