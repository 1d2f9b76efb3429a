"""Advance a system through time with its inputs held."""

from __future__ import annotations

import warnings

import numpy as np

from plant_sim.system import System
from runtime.contracts import Array


class IntegrationError(ArithmeticError):
    """The equations could not be integrated from this state."""


def advance(system: System, x: Array, u: Array, duration: float) -> Array:
    """The state after `duration`. LSODA changes method by itself when the system is stiff."""
    from scipy.integrate import odeint

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            path, info = odeint(
                lambda x, _: system.f(x, u),
                x,
                (0.0, duration),
                rtol=1e-9,
                atol=1e-11,
                mxstep=100_000,
                full_output=True,
            )
        except ArithmeticError as error:
            raise IntegrationError(f"{type(error).__name__}: {error}") from error
    if info["message"] != "Integration successful.":
        raise IntegrationError(info["message"])
    end: Array = path[-1]
    if not np.isfinite(end).all():
        raise IntegrationError("the state is no longer finite")
    return end
