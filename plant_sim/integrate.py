"""Advance a system through time with its inputs held."""

from __future__ import annotations

import math
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

from plant_sim.one_step import dormand_prince
from plant_sim.system import System
from runtime.contracts import Array

RTOL, ATOL = 1e-9, 1e-11
RADAU_EVALUATIONS = 5000


class IntegrationError(ArithmeticError):
    """The equations could not be integrated from this state."""


def load_solvers() -> None:
    """For a caller with deadlines, whose first hard step would otherwise wait for this."""
    import scipy.integrate  # noqa: F401


def advance(system: System, x: Array, u: Array, duration: float) -> Array:
    """The state after `duration`.

    A model may bring a faster way: a method `advance(x, u, p, duration)`, with the arguments of
    `rhs`, that returns the new states by name, or None to leave this step to LSODA.
    """
    if duration == 0:
        return x.copy()
    end = _own_step(system, x, u, duration)
    if end is None:
        end = _one_step(system, x, u, duration)
    if end is None:
        end = _lsoda(system, x, u, duration)
    if not math.isfinite(sum(end.tolist())):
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


def _one_step(system: System, x: Array, u: Array, duration: float) -> Array | None:
    if not system.states.all_scalar:
        return None
    try:
        with np.errstate(all="ignore"):
            end = dormand_prince(system.rates(u), x.tolist(), duration, RTOL, ATOL)
        return None if end is None else np.array(end, dtype=float)
    except (ArithmeticError, ValueError, TypeError):  # a trial point may lie outside the model
        return None


def _lsoda(system: System, x: Array, u: Array, duration: float) -> Array:
    """LSODA changes method by itself when the system is stiff."""
    from scipy.integrate import Radau, odeint

    rates, scalar = system.rates(u), system.states.all_scalar

    def f(_: float, x: Array) -> Any:
        return rates(x.tolist()) if scalar else system.f(x, u)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            span, accuracy = (0.0, duration), {"rtol": RTOL, "atol": ATOL}
            path, info = odeint(
                f, x, span, mxstep=100_000, full_output=True, tfirst=True, **accuracy
            )
            end: Array = path[-1]
            if info["message"] == "Integration successful.":
                return end
            if not info["message"].startswith("Excess work"):
                raise IntegrationError(info["message"])
            # Close to rest, LSODA can overlook stiffness. Radau needs no telling.
            solver = Radau(f, 0.0, x, duration, **accuracy)
            while solver.status == "running" and solver.nfev < RADAU_EVALUATIONS:
                solver.step()
        except IntegrationError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise IntegrationError(f"{type(error).__name__}: {error}") from error
    if solver.status != "finished":
        raise IntegrationError("it needs ever smaller steps")
    return np.asarray(solver.y)
