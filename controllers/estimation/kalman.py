"""An extended Kalman filter that trusts its model until the measurements say otherwise.

P is the covariance of z, Q that of the process noise and R that of the measurement noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import attrgetter, gt

import numpy as np

from controllers.estimation.adaptation import Adaptation
from controllers.estimation.augmented import AugmentedModel
from controllers.estimation.belief import Belief
from controllers.estimation.contradiction import Evidence, Examiner
from controllers.estimation.history import Moment
from controllers.estimation.innovations import GATE, INCREDIBLE, Innovations, Scale, Surprise
from controllers.estimation.prior import at_rest
from controllers.estimation.scales import LEAST_SIZE
from controllers.estimation.sensors import is_slow
from plant_sim.numerics.integration import IntegrationError
from runtime.contracts import Array

NOISE, HAND_NOISE = 1e-3, 0.02
"""A standard deviation that is not stated, as a share of the size: a probe's and an assay's."""

MOVE_DOUBT = 0.4, 0.05
"""After a slow sensor's result, and after others."""


@dataclass(frozen=True, slots=True)
class _Noise:
    """Of a channel, with the scale of its signal."""

    entries: list[int]
    """In y."""
    fixed: float
    relative: float
    """Variances: in the signal's own unit, and as a share of its square."""
    stated: bool
    slow: bool
    origin: float
    least: float
    typical: float


def _noise_of(model: AugmentedModel, name: str, own: Mapping[str, float]) -> _Noise:
    signal, sensor, rows, *_ = model.channels[name]
    by_hand = sensor.source == "hand" or name != signal
    if signal in own:
        fixed, relative, stated = own[signal], 0.0, own[signal] > 0
    elif sensor.noise or sensor.relative_noise:
        fixed, relative, stated = sensor.noise, sensor.relative_noise, True
    else:
        fixed, relative, stated = 0.0, HAND_NOISE if by_hand else NOISE, False
    entries, slow = np.r_[rows].tolist(), by_hand or is_slow(sensor, model.tick)
    origin, least, typical = (part.item(entries[0]) for part in model.y_scales)
    variance = fixed**2 + (NOISE * LEAST_SIZE * typical) ** 2
    return _Noise(entries, variance, relative**2, stated, slow, origin, least, typical)


class KalmanFilter:
    """
    Args:
        prior: z and its standard deviations at the start of a run.
        noise: Standard deviations that win over the sensors' own, by signal.
    """

    def __init__(
        self,
        model: AugmentedModel,
        prior: tuple[Array, Array],
        noise: Mapping[str, float],
        tolerance: float,
    ) -> None:
        self._examiner = Examiner(model, prior, tolerance)
        self.model, self.prior = model, prior
        self.passed_over: list[tuple[str, float, float, float]] = []
        """Since it was last emptied. A result is listed once, however often it is filtered."""
        self.warnings: list[str] = []
        self._noise = {name: _noise_of(model, name, noise) for name in model.channels}
        self._slow = {name for name, noise in self._noise.items() if noise.slow}
        self.adaptation = Adaptation(model, prior[1], self._slow)

    def noise_is_stated(self, channel: str) -> bool:
        return self._noise[channel].stated

    def advance(self, before: Belief | None, moment: Moment[Belief]) -> Belief:
        """If the model cannot be run from `before`, it starts afresh, and says why."""
        try:
            afresh = before is None or before.failure or moment.afresh
            belief = (
                self._predict(before, moment)
                if before and not afresh
                else self._start(moment, before)
            )
            if moment.results:
                self._correct(belief, moment)
        except (IntegrationError, ArithmeticError, np.linalg.LinAlgError) as error:
            z, P = self._known(before), np.diag(self.prior[1] ** 2)
            return Belief(moment.time, z, P, {}, failure=str(error) or "the estimate is degenerate")
        return belief

    def _known(self, before: Belief | None) -> Array:
        """The prior, with the integrals of the inputs so far: no measurement could restore them."""
        z, n = self.prior[0].copy(), self.model.n
        if before is not None:
            z[:n] = np.where(self.model.integrals & ~self.model.measured, before.z[:n], z[:n])
        return z

    def _start(self, moment: Moment[Belief], before: Belief | None) -> Belief:
        model, z, sd = self.model, self._known(before), self.prior[1]
        if moment.tick != 0:
            credible = {
                name: value
                for name, value in moment.results.items()
                for rows in [model.channels[name].rows]
                if np.all(
                    abs(value - model.y_scales.origin[rows]) <= INCREDIBLE * model.typical[rows]
                )
            }
            z, sd = at_rest(model, z, sd, credible, moment.u)
        return Belief(moment.time, *model.with_settled_probes(z, np.diag(sd**2), moment.u), {})

    def _predict(self, before: Belief, moment: Moment[Belief]) -> Belief:
        model, n = self.model, self.model.n
        ticks = round((moment.time - before.time) / model.tick * 1e6) / 1e6
        count, z, P, effort = max(1, round(ticks)), before.z, before.P, before.effort
        sizes = model.sizes(z)
        Q = self.adaptation.process_noise(before, sizes, moment.u)
        if ticks != count:
            Q *= ticks / count
        effect = np.zeros((model.size, moment.u.size)) if moment.u_error is not None else None
        for _ in range(count):
            z, F, B, effort = model.step(z, moment.u, ticks / count, effort)
            P = P.copy()
            P.ravel()[:: Q.size + 1] += Q
            P = F.dot(P).dot(F.T)
            if effect is not None and moment.u_error is not None:
                effect = F.dot(effect)
                effect[:n] += B * moment.u_error
        if effect is not None:
            P += effect.dot(effect.T)
        variances = P.diagonal().tolist()  # numpy is slower for so few numbers
        if not math.isfinite(sum(variances)):
            raise IntegrationError("the state estimate is not finite")
        if any(map(gt, variances, [4 * size * size for size in sizes.tolist()])):
            # The variance of what is not observable would grow without end.
            most = np.maximum(2 * np.maximum(sizes, model.x_scales.typical), self.prior[1][:n])
            shrink = np.ones(model.size)
            shrink[:n] = most / np.sqrt(np.maximum(variances[:n], most**2))
            P *= shrink * shrink[:, None]
        slopes = (F[:n, : model.θ.stop], B) if ticks == count else before.slopes
        judged = before.contradiction, before.unexplained
        return Belief(moment.time, z, P, before.innovations, effort, slopes, *judged)

    def _correct(self, belief: Belief, moment: Moment[Belief]) -> None:
        model, z, P = self.model, belief.z, belief.P
        y, H = model.observe(z, moment.u)
        expected, variances = y.tolist(), H.dot(P).dot(H.T).diagonal().tolist()
        belief.innovations = dict(belief.innovations)
        rows: list[int] = []
        errors: list[float] = []
        R: list[float] = []
        for name in sorted(moment.results):
            channel, value, kind = model.channels[name], moment.results[name], self._noise[name]
            seen, entries = belief.innovations.get(name), kind.entries
            seen = belief.innovations[name] = seen.copy() if seen else Innovations()
            if isinstance(value, np.ndarray):
                own = [v - expected[i] for v, i in zip(value.tolist(), entries, strict=True)]
                level = max(abs(expected[i]) for i in entries)
            else:
                own, level = [value - expected[entries[0]]], expected[entries[0]]
            reach = partial(self._reach, belief, H, entries)
            verdict, noise = self._judge(name, seen, moment, own, level, variances, reach)
            if not verdict:
                belief.doubtful |= not (seen.believed or seen.wild or kind.slow)
                if len(entries) == 1 and moment.first_passing(name):
                    news = channel.signal, float(value), moment.time, expected[entries[0]]
                    self.passed_over.append(news)
                continue
            if kind.slow:
                noise += self._allow_for_curvature(belief, name, own[0], level, variances)
            if verdict is not True:
                self.adaptation.widen(belief, name, verdict, H[entries], moment.u)
                striking = verdict.is_jump and abs(seen.score) > 2 * GATE
                if striking and len(entries) == 1 and moment.first_passing(name + "!"):
                    jump = f"{channel.signal} has jumped by {own[0]:.3g}, and stayed there"
                    self.warnings.append(f"{jump}; that is now believed")
            rows += entries
            errors += own
            R += [noise] * len(entries)
        if rows:
            belief.update(model, H.take(rows, 0), errors, R)
            if model.θ.stop > model.θ.start:
                self._allow_for_move(belief, z, self._slow.isdisjoint(moment.results))
        troubled = any(map(attrgetter("troubled"), belief.innovations.values()))
        if belief.slopes and (belief.contradiction.signals or troubled):
            self.adaptation.review(belief)
            sd = self.adaptation.deviations(belief)
            evidence = Evidence(belief.z, sd, moment.u, belief.slopes, belief.innovations)
            slow = self._slow >= moment.results.keys()
            belief.contradiction = self._examiner.review(belief.contradiction, evidence, slow)

    def _judge(
        self,
        name: str,
        seen: Innovations,
        moment: Moment[Belief],
        errors: list[float],
        level: float,
        variances: list[float],
        reach: Callable[[], float],
    ) -> tuple[Surprise | bool, float]:
        """The verdict on a result, and the variance of its noise."""
        kind, error = self._noise[name], errors[0]
        variance, vector = variances[kind.entries[0]], len(errors) > 1
        if vector:  # it is judged as a whole, by how far it exceeds its noise
            variance = sum(variances[i] for i in kind.entries) / len(errors)
            error = math.hypot(*errors) / len(errors) ** 0.5
        size = abs(level - kind.origin)
        size = kind.least if kind.least > size else size  # `max` takes several times as long
        scale = level * level + min(variance, size * size) if kind.stated else size * size
        noise = (kind.fixed + kind.relative * scale) * seen.noise_factor
        noise_sd = math.sqrt(noise)
        sd = noise_sd if variance < 0 else math.sqrt(variance + noise)
        # A fast walk would excuse any reading.
        if name in self.adaptation.walks and seen.believed and not kind.slow:
            usual = seen.peak if seen.peak > 1.5 * noise_sd else 1.5 * noise_sd
            sd = usual if usual < sd else sd
        if vector:
            error = max(error - sd, 0.0)
        elif kind.stated and not kind.slow:
            seen.note_value(float(moment.results[name]))
            if seen.stuck:
                return False, noise
        size = size if abs(error) < kind.typical else max(size, kind.typical)
        against = Scale(sd, noise_sd, size, kind.stated, kind.slow, reach)
        return seen.judge(error, moment.time / self.model.tick, against), noise

    def _reach(self, belief: Belief, H: Array, entries: list[int]) -> float:
        if belief.slopes is None:
            return 0.0
        effects = H[entries, : self.model.n].dot(belief.slopes[1])
        return float(np.abs(effects).dot(self.model.u_scales.typical).max())

    def _allow_for_move(self, belief: Belief, before: Array, prompt: bool) -> None:
        """The slopes were taken at the old θ, so a part of each move of θ stays in doubt."""
        θ, added = self.model.θ, np.zeros(before.size)
        added[θ] = (MOVE_DOUBT[prompt] * (belief.z[θ] - before[θ])) ** 2
        belief.add_variances(added)

    def _allow_for_curvature(
        self, belief: Belief, name: str, error: float, level: float, variances: list[float]
    ) -> float:
        """A prediction over many ticks is far from linear in what was uncertain at its start.

        The second-order error goes to the state's variance, or is returned, to go to the noise's.
        """
        channel, kind = self.model.channels[name], self._noise[name]
        if not isinstance(channel.rows, int):
            return 0.0
        size = max(abs(level - kind.origin), abs(error), kind.least)
        variance = min(variances[channel.rows] / size, size) ** 2
        if channel.state is None:
            return variance
        belief.P[channel.state, channel.state] += variance
        return 0.0
