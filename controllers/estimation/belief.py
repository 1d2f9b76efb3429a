"""All that a Kalman filter knows at one moment, and how a measurement changes it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from controllers.estimation.augmented import AugmentedModel
from controllers.estimation.contradiction import Contradiction
from controllers.estimation.correction import Numbers
from controllers.estimation.innovations import Innovations
from plant_sim.numerics.integration import IntegrationError
from runtime.contracts import Array

NO_CONTRADICTION = Contradiction()


@dataclass(slots=True)
class Belief:
    """Never changed once its moment has been filtered, as the history goes back to it."""

    time: float
    z: Array
    P: Array
    innovations: dict[str, Innovations]
    effort: int = 0
    """That of the integrator."""
    slopes: tuple[Array, Array] | None = None
    """Of the last step: the new x by the old and θ, and by the inputs."""
    contradiction: Contradiction = NO_CONTRADICTION
    unexplained: bool = False
    """A sudden surprise has been put down to the model's errors, until it is seen to last."""
    doubtful: bool = False
    """A sensor's first reading was passed over: either it or the scenario's start is wrong."""
    failure: str = ""

    def add_variances(self, variances: Array) -> None:
        self.P.ravel()[:: variances.size + 1] += variances

    def update(self, model: AugmentedModel, H: Array, innovation: Numbers, R: Numbers) -> None:
        """R is the variance of each measurement's noise."""
        P, change = model.correction(self.P, H, innovation, R)
        if not math.isfinite(sum(change.tolist()) + sum(P.diagonal().tolist())):
            raise IntegrationError("the state estimate is not finite")
        self.z, self.P = model.corrected(self.z, change), P

    def to_plain(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "z": self.z.tolist(),
            "P": self.P.tolist(),
            "innovations": {name: astuple(seen) for name, seen in self.innovations.items()},
            "effort": self.effort,
            "slopes": self.slopes and [matrix.tolist() for matrix in self.slopes],
            "contradiction": tuple(self.contradiction),
            "unexplained": self.unexplained,
            "failure": self.failure,
        }

    @classmethod
    def from_plain(cls, data: Mapping[str, Any]) -> Belief:
        (signals, causes, streak), slopes = data["contradiction"], data["slopes"]
        return cls(
            data["time"],
            np.array(data["z"]),
            np.array(data["P"]),
            {name: Innovations(*fields) for name, fields in data["innovations"].items()},
            data["effort"],
            slopes and (np.array(slopes[0]), np.array(slopes[1])),
            Contradiction(tuple(signals), tuple(causes), streak),
            data["unexplained"],
            failure=data["failure"],
        )
