"""Design of the observer: where disturbances act, and how measurements correct the estimate."""

from __future__ import annotations

import math

import numpy as np

from controllers.estimation.linear_observer import LinearObserver, augmented
from controllers.linear_mpc.design import NEUTRAL, MpcDesign, spread
from controllers.linear_mpc.settings import LinearMpcSettings
from controllers.optimization.sizes import GROWTH, stated_noise
from controllers.settings import Context
from plant_sim.numerics.derivatives import LinearModel
from runtime.contracts import Array, SettingError

NOISE = 0.01
"""The default standard deviation of a sensor, as a share of its output's size."""

ASIDE = 10.0
"""Times as much for a scalar that is only measured. One that the inputs hardly move has a small
size, and would have the first say on the disturbances, at the cost of what is controlled."""


def sensor_noise(
    settings: LinearMpcSettings, design: MpcDesign, context: Context
) -> tuple[Array, set[str]]:
    """Each entry's standard deviation as a share of its size, and the outputs that state one."""
    stated = {
        name: stated_noise(context, name, np.max(design.y_magnitude[design.outputs.index[name]]))
        for name, s in context.sensors.items()
        if name in design.outputs.index and (s.noise or s.relative_noise)
    } | settings.sensor_noise
    default, held = np.full(design.y_size.size, NOISE), settings.controlled(context)
    for name, index in design.outputs.index.items():
        if isinstance(index, int) and name not in held and name not in settings.soft_limits:
            default[index] *= ASIDE
    return spread(stated, design.outputs, 1 / design.y_size, default), set(stated)


def design_observer(
    settings: LinearMpcSettings, design: MpcDesign, context: Context
) -> LinearObserver:
    model = augmented(design.model, *disturbance_model(settings, design))
    if settings.estimator == "kalman":
        L = kalman_gain(settings, design, model, sensor_noise(settings, design, context)[0])
    else:
        L = simple_gain(settings, design)
    return LinearObserver(model, L, design.continuous, design.readout)


def disturbance_model(settings: LinearMpcSettings, design: MpcDesign) -> tuple[Array, Array]:
    """Bd and Cd."""
    from scipy.linalg import null_space, orth

    A, B, C, D = design.model.A, design.model.B, design.model.C, design.model.D
    p, n = C.shape
    if settings.disturbance == "none":
        return np.zeros((n, 0)), np.zeros((p, 0))
    if settings.disturbance == "output":  # (23)
        if (np.abs(np.linalg.eigvals(A) - 1) < NEUTRAL).any():
            problem = "an output disturbance cannot be told from the model's integrator"
            raise SettingError("disturbance", f'{problem}: use "input"')
        return np.zeros((n, p)), np.eye(p)

    # The mixes of inputs that the sensors can tell apart. Output disturbances make up the number,
    # in the directions that no steady state explains.
    lasting = C @ np.linalg.solve((1 + 1e-4) * np.eye(n) - A, B) + D  # finite for integrators too
    mixes = orth(lasting[:, design.driven].T, rcond=1e-7)
    Bd, Dd = B[:, design.driven] @ mixes, D[:, design.driven] @ mixes
    steady = np.hstack([C, Dd]) @ null_space(np.hstack([np.eye(n) - A, -Bd]))
    rest = np.linalg.svd(steady)[0][:, mixes.shape[1] :]
    return np.hstack([Bd, np.zeros((n, rest.shape[1]))]), np.hstack([Dd, rest])


def kalman_gain(
    settings: LinearMpcSettings, design: MpcDesign, model: LinearModel, sensor: Array
) -> Array:
    """The steady Kalman gain for the augmented model, with this noise of its sensors."""
    from scipy.linalg import solve_discrete_are

    A, C = model.A, model.C
    n, gain = len(design.x0), settings.disturbance_gain
    if gain == LinearMpcSettings.model_fields["disturbance_gain"].default:
        # A load must be learnt before it has set an unstable mode going.
        growth = max(float(np.abs(np.linalg.eigvals(design.model.A)).max()), 1.0)
        gain = min(max(gain, math.log(growth, GROWTH)), 1.0)
    # Noise in the states would soak up errors that the disturbances are there to learn.
    default = design.x_reach * (NOISE if len(A) == n else NOISE / 100)
    process = spread(settings.process_noise, design.system.states, 1 / design.x_size, default)
    # Each disturbance is a random walk, just so fast that it is learnt in about 1/gain steps.
    path = LinearModel(A[:n, :n], A[:n, n:], C[:, :n], C[:, n:])
    responses = path.step_responses(min(round(1 / gain), 100)) / sensor[:, None]
    walk = gain / np.linalg.norm(responses, axis=1).max(axis=0)

    # The covariances of the process noise, of the measurement noise and of the prediction.
    Q = np.diag((np.append(process, walk) / sensor.mean()) ** 2)
    R = np.diag((sensor / sensor.mean()) ** 2)
    try:
        # The slight leak lets the gain exist when an integrator is hidden from the sensors.
        P = solve_discrete_are((1 - NEUTRAL) * A.T, C.T, Q, R)
    except ValueError:
        problem = f"the measured outputs do not show an unstable mode {design.place}"
        raise SettingError("measures", f"{problem}: add others here") from None
    return np.asarray(np.linalg.solve(C @ P @ C.T + R, C @ P).T, dtype=float)


def simple_gain(settings: LinearMpcSettings, design: MpcDesign) -> Array:
    """With a disturbance the model runs open loop; without, it takes sensors at their word."""
    A, C = design.model.A, design.model.C
    p, n = C.shape
    if settings.disturbance == "output":
        L = np.vstack([np.zeros((n, p)), settings.disturbance_gain * np.eye(p)])
    else:
        L = design.readout.copy()
        hidden = L.sum(axis=1) == 0
        L[hidden] = _ramp_response(design, hidden) @ L[~hidden]
    if np.abs(np.linalg.eigvals(A - L[:n] @ C @ A)).max() > 1 + NEUTRAL:
        problem = f"the simple observer would not converge {design.place}"
        raise SettingError("estimator", f'{problem}: use "kalman"')
    return L


def _ramp_response(design: MpcDesign, hidden: np.ndarray) -> Array:
    """What an error in the seen states did to the hidden ones, if it grew evenly over the step."""
    A, seen = design.continuous.A, ~hidden
    driven = np.where(hidden[:, None], A, 0.0)
    ramp = np.eye(len(A))[:, seen] / design.period
    response: Array = LinearModel(driven, ramp, A[:0], ramp[:0]).sampled(design.period).B[hidden]
    return response
