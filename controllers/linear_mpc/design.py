"""From a model and the settings to the matrices of the control problem.

Everything here is a deviation from the operating point, divided by the variable's size, so that
solvers' tolerances and default tunings mean the same in any units.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from controllers.linear_mpc.operating_point import operating_point, resting_part
from controllers.linear_mpc.settings import LinearMpcSettings
from controllers.optimization.sizes import NOISES, error_sizes, reach, stated_noise, usable_ranges
from controllers.settings import Context
from plant_sim.numerics.derivatives import LinearModel, linearize
from plant_sim.numerics.scaling import input_sizes, output_sizes, state_sizes
from plant_sim.system import Layout
from runtime.contracts import Array, SettingError

NEUTRAL = 1e-7
"""A mode that changes by less than this share in a step counts as an integrator."""


class MpcDesign:
    """x⁺ = A x + B u and y = C x + D u (19), over all inputs and the measured outputs."""

    def __init__(self, settings: LinearMpcSettings, context: Context) -> None:
        context = resting_part(settings, context)
        self.system = system = context.require_system()
        self.x0, self.u0 = operating_point(settings, context)
        self.inputs = settings.driven(context)
        self.driven = np.array([system.inputs.names.index(name) for name in self.inputs])
        """Where the driven inputs lie in u."""
        variables = system.outputs.variables
        measured = [name for name in settings.measured(context) if name in variables]
        self.outputs = Layout("output", {name: variables[name] for name in measured})
        self.measured = positions(system.outputs, self.outputs.names)
        """Where y lies among all the model's outputs."""
        chosen = settings.controlled(context)
        self.controlled = np.concatenate([positions(self.outputs, [n])[chosen[n]] for n in chosen])
        """Where the controlled entries lie in y."""
        self.setpoints = [name for name in chosen if name in context.setpoints]

        self.y0: Array = system.h(self.x0, self.u0)[self.measured]
        self.x_size = state_sizes(system, self.x0, self.u0)
        self.y_magnitude = self.y_size = output_sizes(system, self.x0, self.u0)[self.measured]
        self.u_size = input_sizes(system, self.u0)
        low, high = np.array(
            [(context.limits[n].min, context.limits[n].max) for n in self.inputs]
        ).T
        self.u_size[self.driven] = usable_ranges(low, high, self.u_size[self.driven])

        self.period = context.period
        self.continuous = self._linearize()
        with np.errstate(all="ignore"):
            self.model = self.continuous.sampled(context.period)
            if not np.isfinite(self.model.step_responses(settings.horizon) ** 2).all():
                raise SettingError("horizon", f"the model is too unstable {self.place} for so long")
            self._resize(settings, context)
            self._weigh(settings)

        direct = [name for name in self.outputs.names if name in system.states.names]
        self.readout = np.zeros((len(self.x0), len(self.y0)))
        self.readout[positions(system.states, direct), positions(self.outputs, direct)] = 1.0
        self.readout *= self.y_size / self.x_size[:, None]
        """From y to the states that have a sensor of their own."""

        steady = np.hstack([np.eye(len(self.x0)) - self.model.A, self.model.B[:, self.driven]])
        U, singular, _ = np.linalg.svd(steady)
        self.conserved: Array = U[:, singular < NEUTRAL] @ U[:, singular < NEUTRAL].T
        """Projects x on what neither time nor the driven inputs change, such as a fixed total."""

    def _linearize(self) -> LinearModel:
        x, u, y = self.x_size, self.u_size, self.y_size[:, None]
        try:
            with np.errstate(all="raise", under="ignore"):
                raw = linearize(self.system, self.x0, self.u0, np.append(x, u))
            C, D = raw.C[self.measured], raw.D[self.measured]
            scaled = raw.A * x / x[:, None], raw.B * u / x[:, None], C * x / y, D * u / y
            if all(np.isfinite(matrix).all() for matrix in scaled):
                return LinearModel(*scaled)
        except (ArithmeticError, ValueError, TypeError):  # such as √x at zero, with no `min`
            pass
        raise SettingError("operating_point", f"the model has no derivative {self.place}")

    def _resize(self, settings: LinearMpcSettings, context: Context) -> None:
        """From magnitudes to sizes that are free of any unit's zero. A vector keeps its own."""
        model, n = self.model, len(self.x0)
        C, D = np.vstack([np.eye(n), model.C]), np.vstack([np.zeros_like(model.B), model.D])
        both = LinearModel(model.A, model.B[:, self.driven], C, D[:, self.driven])
        x, y = np.split(error_sizes(both, np.ones(len(C))), [n])
        for name, index in self.outputs.index.items():
            if isinstance(index, int):
                sd = stated_noise(context, name, self.y0[index], settings.sensor_noise.get(name))
                y[index] = max(y[index], NOISES * sd / self.y_size[index])
        for shares, layout in ((x, self.system.states), (y, self.outputs)):
            for index in layout.vectors:
                shares[index] = 1.0
        self.x_reach: Array = x
        """What counts as a large change of each state, as a share of `x_size`."""
        self.y_size = self.y_size * y
        self.continuous, self.model = (
            replace(each, C=each.C / y[:, None], D=each.D / y[:, None])
            for each in (self.continuous, model)
        )

    def _weigh(self, settings: LinearMpcSettings) -> None:
        """The diagonals of Q, R and S in (22)."""
        model, rows = self.model, self.controlled
        self.Q = spread(settings.output_weights, self.outputs, self.y_size**2, 1.0)[rows]

        # What a step in each input does to the outputs, at its greatest within the horizon.
        effect = self.Q @ reach(model, settings.horizon)[rows] ** 2
        if effect[self.driven].max() < 1e-18 * self.Q.max():
            raise SettingError(
                "operating_point",
                f"{', '.join(self.inputs)} cannot move the controlled outputs {self.place}, "
                "as in a washed-out culture: choose other inputs here",
            )
        # The second term keeps a slow plant from answering noise with its inputs' whole range.
        calm = 2 * effect + self.Q.max()
        inputs, squares = self.system.inputs, self.u_size**2
        self.R = spread(settings.input_weights, inputs, squares, 0.0)[self.driven]
        self.S = spread(settings.move_weights, inputs, squares, calm)[self.driven]

    @property
    def place(self) -> str:
        """The operating point, for messages."""
        inputs = self.system.inputs.unpack(self.u0)
        return "at " + ", ".join(f"{name} = {value:g}" for name, value in inputs.items())


def positions(layout: Layout, names: Iterable[str]) -> np.ndarray:
    """Where the entries of these variables lie in the flat vector."""
    return np.array([i for name in names for i in np.r_[layout.index[name]]], dtype=int)


def spread(
    given: Mapping[str, float], layout: Layout, factor: Array, default: Array | float
) -> Array:
    """For each entry, its variable's setting times `factor`, or else the default."""
    values = np.full(layout.size, default)
    for name, index in layout.index.items():
        if name in given:
            values[index] = given[name] * factor[index]
    return values
