"""Trace a model's plain numpy code into CasADi functions, which have exact derivatives.

The model is run on stand-ins for numbers. Where it branches on one, it is run again for each
branch. CasADi's own symbols cannot be the stand-ins: `math.exp` turns them into NaN in silence.
"""

from __future__ import annotations

import math
import operator
import random
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from plant_sim.box import Box
from plant_sim.numerics.parameters import ChosenParameters
from plant_sim.numerics.probe import Probe
from plant_sim.system import Layout, System, or_nan
from runtime.contracts import Array

MAX_BRANCHES = 256


class Untraceable(Exception):
    """The model cannot be traced. The message says why, and at which line if one is at fault."""


@dataclass(frozen=True)
class Traced:
    """A system's f(x, u, θ) and h(x, u, θ) in CasADi. Callers keep all three within the bounds."""

    f: Any
    h: Any
    parameters: ChosenParameters
    """What θ is."""


def trace(probe: Probe, parameters: Sequence[str] = ()) -> Traced:
    """Trace the probe's system, and check the result against its numbers at the probe's points.

    The named parameters become arguments. The others stay numbers, so the model may use them in any
    way: as a count, say.
    """
    import casadi

    system, chosen = probe.system, ChosenParameters(probe.system, parameters)
    layouts = system.states, system.inputs, chosen.layout
    symbols = [casadi.SX.sym(layout.kind, layout.size) for layout in layouts]

    def arguments(branch: _Branch) -> tuple[SimpleNamespace, ...]:
        x, u, θ = map(branch.name, layouts, symbols)
        return x, u, SimpleNamespace(**system.parameters | vars(θ))

    def rhs(branch: _Branch) -> Any:
        return _column(system.states, system.model.rhs(*arguments(branch)))

    def measure(branch: _Branch) -> Any:
        x, u, p = arguments(branch)
        return _column(system.outputs, {**vars(x), **system.model.measure(x, u, p)})

    functions, points = [], list(_check_points(probe, chosen))
    plants = [(chosen.system_at(θ), x, u) for x, u, θ in points]
    columns = [casadi.DM(np.array(each).T) for each in zip(*points, strict=True)]
    for code, numeric, layout in (
        (rhs, System.f, system.states),
        (measure, System.h, system.outputs),
    ):
        try:
            function = casadi.Function(code.__name__, symbols, [_every_branch(code)])
        except Exception as error:  # the user's code may raise anything at a stand-in
            raise Untraceable(_blame(error)) from error
        wanted = np.array([or_nan(partial(numeric, p), x, u, layout.size) for p, x, u in plants])
        defined = np.isfinite(wanted).all(axis=1)
        found, wanted = function.map(len(points))(*columns).full().T[defined], wanted[defined]
        allowed = 1e-8 * np.abs(wanted) + 1e-12 * np.abs(wanted).max(axis=1, keepdims=True)
        if not (np.abs(found - wanted) <= allowed).all():
            method = f"{type(system.model).__name__}.{code.__name__}"
            raise Untraceable(f"{method} gives other values on symbols than on numbers")
        functions.append(function)
    return Traced(functions[0], functions[1], chosen)


def _check_points(probe: Probe, chosen: ChosenParameters) -> Iterator[tuple[Array, Array, Array]]:
    """The probe's points, with each parameter moved by up to half its size."""
    yield probe.x, probe.u, chosen.nominal
    draw = random.Random(0).uniform
    for x, u in probe.points:
        moved = chosen.nominal + chosen.sizes * [draw(-0.5, 0.5) for _ in chosen.sizes]
        yield x, u, chosen.layout.clip(moved)


def _blame(error: Exception) -> str:
    """The error, at the innermost line that is neither ours nor a library's."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    own = [f for f in frames if "site-packages" not in Path(f.filename).parts] or frames[:1]
    if not own:
        return str(error)
    cause = error.__cause__ if isinstance(error.__cause__, Untraceable) else error
    return f"{Path(own[-1].filename).name}, line {own[-1].lineno}: `{own[-1].line}`: {cause}"


class _Branch:
    """One pass through the model, with its first decisions dictated and any later ones true."""

    def __init__(self, decisions: tuple[bool, ...]) -> None:
        self.decisions = decisions
        self.conditions: list[Any] = []

    def decide(self, condition: Any) -> bool:
        self.conditions.append(condition)
        k = len(self.conditions)
        if k > MAX_BRANCHES:
            raise Untraceable("a loop's length depends on a state or another variable")
        return k > len(self.decisions) or self.decisions[k - 1]

    def name(self, layout: Layout, symbols: Any) -> SimpleNamespace:
        terms = np.empty(layout.size, dtype=object)
        terms[:] = [_Term(symbols[i], self) for i in range(layout.size)]
        return SimpleNamespace(**{name: _wrap(terms[i]) for name, i in layout.index.items()})


def _every_branch(code: Callable[[_Branch], Any]) -> Any:
    import casadi

    passes = iter(range(MAX_BRANCHES))

    def explore(decisions: tuple[bool, ...]) -> Any:
        if next(passes, None) is None:
            raise Untraceable(f"the model has over {MAX_BRANCHES} branches; use np.where")
        branch = _Branch(decisions)
        value = code(branch)
        for k in reversed(range(len(decisions), len(branch.conditions))):
            otherwise = explore((*decisions, *[True] * (k - len(decisions)), False))
            value = casadi.if_else(branch.conditions[k], value, otherwise)
        return value

    return explore(())


def _column(layout: Layout, values: Any) -> Any:
    import casadi

    flat = np.empty(layout.size, dtype=object)
    for name, index in layout.index.items():
        flat[index] = values[name] if isinstance(index, slice) else np.ravel(values[name])[0]
    return casadi.vertcat(*(casadi.SX(_bare(entry)) for entry in flat))


@cache
def _operations() -> dict[str, Callable[..., Any]]:
    """What each numpy function does to CasADi scalars."""
    import casadi as ca

    same = "exp expm1 log log1p log10 sqrt sin cos tan sinh cosh tanh sign floor ceil fabs"
    same += " fmin fmax hypot logical_and logical_or logical_not"
    arcs = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    return {
        **{name: getattr(ca, name.replace("logical", "logic")) for name in same.split()},
        **{f"arc{name}": getattr(ca, f"a{name}") for name in arcs},
        **{name: getattr(operator, method) for method, name in _OPERATORS.items()},
        "negative": operator.neg,
        "positive": lambda a: a,
        "absolute": ca.fabs,
        "maximum": ca.fmax,
        "minimum": ca.fmin,
        "float_power": operator.pow,
        "square": lambda a: a * a,
        "reciprocal": lambda a: 1 / a,
        "exp2": lambda a: 2**a,
        "log2": lambda a: ca.log(a) / math.log(2),
        "heaviside": lambda a, at_zero: (a > 0) + (a == 0) * at_zero,
        "bitwise_and": ca.logic_and,
        "bitwise_or": ca.logic_or,
        "invert": ca.logic_not,
        "where": ca.if_else,
    }


_OPERATORS = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "pow": "power",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}


def _bare(value: Any) -> Any:
    return value.symbol if isinstance(value, _Term) else float(value)


def _plain(value: Any) -> Any:
    """An array on which numpy does its own work, without calling back."""
    return np.asarray(value, dtype=object)


def _wrap(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(_Terms) if value.ndim else value.item()
    return value


def _apply(name: str, *arguments: Any) -> Any:
    """A numpy function, entry by entry."""
    if name not in _operations():
        raise Untraceable(f"np.{name} has no symbolic form")

    def on_scalars(*scalars: Any) -> Any:
        terms = [scalar for scalar in scalars if isinstance(scalar, _Term)]
        if not terms:
            return float(getattr(np, name)(*scalars))
        return _Term(_operations()[name](*map(_bare, scalars)), terms[0].branch)

    with np.errstate(all="ignore"):
        return _wrap(np.frompyfunc(on_scalars, len(arguments), 1)(*map(_plain, arguments)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low, high = named.get("min", a_min), named.get("max", a_max)
    a = a if low is None else _apply("maximum", a, low)
    return a if high is None else _apply("minimum", a, high)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    pieces = zip(xp[:-1], xp[1:], np.diff(fp) / np.diff(xp), strict=True)
    return fp[0] + sum(slope * (_clip(x, start, end) - start) for start, end, slope in pieces)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(_apply, "where"),
    np.clip: _clip,
    np.interp: _interp,
}


class _Numpy:
    """The hooks by which numpy hands its functions over."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        if ufunc.__name__ == "clip":
            result = _clip(*inputs)
        elif method == "__call__" and ufunc is not np.matmul and not options:
            result = _apply(ufunc.__name__, *inputs)
        else:
            result = _wrap(getattr(ufunc, method)(*map(_plain, inputs), **options))
        if out is not None:
            out[0][...] = result
        return result if out is None else out[0]

    def __array_function__(self, function: Any, _: Any, args: Iterable[Any], options: Any) -> Any:
        return _wrap(_FUNCTIONS.get(function, function.__wrapped__)(*args, **options))


class _Terms(_Numpy, np.ndarray):
    """A stand-in for a vector."""


class _Term(_Numpy, np.lib.mixins.NDArrayOperatorsMixin):
    """A stand-in for a number."""

    def __init__(self, symbol: Any, branch: _Branch) -> None:
        self.symbol, self.branch = symbol, branch

    def __bool__(self) -> bool:
        return self.branch.decide(self.symbol)

    def __float__(self) -> float:
        raise Untraceable(
            "this needs a plain number; use numpy's functions (np.exp, not math.exp), "
            "and build vectors with np.array([...])"
        )

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.exp calls each entry's own `exp`.
        if name in _operations():
            return partial(_apply, name, self)
        raise AttributeError(name)


# A number is never changed in place: `a += b` makes a new one.
for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    setattr(_Term, f"__i{_name}__", getattr(_Term, f"__{_name}__"))


def clipped(symbols: Any, bounds: Box) -> Any:
    """A vector of symbols within its bounds. An infinite one costs no operation."""
    import casadi as ca

    entries = ca.vertsplit(symbols)
    for i, (low, high) in enumerate(zip(bounds.low, bounds.high, strict=True)):
        entries[i] = ca.fmax(entries[i], low) if low > -np.inf else entries[i]
        entries[i] = ca.fmin(entries[i], high) if high < np.inf else entries[i]
    return ca.vertcat(*entries)
