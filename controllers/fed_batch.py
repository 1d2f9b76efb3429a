"""What the two fed-batch controllers share: their model, their sensors and their pump."""

from __future__ import annotations

from typing import Any

from controllers.admissible import admissible
from controllers.settings import Context, Wiring
from plant_sim.models.penicillin import Penicillin
from runtime.contracts import Sample, SettingError

WIRING = Wiring(drives=("feed",), measures=("Cs", "Cx", "V"))
MAY_BE_ZERO = ("kd", "m")


def require_culture(context: Context) -> Any:
    """The model's parameters, if it has the equations that these laws are derived from."""
    system = context.require_system()
    if type(system.model).rhs is not Penicillin.rhs:
        message = 'this controller needs plant.model = "penicillin", with any parameters'
        raise SettingError("type", message)
    for name in Penicillin.parameters:
        value = getattr(system.p, name)
        if value < 0 or (value == 0 and name not in MAY_BE_ZERO):
            wanted = "zero or more" if name in MAY_BE_ZERO else "above zero"
            raise SettingError("type", f"plant.parameters.{name} must be {wanted}, not {value:g}")
    for name in WIRING.measures:
        context.require_output("type", name)
    context.require_drivable("type", WIRING.drives)
    return system.p


def can_see(sample: Sample) -> bool:
    """Whether the sensors describe a culture. Noise may take a valid reading below zero."""
    valid = all(sample.valid[name] for name in WIRING.measures)
    return valid and sample["Cx"] > 0 and sample["V"] > 0


def proposal(feed: float, sample: Sample, period: float) -> dict[str, float]:
    """The nearest feed that the pump's limits allow."""
    return admissible({"feed": feed}, sample.applied, sample.limits, period)
