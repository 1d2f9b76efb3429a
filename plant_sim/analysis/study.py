"""The whole analysis of a model at an operating point, with a default for every choice."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from plant_sim.analysis.branch import Branch, follow_branch
from plant_sim.analysis.continuation import OffCurve
from plant_sim.analysis.pairing import Pairing, ScaledModel, pairings
from plant_sim.analysis.point import OperatingPoint, operating_point
from plant_sim.analysis.signals import harvest, signal_product
from plant_sim.analysis.step import StepTest, step_test
from plant_sim.numerics.counters import without_counters
from plant_sim.numerics.derivatives import LinearModel, linearize
from plant_sim.numerics.integration import IntegrationError
from plant_sim.numerics.probe import Probe
from plant_sim.numerics.steady import NoSteadyState, refine
from plant_sim.system import System
from runtime.contracts import Array, Limits, SettingError, Value, unknown


@dataclass(frozen=True)
class SteadyState:
    inputs: dict[str, Value]
    states: dict[str, Value]
    outputs: dict[str, Value]


@dataclass(frozen=True)
class Analysis:
    steady_state: SteadyState
    stable: bool
    eigenvalues: list[complex]
    """Rightmost first."""
    linear: LinearModel
    steps: list[StepTest]
    productivity: tuple[str, ...]
    """The signals whose product each branch's optimum maximises."""
    branches: list[Branch]
    notes: list[str]
    """Why any part is missing."""
    pairings: list[Pairing]


def study(
    system: System,
    inputs: Mapping[str, float],
    guess: Mapping[str, Value],
    limits: Mapping[str, Limits],
    *,
    input: str | None = None,
    step: float | None = None,
    duration: float | None = None,
    productivity: Sequence[str] = (),
    held: Sequence[str] = (),
) -> Analysis:
    """Study the model against each input, or one. Raises NoSteadyState, and SettingError.

    `held` names the outputs that have setpoints.
    """
    # The linear model has a column for each input, so one that is fixed must move a little.
    whole = system.within({name: own for name, own in limits.items() if own.min < own.max})
    u = system.inputs.pack(inputs)
    probe = Probe(whole, whole.states.pack(guess), u, limits)
    system = without_counters(probe, keep=productivity)
    system = System(system.model, system.parameters, whole.range)
    _check(system, input, step, duration, productivity)
    start = system.states.pack(guess)
    point = operating_point(system, u, start)
    names = system.inputs.names if input is None else (input,)
    steps, branches = [], []
    movable = [name for name in names if input or limits[name].min < limits[name].max]
    paired = pairings(ScaledModel(system, point.x, u), movable or names, held)
    notes = [
        f"{name} only counts: it keeps its initial value, and is no part of the eigenvalues."
        for name in whole.states.names
        if name not in system.states.index
    ]
    notes += [
        f"{name} has no slope at this steady state, and so no zeros."
        for name, variable in system.outputs.variables.items()
        if variable.size is None and not any(name in pairing.outputs for pairing in paired)
    ]
    if not point.isolated:
        if spent := [name for name in sorted(point.empty) if np.any(guess[name])]:
            raise NoSteadyState(f"the model comes to rest only when {spent[0]} has run out")
        notes.append("The steady state is one of a continuum, so it has no step test or branch.")
        names = ()
    elif not point.stable:
        notes.append("The steady state is unstable, so it has no step test.")

    factors = tuple(productivity)
    cells = frozenset(Probe(system, start, point.u, limits).living())
    for name in names:
        low, high = _bounds(name, inputs, limits)
        variable = system.inputs.variables[name]
        low, high = max(low, variable.min), min(high, variable.max)
        if point.stable:
            try:
                steps.append(_step(system, point, cells, name, (low, high), step, duration))
            except (IntegrationError, NoSteadyState) as error:
                notes.append(f"No step test of {name}: {error}.")
        if low >= high:
            notes.append(f"No branch against {name}: its limits leave it no range.")
            continue
        # With no flow at all, every state of a vessel is steady.
        if low == 0 < inputs[name]:
            low = min(1e-3 * high, inputs[name])
        living = _liveliest(system, point, cells, start, name, (low, high))
        factors = factors or harvest(system, living.x, living.u)
        try:
            branches += _branches(system, living, cells, name, (low, high), factors)
        except OffCurve:
            notes.append(f"No branch against {name}: the equations are not smooth here.")
    if branches and not factors:
        notes.append("No input carries an output away, so there is no default productivity.")

    x = whole.states.pack({**guess, **system.states.unpack(point.x)})
    with np.errstate(all="ignore"):
        linear = point.linear if x.size == point.x.size else linearize(whole, x, u)
    steady = SteadyState(whole.inputs.unpack(u), whole.states.unpack(x), whole.measure(x, u))
    eigenvalues = point.eigenvalues.tolist()
    return Analysis(
        steady, point.stable, eigenvalues, linear, steps, factors, branches, notes, paired
    )


def _check(
    system: System,
    input: str | None,
    step: float | None,
    duration: float | None,
    productivity: Sequence[str],
) -> None:
    inputs = system.inputs.names
    if input is not None and input not in inputs:
        raise SettingError("input", unknown("input", input, inputs))
    if step is not None and not 0 < abs(step) < math.inf:
        raise SettingError("step", "must be a finite number other than zero")
    if step is not None and input is None and len(inputs) > 1:
        raise SettingError("input", f"say which input to step: {', '.join(inputs)}")
    if duration is not None and not 0 < duration < math.inf:
        raise SettingError("duration", "must be a finite time above zero")
    scalars = [n for n, variable in system.outputs.variables.items() if variable.size is None]
    for name in productivity:
        if name not in (*scalars, *inputs):
            raise SettingError("productivity", unknown("scalar signal", name, [*scalars, *inputs]))


def _bounds(
    name: str, inputs: Mapping[str, float], limits: Mapping[str, Limits]
) -> tuple[float, float]:
    """How far one input can move while the others stay."""
    own, value = limits[name], inputs[name]
    lows, highs = [own.min], [own.max]
    for other, at in inputs.items():
        if own.min_input == other or limits[other].max_input == name:
            lows.append(at)
        if own.max_input == other or limits[other].min_input == name:
            highs.append(at)
    low, high, reach = max(lows), min(highs), abs(value) or 1.0
    low = low if math.isfinite(low) else value - reach
    high = high if math.isfinite(high) else value + reach
    return min(low, value), max(high, value)


def _moved(system: System, u: Array, name: str, value: float) -> Array:
    return system.inputs.pack({**system.inputs.unpack(u), name: value})


def _step(
    system: System,
    point: OperatingPoint,
    cells: frozenset[str],
    name: str,
    bounds: tuple[float, float],
    size: float | None,
    duration: float | None,
) -> StepTest:
    """By default, the largest of a few steps that the culture survives, until it has settled."""
    value = float(point.u[system.inputs.index[name]])
    low, high = bounds
    if size is not None and not low <= value + size <= high:
        message = f"takes {name} to {value + size:g}, outside its limits of {low:g} to {high:g}"
        raise SettingError("step", message)
    shares = (0.2, -0.2, 0.05, -0.05, 0.01, -0.01)
    sizes = [size] if size else [share * (abs(value) or (high - low) / 2) for share in shares]
    for change in sizes:
        if not change or not low <= value + change <= high:
            continue
        decay = -point.eigenvalues[0].real
        survives = False
        with suppress(ArithmeticError):
            end = operating_point(system, _moved(system, point.u, name, value + change), point.x)
            survives = end.stable and end.empty & cells <= point.empty
            if end.stable:
                decay = min(decay, -end.eigenvalues[0].real)
        if survives or size:
            # An oscillation that hardly decays is not worth following to its end.
            cycles = 100 * math.tau / (abs(point.eigenvalues[0].imag) or 1e-300)
            return step_test(
                system, point.x, point.u, name, change, duration or min(10 / decay, cycles)
            )
    raise NoSteadyState("no step within its limits leads to a stable, living steady state")


def _liveliest(
    system: System,
    point: OperatingPoint,
    cells: frozenset[str],
    guess: Array,
    name: str,
    bounds: tuple[float, float],
) -> OperatingPoint:
    """The operating point or, if that is washed out, a living one elsewhere in the range."""
    low, high = bounds
    dead = point.empty & cells
    for share in (0.5, 0.1, 0.9, 0.01) if dead else ():
        with suppress(ArithmeticError):
            u = _moved(system, point.u, name, low + share * (high - low))
            other = operating_point(system, u, guess)
            if other.isolated and other.empty & cells < dead:
                return other
    return point


def _branches(
    system: System,
    point: OperatingPoint,
    cells: frozenset[str],
    name: str,
    bounds: tuple[float, float],
    productivity: Sequence[str],
) -> list[Branch]:
    """The branch through the point, then the wash-out branch if that one meets it."""
    living, washouts = follow_branch(system, point.x, point.u, cells, name, bounds, productivity)
    branches = [living]
    for x, u in washouts[:1]:
        # Start just clear of the crossing, where the two branches cannot be told apart.
        crossing = float(u[system.inputs.index[name]])
        far = max(bounds, key=lambda bound: abs(bound - crossing))
        moved = _moved(system, u, name, crossing + 0.01 * (far - crossing))
        sterile = refine(system, moved, x)
        if sterile is not None and not sterile[x == 0].any():
            # In a mixed culture, those that remain may still produce.
            factors = productivity if signal_product(system, sterile, moved, productivity) else ()
            with suppress(OffCurve):
                branches.append(
                    follow_branch(system, sterile, moved, cells, name, bounds, factors, True)[0]
                )
    return branches
