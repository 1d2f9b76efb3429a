"""What limits the control of some outputs by as many inputs: zeros and relative gains."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, islice, product

import numpy as np

from plant_sim.numerics.derivatives import LinearModel, linearize
from plant_sim.numerics.scaling import input_sizes, output_sizes, state_sizes
from plant_sim.system import System
from runtime.contracts import Array

NOISE = 1e-8
"""In the scaled model, what is below this comes from taking derivatives by differences."""

SAME = 1e-4
"""Two roots within this share of their size are one: differences split a double root so far."""

MOST_SQUARES = 10
ZEROS_SHOWN = 4


@dataclass(frozen=True)
class Pairing:
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    zeros: list[complex] | None
    """Transmission zeros, rightmost first. None if the inputs cannot move each output apart."""
    relative_gains: list[list[float]] | None
    """By output, then input. None for a single pair, or if the steady-state gain is singular."""

    @property
    def label(self) -> str:
        return f"{', '.join(self.inputs)} → {', '.join(self.outputs)}"

    @property
    def zeros_in_words(self) -> str:
        if not self.zeros:
            return "" if self.zeros is None else "none"
        more = len(self.zeros) - ZEROS_SHOWN
        return roots_in_words(self.zeros[:ZEROS_SHOWN]) + ", …" * (more > 0)

    @property
    def remark(self) -> str:
        single = len(self.inputs) == 1
        if self.zeros is None:
            return "no effect" if single else "cannot be moved independently"
        if self.zeros and self.zeros[0].real > 0:
            return "right half-plane: cannot be inverted"
        if 0 in self.zeros:
            return "no lasting effect" if single else "cannot be held independently"
        return ""


class ScaledModel:
    """The linear model at a steady state, in shares of each variable's size and the fastest rate.

    So what counts as zero does not depend on units.
    """

    def __init__(self, system: System, x: Array, u: Array) -> None:
        with np.errstate(all="ignore"):  # an output may be a ratio to a state that is zero
            m, xs = linearize(system, x, u), state_sizes(system, x, u)
            us, ys = input_sizes(system, u), output_sizes(system, x, u)[:, None]
            self.system, self.poles = system, np.linalg.eigvals(m.A)
            self.rate = float(np.abs(self.poles).max()) or 1.0
            by = self.rate * xs[:, None]
            self.model = LinearModel(m.A * xs / by, m.B * us / by, m.C * xs / ys, m.D * us / ys)

    @property
    def stable(self) -> bool:
        return bool(self.poles.real.max() < -NOISE * self.rate)

    def has_slopes(self, outputs: Sequence[str], inputs: Sequence[str]) -> bool:
        part = self._part(outputs, inputs)
        return all(np.isfinite(matrix).all() for matrix in (part.B, part.C, part.D))

    def zero_dynamics(self, outputs: Sequence[str], inputs: Sequence[str]) -> list[complex] | None:
        """The modes that are left while the outputs are held, rightmost first."""
        if not self.has_slopes(outputs, inputs):
            return None
        part = self._part(outputs, inputs)
        if (roots := _invariant_zeros(part.A, part.B, part.C, part.D)) is None:
            return None
        tidy = [
            complex(z.real * (abs(z.real) > NOISE), z.imag * (abs(z.imag) > SAME * abs(z) + NOISE))
            for z in roots
        ]
        return sorted((z * self.rate + 0 for z in tidy), key=lambda z: (-z.real, -z.imag))

    def zeros(self, outputs: Sequence[str], inputs: Sequence[str]) -> list[complex] | None:
        """Less the modes that the inputs do not move, or that the outputs do not show."""
        if (zeros := self.zero_dynamics(outputs, inputs)) is None:
            return None
        part = self._part(outputs, inputs)
        for pole in self.poles if zeros else ():
            near = [z for z in zeros if abs(z - pole) <= SAME * abs(pole) + NOISE * self.rate]
            # With several inputs, a zero may lie on a pole without cancelling it.
            if near and (len(inputs) == 1 or _is_hidden(part, pole / self.rate)):
                zeros.remove(near[0])
        return zeros

    def gain(self, outputs: Sequence[str], inputs: Sequence[str]) -> Array | None:
        """At steady state, scaled. None if it is infinite or singular."""
        zeros = self.zero_dynamics(outputs, inputs)
        if zeros is None or 0 in zeros or np.abs(self.poles).min() <= NOISE * self.rate:
            return None
        part = self._part(outputs, inputs)
        gain: Array = part.D - part.C @ np.linalg.solve(part.A, part.B)
        return gain

    def pairing(self, outputs: tuple[str, ...], inputs: tuple[str, ...]) -> Pairing:
        gain = self.gain(outputs, inputs) if len(inputs) > 1 else None
        relative = None if gain is None else (gain * np.linalg.inv(gain).T).round(9) + 0.0
        gains = None if relative is None else relative.tolist()
        return Pairing(outputs, inputs, self.zeros(outputs, inputs), gains)

    def _part(self, outputs: Sequence[str], inputs: Sequence[str]) -> LinearModel:
        m = self.model
        rows = np.array([self.system.outputs.index[name] for name in outputs])
        columns = np.array([self.system.inputs.index[name] for name in inputs])
        return LinearModel(m.A, m.B[:, columns], m.C[rows], m.D[np.ix_(rows, columns)])


def pairings(model: ScaledModel, inputs: Sequence[str], held: Sequence[str]) -> list[Pairing]:
    """Each input with each scalar output; then as many of each as there are, the `held` ones.

    An output that has no slope at this steady state is left out.
    """
    variables = model.system.outputs.variables
    scalars = [n for n, v in variables.items() if v.size is None and model.has_slopes([n], inputs)]
    found = [model.pairing((y,), (u,)) for u in inputs for y in scalars]
    chosen = [name for name in held if name in scalars]
    if len(chosen) < 2:  # it comes first, so that it is among the few that are tried
        chosen += [name for name in scalars if name not in chosen]
    if (size := min(len(chosen), len(inputs))) > 1:
        # The relative gains of an array that is not square would depend on units.
        squares = product(combinations(chosen, size), combinations(inputs, size))
        found += [model.pairing(*square) for square in islice(squares, MOST_SQUARES)]
    return found


def roots_in_words(roots: Sequence[complex]) -> str:
    """A complex pair is given once."""
    return ", ".join(
        (f"{z.real:+.4g}" if z.real else "0") + (f" ± {z.imag:.4g}i" if z.imag else "")
        for z in roots
        if z.imag >= 0
    )


def _invariant_zeros(A: Array, B: Array, C: Array, D: Array) -> list[complex] | None:
    """Of a square model, by the reduction of Emami-Naeini and Van Dooren (1982).

    An output that no input reaches directly pins a state, and gives way to that state's rate.
    """
    while True:
        sizes = np.linalg.norm(np.hstack([C, D]), axis=1, keepdims=True)
        if sizes.min() <= NOISE:
            return None
        U, strengths, _ = np.linalg.svd(D / sizes)
        C, D, direct = U.T @ (C / sizes), U.T @ (D / sizes), int((strengths > NOISE).sum())
        if not (pinned := len(D) - direct):
            return [complex(z) for z in np.linalg.eigvals(A - B @ np.linalg.solve(D, C))]
        if len(A) < pinned:
            return None
        _, strengths, V = np.linalg.svd(C[direct:])
        if strengths.min() <= NOISE:
            return None
        held, free = V[:pinned], V[pinned:]
        C, D = np.vstack([C[:direct], held @ A]) @ free.T, np.vstack([D[:direct], held @ B])
        A, B = free @ A @ free.T, free @ B


def _is_hidden(model: LinearModel, pole: complex) -> bool:
    """Hautus's test."""
    shifted = model.A - pole * np.eye(len(model.A))
    sides = np.hstack([shifted, model.B]), np.vstack([shifted, model.C])
    return any(np.linalg.svd(side, compute_uv=False).min() < 100 * NOISE for side in sides)
