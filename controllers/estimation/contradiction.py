"""Says when the errors that a filter has had to learn are too great for a sound plant and model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.estimation.arrivals import TYPED
from controllers.estimation.augmented import AugmentedModel
from controllers.estimation.innovations import PATIENCE, Innovations
from plant_sim.system import or_nan
from runtime.contracts import Array

TOLERANCE = 0.1
"""By default, the share by which the model may be off."""

SIGNIFICANT = 3.0
"""Standard deviations, for an error to count."""

RAISE_AFTER, CLEAR_AFTER = 2, 20
"""Results in a row."""

DOUBLINGS = 10
"""An error's effect is followed for up to 2 to this power ticks."""


class Contradiction(NamedTuple):
    signals: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()
    streak: int = 0
    """Results in a row that speak for a change: to raise it, or to clear it."""

    @property
    def message(self) -> str:
        if not self.signals:
            return ""
        return (
            f"the measurements of {', '.join(self.signals)} contradict the model. "
            f"Likely causes: {'; '.join(self.causes)}"
        )


def bad_probes(signals: list[str]) -> Contradiction:
    return Contradiction(tuple(signals), (f"a stuck or drifting probe of {' or '.join(signals)}",))


class Evidence(NamedTuple):
    z: Array
    sd: Array
    u: Array
    slopes: tuple[Array, Array]
    innovations: dict[str, Innovations]


class Examiner:
    """`prior` is z and its standard deviations at the start."""

    def __init__(self, model: AugmentedModel, prior: tuple[Array, Array], tolerance: float) -> None:
        self.model, self.prior, self.tolerance = model, prior, tolerance
        span = model.system.range
        self._movable = span.low < span.high

    def review(self, before: Contradiction, evidence: Evidence, slow: bool) -> Contradiction:
        """`slow` if the new result is a slow sensor's, for which nobody can wait 20 more."""
        standing = bool(before.signals)
        signals, causes = self._find(evidence, standing)
        if bool(signals) == standing:
            return before._replace(streak=0)
        streak = before.streak + (CLEAR_AFTER // 2 if slow else 1)
        if streak < (CLEAR_AFTER if standing else RAISE_AFTER):
            return before._replace(streak=streak)
        return Contradiction(signals, causes)

    def _find(self, evidence: Evidence, standing: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
        channels, (z, sd, _, _, innovations) = self.model.channels, evidence
        stuck = [channels[name].signal for name, seen in innovations.items() if seen.stuck]
        wild = [channels[name].signal for name, s in innovations.items() if s.wild]
        surprised = [channels[name].signal for name, seen in innovations.items() if seen.surprises]
        # To clear, an error must be small: that it has grown uncertain is not enough.
        share = 0.5 if standing else 1.0
        errors = z * (np.abs(z) > (0.0 if standing else SIGNIFICANT) * sd)
        off, inputs = self._off(evidence, errors, surprised, share * self.tolerance)
        off += [channels[name].signal for name, s in innovations.items() if s.astray > PATIENCE]
        strays = self._strays(z, share)
        signals = list(dict.fromkeys(wild + (off or (surprised if strays else []))))
        causes = [f"the probe of {name} is stuck" for name in stuck]
        if inputs:
            causes.append(f"{' or '.join(inputs)} is not delivered as commanded (a dead pump?)")
        if signals:
            causes += bad_probes(signals).causes
            unlisted = "a wrong parameter that plant.uncertain does not list"
            causes.append(f"{', '.join(strays)} far outside its range" if strays else unlisted)
        return tuple(dict.fromkeys(stuck + signals)), tuple(causes)

    def _off(
        self, evidence: Evidence, errors: Array, signals: list[str], tolerance: float
    ) -> tuple[list[str], list[str]]:
        """The signals that are too far off, and the inputs that act on them.

        An error is too great beside the greatest term of its balance. Great terms may cancel, so
        it is also too great if it does to a signal what that share of the most potent input or
        parameter would.
        """
        model, (z, _, u, (A, B), _) = self.model, evidence
        if not errors[model.θ.stop : model.b.stop].any():
            return [], []
        n, d = model.n, model.disturbance(errors)
        y, H = model.observe(z, u)
        usual = np.maximum(np.abs(u - model.u_scales.origin), 0.1 * model.u_scales.typical)
        pumps, terms = B * usual, model.greatest_terms(z, usual, (A, B))
        effects = _effects(A[:, :n], H[:, :n], np.column_stack([d, pumps, self._other_terms(z, u)]))
        off, acts = [], np.zeros(u.size, dtype=bool)
        for name in dict.fromkeys(signals):
            channel = model.channels[name + TYPED]  # the signal itself, with no lag
            rows, own = np.r_[channel.rows], np.abs(errors[channel.error])
            size = np.maximum(model.y_scales.at(y), 0.1 * model.typical)[rows].max()
            great = own > tolerance * (size if channel.state is None else terms[channel.state])
            effect = effects[rows].max(axis=0)
            if np.mean(great) >= 0.5 or effect[0] > tolerance * effect[1:].max() > 0:
                off.append(name)
                acts |= effect[1 : 1 + u.size] > 0.1 * min(effect[0], effect[1:].max())
        names = model.system.inputs.names
        return off, [name for name, does in zip(names, acts & self._movable, strict=True) if does]

    def _other_terms(self, z: Array, u: Array) -> Array:
        """A tick's change of the states, and how much of it is owed to each parameter."""
        model, step = self.model, 1e-4
        learnt = model.predictor.parameters.layout.unpack(z[model.θ])
        system, x = model.system.with_parameters(learnt), z[: model.n]  # a copy, to change
        terms = [rate := or_nan(system.f, x, u, x.size)]
        for name, value in system.parameters.items():
            variable = system.constants.variables[name]
            setattr(system.p, name, np.clip(value * (1 - step), variable.min, variable.max))
            terms.append((rate - or_nan(system.f, x, u, x.size)) / step)
            setattr(system.p, name, value)
        return np.nan_to_num(np.transpose(terms), posinf=0, neginf=0) * model.tick

    def _strays(self, z: Array, share: float) -> list[str]:
        """Parameters that have soaked up a fault: a whole range's width outside their range."""
        (middle, sd), θ = self.prior, self.model.θ
        far = np.abs(z - middle)[θ] > (2 + 4 * share) * sd[θ]
        layout = self.model.predictor.parameters.layout
        return [name for name, index in layout.index.items() if np.any(far[index])]


def _effects(A: Array, H: Array, steps: Array) -> Array:
    """The greatest change of each signal after each column is added to the states every tick."""
    greatest = np.abs(H.dot(steps))
    for _ in range(DOUBLINGS):
        steps, A = steps + A.dot(steps), A.dot(A)
        greatest = np.maximum(greatest, np.abs(H.dot(steps)))
        if not 1e-3 < abs(A.trace()) < 10 * len(A):  # it has settled, or is running away
            break
    effects: Array = greatest
    return effects
