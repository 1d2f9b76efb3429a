import math

import numpy as np
import pytest

from runtime.spec import AlarmSpec, InterlockSpec, OutputSpec
from runtime.supervisor.estimation import before_estimate
from runtime.supervisor.stages import GRACE, Stage
from tests.runtime.supervisor.estimating import Estimating
from tests.runtime.supervisor.rig import LOCKSTEP, channel, event, law

ESTIMATES = ("S.estimate", "S.sd", "X.estimate", "X.sd")


def soft(**keys):
    return {"S": OutputSpec(max_age=1.0), "X": OutputSpec(source="estimator", **keys)}


def test_the_estimate_comes_between_the_measurement_and_the_sample():
    rig = Estimating(outputs=soft())
    rig.measure(ages={"S": 0.5})
    assert rig.samples == {
        "estimator#1": {
            "type": "sample",
            "tick": 0,
            "time": 0.0,
            "setpoints": {},
            "in_charge": {},
            "measurements": {"S": 1.0},
            "valid": {"S": True},
            "age": {"S": 0.5},
            "applied": {"D": 0.5},
        }
    }
    rig.estimate(state={"z": np.ones(2)})
    sample = rig.finish()
    assert rig.messages("sample", "a#1") == [sample]
    assert len(rig.messages("sample", "estimator#1")) == 1
    assert sample["measurements"] == {"S": 1.0, "X": 4.0} | dict(
        zip(ESTIMATES, (1.1, 0.1, 4.0, 0.5), strict=True)
    )
    assert set(sample["valid"].values()) == {True}
    assert sample["age"] == dict.fromkeys(("X", *ESTIMATES), 0.0) | {"S": 0.5}
    assert sample["state"]["z"].tolist() == [1, 1]
    assert before_estimate(sample, rig.spec) == rig.samples["estimator#1"]
    status = rig.status
    assert status["outputs"] == {"S": 1.0, "X": 4.0}
    assert status["estimates"] == {"S": {"value": 1.1, "sd": 0.1}, "X": {"value": 4.0, "sd": 0.5}}
    assert status["controllers"]["estimator"]["role"] == "estimator"
    assert status["processes"]["estimator"] == 7
    assert rig.core.checkpoint()["peers"] == {"a": "a#1", "b": "b#1"}


def test_a_hung_estimator_costs_only_those_who_need_it():
    needy = law("E", measures=("X",))
    rig = Estimating(
        outputs=soft(),
        channels={"D": channel(), "E": channel()},
        controllers={"a": law(), "b": needy},
        active=("a", "b"),
        hang_timeout=100.0,
    )
    answers, waits = {"a": 0.6, "b": {"E": 0.3}}, []
    for tick in range(6):
        rig.measure()
        if tick == 0:
            rig.estimate(state={"z": np.ones(1)})
        while rig.phase == Stage.ESTIMATING:
            rig.jump(rig.core.wake)
        waits.append((rig.now - tick, rig.core.progress.due - tick))
        rig.finish(**answers)
    assert np.array(waits) == pytest.approx(np.array([(0, 0.8), *[(0.4, 1)] * 2, *[(0, 0.8)] * 3]))
    assert [row.owners["D"] for row in rig.rows] == ["a"] * 6
    assert [row.owners["E"] for row in rig.rows] == ["b", "b", "hold", "hold", "safe", "safe"]
    assert "state" not in rig.sample
    assert (rig.sample["measurements"]["X.estimate"], rig.sample["age"]["X"]) == (4.0, 5.0)
    assert rig.told("invalid") == ["estimates are invalid: the estimator missed its deadline"]
    assert [(e.tick, e.message) for e in rig.events("alarm")] == [(2, "estimates stay invalid")]
    assert rig.status["estimates"]["X"] == {"value": None, "sd": None}
    assert rig.status["missed"] == 0

    rig.estimate(tick=5)
    rig.measure()
    rig.estimate()
    assert rig.finish(**answers)["valid"]["X"]
    assert rig.told("valid") == ["estimates are valid again"]
    assert "estimates stay invalid" not in rig.alarms


@pytest.mark.parametrize(
    ("findings", "invalid", "why"),
    [
        ({"values": {}}, ESTIMATES, ""),
        ({"sd": "wide"}, ESTIMATES, ""),
        ({"values": {"S": 1.0, "X": math.nan}}, ESTIMATES[2:], " of X"),
        ({"sd": {"S": -1.0, "X": 0.0}}, ESTIMATES[:2], " of S"),
    ],
)
def test_an_estimate_that_is_not_sound_is_invalid(findings, invalid, why):
    rig = Estimating()
    sample = rig.turn(**findings, state={"z": np.ones(1)})
    assert tuple(name for name, valid in sample["valid"].items() if not valid) == invalid
    assert ("state" in sample) == bool(why)
    assert rig.told("invalid") == [f"estimates are invalid: the estimator has no estimate{why}"]


@pytest.mark.parametrize(
    ("findings", "why"),
    [
        ({"sd": {"S": 0.1, "X": 0.51}}, "is too uncertain: its standard deviation is above 0.5"),
        ({"values": {"S": 1.0, "X": 4.1}}, "is out of range"),
        ({"values": {"S": 1.0, "X": 3.9}}, "is out of range"),
        ({"contradiction": "S"}, "cannot be trusted while measurements contradict the model"),
    ],
)
def test_a_soft_sensor_in_doubt_is_invalid_though_its_estimate_is_not(findings, why):
    rig = Estimating(outputs=soft(max_sd=0.5, min=4.0, max=4.0))
    samples = [rig.turn(), rig.turn(**findings), rig.turn(**findings), rig.turn()]
    assert [s["valid"]["X"] for s in samples] == [True, False, False, True]
    assert all(s["valid"]["X.estimate"] and s["measurements"]["X"] == 4 for s in samples)
    assert (rig.told("invalid"), rig.told("valid")) == ([f"X {why}"], ["X is valid again"])


def test_an_interlock_on_a_probe_does_not_wait_and_one_on_an_estimate_does():
    rig = Estimating(
        channels={"D": channel(), "E": channel()},
        interlocks=(
            InterlockSpec("probe", "S > 2", {"D": 0.0}),
            InterlockSpec("model", "X.estimate > 5", {"E": 1.0}),
        ),
        alarms={"X.sd": AlarmSpec(max=0.4)},
    )
    rig.values = {"S": 3.0}
    rig.measure()
    assert [m["inputs"] for m in rig.messages("override")] == [{"D": 0.0, "E": 0.5}]
    rig.estimate(values={"S": 3.0, "X": 6.0})
    assert [m["inputs"] for m in rig.messages("override")][1:] == [{"D": 0.0, "E": 1.0}]
    assert rig.finish()["applied"] == {"D": 0.5, "E": 0.5}
    assert rig.alarms == ["X.sd is above 0.4"]
    assert rig.refusal("reset", interlock="probe") == "the condition of probe still holds"


def test_a_device_gets_an_interlocks_value_once_before_the_command():
    rig = Estimating(simulator=False, interlocks=(InterlockSpec("low", "S < 2", {"D": 0.0}),))
    rig.measure()
    rig.estimate()
    assert len(rig.messages("override")) == 1


@pytest.mark.parametrize("kind", ["swap", "remove", "reload", "add"])
def test_it_is_no_controller(kind):
    refusal = Estimating().refusal(kind, controller="estimator", spec=law())
    assert ("cannot be a controller's name" if kind == "add" else "is not a controller") in refusal


def test_it_is_not_suggested_for_a_controller():
    assert "estimator" not in Estimating().refusal("swap", controller="estimater")


def test_a_run_does_not_start_without_it():
    rig = Estimating(start=False)
    rig.join("plant", "a#1", "b#1")
    assert rig.status["state"] == "starting"
    rig.crash("estimator#1")
    assert rig.close()["reason"] == "the estimator failed: boom"


def test_a_fault_reaches_it_before_the_sample_of_that_tick():
    fault = event(0.0, "fault", controller="estimator", kind="crash")
    rig = Estimating(events=(fault,))
    rig.measure()
    kinds = [message["type"] for to, message in rig.sent if to == "estimator#1"]
    assert kinds == ["welcome", "fault", "sample"]


def test_lockstep_waits_for_it_to_answer_and_to_restart():
    rig = Estimating(**LOCKSTEP)
    rig.measure()
    assert rig.core.progress.due == rig.spec.timeout
    rig.crash("estimator#1")
    assert not rig.finish()["valid"]["S.estimate"]
    rig.wait(50.0)
    assert (rig.tick, rig.phase) == (0, Stage.WAITING)
    rig.join("estimator#2")
    assert rig.turn()["valid"]["S.estimate"]


@pytest.mark.parametrize(("seen", "skipped"), [(9, [10, 11]), (None, range(12)), (11, [])])
def test_its_successor_gets_what_it_has_not_read_from_the_recording(seen, skipped):
    rig = Estimating()
    for _ in range(11):
        rig.turn()
    rig.crash("estimator#1")
    rig.silent_turn()
    rig.say("estimator#2", "hello", version=1, seen=seen)
    rig.say("estimator#2", "ready")
    rig.measure()
    sent = [each["tick"] for each in rig.samples["estimator#2"].get("skipped", ())]
    assert [tick for tick in sent if tick > (seen or -1)] == list(skipped)
    assert len(sent) <= len(skipped) + 8


def test_one_that_is_often_late_is_told_only_so_often_but_always_if_it_lasts():
    rig = Estimating(hang_timeout=100.0)
    for _ in range(52):
        rig.turn(), rig.silent_turn()
    assert [each.tick for each in rig.events("invalid")] == [1, 3, 5, 7, 9, 101]
    assert [each.tick for each in rig.events("valid")] == [2, 4, 6, 8, 10, 102]
    late = "estimates are invalid: the estimator missed its deadline"
    assert rig.told("invalid") == [late] * 5 + [
        f"{late} (46 spells since the last that was logged)"
    ]
    assert (rig.events("miss"), rig.status["controllers"]["estimator"]["missed"]) == ([], 52)
    rig.turn(), rig.silent_turn(), rig.silent_turn()
    rig.estimate()  # late, but it shows that it is worth waiting for
    rig.turn()
    assert rig.told("invalid")[6:] == [f"{late} (2 spells since the last that was logged)"]
    assert (rig.events("invalid")[-1].tick, rig.events("valid")[-1].tick) == (106, 107)


def test_its_failure_is_a_miss_as_a_controllers_is():
    rig = Estimating()
    rig.measure()
    rig.propose("estimator#1", {}, error="boom")
    assert rig.told("miss") == ["estimator failed: boom"]


def test_a_stall_while_it_works_holds_the_tick_and_is_no_miss():
    rig = Estimating()
    rig.measure()
    rig.core.stalled(1.5)
    rig.jump(1.5)
    assert (rig.rows[0].owners["D"], rig.status["overruns"]) == ("hold", 1)
    assert not rig.events("miss")


def test_a_stall_is_not_taken_for_its_restart():
    rig = Estimating()
    rig.turn()
    rig.measure()
    rig.jump(2.5)
    assert rig.told("invalid") == ["estimates are invalid: the estimator had no time to answer"]


def test_a_stop_does_not_sit_out_its_timeout():
    rig = Estimating(**LOCKSTEP)
    rig.measure()
    rig.ask("stop")
    rig.wait(2 * GRACE)
    assert (rig.phase, len(rig.rows), rig.events("miss")) == (Stage.CLOSING, 1, [])


def test_a_tick_is_on_record_if_the_plant_ends_meanwhile():
    rig = Estimating()
    rig.measure()
    assert rig.close()["state"] == "failed"
    assert [(row.tick, row.owners["D"]) for row in rig.rows] == [(0, "hold")]


def test_a_cascade_on_a_setpoint_with_no_sensor_goes_by_the_estimate():
    inner, outer = law(measures=("X.estimate",), follows=("X",)), law("X.setpoint")
    rig = Estimating(
        channels={"D": channel(1.0), "X.setpoint": channel(5.0, 0.0, 9.0)},
        controllers={"a": inner, "b": outer},
        active=("a", "b"),
    )
    rig.measure()
    rig.estimate()
    assert rig.finish(a=1.0, b={"X.setpoint": 5.0})["blocked"] == {"X.setpoint": "up"}


def test_an_interlock_on_a_probe_and_an_estimate_is_judged_on_this_ticks_estimate():
    both = InterlockSpec("both", "S > 0 and X.estimate > 5", {"D": 0.0})
    rig = Estimating(interlocks=(both,))
    rig.turn(), rig.turn(values={"S": 1.0, "X": 6.0})
    assert [row.owners["D"] for row in rig.rows] == ["a", "interlock"]


def test_a_first_estimate_that_is_missing_is_ridden_out_like_any_other():
    rig = Estimating()
    rig.silent_turn()
    assert (rig.alarms, len(rig.events("invalid"))) == ([], 1)


def test_it_is_told_what_the_plant_really_had_after_a_trip():
    rig = Estimating(simulator=False, wall_period=100.0)
    rig.measure()
    rig.estimate()
    rig.propose("a#1", 0.6), rig.propose("b#1", 0.3)
    rig.say("plant", "written", tick=0, inputs={"D": 0.6})
    rig.say("plant", "tripped", time=0.5, inputs={"D": 0.0})
    rig.measure(inputs={"D": 0.0})
    told = rig.samples["estimator#1"]
    assert (told["had"], told["resuming"]) == ({"D": 0.3}, {"D": 0.0})


def test_it_is_told_of_a_dose():
    rig = Estimating(events=(event(0.0, "dose", values={"D": 0.25}),))
    rig.turn()
    rig.measure(inputs=rig.messages("command")[-1]["inputs"])
    assert rig.samples["estimator#1"]["dosed"] == {"D": pytest.approx(0.25)}


def test_a_fault_on_its_link_acts_at_its_own_tick():
    rig = Estimating(events=(event(0.0, "fault", bus="estimator", kind="drop", probability=1.0),))
    rig.measure()
    assert list(rig.samples) == ["a#1", "b#1"]


def test_its_successor_gets_the_samples_of_ticks_at_which_there_was_no_estimator():
    rig = Estimating()
    rig.turn()
    rig.wait(0.9)
    rig.crash("estimator#1")
    rig.silent_turn()
    rig.wait(1.9)
    rig.say("estimator#2", "hello", version=1, seen=0)
    rig.say("estimator#2", "ready")
    rig.measure()
    assert rig.samples["estimator#2"]["skipped"][-1]["tick"] == 1


def test_a_trip_is_survived_while_lockstep_waits_for_it_before_the_first_tick():
    saved = Estimating(**LOCKSTEP).core.checkpoint()
    rig = Estimating(start=False, checkpoint=saved, **LOCKSTEP)
    rig.crash("estimator#1")
    rig.join("plant", "a#1", "b#1")
    rig.say("plant", "tripped", time=0.0, inputs={"D": 0.0})
    rig.say("plant", "checked", tick=0, silence=5.0, values={}, inputs={"D": 0.0})
    assert (rig.messages("read"), rig.messages("restore")[0]["inputs"]) == ([], {"D": 0.0})
