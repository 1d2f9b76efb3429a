"""The worst that a course of inputs can bring, over all that the estimator does not know.

The estimate is z, with the covariance P = L Lᵀ. The model is run from z, and from both ends of each
column of `DEVIATIONS` · L. At each time, the columns' harms add in quadrature: for a linear model,
that is the worst over the whole ellipsoid. As harms can also multiply, or set in only together,
the model is run once more for each limit, from the point that combines them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controllers.estimation.observer import Observer, one_step_predictor
from controllers.estimation.sensors import modelled_outputs
from controllers.guard.trajectory import Course, Trajectories
from controllers.settings import Context
from plant_sim.numerics.integration import IntegrationError
from runtime.contracts import Array

DEVIATIONS = 4.0
"""A normal error is beyond this, on one side, once in 30,000 times."""

RANGE = 2.0
"""A range of `plant.uncertain` is so many standard deviations either way."""

EXPLAINED = 1e-6
"""A variance that other columns account for, but for this share, gets no column of its own."""

MOST_COLUMNS = 24
"""Beyond this, as with a distribution, they are combined into the few that reach a limit."""

LINEAR_STEPS, FAINT = 12, 0.02
"""For that: steps over a course; and the share of a signal's doubt that may be left out."""


class Bound(NamedTuple):
    """One side of a limit."""

    name: str
    side: str
    value: float

    @property
    def sign(self) -> float:
        return 1.0 if self.side == "max" else -1.0


def bounds_of(limits: Mapping[str, Mapping[str, float]]) -> list[Bound]:
    sides = ((name, *side) for name, limit in limits.items() for side in limit.items())
    return [Bound(name, side, value) for name, side, value in sides if math.isfinite(value)]


class Breach(NamedTuple):
    bound: Bound
    first: float
    """The time until the limit is passed."""
    worst: float
    """The time until it is passed by most, with this `value`."""
    value: float


@dataclass(frozen=True)
class Outlook:
    times: Array
    excess: dict[Bound, Array]
    """At each time, by how much the signal can be beyond the bound. It is negative inside."""

    def extreme(self, bound: Bound) -> float:
        return bound.value + bound.sign * float(self.excess[bound].max())

    def breach(self) -> Breach | None:
        """The earliest."""
        found = [
            Breach(bound, self.times[np.argmax(e > 0)], self.times[e.argmax()], self.extreme(bound))
            for bound, e in self.excess.items()
            if e.max() > 0
        ]
        return min(found, key=lambda breach: breach.first, default=None)


class Lookahead:
    def __init__(self, context: Context) -> None:
        predictor, probe = one_step_predictor(context, traced=False)  # only `_telling` steps it
        observer = Observer(context, predictor, probe, modelled_outputs(context))
        self._trajectories = Trajectories(predictor, probe)
        self.model, self.prior = observer.model, observer.prior

    def outlook(self, z: Array, P: Array, course: Course, bounds: Sequence[Bound]) -> Outlook:
        """Raises IntegrationError."""
        P = P.reshape(z.size, z.size)
        columns = DEVIATIONS * self._columns(P)
        if len(columns) > MOST_COLUMNS:
            columns = self._telling(columns, z, course, bounds)
        low, high = self._possible(z, P)
        θ = self.model.θ

        def share(move: Array) -> float:
            """Of this move, that keeps the parameters possible."""
            room = np.where(move[θ] > 0, high - z[θ], z[θ] - low)
            return float(np.min(room / np.maximum(np.abs(move[θ]), 1e-300), initial=1.0))

        ends = np.array([(share(column), -share(-column)) for column in columns]).reshape(-1, 2)
        moves = (ends[:, :, None] * columns[:, None]).reshape(-1, z.size)
        excess = self._excess(np.vstack([z, z + moves]), course, bounds)
        # By column, end, bound and time.
        harms = (excess[1:] - excess[0]).clip(min=0.0).reshape(*ends.shape, *excess[0].shape)
        worst = excess[0] + np.sqrt((harms.max(axis=1) ** 2).sum(axis=0))
        combined = []
        for row in range(len(bounds)):
            at_peak = harms[:, :, row, worst[row].argmax()]
            end = ends[np.arange(len(ends)), at_peak.argmax(axis=1)]
            slopes = at_peak.max(axis=1) / np.maximum(np.abs(end), EXPLAINED)
            if np.count_nonzero(slopes) > 1:
                weights = np.sign(end) * np.minimum(slopes / math.hypot(*slopes), np.abs(end))
                combined.append(point := z + weights.dot(columns))
                point[θ] = point[θ].clip(low, high)
        if combined:
            worst = np.maximum(worst, self._excess(np.array(combined), course, bounds).max(axis=0))
        return Outlook(course.times, dict(zip(bounds, worst, strict=True)))

    def _columns(self, P: Array) -> Array:
        """Those of Cholesky's L, as rows. Parameters come first, so the rest leave them alone."""
        model, columns, left = self.model, [], P.copy()
        entries = range(model.m.start)  # what a lagging probe shows has no effect on the plant
        for i in dict.fromkeys([*entries[model.θ], *entries]):
            if left[i, i] > EXPLAINED * P[i, i] > 0:
                columns.append(left[i] / math.sqrt(left[i, i]))
                left -= np.outer(columns[-1], columns[-1])
            left[i], left[:, i] = 0.0, 0.0  # not even round-off is left of it
        return np.array(columns).reshape(-1, len(P))

    def _telling(self, columns: Array, z: Array, course: Course, bounds: Sequence[Bound]) -> Array:
        """The parameters' columns, and those rotations of the rest that move a limited signal."""
        model, count = self.model, int(columns[:, self.model.θ].any(axis=1).sum())
        states, outputs = model.system.states.index, model.system.outputs.index
        rest, names = columns[count:], list(dict.fromkeys(bound.name for bound in bounds))

        def effects(z: Array, u: Array, moves: Array) -> list[Array]:
            if all(name in states for name in names):
                return [moves[states[name]] for name in names]
            y = model.outputs(z, u)[1].dot(moves[: model.θ.stop])
            y[model.biased] += moves[model.b]
            return [moves[states[n]] if n in states else y[outputs[n]] for n in names]

        moves = rest.T
        found = [effects(z, course.steps[0][1], moves)]
        for times, u in course.stretches:
            span = times[-1] - times[0]
            steps = math.ceil(LINEAR_STEPS * span / course.until)
            for _ in range(steps):
                z, F, _, _ = model.step(z, u, span / steps / model.tick, 0)
                moves = F.dot(moves)
                found.append(effects(z, u, moves))
        rows = np.concatenate(found)
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        _, strengths, rotations = np.linalg.svd(rows, full_matrices=False)
        return np.concatenate([columns[:count], rotations[strengths > FAINT].dot(rest)])

    def _possible(self, z: Array, P: Array) -> tuple[Array, Array]:
        """The parameters' stated ranges, widened where the estimate's own range leaves them."""
        θ, (middle, sd) = self.model.θ, self.prior
        stated, own = RANGE * sd[θ], RANGE * np.sqrt(np.abs(P.diagonal()[θ]))
        low = np.minimum(middle[θ] - stated, z[θ] - own)
        return low, np.maximum(middle[θ] + stated, z[θ] + own)

    def _excess(self, plants: Array, course: Course, bounds: Sequence[Bound]) -> Array:
        """By plant, bound and time. Each plant is a row like z."""
        model, run, plants = self.model, self._trajectories, self.model.bounds.clip(plants)
        states, outputs = model.system.states.index, model.system.outputs.index
        x, θ = plants[:, : model.n], plants[:, model.θ]
        d, sizes = (np.array(list(map(of, plants))) for of in (model.disturbance, model.sizes))

        def excess_along(paths: Array) -> Array:
            signals = {name: paths[..., states[name]] for name, _, _ in bounds if name in states}
            if computed := [name for name, _, _ in bounds if name not in states]:
                y = run.outputs(paths, θ, course) + np.array([[model.bias(z)] for z in plants])
                signals |= {name: y[..., outputs[name]] for name in computed}
            return np.stack([each.sign * (signals[each.name] - each.value) for each in bounds], 1)

        paths = run.states(x, θ, d / model.tick, sizes, course)
        excess = excess_along(paths)
        if d.any():
            # The filter adds d as a tick ends. Spread over the tick, it shows in a slow state, but
            # not in a fast one. So take the worse of the path as it is, and with d on top.
            share = np.minimum(course.times / model.tick, 1.0)[:, None]
            excess = np.maximum(excess, excess_along(run.moved(paths, share * d[:, None])))
        if not np.isfinite(excess).all():
            raise IntegrationError("a signal with a limit is not finite")
        return excess
