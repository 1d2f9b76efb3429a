"""Every bundled model keeps the contract, and every rule of the contract can fail."""

import itertools
import re
from pkgutil import resolve_name

import numpy as np
import pytest

from fermloop import Axis, Model, Variable
from fermloop.testing import check_model
from plant_sim.models import MODELS


@pytest.mark.parametrize("name", MODELS)
def test_each_model_keeps_the_contract(name):
    check_model(resolve_name(MODELS[name]))


class Tank(Model):
    states = {"S": Variable(1.0, "g/L"), "W": Variable(np.ones(3), "1/L")}
    inputs = {"D": Variable(0.0, "1/h")}
    parameters = {"k": Variable(0.5, "1/h"), "Sf": Variable(10.0, "g/L")}
    outputs = {"S": Variable(1.0, "g/L"), "total": Variable(0.0, "1/L")}

    def rhs(self, x, u, p):
        return {"S": u.D * (p.Sf - x.S), "W": -p.k * x.W}

    def measure(self, x, u, p):
        return {"total": x.W.sum()}


def adding(table, **variables):
    return {table: getattr(Tank, table) | variables}


def with_rates(change):
    return {"rhs": lambda self, x, u, p: Tank.rhs(self, x, u, p) | change(x)}


def in_place(self, x, u, p):
    x.W *= -p.k
    return {"S": u.D * (p.Sf - x.S), "W": x.W}


CALLS = itertools.count()
FLAWS = [
    ({"states": {}}, "variables: it has no states"),
    ({"states": ["S"]}, "variables: `states` must be a dict"),
    (adding("parameters", k=0.5), "variables: the parameter k must be a Variable"),
    (adding("states", S=Variable(np.nan, "g/L")), "variables: .* S is not a finite number"),
    (adding("inputs", D=Variable(np.ones(2), "1/h")), "variables: .* D must be one number"),
    (adding("states", W=Variable(np.ones(3), "g", "", Axis("m", "g", [1]))), "variables: the axis"),
    (adding("inputs", time=Variable(0.0, "h")), "names: the name 'time' is reserved"),
    (adding("parameters", **{"k 2": Variable(1.0, "h")}), "names: .*'k 2' must be .* identifier"),
    (adding("inputs", S=Variable(0.0, "g/L")), "names: S is the name of an input"),
    ({"time_unit": "huor"}, "units: unknown time_unit 'huor'"),
    (adding("parameters", k=Variable(0.5)), "units: the parameter k needs a unit"),
    (adding("outputs", S=Variable(1.0, "mM")), "units: S is in 'g/L' as a state but 'mM'"),
    ({"rhs": lambda *_: [0.0, 0.0]}, "shapes: rhs must return a dict by name, not list"),
    ({"rhs": lambda *_: {"S": 0.0}}, "shapes: rhs gives no value for W"),
    (with_rates(lambda x: {"s": 0.0}), "shapes: rhs returns an unknown state 's'; did you mean"),
    (with_rates(lambda x: {"W": 0.0}), r"shapes: rhs gives W the shape \(\), not \(3,\)"),
    (with_rates(lambda x: {"S": (-x.S) ** 0.5}), "shapes: rhs gives S as .* not a real number"),
    (with_rates(lambda x: {"S": x.Z}), r"shapes: raises AttributeError.*test_contract.py, line"),
    ({"measure": lambda *_: {}}, "shapes: measure gives no value for total"),
    ({"rhs": in_place}, "pure: rhs changes its argument x"),
    (with_rates(lambda x: {"S": 1e-9 * next(CALLS)}), "pure: rhs gives two answers"),
    (with_rates(lambda x: {"S": np.inf}), "finite: rhs is not finite for S at the defaults"),
    (
        {"measure": lambda self, x, u, p: {"total": np.sqrt(x.S - 1)}},
        "finite: measure is not finite for total near the defaults",
    ),
    (adding("parameters", Ks=Variable(1.0, "g/L")), "used: changing the parameter Ks changes"),
    (adding("inputs", Q=Variable(1.0, "W")), "used: changing the input Q changes nothing"),
    (with_rates(lambda x: {"S": 4 * x.S**2}), "integrates: .* fails at 0.2 h"),
    (
        {"advance": lambda self, x, u, p, duration: {"S": x.S, "W": x.W * (1 - p.k * duration)}},
        "integrates: its own `advance` disagrees with `rhs` on W$",
    ),
]


def test_a_class_or_an_instance_can_keep_the_contract():
    check_model(Tank)
    check_model(Tank(), duration=100)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(("changes", "words"), FLAWS, ids=[words[:50] for _, words in FLAWS])
def test_each_flaw_is_named(changes, words):
    with pytest.raises(AssertionError, match=f"\n  {words}"):
        check_model(type("Flawed", (Tank,), changes))


def test_all_broken_rules_are_listed_and_each_can_be_waived():
    flawed = type(
        "Flawed", (Tank,), {"time_unit": "huor", **adding("inputs", time=Variable(0, "h"))}
    )
    with pytest.raises(AssertionError) as caught:
        check_model(flawed)
    assert re.findall(r"^  (\w+):", str(caught.value), re.MULTILINE) == ["names", "units"]
    check_model(flawed, exempt=["names", "units", "used"])


def test_bad_arguments_are_not_mistaken_for_broken_rules():
    with pytest.raises(TypeError, match=r"expected a fermloop\.Model"):
        check_model("chemostat")
    with pytest.raises(ValueError, match="duration must be a positive number"):
        check_model(Tank, duration=0)
