"""Which variables have a true zero, as a concentration has and a temperature has not.

A share of a variable means something only if it has: 10% of 310 K is not 10% of 37 °C.
"""

from __future__ import annotations

import re
from itertools import pairwise

import numpy as np

from plant_sim.numerics.probe import Probe
from plant_sim.numerics.scaling import input_sizes
from plant_sim.system import or_nan
from runtime.contracts import Array, Variable

TEMPERATURE = re.compile(r"(°|º|o|deg(rees?)?)?[ _.]*(K|C|F|℃|℉|kelvin|celsius|fahrenheit)", re.I)
PH = re.compile(r"(^|_)(pH|ph$|PH$)")

SMALL, SMALLER = 1e-3, 1e-9
"""Shares of a variable's size. Between them, a term that goes as a power of it changes manyfold."""

ROUND_OFF = 1e-10

DEPTHS = 2.0 ** np.arange(-26, -1)
"""Shares of a state's size: how far below zero it is tried for a floor."""


def true_zeros(probe: Probe) -> np.ndarray:
    """For each state, then each input. Where its unit does not tell, the equations do."""
    system = probe.system
    found: list[bool] = []
    sizes = np.append(probe.sizes, input_sizes(system, probe.u))
    for name, variable in (*system.states.variables.items(), *system.inputs.variables.items()):
        declared, i = _declared(name, variable), len(found)
        true = _has_power(probe, i, sizes[i]) if declared is None else declared
        found += [true] * (variable.size or 1)
    return np.array(found, dtype=bool)


def true_output_zeros(probe: Probe, true: np.ndarray) -> np.ndarray:
    """For each output, given the `true_zeros`. It has one if it depends on a variable that has."""
    system, n = probe.system, probe.x.size
    found = np.zeros(system.outputs.size, dtype=bool)
    for here, there in _pairs(probe):
        both = here, np.where(true, there, here)
        found |= np.not_equal(*(or_nan(system.h, z[:n], z[n:], found.size) for z in both))
    for name, variable in system.outputs.variables.items():
        if (declared := _declared(name, variable)) is not None:
            found[system.outputs.index[name]] = declared
    return found


def floors(probe: Probe) -> Array:
    """For each state, the level that neither the equations nor an error in them take it below.

    For a concentration it is zero. A substrate with a maintenance term stops just below, short of
    the pole of its Monod term. A temperature has none: a broth may freeze against all expectation.
    """
    states, true, positive = probe.system.states, true_zeros(probe), probe.never_negative()
    low = states.bounds.low.copy()
    kept = [i for i in positive if true[i] or _is_undefined_below_zero(probe, i)]
    low[kept] = np.maximum(low[kept], 0.0)
    others = [i for i in states.scalars if i not in positive]
    sinking = [i for i in others if true[i] and probe.x[i] >= 0]
    while True:
        signed = [i for i in others if i not in sinking]
        levels = {i: _lowest(probe, i, signed) for i in sinking}
        if (still := [i for i in sinking if levels[i] > -np.inf]) == sinking:
            low[sinking] = np.maximum(low[sinking], list(levels.values()))
            return low
        sinking = still


def _lowest(probe: Probe, i: int, signed: list[int]) -> float:
    """The first level at which it falls nowhere, or the last before a pole makes it fall again."""
    above, fewest, turned = 0.0, sum(probe.falls(i, 0.0, signed)), False
    for level in (-DEPTHS * probe.sizes[i]).tolist():
        if not (count := sum(probe.falls(i, level, signed))):
            return float(level)
        if turned and count > fewest:
            return above
        above, fewest, turned = level, count, turned or count < fewest
    return -np.inf


def _is_undefined_below_zero(probe: Probe, i: int) -> bool:
    for x, u in probe.points[:2]:
        below = np.where(np.arange(x.size) == i, -SMALL * probe.sizes, x)
        y = or_nan(probe.system.h, below, u, probe.system.outputs.size)
        if not np.isfinite(np.append(probe.f(below, u), y)).all():
            return True
    return False


def _declared(name: str, variable: Variable) -> bool | None:
    # A pH has one scale only, and a pump's effect on it says little: its slope soon changes.
    if variable.size is not None or any(PH.search(text) for text in (name, variable.unit)):
        return True
    if TEMPERATURE.fullmatch(variable.unit):
        return False
    return True if "/" in variable.unit or (variable.unit and variable.min >= 0) else None


def _pairs(probe: Probe) -> list[tuple[Array, Array]]:
    return list(pairwise(np.append(x, u) for x, u in probe.points[:4]))


def _has_power(probe: Probe, i: int, size: float) -> bool:
    """Whether near zero some term of the equations goes as a power of this entry of (x, u)."""
    n = probe.x.size

    def rates(z: Array, share: float) -> Array:
        z = z.copy()
        z[i] = share * size
        return probe.f(z[:n], z[n:])

    for here, there in _pairs(probe):
        if i < n:  # with the inputs off, it may decay to zero
            idle = np.append(here[:n], probe.low)
            if abs(rates(idle, SMALL)[i]) > 0 == rates(idle, 0.0)[i]:
                return True
        base = np.array([rates(here, share) for share in (SMALL, SMALLER)])
        noise = ROUND_OFF * np.abs(base).max(axis=0)
        # A term shows as what one other variable does to a rate.
        for other in np.eye(here.size, dtype=bool):
            moved = np.where(other, there, here)
            terms = np.abs([rates(moved, share) for share in (SMALL, SMALLER)] - base)
            if (terms.max(axis=0) > 10 * terms.min(axis=0) + noise).any():
                return True
    return False
