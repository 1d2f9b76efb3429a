"""The filter's defaults do not depend on a unit's zero, and it follows a state below zero."""

import numpy as np
import pytest

import fermloop
from runtime.contracts import Model, Variable

UNITS = {"K": (1.0, 0.0), "°F": (1.8, -459.67), "from 310 K": (1.0, -310.0)}


class Walled(Model):
    """A jacket warms a wall, which has no sensor. A temperature is shown as a·kelvin + b."""

    parameters = {"load": Variable(0.0)}

    def __init__(self, a, b, computed):
        self.a, start = a, Variable(310 * a + b)
        self.states, self.inputs = {"wall": start, "T": start}, {"jacket": start}
        self.outputs = {"probe" if computed else "T": start}

    def rhs(self, x, u, p):
        return {"wall": 2 * (u.jacket - x.wall), "T": x.wall - x.T + self.a * p.load}

    def measure(self, x, u, p):
        return {"probe": x.T} if "probe" in self.outputs else {}


def watched(model, inputs, values, **more):
    plant = {"model": f"{__file__}:{model}"} | more.pop("plant", {})
    return fermloop.run(
        {
            "run": {"period": 0.1, "duration": 6},
            "plant": plant,
            "inputs": inputs,
            "estimator": {},
            "controllers": {"held": {"type": "constant", "values": values}},
            "supervisor": {"active": ["held"]},
            **more,
        },
        raise_on_failure=False,
    )


def after_a_load(a, b, computed=False, noise=0.0, load=3.0):
    return watched(
        "Walled",
        {"jacket": {"min": 308 * a + b, "max": 350 * a + b, "safe": 310 * a + b}},
        {"jacket": 310 * a + b},
        plant={"options": {"a": a, "b": b, "computed": computed}},
        sensors={"probe" if computed else "T": {"noise": noise * a}},
        events=[{"at": 2, "parameters": {"load": load}}],
    )


@pytest.mark.parametrize(("computed", "noise"), [(False, 0.0), (False, 0.05), (True, 0.0)])
def test_estimates_and_deviations_are_the_same_in_any_unit(computed, noise):
    def in_kelvin(a, b):
        result = after_a_load(a, b, computed, noise)
        return np.array([(result["wall.estimate"] - b) / a, result["wall.sd"] / a])

    kelvin, *others = (in_kelvin(*unit) for unit in UNITS.values())
    for other in others:
        assert other == pytest.approx(kelvin, abs=5e-3)


def test_a_temperature_is_followed_below_a_zero_that_the_model_never_reaches():
    result = after_a_load(1.0, -306.0, noise=0.05, load=-7.0)
    assert result["T.true"][-1] < -2
    assert result["T.estimate"][-1] == pytest.approx(result["T.true"][-1], abs=0.15)


class Titrated(Model):
    """Its inputs could take both signals far beyond anything that is meant."""

    states = {"pH": Variable(7.0), "T": Variable(37.0, "°C", min=0, max=100)}
    inputs = {"base": Variable(0.0), "heat": Variable(0.0)}

    def rhs(self, x, u, p):
        return {"pH": 100 * u.base, "T": 1e4 * u.heat + 37 - x.T}


def test_a_strong_input_does_not_make_a_sensor_seem_noisy():
    inputs = {name: {"min": 0, "max": 1, "safe": 0} for name in Titrated.inputs}
    result = watched("Titrated", inputs, {"base": 0}, plant={"uncertain": {"pH": "10%"}})
    assert result["pH.sd"][0] < 0.01
    assert result["T.sd"][0] < 0.11


class Upkeep(Model):
    """Any feed but none makes up for the cells' maintenance."""

    states = {"X": Variable(5.0), "S": Variable(1.0)}
    inputs = {"F": Variable(0.2)}

    def rhs(self, x, u, p):
        growth = 0.3 * max(x.S, 0) / (0.2 + max(x.S, 0)) * x.X
        return {"X": growth, "S": 100 * u.F - 2 * growth - 0.02 * x.X}


def test_a_substrate_is_followed_where_maintenance_takes_it():
    feed = {"F": {"min": 0, "max": 1, "safe": 0}}
    result = watched("Upkeep", feed, {"F": 0}, sensors={"S": {"noise": 0.02}})
    assert result["S.true"][-1] < -0.5
    assert result["S.estimate"][-1] == pytest.approx(result["S.true"][-1], abs=0.02)
    assert not [event for event in result.events if event.kind == "alarm"]


class Leaky(Model):
    """Nothing in its equation shows that the pump has a true zero."""

    states = {"level": Variable(20.0, "cm", min=0)}
    parameters = {"leak": Variable(0.0)}

    def __init__(self, zero):
        self.zero, self.inputs = zero, {"pump": Variable(zero + 20)}

    def rhs(self, x, u, p):
        return {"level": u.pump - self.zero - x.level - p.leak}


@pytest.mark.parametrize(("zero", "most"), [(0, 30), (0, 100), (-50, 100), (300, 100)])
@pytest.mark.parametrize(("leak", "told"), [(1, False), (5, True)])
def test_room_above_an_input_hides_no_error_of_the_model(zero, most, leak, told):
    result = watched(
        "Leaky",
        {"pump": {"min": zero, "max": zero + most, "safe": zero}},
        {"pump": zero + 20},
        plant={"options": {"zero": zero}, "mismatch": {"leak": leak}},
    )
    assert any("contradict" in event.message for event in result.events) == told
