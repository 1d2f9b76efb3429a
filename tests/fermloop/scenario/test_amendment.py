"""An amendment gives the spec that the scenario would, and is refused where that would be."""

import math
from dataclasses import replace
from pathlib import Path

import pytest

from fermloop.scenario import Blueprint, ScenarioError, load_blueprint
from fermloop.scenario.advice.amendments import effects
from fermloop.scenario.advice.before_run import limits_advice
from fermloop.scenario.checks.amendment import amendment, with_amendment
from fermloop.scenario.source import Source
from runtime.amending import amended, conflicts
from runtime.spec import AlarmSpec, InterlockSpec
from tests.devices import rig

HIGH = {"name": "high", "when": "S > 8", "inputs": {"D": 0.05}, "latch": True}
DATA = {
    "run": {"period": 0.1, "duration": 10},
    "plant": {"model": "chemostat"},
    "inputs": {"D": {"initial": 0.2, "min": 0.0, "max": 0.5, "safe": 0.0}},
    "setpoints": {"S": 1.0},
    "controllers": {"pi": {"type": "pid", "measure": "S", "input": "D", "kp": 0.1, "ki": 0.1}},
    "supervisor": {"active": ["pi"]},
    "alarms": {"S": {"min": 0.1, "max": 5}},
    "interlocks": [HIGH, {"when": "X < 0.1", "inputs": {"D": 0.0}}],
}


def load(overrides=None):
    return load_blueprint(Source("test", DATA, Path.cwd()), overrides)


def after(blueprint, *settings):
    for each in settings:
        blueprint = with_amendment(blueprint, amendment(blueprint, each))
    return blueprint.spec


@pytest.mark.parametrize(
    "settings",
    [
        {"inputs.D.max": 0.3, "inputs.D.max_rate": 1, "inputs.D.safe": "hold"},
        {"inputs.D.max_total": 4.0},
        {"inputs.D.min": 0.1, "inputs.D.range": [0, 0.6]},
        {"sensors.S.range": [0, 30], "sensors.S.max_jump": 2, "sensors.X.max_age": "30 min"},
        {"alarms.S.for": "6 min", "alarms.S.dead_band": 0.5, "alarms.S.min": None},
        {"alarms.S": {"max": 3}, "alarms.X": {"min": 1}},
        {"alarms.S": None, 'alarms."D.total".max': 3},
        {"interlocks[0].when": "D.total > 3", "interlocks[1].latch": True},
        {"interlocks[0]": {"name": "high", "when": "S > 9", "inputs": {"D": 0.0}}},
        {"interlocks[1]": None},
        {"interlocks": [HIGH | {"name": "other"}]},
        {"run.duration": "2 d"},
        {"run.duration": None},
    ],
    ids=str,
)
def test_it_gives_what_the_same_settings_give_before_a_run(settings):
    blueprint = load({"run.speed": 100})
    wanted = load({"run.speed": 100} | settings).spec
    assert after(blueprint, settings) == wanted
    assert after(Blueprint.from_plain(blueprint.to_plain()), settings) == wanted


def test_it_builds_on_earlier_ones_and_the_start_is_over():
    spec = after(
        load(),
        {"inputs": {"D": {"max": 0.1}}, "setpoints.S.min": 2, "alarms.D.total.max": 3},
        {"interlocks.low": {"when": "S < 1", "inputs": {"D": 0.1}}, "interlocks.high": "none"},
        {"interlocks[1].latch": True, "alarms.D.total": "none", "alarms": {"S": {"for": 1}}},
        {"interlocks[2]": {"when": "P > 9", "inputs": {"D": 0.0}}, "setpoints.S.max": 4},
    )
    assert (spec.channels["D"].limits.max, spec.channels["D"].initial) == (0.1, 0.2)
    assert (spec.channels["S.setpoint"].limits.min, spec.channels["S.setpoint"].range.max) == (2, 4)
    assert spec.alarms == {"S": AlarmSpec(0.1, 5, delay=1)}
    assert [each.name for each in spec.interlocks] == ["interlock_1", "low", "interlock_2"]
    assert spec.interlocks[1] == InterlockSpec("low", "S < 1", {"D": 0.1}, latch=True)


def test_a_range_lets_a_pump_that_is_given_a_min_still_stop():
    raised = {"inputs.D.min": 0.1, "inputs.D.range": [0, 0.5]}
    channel = after(load(), raised, {"inputs.D.max": 0.3}).channels["D"]
    assert (channel.limits.min, channel.limits.max) == (0.1, 0.3)
    assert (channel.range.min, channel.range.max, channel.safe) == (0, 0.5, 0)
    assert after(load(), raised, {"inputs.D.min": 0, "inputs.D.range": None}) == load().spec


def test_a_range_and_a_limit_that_cross_on_their_way_conflict():
    blueprint = load({"inputs.D.range": [0, 1]})
    keys = ({"inputs.D.max": 0.9}, {"inputs.D.range": [0, 0.6]})
    one, other = (amendment(blueprint, each)["changes"] for each in keys)
    both = amended(amended(blueprint.spec, one), other)
    assert list(conflicts(both)) == ["the range of D would not take in its min and max"]


def test_two_from_the_same_state_both_stand():
    blueprint = load()
    keys = ({"inputs.D.max": 0.3, "alarms.S.max": 4}, {"inputs.D.safe": 0.1, "alarms.S.min": 1})
    one, other = (amendment(blueprint, each)["changes"] for each in keys)
    assert amended(amended(blueprint.spec, one), other) == after(blueprint, *keys)


def test_a_limit_that_names_an_input_follows_it():
    blueprint = rig(
        "modbus",
        {
            "host": "127.0.0.1",
            "inputs": {n: {"address": i, "type": "uint16"} for i, n in enumerate("ab")},
        },
        {"inputs.b.max": "a"},
    )
    assert after(blueprint, {"inputs.a.max": 200}).inputs["b"].limits.max == 200
    assert after(blueprint, {"inputs.a.range": [0, 300]}).inputs["b"].range.max == 300
    for settings, why in (
        ({"inputs.b.range": [0, 5]}, "inputs.b.range: cannot be added or removed"),
        ({"inputs.a.range": [0, 70000]}, "plant.modbus.inputs.a: .* change its type or scale"),
        ({"inputs.b.max": 5}, "inputs.b.max: is the input a, for the whole run"),
        ({"inputs.a.max": 70000}, "plant.modbus.inputs.a: .* change its type or scale"),
    ):
        with pytest.raises(ScenarioError, match=why):
            amendment(blueprint, settings)


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({}, "nothing to amend"),
        ({"run.period": 1}, "run.period: only the limits of inputs"),
        ({"controllers.pi.kp": 1}, "use `reload`"),
        (
            {"inputs.D.initial": 0.1},
            "only min, max, max_rate, safe, range, max_total can be amended",
        ),
        ({"inputs.D": None}, "only min, max"),
        ({"inputs.d.max": 1}, "unknown input 'd'; did you mean 'D'"),
        ({"setpoints.S": 2}, "use `set`"),
        ({"sensors.S.noise": 1}, "only range, max_jump"),
        ({"sensors.S.max_sd": 1}, "would have no effect"),
        ({"inputs.D.max": "0,3"}, "must be a number"),
        ({"inputs.D.max": math.inf}, "finite"),
        ({"inputs.D.max": "none"}, "inputs.D.max: is missing"),
        ({"inputs.D.min": 0.6}, "0.6 is above max"),
        ({"inputs.D.range": [0, 0.4]}, "take in min and max"),
        ({"inputs.D.range": [-1, 1]}, "inputs.D.range"),
        ({"inputs.D.min": -1}, "inputs.D.min"),
        ({"inputs.D.min": 0.01}, "inputs.D.safe: 0 is outside"),
        ({"inputs.D.max": 0.01}, "interlocks.high.inputs.D: 0.05 is outside"),
        ({"inputs.D.max": 0, "interlocks.high": None}, "pi would have no room"),
        ({"interlocks.hihg": None}, "did you mean 'high'"),
        ({"interlocks[3].when": "S > 1"}, "a list of 2"),
        ({"interlocks.new.when": "S > 1"}, "interlocks.new.inputs: is missing"),
        ({"interlocks.high.when": "Z > 1"}, "interlocks.high.when: unknown signal 'Z'"),
        ({"interlocks.high": None, "interlocks.high.latch": True}, "both set and removed"),
        ({"alarms.Z.max": 1}, "unknown output 'Z'"),
        ({"alarms.S.dead_band": 5}, "could never clear"),
        ({"alarms.S": {}}, "alarms.S"),
        ({"run.duration": -1}, "run.duration: must be greater than 0"),
        ({"run.duration": "3 days and"}, "is not a time"),
    ],
    ids=str,
)
def test_anything_else_is_refused_with_its_cause(settings, why):
    with pytest.raises(ScenarioError, match=why):
        amendment(load(), settings)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"inputs.D.max": 0.1}, "D is at 0.2: it goes to 0.1 at once, whatever its max_rate"),
        ({"inputs.D.max_total": 1}, "D has given 2 already: it stops at once"),
        ({"sensors.S.range": [2, 9]}, "S is at 1.5, outside that range: it will be invalid"),
        ({"alarms.S.min": 1.2}, "S.setpoint is at 1, where that alarm stands"),
        ({"interlocks.high.when": "S > 1"}, "high will trip, as S > 1 is true now"),
        ({"interlocks[1].when": "X < 0"}, "interlock_1 will be released, as X < 0 is not true now"),
        ({"run.duration": 5}, "the run now ends before its event at 8 h"),
        ({"inputs.D.max": 0.9, "inputs.D.max_total": 3, "alarms.S.max": 2}, None),
    ],
    ids=str,
)
def test_it_warns_of_what_will_happen_at_once(settings, warning):
    blueprint = load({"events": [{"at": 8, "note": "harvest"}]})
    status = {
        "time": 3.0,
        "outputs": {"S": 1.5, "X": 0.05, "P": None},
        "inputs": {"D": {"value": 0.2}},
        "setpoints": {"S": 1.0},
        "totals": {"D": 2.0},
        "interlocks": ["interlock_1"],
    }
    changes, old = amendment(blueprint, settings)["changes"], blueprint.spec
    assert list(effects(old, amended(old, changes), changes, status)) == [warning] * bool(warning)


def test_events_are_checked_in_their_order_and_may_put_a_value_back():
    events = [
        {"at": 15, "amend": {"inputs.D.max": 0.5}, "reset": True},
        {"at": 1, "amend": {"run.duration": 20, "inputs.D.max": 0.3}},
    ]
    spec = load({"events": events}).spec
    first, second = (event.actions[0]["changes"] for event in spec.events)
    assert amended(amended(spec, first), second) == replace(spec, duration=20)
    events[0]["amend"] = {"inputs.D.safe": 0.4}
    with pytest.raises(ScenarioError, match=r"events\[0\].amend.inputs.D.safe: 0.4 is outside"):
        load({"events": events})


@pytest.mark.parametrize(
    ("event", "why"),
    [({"ack": "s"}, "did you mean 'S'"), ({"shelve": "1 h"}, "shelve: needs `ack`")],
)
def test_an_event_s_acknowledgement_is_checked(event, why):
    with pytest.raises(ScenarioError, match=why):
        load({"events": [{"at": 1} | event]})


def test_limits_that_a_controller_does_not_fit_are_taken_with_a_warning():
    blueprint = load_blueprint("monod-seeker", {})
    narrowed = with_amendment(blueprint, amendment(blueprint, {"inputs.D.max": 1e-3}))
    (warning,) = limits_advice(narrowed)
    assert "amplitude does not fit these limits: must be under 0.0005" in warning
    assert limits_advice(blueprint) == []
