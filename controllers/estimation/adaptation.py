"""How far a filter trusts its model: the process noise Q, and what a surprise does to P.

Q starts at next to nothing, so the standard deviations are honest when the model is right. An error
that creeps in is put down to the uncertain parameters and the unmeasured states, and only then to
the model. A sudden one goes to the model's errors first: it may be over in a moment, as when a feed
is slow to arrive, and must not cost what has been learnt.
"""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import replace

import numpy as np

from controllers.estimation.augmented import AugmentedModel, Channel
from controllers.estimation.belief import Belief
from controllers.estimation.innovations import Innovations, Surprise
from controllers.estimation.prior import UNKNOWN_SD, UNLISTED_SD
from runtime.contracts import Array, Value

ROUND_OFF = 1e-5
"""A state's change that no model predicts, as a share of its size, in a tick."""

SUDDEN = 8
"""An error is, if it comes about in fewer ticks than this."""

EARLY = 20
"""Over a sensor's first readings, the likeliest cause of any surprise is a wrong start."""

REOPENED_SD = 0.3
"""After a surprise, an unmeasured state may be off by this share."""

LASTING, RETRIAL = 12, 48
"""Readings with no surprise: to see if an error lasts; and to give the model another chance."""

HIDDEN_SHARE = 0.1
"""An unmeasured state's error changes this much as fast as a measured one's. With none, its
estimate could drift for ever, and the measured one's error would grow to match."""

ERROR_SHARE = 0.3
"""Of the greatest term of a balance, when a slow sensor is off by all of its size."""

FASTEST_WALK = 0.05
"""Of a signal's size, a tick."""


class Adaptation:
    """`prior_sd` is that of z at the start, and `slow` has the channels that report seldom."""

    def __init__(self, model: AugmentedModel, prior_sd: Array, slow: Container[str]) -> None:
        self.model, self.prior_sd, self._slow = model, prior_sd, slow
        self.walks: dict[str, float] = {}
        """For some signals, the least change of the model's error in a tick, as a share."""
        self._round_off = (
            model.identity[:, : model.n] * (model.measured | model.hidden) * ROUND_OFF**2
        )
        hidden = model.hidden[model.disturbed]
        self._hidden = model.disturbed[hidden]
        self._hidden_errors = model.d.start + np.flatnonzero(hidden)
        self._errors = slice(model.d.start, model.b.stop)
        self._has_unknowns = bool(model.hidden.any() or prior_sd[model.θ].any())

    def process_noise(self, belief: Belief, sizes: Array, u: Array) -> Array:
        """The diagonal of Q, for one tick."""
        model, fastest, levels = self.model, 0.0, sizes.tolist()  # plain floats are quicker
        Q: Array = self._round_off.dot(sizes * sizes)
        for name, seen in belief.innovations.items():
            share = self.walks.get(name, 0.0)
            if share or seen.walk:
                _, _, rows, state, error = model.channels[name]
                if isinstance(state, int):
                    size = levels[state]
                else:
                    size = model.typical[rows] if state is None else sizes[state]
                Q[error] += (share * size) ** 2 + seen.walk**2
                if self._hidden.size:
                    fastest = max(fastest, share, seen.walk / _greatest(size))
        if fastest:
            walk = HIDDEN_SHARE * self._plausible(fastest * sizes, belief, sizes, u)
            Q[self._hidden_errors] += walk**2
        return Q

    def widen(self, belief: Belief, name: str, surprise: Surprise, H: Array, u: Array) -> None:
        """Make room in P for what a channel has seen. H has that channel's rows."""
        model, n, (size, ticks, jump) = self.model, self.model.n, surprise
        channel, seen = model.channels[name], belief.innovations[name]
        if name in self._slow and len(H) == 1:
            self._widen_slow(belief, channel, seen, surprise, H[0], u)
            return
        added, sizes = np.zeros(model.size), model.sizes(belief.z)
        start = seen.believed == 1 and channel.state is not None  # no fault of the model's
        creeping = not jump and (ticks >= SUDDEN or seen.believed <= EARLY)
        first = start or (creeping and self._has_unknowns and not seen.surprises)
        seen.calm, seen.surprises = 0, seen.surprises + (not start)
        belief.unexplained |= self._has_unknowns and not creeping
        # Where a jump came from is unknown, so it must not drag the other estimates along.
        own = (10 * size if jump or start else size) ** 2
        added[model.m] += own * H[:, model.m].sum(axis=0)
        if channel.state is not None:
            added[channel.state] += own
        if creeping:
            share = (UNKNOWN_SD if seen.believed == 1 else REOPENED_SD) * first
            sd = share * sizes
            if belief.slopes and not start:  # no more than it takes to explain the error
                direct = H[:, :n] if channel.state is None else belief.slopes[0][channel.state, :n]
                slopes = np.abs(direct).reshape(-1, n).max(axis=0)
                sd = np.minimum(sd, 2 * size / np.maximum(slopes, 1e-300))
            added += self._reopened(belief, sd)
        if not first and channel.state is None:
            added[channel.error] += own
            fastest = FASTEST_WALK * max(_greatest(model.typical[channel.rows]), size)
            seen.walk = min(max(seen.walk, 0.5 * size / math.sqrt(ticks)), fastest)
            # An unmeasured state that drifts shows as a bias that never stops growing.
            slopes = np.abs(H[:, :n]).max(axis=0) * sizes * model.hidden
            if slopes.any():
                drift = size / ticks * slopes / slopes.dot(slopes) * sizes
                added[self._hidden_errors] += self._plausible(drift, belief, sizes, u) ** 2
        elif not (first or jump):
            # A state that soon forgets needs as much disturbance as its error, every tick.
            kept = np.mean(belief.slopes[0].diagonal()[channel.state]) if belief.slopes else 1.0
            rate, level = size * min(max(1 - float(kept), 1 / ticks), 1.0), sizes[channel.state]
            added[channel.error] += rate**2
            drift = self._plausible(rate / _greatest(level) * sizes, belief, sizes, u)
            added[self._hidden_errors] += (HIDDEN_SHARE * drift) ** 2
            fastest = FASTEST_WALK * max(_greatest(level), size)
            seen.walk = min(max(seen.walk, 0.5 * rate / max(ticks, 1.0)), fastest)
        belief.add_variances(added)

    def _widen_slow(
        self,
        belief: Belief,
        channel: Channel,
        seen: Innovations,
        surprise: Surprise,
        h: Array,
        u: Array,
    ) -> None:
        """There are too few results to try one cause after another.

        So what has been moving the signal since its last result is blamed first, as far as it can
        bear that. The rest goes to the model's errors, which the next results will tell apart.
        """
        model, n, size = self.model, self.model.n, surprise.size
        sizes, added = model.sizes(belief.z), np.zeros(model.size)
        with_signal = belief.P.dot(h)
        variance = float(h.dot(with_signal))
        bearable = np.full(model.size, np.inf)
        bearable[:n][model.hidden], bearable[model.θ] = (
            sizes[model.hidden],
            4 * self.prior_sd[model.θ],
        )
        most = np.min(bearable * variance / np.maximum(np.abs(with_signal), 1e-300))
        blamed = min(size, most) if self.prior_sd[model.θ].any() or seen.surprises else 0.0
        if (blamed / 2) ** 2 > variance > 0:
            belief.P += (
                np.outer(with_signal, with_signal) * ((blamed / 2) ** 2 - variance) / variance**2
            )
        rest = size - blamed
        added[channel.error if channel.state is None else channel.state] += (rest / 2) ** 2
        added += self._reopened(belief, np.zeros(n))
        if seen.believed > 1 and (seen.surprises or not self.prior_sd[model.θ].any()):
            terms = model.greatest_terms(belief.z, u, belief.slopes) if belief.slopes else sizes
            share = min(size / _greatest(model.typical[channel.rows]), 1.0) * ERROR_SHARE
            drift = share * np.maximum(terms, sizes / surprise.ticks)
            doubted = model.hidden.copy()
            doubted[slice(0) if channel.state is None else channel.state] = True
            added[model.d] += ((drift * doubted) ** 2)[model.disturbed]
        seen.calm, seen.surprises = 0, seen.surprises + 1
        belief.add_variances(added)

    def review(self, belief: Belief) -> None:
        """After a calm spell, drop the model's errors if the measurements can do without them.

        At rest an error and a parameter can stand in for each other, and the parameter is likelier.
        """
        troubled = {name: seen.calm for name, seen in belief.innovations.items() if seen.surprises}
        prompt = [calm for name, calm in troubled.items() if name not in self._slow]
        calm = min(prompt or troubled.values(), default=0)
        if belief.unexplained and calm >= LASTING:
            belief.unexplained = False
            if self._needs_errors(belief):
                added = self._reopened(belief, UNLISTED_SD * self.model.sizes(belief.z))
                added[self._errors] = belief.z[self._errors] ** 2
                belief.add_variances(added)
        elif calm and not (calm % RETRIAL or self.walks or min(troubled.values()) < 3):
            if self._needs_errors(belief):
                return
            if (rows := self._open_errors(belief)).size:
                H, R = self.model.identity[rows], 1e-6 * belief.P.diagonal()[rows]
                belief.update(self.model, H, -belief.z[rows], R)
            for name, seen in belief.innovations.items():
                belief.innovations[name] = replace(seen, walk=0.0, surprises=0)

    def deviations(self, belief: Belief) -> Array:
        """Those of z. An error that is not explained yet may still be a parameter's doing."""
        model, variances = self.model, np.abs(belief.P.diagonal())
        if belief.unexplained and belief.slopes:
            by_parameter = belief.slopes[0][model.disturbed, model.θ]
            variances[model.d] += (by_parameter**2).dot(self.prior_sd[model.θ] ** 2)
        deviations: Array = np.sqrt(variances)
        return deviations

    def _reopened(self, belief: Belief, sd: Array) -> Array:
        """What makes θ as uncertain as at first, and the unmeasured states by `sd`."""
        model, wanted = self.model, np.zeros(self.model.size)
        wanted[: model.n], wanted[model.θ] = sd * model.hidden, self.prior_sd[model.θ]
        missing: Array = np.maximum(wanted**2 - belief.P.diagonal(), 0.0)
        return missing

    def _plausible(self, drift: Array, belief: Belief, sizes: Array, u: Array) -> Array:
        """For the unmeasured states: this drift, but no more than the terms of their balances."""
        most = FASTEST_WALK * sizes
        if belief.slopes:
            terms = self.model.greatest_terms(belief.z, u, belief.slopes)
            most = np.minimum(most, terms + 10 * ROUND_OFF * sizes)
        plausible: Array = np.minimum(drift, most)[self._hidden]
        return plausible

    def _open_errors(self, belief: Belief) -> np.ndarray:
        rows = np.arange(self.model.size)[self._errors]
        return rows.compress(belief.P.diagonal()[rows] > 0)

    def _needs_errors(self, belief: Belief) -> bool:
        """By χ², whether they differ from none."""
        rows = self._open_errors(belief)
        sd = np.sqrt(belief.P.diagonal()[rows])
        correlations = belief.P[np.ix_(rows, rows)] / sd / sd[:, None] + 1e-6 * np.eye(rows.size)
        scores = belief.z[rows] / sd
        return bool(scores @ np.linalg.solve(correlations, scores) > rows.size + 3 * rows.size**0.5)


def _greatest(sizes: Value) -> float:
    return float(sizes.max() if isinstance(sizes, np.ndarray) else sizes)
