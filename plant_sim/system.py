"""A model with its parameters fixed, as functions of flat vectors: what the numerics work on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from types import SimpleNamespace
from typing import Any

import numpy as np

from runtime.contracts import Array, Model, SettingError, Value, Variable, unknown


class Layout:
    """Where each named scalar or vector lies in a flat vector."""

    def __init__(self, kind: str, variables: Mapping[str, Variable]) -> None:
        self.kind = kind
        self.variables = dict(variables)
        self.names = tuple(variables)
        self.index: dict[str, int | slice] = {}
        self.size = 0
        for name, variable in variables.items():
            n = variable.size
            self.index[name] = self.size if n is None else slice(self.size, self.size + n)
            self.size += n or 1
        self.scalars = [index for index in self.index.values() if isinstance(index, int)]
        self.all_scalar = len(self.scalars) == len(variables)

    def pack(self, values: Mapping[str, Any]) -> Array:
        flat = np.empty(self.size)
        for name, index in self.index.items():
            flat[index] = values[name]
        return flat

    def unpack(self, flat: Array) -> dict[str, Value]:
        if self.all_scalar:
            return dict(zip(self.names, flat.tolist()))  # noqa: B905
        return {
            n: flat[i] if isinstance(i, slice) else float(flat[i]) for n, i in self.index.items()
        }

    def defaults(self, overrides: Mapping[str, Any] | None = None) -> dict[str, Value]:
        """Each variable's default or its override, which must name a variable and fit it."""
        values = {name: variable.default for name, variable in self.variables.items()}
        for name, value in (overrides or {}).items():
            if name not in values:
                raise SettingError(name, unknown(self.kind, name, values))
            size = self.variables[name].size
            if np.shape(value) != (() if size is None else (size,)):
                wanted = "one number" if size is None else f"a list of {size} numbers"
                raise SettingError(name, f"must be {wanted}")
            values[name] = value
        return {n: np.array(v, dtype=float) if np.ndim(v) else float(v) for n, v in values.items()}


class System:
    """dx/dt = f(x, u) and y = h(x, u), with x, u and y ordered as the model names them."""

    def __init__(self, model: Model, parameters: Mapping[str, Any] | None = None) -> None:
        self.model = model
        self.states = Layout("state", model.states)
        self.inputs = Layout("input", model.inputs)
        self.outputs = Layout("output", model.states if model.outputs is None else model.outputs)
        self.parameters = Layout("parameter", model.parameters).defaults(parameters)
        self.p = SimpleNamespace(**self.parameters)
        names = self.states.names
        self._pick: Callable[[Mapping[str, Any]], Sequence[float]] = (
            itemgetter(*names) if len(names) > 1 else lambda rates: [rates[n] for n in names]
        )

    def with_parameters(self, changes: Mapping[str, Any]) -> System:
        return System(self.model, {**self.parameters, **changes})

    def f(self, x: Array, u: Array) -> Array:
        states = SimpleNamespace(**self.states.unpack(x))
        inputs = SimpleNamespace(**self.inputs.unpack(u))
        return self.states.pack(self.model.rhs(states, inputs, self.p))

    def rates(self, u: Array) -> Callable[[Sequence[float]], Sequence[float]]:
        """f at these inputs, on plain floats: far quicker, where every state is a scalar."""
        rhs, p, names = self.model.rhs, self.p, self.states.names
        states, inputs = SimpleNamespace(), SimpleNamespace(**self.inputs.unpack(u))
        assign, pick = vars(states).update, self._pick

        def rates(x: Sequence[float]) -> Sequence[float]:
            assign(zip(names, x))  # noqa: B905
            return pick(rhs(states, inputs, p))

        return rates

    def h(self, x: Array, u: Array) -> Array:
        return self.outputs.pack(self.measure(x, u))

    def measure(self, x: Array, u: Array) -> dict[str, Value]:
        """The outputs by name."""
        states = self.states.unpack(x)
        if self.model.outputs is None:
            return states
        inputs = SimpleNamespace(**self.inputs.unpack(u))
        known = {**states, **self.model.measure(SimpleNamespace(**states), inputs, self.p)}
        return self.outputs.unpack(self.outputs.pack(known))
