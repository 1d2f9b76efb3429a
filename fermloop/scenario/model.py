"""The scenario's model: built, and checked as far as one evaluation can."""

from __future__ import annotations

import inspect
import keyword
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from fermloop.catalogue import models
from fermloop.scenario.units import SECONDS
from plant_sim.system import System
from runtime.contracts import Model, SettingError, Variable, unknown
from runtime.errors import describe
from runtime.spec import EXTERNAL, HOLD, INTERLOCK, LAUNCHER, MANUAL, PLANT, SAFE, SUPERVISOR

RESERVED = frozenset(
    {"tick", "time", "utc", "operator", PLANT, SUPERVISOR, LAUNCHER}
    | {HOLD, SAFE, MANUAL, INTERLOCK, EXTERNAL}
)
MAX_STATES = 10_000


def require_name(key: str, name: object) -> None:
    if not (isinstance(name, str) and name.isidentifier() and len(name) <= 64):
        raise SettingError(key, f"{name!r} is no name: use up to 64 letters, digits and _")
    if name in RESERVED or keyword.iskeyword(name):
        raise SettingError(key, f"the name {name!r} is reserved; choose another")


def keyword_faults(call: Any, given: Mapping[str, Any]) -> list[SettingError]:
    """Why `call(**given)` would not bind."""
    if call.__init__ is object.__init__:
        return [SettingError(key, unknown("key", key, ())) for key in given]
    parameters = inspect.signature(call).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    extra = [] if takes_any else [key for key in given if key not in named]
    missing = [name for name, p in named.items() if p.default is p.empty and name not in given]
    return [SettingError(key, unknown("key", key, named)) for key in extra] + [
        SettingError(key, "is missing; add it") for key in missing
    ]


@contextmanager
def under(table: str) -> Iterator[None]:
    try:
        yield
    except SettingError as error:
        raise SettingError(f"{table}.{error.key}".rstrip("."), error.message) from None


def build_system(
    reference: str, options: Mapping[str, Any], parameters: Mapping[str, Any], files: dict[str, str]
) -> System:
    """Raises SettingError, with a key of the `plant` table."""
    kind = models.find(reference, files)
    if not issubclass(kind, Model):
        raise SettingError("model", f"{kind.__name__} must inherit from fermloop.Model")
    with under("options"):
        if faults := keyword_faults(kind, options):
            raise faults[0]
        try:
            model = kind(**options)
        except SettingError:
            raise
        except Exception as error:
            raise SettingError("", describe(error)) from error
    _check_declarations(model)
    with under("parameters"):
        return System(model, parameters)


def _check_declarations(model: Model) -> None:
    if model.time_unit not in SECONDS:
        raise SettingError("model", unknown("time_unit", model.time_unit, ("s", "min", "h", "d")))
    outputs = model.states if model.outputs is None else model.outputs
    tables = {"states": model.states, "inputs": model.inputs, "parameters": model.parameters}
    for table, variables in {**tables, "outputs": outputs}.items():
        if not isinstance(variables, Mapping) or not all(
            isinstance(v, Variable)
            and np.asarray(v.default).dtype.kind in "iuf"
            and np.ndim(v.default) < 2
            for v in variables.values()
        ):
            example = '{"S": fermloop.Variable(1.0, "g/L")}'
            raise SettingError("model", f"its {table} must be a dict such as {example}")
    for name in (*model.inputs, *outputs):
        require_name("model", name)
    if shared := set(model.inputs) & set(outputs):
        raise SettingError("model", f"{', '.join(sorted(shared))} is both an input and an output")
    if vectors := [name for name, variable in model.inputs.items() if variable.size is not None]:
        raise SettingError("model", f"the input {vectors[0]} must be a scalar")
    if not 0 < sum(variable.size or 1 for variable in model.states.values()) <= MAX_STATES:
        raise SettingError("model", f"a model has from 1 to {MAX_STATES:,} states")


def try_once(system: System, initial: Mapping[str, Any], inputs: Mapping[str, float]) -> None:
    """Catch slips in the model's code now. Failures of arithmetic are for the run to report."""
    with under("initial"):
        x = system.states.pack(system.states.defaults(initial))
    u = system.inputs.pack(inputs)
    for method, call, layout in (("rhs", system.f, "states"), ("measure", system.h, "outputs")):
        try:
            with np.errstate(all="ignore"):
                call(x, u)
        except ArithmeticError:
            pass
        except Exception as error:
            names = ", ".join(getattr(system, layout).names)
            why = describe(error)
            hint = "" if ", line " in why else f"; it must return a dict that gives each of {names}"
            raise SettingError("model", f"{method} failed: {why}{hint}") from error
