"""Advance a system through time with its inputs held."""

from __future__ import annotations

import warnings
from types import SimpleNamespace

import numpy as np

from plant_sim.system import System
from runtime.contracts import Array


class IntegrationError(ArithmeticError):
    """The equations could not be integrated from this state."""


def advance(system: System, x: Array, u: Array, duration: float) -> Array:
    """The state after `duration`.

    A model may bring a faster way: a method `advance(x, u, p, duration)`, with the arguments of
    `rhs`, that returns the new states by name, or None to leave this step to LSODA.
    """
    if duration == 0:
        return x.copy()
    end = _own_step(system, x, u, duration)
    if end is None:
        end = _lsoda(system, x, u, duration)
    if not np.isfinite(end).all():
        raise IntegrationError("the state is no longer finite")
    return end


def _own_step(system: System, x: Array, u: Array, duration: float) -> Array | None:
    stepper = getattr(system.model, "advance", None)
    if stepper is None:
        return None
    states = SimpleNamespace(**system.states.unpack(x.copy()))
    inputs = SimpleNamespace(**system.inputs.unpack(u))
    try:
        end = stepper(states, inputs, system.p, duration)
    except ArithmeticError as error:
        raise IntegrationError(f"{type(error).__name__}: {error}") from error
    return None if end is None else system.states.pack(end)


def _lsoda(system: System, x: Array, u: Array, duration: float) -> Array:
    """LSODA changes method by itself when the system is stiff."""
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
    return end
