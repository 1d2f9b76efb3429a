"""Advance a system through time with its inputs held. A state stops at its bounds."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from plant_sim.numerics.one_step import dormand_prince
from plant_sim.numerics.scaling import ZERO, typical_sizes
from plant_sim.system import UNDEFINED, System, or_nan
from runtime.contracts import Array

RTOL = 1e-9
ATOL = 1e-11
"""As a share of each state's size."""

SHRUNK = 1e-4
"""A state that ends below this share of the size assumed for it is integrated again."""

SMALLEST = 1e-100
"""No state is followed below this, in any unit."""

RESTART = 1000
"""After a jump in a rate, LSODA may keep to tiny steps. So it starts afresh after this many."""

MOST_STEPS = 100_000
RADAU_EVALUATIONS = 5000
HALVINGS = 20

Slope = Callable[[Array, float], Any]


class IntegrationError(ArithmeticError):
    """The equations could not be integrated from this state."""


class TooManySteps(IntegrationError):
    """The tolerance cannot be met with the steps allowed."""


def load_solvers() -> None:
    """For a caller with deadlines, whose first hard step would otherwise wait for this."""
    import scipy.integrate  # noqa: F401


def lsoda(
    slope: Slope,
    start: Array | Sequence[float],
    times: Array | Sequence[float],
    rtol: Array | float,
    atol: Array | float,
    *,
    max_step: float = math.inf,
    steps: int = MOST_STEPS,
    stop_at_end: bool = False,
    jacobian: Slope | None = None,
    band: int | None = None,
) -> Array:
    """The solution of dy/dt = slope(y, t), with a row for each time, stiff or not.

    With `band` diagonals on each side of the main one, `jacobian` gives a row for each diagonal.
    """
    from scipy.integrate import odeint

    times, done, left = np.array(times, dtype=float), list[Array](), steps
    while True:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            path, info = odeint(
                slope,
                start,
                times,
                Dfun=jacobian,
                ml=band,
                mu=band,
                rtol=rtol,
                atol=atol,
                hmax=max_step if max_step < math.inf else 0.0,
                mxstep=min(left, RESTART),
                tcrit=times[-1:] if stop_at_end else None,
                full_output=True,
            )
        if not info["message"].startswith("Excess work"):
            break
        # The first row that it did not reach holds the state where it stopped.
        row = int(np.argmax((info["tcur"] - times[1:]) * (times[-1] - times[0]) < 0))
        reached, left = info["tcur"][row], (steps if row else left) - RESTART
        if left <= 0 or not abs(reached - times[row]) > 1e-9 * abs(reached):
            raise TooManySteps("it needs ever smaller steps")
        done.extend(path[bool(done) : row + 1])
        start, times = path[row + 1], np.append(reached, times[row + 1 :])
    if info["message"] != "Integration successful.":
        raise IntegrationError(info["message"])
    if not np.isfinite(path).all():
        raise IntegrationError("the state is no longer finite")
    return np.asarray([*done, *path[1:]] if done else path)


def flow(system: System, u: Array) -> Slope:
    """The rates for an integrator: none leads out through a bound."""
    states = system.states
    if not states.all_scalar:

        def vector(x: Array, _time: float) -> Array:
            f, bounds = system.f(x, u), states.bounds
            if states.limited:
                f[((x <= bounds.low) & (f < 0)) | ((x >= bounds.high) & (f > 0))] = 0.0
            return f

        return vector

    rates, limited = system.rates(u), states.limited

    def scalar(x: Array, _time: float) -> list[float]:
        values, walls = x.tolist(), []
        for i, low, high in limited:
            if not low < values[i] < high:
                walls.append((i, -1.0 if values[i] <= low else 1.0))
                values[i] = min(max(values[i], low), high)
        # With no `min`, a trial point just below zero makes S**1.5 complex. The end must be real.
        f = [rate.real for rate in rates(values)]
        for i, outward in walls:
            if f[i] * outward > 0:
                f[i] = 0.0
        return f

    return scalar


def advance(
    system: System, x: Array, u: Array, duration: float, sizes: Array | None = None
) -> Array:
    """The state after `duration`, each entry accurate for its own size, or for `sizes` if more.

    A model may bring a faster way: a method `advance(x, u, p, duration)`, with the arguments of
    `rhs`, that returns the new states by name, or None to leave this step to LSODA.
    """
    x = system.states.clip(x)
    if duration == 0:
        return x.copy()
    end = _own_steps(system, x, u, duration)
    if end is None:
        end = _integrate(system, x, u, duration, sizes, HALVINGS)
    if not math.isfinite(sum(end.tolist())):
        raise IntegrationError("the state is no longer finite")
    return end


def pushed_out(
    system: System, x: Array, u: Array, known: Container[str] = ()
) -> dict[str, tuple[str, float]]:
    """The states, apart from those known, whose rates press them against a bound, and the bound."""
    states, found = system.states, {}
    f = or_nan(system.f, x, u, x.size)
    for side, bound, outward in (("min", states.bounds.low, -f), ("max", states.bounds.high, f)):
        if (pressed := (x == bound) & (outward > 0)).any():
            # Terms that cancel at the bound leave round-off.
            inside = x - np.where(pressed, np.sign(f) * typical_sizes(states, x), 0.0)
            pressed &= ~(outward <= ZERO * np.abs(or_nan(system.f, inside, u, x.size)))
            for name, index in states.index.items():
                if name not in known and pressed[index].any():
                    found[name] = side, getattr(states.variables[name], side)
    return found


def _integrate(
    system: System, x: Array, u: Array, duration: float, sizes: Array | None, halvings: int
) -> Array:
    end = _one_step(system, x, u, duration, sizes)
    if end is None:
        end = _adaptive(system, x, u, duration, sizes)
    # Uptake often runs flat out until almost nothing is left. No error estimate sees so narrow
    # a limit, and a step can leap it: so close in on the place where a state crosses zero.
    if halvings and min(after := end.tolist()) < 0:
        before = x.tolist()
        noise = (100 * ATOL * (x if sizes is None else np.maximum(x, sizes))).tolist()
        if any(before[i] > 0 and after[i] < -noise[i] - SMALLEST for i in system.states.scalars):
            sizes = np.abs(x) if sizes is None else sizes
            middle = _integrate(system, x, u, duration / 2, sizes, halvings - 1)
            return _integrate(system, middle, u, duration / 2, sizes, halvings - 1)
    return end


def _own_steps(system: System, x: Array, u: Array, duration: float) -> Array | None:
    stepper, states = getattr(system.model, "advance", None), system.states
    if stepper is None:
        return None
    count = math.ceil(duration / system.model.max_step) or 1
    for _ in range(count):
        try:
            end = stepper(
                states.named(x.copy()), system.inputs.named(u), system.p, duration / count
            )
        except ArithmeticError as error:
            raise IntegrationError(f"{type(error).__name__}: {error}") from error
        if end is None:
            return None
        x = states.clip(states.pack(end))
    return x


def _one_step(
    system: System, x: Array, u: Array, duration: float, sizes: Array | None
) -> Array | None:
    if not system.states.all_scalar or duration > system.model.max_step:
        return None
    atol = [ATOL * SMALLEST] * x.size if sizes is None else (ATOL * sizes).tolist()
    try:
        with np.errstate(all="ignore"):
            end = dormand_prince(
                system.rates(u), x.tolist(), duration, RTOL, atol, system.states.limited
            )
        return None if end is None or isinstance(sum(end), complex) else np.array(end, float)
    except (*UNDEFINED, TypeError):  # a trial point may lie outside the model
        return None


def _adaptive(system: System, x: Array, u: Array, duration: float, least: Array | None) -> Array:
    """LSODA, with tolerances from the states' sizes: at the start and, if far less, at the end."""
    states, f, max_step = system.states, flow(system, u), system.model.max_step
    forced = min(math.ceil(duration / max_step), 10**8)
    floor = SMALLEST if least is None else least

    def own_sizes(x: Array) -> Array:
        sizes: Array = np.abs(x)
        for index in states.distributions:
            sizes[index] = sizes[index].max()
        return sizes

    def run(f: Slope, sizes: Array, steps: int) -> Array:
        span, atol = (0.0, duration), ATOL * np.maximum(sizes, floor)
        path = lsoda(f, x, span, RTOL, atol, max_step=max_step, steps=steps + 4 * forced)
        return states.clip(path[-1])

    try:
        with np.errstate(all="ignore"):
            sizes, steps = own_sizes(x), 3 * RESTART
            if least is None and not sizes.all():
                sizes = np.where(sizes > 0, sizes, own_sizes(np.array(f(x, 0.0))) * duration)
                sizes = np.where(sizes > 0, sizes, typical_sizes(states, x))
            try:
                end = run(f, sizes, RESTART)
            except IntegrationError:
                end, sizes, steps = _with_wider_tolerances(system, x, u, duration, run, sizes)
            for _ in range(3):
                shrunk = np.maximum(reached := own_sizes(end), floor) < SHRUNK * sizes
                if not (shrunk.any() and (shrunk := shrunk & ((reached > 0) | (x != 0))).any()):
                    break
                sizes = np.where(shrunk, np.maximum(reached, ATOL * sizes), sizes)
                try:
                    end = run(f, sizes, steps)
                except IntegrationError:  # round-off in the rates allows no more
                    break
            _require_real(system, end, u)
    except IntegrationError:
        raise
    except UNDEFINED as error:
        raise IntegrationError(f"{type(error).__name__}: {error}") from error
    return end


def _with_wider_tolerances(
    system: System,
    x: Array,
    u: Array,
    duration: float,
    run: Callable[[Slope, Array, int], Array],
    sizes: Array,
) -> tuple[Array, Array, int]:
    """The end, the sizes that allowed it, and the steps that are worth spending on a finer run.

    A state near zero cannot be followed to a share of itself through a jump or round-off in its
    rate. So this takes the defaults for sizes, and then what the rates could add in the time.
    """
    from scipy.integrate import Radau

    f, fastest, calls = flow(system, u), np.zeros_like(x), 0

    def watched(x: Array, time: float) -> Any:
        nonlocal calls
        calls += 1
        np.fmax(fastest, np.abs(rates := f(x, time)), out=fastest)
        return rates

    sizes = np.maximum(sizes, typical_sizes(system.states, system.states.default))
    try:
        return run(watched, sizes, MOST_STEPS), sizes, RESTART + 3 * calls
    except IntegrationError as error:
        failure = error
    wider = np.where(x == 0, np.maximum(sizes, fastest * duration), sizes)
    if (wider > sizes).any() and np.isfinite(wider).all():
        with suppress(IntegrationError):
            end = run(f, wider, MOST_STEPS)
            # So wide a tolerance would also hide a state that blows up.
            if (np.abs(end) > SHRUNK**2 * wider)[wider > sizes].all():
                return end, wider, RESTART + 3 * calls
    if not isinstance(failure, TooManySteps):
        with np.errstate(invalid="raise", divide="raise"):  # again, to find the line
            run(f, sizes, MOST_STEPS)
        raise failure
    # Close to rest, LSODA can overlook stiffness. Radau needs no telling.
    accuracy = {"rtol": RTOL, "atol": ATOL * sizes, "max_step": system.model.max_step}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver = Radau(lambda time, x: f(x, time), 0.0, x, duration, **accuracy)
        while solver.status == "running" and solver.nfev < RADAU_EVALUATIONS:
            solver.step()
    if solver.status != "finished":
        raise TooManySteps("it needs ever smaller steps")
    return system.states.clip(solver.y), sizes, RESTART


def _require_real(system: System, x: Array, u: Array) -> None:
    inputs = system.inputs.named(u)
    rates = system.model.rhs(system.states.named(x), inputs, system.p)
    for name, index in system.states.index.items():
        if not isinstance(rates[name], float) and np.iscomplexobj(rates[name]):
            size = np.max(typical_sizes(system.states, system.states.default)[index])
            if np.abs(np.imag(rates[name])).max() > 1e-6 * size:
                raise IntegrationError(
                    f"the rate of {name} turns complex: a negative number is raised to a fraction"
                )
