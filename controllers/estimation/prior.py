"""What a filter believes before its first result."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from controllers.estimation.augmented import AugmentedModel
from plant_sim.numerics.newton import newton
from plant_sim.numerics.scaling import magnitudes
from runtime.contracts import Array, Value

UNLISTED_SD = 0.1
"""Of a first state that `plant.uncertain` does not list, as a share of it."""

UNKNOWN_SD = 0.5
"""Of a state of which next to nothing is known."""


def stated_prior(
    model: AugmentedModel, x: Array, uncertain: Mapping[str, tuple[float, float] | float]
) -> tuple[Array, Array]:
    """z at the start of a run, and its standard deviations. A likely range is ±2 of them."""
    n, chosen = model.n, model.predictor.parameters
    z, sd = np.zeros(model.size), np.zeros(model.size)
    z[:n], z[model.θ] = x, chosen.nominal
    sizes = np.where(model.x_scales.fixed, model.sizes(x), magnitudes(model.system.states, x))
    sd[:n] = UNLISTED_SD * sizes * ~model.integrals
    for name, likely in uncertain.items():
        if name in chosen.layout.index:
            entries = model.θ.start + np.r_[chosen.layout.index[name]]
        else:
            entries = np.r_[model.system.states.index[name]]
        if isinstance(likely, tuple):
            z[entries], sd[entries] = sum(likely) / 2, (likely[1] - likely[0]) / 4
        else:
            sd[entries] = likely * np.abs(z[entries]) / 2
    return z, sd


def at_rest(
    model: AugmentedModel, z: Array, sd: Array, results: Mapping[str, Value], u: Array
) -> tuple[Array, Array]:
    """For a filter that joins a run: a plant that has long been like this, so no bump follows."""
    n, z, sd = model.n, z.copy(), sd.copy()
    outputs = np.full(model.system.outputs.size, np.nan)
    known = np.zeros(n, dtype=bool)
    for name, value in results.items():
        channel = model.channels[name]
        if channel.state is None:
            outputs[model.system.outputs.index[channel.signal]] = value
        else:
            z[channel.state], known[channel.state] = value, True
    z = model.bounds.clip(z)
    if (free := ~known & ~model.integrals).any():
        z[:n] = _fit_at_rest(model, z, free, outputs, u)
    drift = (z[:n] - model.step(z, u, 1.0, 0).z[:n]) * ~model.integrals
    z[model.d] = drift[model.disturbed]
    if model.biased.size:
        z[model.b] = np.nan_to_num(outputs - model.outputs(z, u)[0])[model.biased]
    sd[:n] = np.where(known, UNLISTED_SD, UNKNOWN_SD) * model.sizes(z)
    sd[model.d], sd[model.b] = np.abs(z[model.d]), np.abs(z[model.b])
    return z, sd


def _fit_at_rest(model: AugmentedModel, z: Array, free: np.ndarray, y: Array, u: Array) -> Array:
    """The free states that best fit a plant at rest with the outputs y, of which NaN is unknown."""
    n, predictor, rows = model.n, model.predictor, np.isfinite(y)
    fixed = model.x_scales.fixed
    x = predictor.bounds.clip(np.where(free & ~fixed & (z[:n] == 0), predictor.sizes, z[:n]))
    resting = np.append(~model.integrals, rows)

    def whole(values: Array) -> Array:
        state = x.copy()
        state[free] = values
        return predictor.bounds.clip(state)

    def sizes(state: Array) -> Array:
        own = np.maximum(magnitudes(model.system.states, state), 1e-3 * predictor.sizes)
        return np.where(fixed, model.sizes(state), own)

    y_sizes = np.ones(y.size)
    for channel in model.channels.values():
        if channel.state is None:
            index, own = (
                model.system.outputs.index[channel.signal],
                model.y_scales.take(channel.rows),
            )
            magnitude = np.fmax(abs(y[index]), 1e-3 * own.typical)
            y_sizes[index] = np.where(own.fixed, own.typical, magnitude)
    scale = np.append(sizes(x), y_sizes)[resting]

    def residuals(values: Array) -> tuple[Array, Array]:
        point = np.append(whole(values), z[n:])
        step, (outputs, slopes) = model.step(point, u, 1.0, 0), model.outputs(point, u)
        errors = np.append((step.z - point)[:n], outputs - y)[resting]
        slopes = np.vstack([step.F[:n, :n] - np.eye(n), slopes[:, :n]])[resting]
        return errors / scale, slopes[:, free] / scale[:, None]

    found = newton(
        lambda values: residuals(values)[0],
        x[free],
        lambda values: sizes(whole(values))[free],
        slopes=lambda values: residuals(values)[1],
        weighted=True,
        tolerance=1e-3,
        iterations=8,
    )
    # Unmeasured cells must not be put at none: they would never grow back.
    least = np.where(predictor.bounds.low == 0, 1e-4 * x, -np.inf)[free]
    return whole(np.maximum(found.z, least))
