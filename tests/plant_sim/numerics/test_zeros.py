"""Which variables have a true zero, and how low a state can go."""

import numpy as np
import pytest

from plant_sim.numerics.probe import Probe
from plant_sim.numerics.zeros import floors, true_output_zeros, true_zeros
from plant_sim.system import System
from runtime.contracts import Limits, Model, Variable


class Warmed(Model):
    """A fed batch with no units or bounds. Temperatures count from `zero`."""

    outputs = {"shown": Variable(), "uptake": Variable()}

    def __init__(self, zero=0.0, upkeep=0.0):
        self.zero, self.upkeep = zero, upkeep
        self.states = {n: Variable(1.0) for n in "XSV"} | {"T": Variable(310 - zero)}
        self.inputs = {"F": Variable(0.1), "jacket": Variable(305 - zero)}

    def growth(self, x):
        return 1e7 * np.exp(-5400 / (x.T + self.zero)) * x.S / (0.02 + x.S) * x.X

    def rhs(self, x, u, p):
        growth, D = self.growth(x), u.F / x.V
        return {
            "X": growth - D * x.X,
            "S": D * (100 - x.S) - 2 * growth - self.upkeep * x.X,
            "V": u.F,
            "T": u.jacket - x.T + growth,
        }

    def measure(self, x, u, p):
        return {"shown": 1.8 * x.T + 32, "uptake": self.growth(x)}


def probe_of(model, **limits):
    system = System(model)
    return Probe(system, system.states.default, system.inputs.default, limits)


def warmed(zero=0.0, upkeep=0.0):
    return probe_of(Warmed(zero, upkeep), F=Limits(0, 1), jacket=Limits(280 - zero, 330 - zero))


@pytest.mark.parametrize("zero", [0.0, 273.15, 280.0, 310.0, 400.0])
def test_the_equations_tell_a_temperature_from_an_amount_wherever_its_zero_is(zero):
    true = true_zeros(probe := warmed(zero))
    assert true.tolist() == [True, True, True, False, True, False]
    assert true_output_zeros(probe, true).tolist() == [False, True]
    assert floors(probe)[:3].tolist() == [0, 0, 0]
    assert floors(probe)[3] <= -zero


@pytest.mark.parametrize(
    ("unit", "low", "true"),
    [
        ("g/L", -np.inf, True),
        ("g", 0, True),
        ("L", 0.1, True),
        ("pH", -np.inf, True),
        ("m", -np.inf, False),
        ("K", 0, False),
        ("°C", 0, False),
    ],
)
def test_a_unit_may_tell(unit, low, true):
    class Lag(Model):
        states = {"y": Variable(1.0, unit, min=low)}
        inputs = {"v": Variable(1.0)}

        def rhs(self, x, u, p):
            return {"y": u.v - x.y}

    assert true_zeros(probe_of(Lag(), v=Limits(0.5, 2)))[0] == true


def test_a_substrate_with_upkeep_may_go_below_zero_but_not_to_its_pole():
    assert -0.02 < floors(warmed(upkeep=1e-3))[1] < -3e-5


def test_a_state_is_kept_from_where_its_equation_is_undefined():
    class Draining(Model):
        states = {"h": Variable(1.0)}
        inputs = {"v": Variable(1.0)}

        def rhs(self, x, u, p):
            return {"h": u.v - np.sqrt(x.h)}

    assert floors(probe_of(Draining(), v=Limits(0, 2))).tolist() == [0]
