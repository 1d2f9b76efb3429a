import json
import re
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import fermloop
from controllers.estimation.belief import Belief
from fermloop.results.forecast import DRAWS, request_forecast
from fermloop.scenario.checks.amendment import amend_request
from fermloop.studies.forecast import ensemble
from fermloop.studies.forecast.plant import changes_drawn
from runtime.processes.operator_client import Operator
from runtime.supervisor.stages import Stage
from tests import processes, scenarios
from tests.devices import ModbusMock
from tests.fermloop.studies.halted import halted

BUSY = """
[controllers.slow]
type = "pid"
measure = "S"
input = "D"
kp = 0.05
ki = 0.1

[controllers.ramp]
type = "exponential_feed"
input = "D"
initial = 0.1
rate = 0.1

[supervisor]
active = ["pi"]
every = { slow = 3 }
max_misses = 1000

[alarms]
S = { max = 1.4, for = 0.5 }

[[events]]
at = 0.3
setpoints = { S = 1.2 }

[[events]]
at = 0.9
every = 2
dose = { D = 0.1 }

[[events]]
at = 0.4
parameters = { mu_max = 0.55 }

[[phases]]
name = "first"
until = "phase.time >= 1.5"

[[phases]]
name = "second"
swap = "slow"
until = "D.total > 0.35"

[[phases]]
name = "third"
swap = "ramp"
"""
TANK = """
from fermloop import Model, Variable

class Tank(Model):
    time_unit = "s"
    states = {"level": Variable(20.0, "cm", min=0)}
    inputs = {"pump": Variable(20.0)}
    parameters = {"k": Variable(1.0), "leak": Variable(0.0)}

    def rhs(self, x, u, p):
        return {"level": u.pump - p.k * x.level - p.leak}
"""


@pytest.fixture
def forecast(monkeypatch):
    """In this process, as where there is no fork."""
    monkeypatch.setattr(ensemble, "CAN_FORK", False)

    def forecast(run, duration, swap=None, settings=None, draws=0):
        return ensemble.make_forecast(run.folder, duration, swap, settings or {}, draws)

    return forecast


@pytest.fixture
def busy(tmp_path):
    return lambda more="", **overrides: halted(
        scenarios.write(tmp_path, BUSY + more), tmp_path / "run", overrides
    )


def assert_came_true(case, result, first, names=("X", "S", "P", "D", "S.setpoint")):
    rows = slice(first, first + len(case.time))
    assert case.time == pytest.approx(result["time"][rows])
    for name in names:
        assert case.signals[name].value == pytest.approx(list(result[name][rows]), abs=1e-5), name


@pytest.mark.parametrize(
    ("tick", "stage", "more"),
    [
        (2, Stage.WAITING, ""),
        pytest.param(10, Stage.WAITING, "[estimator]", marks=pytest.mark.long),  # within a dose
        (19, Stage.READING, ""),  # between two steps of a slow controller
        pytest.param(45, Stage.WAITING, "", marks=pytest.mark.long),  # a feed with a memory
    ],
)
def test_an_exact_run_then_does_what_was_forecast(busy, forecast, tick, stage, more):
    with busy(more) as run:
        run.go_to(tick + (stage == Stage.READING), stage)
        found = forecast(run, 4)
        run.go_to(tick + 41)
        result = run.result()
    (case,) = found.cases.values()
    assert (found.tick, len(case.time)) == (tick, 41)
    assert_came_true(case, result, tick, ("X", "S", "P", "D", "S.setpoint", "D.total"))
    told = [(e["time"], e["message"]) for e in case.events if e["time"] > found.time]
    real = [(e.time, e.message) for e in result.events if found.time < e.time <= found.until]
    assert told == real
    assert case.doubts == []


def test_slow_and_late_sensors_go_on_in_their_own_rhythm(tmp_path, forecast):
    more = "[sensors]\nS = { period = 0.3, delay = 0.5 }\nX = { lag = 0.3 }\n"
    more += "[[events]]\nat = 1\nsetpoints = { S = 1.3 }"
    with halted(scenarios.write(tmp_path, more), tmp_path / "run") as run:
        run.go_to(22)
        case = forecast(run, 3).cases["present"]
        run.go_to(53)
        assert_came_true(case, run.result(), 22, ("D", "P"))


def test_the_candidate_is_what_the_same_orders_then_bring(busy, forecast):
    with busy() as run:
        run.go_to(5)
        run.order("amend", **amend_request(run.folder, {"inputs.D.max": 0.3}))
        run.order("dose", values={"D": 0.05})
        found = forecast(run, "3 h", "slow", {"S": 1.5})
        run.order("swap", controller="slow")
        run.order("set", values={"S": 1.5})
        run.go_to(36)
        assert_came_true(found.cases["candidate"], run.result(), 5)
    assert found.cases["candidate"].label == "swap slow, S = 1.5"
    assert found.cases["present"].signals["S.setpoint"].value[-1] == 1.2
    assert max(found.cases["present"].signals["D"].value) == 0.3


def test_a_controllers_new_settings_act_from_the_next_tick(tmp_path, forecast):
    with halted(scenarios.write(tmp_path), tmp_path / "run") as run:
        run.go_to(5)
        found = forecast(run, 1, settings={"controllers.pi.kp": 0.3, "setpoints.S": 1.2})
    assert found.cases["candidate"].signals["D"].value[:2] == pytest.approx(
        [0.1, 0.1 + 0.3 * 0.2], abs=0.15 * 0.2 * 0.11
    )


@pytest.fixture
def tank(tmp_path):
    (tmp_path / "tank.py").write_text(TANK)
    file = tmp_path / "tank.toml"
    file.write_text(
        'run = { period = 0.1 }\nplant = { model = "tank.py:Tank" }\n'
        "inputs.pump = { min = 0, max = 100, safe = 0 }\n"
    )
    return lambda overrides: halted(file, tmp_path / "run", overrides)


@pytest.mark.filterwarnings("ignore:the model's equations push")
def test_each_kind_of_limit_is_told_with_its_time(tank, forecast):
    limits = {"alarms.level.max": 30, "inputs.pump.max_total": 100}
    limits["interlocks"] = [{"name": "full", "when": "pump.total > 90", "inputs": {"pump": 20}}]
    with tank(limits) as run:
        run.go_to(9)
        filled = forecast(run, 2.5, settings={"pump": 40})
        capped = forecast(run, 1, settings={"inputs.pump.max_total": 30})
        drained = forecast(run, 2, settings={"plant.parameters.leak": 40})

    def met(found, case="candidate"):
        return [(each.kind, each.name, each.time) for each in found.cases[case].limits]

    assert met(filled, "present") == []
    # From 1 s on, level = 40 − 20 exp(1 − t), and the total is 20 + 40 (t − 1).
    assert met(filled)[:2] == [("alarm", "level", 1.7), ("interlock", "full", 2.8)]
    assert filled.verdict("candidate")[0] == (
        "alarm: level is above 30 (expected at 1.7 s; over by 3.4 s)"
    )
    assert [(case.outcome, case.summary) for case in filled.cases.values()] == [
        ("clear", "No limit is met by 3.4 s."),
        ("limit", "A LIMIT WOULD BE MET by 3.4 s."),
    ]
    assert met(capped) == [("cap", "pump", 1.5)]
    assert met(drained) == [("bound", "level", 1.7)]


@pytest.mark.long
def test_bands_span_what_is_still_unknown_and_narrow_as_it_is_learnt(tank, forecast):
    unsure = {"plant.uncertain.k": [0.6, 1.4], "plant.mismatch.k": 0.8, "estimator": {}}
    unsure |= {"sensors.level.noise": 0.5, "alarms.level.max": 28}
    with tank(unsure) as run:
        run.go_to(0)
        early = forecast(run, 5, draws=20).cases["present"]
        run.go_to(50)
        late = forecast(run, 5, draws=20).cases["present"]
    wide, narrow = (
        (c.signals["level"].low[-1], c.signals["level"].high[-1]) for c in (early, late)
    )
    assert wide == pytest.approx((20 / 1.4, 20 / 0.6), rel=0.1)
    assert 23 < narrow[0] < 20 / 0.8 < narrow[1] < 27
    (limit,) = early.limits
    assert (limit.time, 0 < limit.share < 0.25, late.limits) == (None, True, [])
    assert (early.outcome, early.summary) == ("limit", "A LIMIT MAY BE MET by 5 s.")


@pytest.mark.long
def test_the_guard_acts_in_a_forecast_as_it_then_does(tank, forecast):
    guard = {"limits": {"level": {"max": 30}}, "horizon": 1, "recovery": {"pump": 0}}
    controllers = {
        n: {"type": "constant", "values": {"pump": v}} for n, v in (("a", 20), ("b", 40))
    }
    more = {"guard": guard, "estimator": {}, "controllers": controllers, "supervisor.active": ["a"]}
    with tank(more) as run:
        run.go_to(9)
        swapped, by_hand = forecast(run, 2, "b"), forecast(run, 2, settings={"pump": 40})
        run.order("swap", controller="b")
        run.go_to(30)
        assert_came_true(swapped.cases["candidate"], run.result(), 9, ("level", "pump"))
        back, again = (forecast(run, 2, name) for name in "ab")
    assert [case.outcome for case in back.cases.values()] == ["limit", "recovers"]
    assert [(e.already, e.over) for e in again.cases["candidate"].limits] == [
        (True, 3.1),
        (False, None),
    ]
    assert again.cases["candidate"].outcome == "limit"
    assert swapped.cases["present"].limits == []
    assert [(e.kind, e.name) for e in swapped.cases["candidate"].limits] == [
        ("guard", "guard.recovery")
    ]
    assert by_hand.verdict("candidate")[-1] == (
        "guard: level is above its limit of 30 (expected at 1.7 s)"
    )


def test_a_limit_that_is_met_already_is_told_from_one_to_come(tank, forecast):
    with tank({"alarms.level.min": 25}) as run:
        run.go_to(9)
        found = forecast(run, 1, settings={"pump": 40})
    # From 1 s on, level = 40 − 20 exp(1 − t).
    assert [(case.outcome, *found.verdict(name)) for name, case in found.cases.items()] == [
        ("limit", "alarm: level is below 25 (already; still so at the end)"),
        ("recovers", "alarm: level is below 25 (already; over by 1.3 s)"),
    ]


def test_a_run_with_no_limit_to_meet_is_not_called_clear(tank, forecast):
    with tank({}) as run:
        run.go_to(5)
        found = forecast(run, 0.2, settings={"alarms.level.max": 30})
    assert [case.outcome for case in found.cases.values()] == ["unwatched", "clear"]


def test_it_says_when_the_recipe_ends_the_run_first(tank, forecast):
    with tank(
        {"phases": [{"name": "only", "until": "phase.time >= 1"}], "alarms.level.max": 30}
    ) as run:
        run.go_to(5)
        case = forecast(run, 2).cases["present"]
    assert case.summary == "No limit is met by 1 s, when the run ends."


def test_a_result_that_the_estimate_still_lacks_leaves_no_verdict(tank, forecast):
    with tank({"estimator": {}, "alarms.level.max": 30}) as run:
        run.go_to(5)
        run.order("assay", values={"level": 20.0})
        waiting = forecast(run, 0.2).cases["present"]
        run.go_to(6)
        assert forecast(run, 0.2).cases["present"].outcome == "clear"
    assert (waiting.outcome, waiting.summary[:10]) == ("doubtful", "NO VERDICT")
    assert "new result of level" in waiting.doubts[0]


@pytest.mark.parametrize(
    ("status", "words"),
    [({"responding": False}, "does not answer"), ({"tick": 905}, "starts 900 ticks ago")],
)
def test_a_stale_recording_leaves_no_verdict(tank, forecast, monkeypatch, status, words):
    recorded = Operator.status
    monkeypatch.setattr(Operator, "status", lambda self: recorded(self) | status)
    with tank({"run.speed": 1}) as run:
        run.go_to(5)
        case = forecast(run, 0.2).cases["present"]
    assert case.outcome == "doubtful"
    assert words in case.doubts[0]


def test_a_controller_that_has_just_lost_its_sensor_leaves_no_verdict(tmp_path, forecast):
    fault = '[[events]]\nat = 0.5\nfault = { sensor = "S", kind = "nan" }'
    with halted(scenarios.write(tmp_path, scenarios.PATIENT + fault), tmp_path / "run") as run:
        run.go_to(6)
        case = forecast(run, 0.3).cases["present"]
    assert case.outcome == "doubtful"
    assert case.doubts == ["pi has no valid reading of S, which may not come back"]


def test_a_controller_whose_code_is_not_on_record_is_held_and_said_to_be(tmp_path, forecast):
    class Rising:
        def step(self, sample):
            return {"D": 0.1 + sample.time / 10}

    more = {"controllers.pi": {"type": Rising()}, "run.duration": 0.5}
    fermloop.run(scenarios.write(tmp_path), overrides=more, out=tmp_path / "run")
    run = SimpleNamespace(folder=tmp_path / "run")
    found = forecast(run, 0.3)
    assert len(set(found.cases["present"].signals["D"].value)) == 1
    assert "the code of pi is not on record, so its inputs are held as they are" in found.notes
    by_hand = forecast(run, 0.3, settings={"D": 0.1, "alarms.S.max": 4})
    assert [case.outcome for case in by_hand.cases.values()] == ["doubtful", "clear"]
    with pytest.raises(fermloop.ForecastError, match="pi cannot be simulated"):
        forecast(run, 0.3, "pi")


def test_draws_have_the_covariance_whatever_the_units():
    P = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 0]])
    units = np.array([1e-9, 1e6, 1])
    plain, scaled = (
        changes_drawn(Belief(0, np.zeros(3), P * np.outer(u, u), {}), 1000, 0)
        for u in (np.ones(3), units)
    )
    assert np.cov(plain.T) == pytest.approx(P, abs=0.05)
    assert scaled / units == pytest.approx(plain)


def test_the_default_draws_span_the_truth_nine_times_in_ten():
    """For any signal that is linear in what is unknown."""
    rng, inside = np.random.default_rng(0), []
    for seed in range(100):
        effects = rng.normal(size=6)
        drawn = changes_drawn(Belief(0, np.zeros(6), np.eye(6), {}), DRAWS, seed) @ effects
        truths = rng.normal(size=(100, 6)) @ effects
        inside.append((drawn.min() < truths) & (truths < drawn.max()))
    assert np.mean(inside) == pytest.approx(0.9, abs=0.025)


@pytest.mark.long
@pytest.mark.parametrize(
    ("events", "rest"), [([], 15), ([{"at": 0.1, "parameters": {"k": 1.5}}], 10)]
)
def test_a_wrong_model_goes_on_from_where_the_plant_rests(tank, forecast, events, rest):
    with tank({"plant.mismatch.leak": 5, "events": events}) as run:
        run.go_to(150)
        case = forecast(run, 5).cases["present"]
    assert case.signals["level"].value == pytest.approx([rest] * 51, rel=1e-3)


def test_a_model_that_the_measurements_contradict_leaves_no_verdict(tank, forecast):
    with tank({"plant.mismatch.leak": 5}) as run:
        run.go_to(40)
        case = forecast(run, 0.2).cases["present"]
    assert case.outcome == "doubtful"
    assert "contradict the model" in case.doubts[0]


def test_what_cannot_be_forecast_is_refused_in_plain_words(busy, forecast):
    with busy() as run:
        with pytest.raises(fermloop.ForecastError, match="is not a time above zero"):
            forecast(run, "soon")
        run.go_to(3)
        for arguments, words in [
            ((-1,), "is not a time above zero"),
            ((1e9,), "at most 20,000 ticks ahead: 2000 h here"),
            ((1, "slw"), "did you mean 'slow'?"),
            ((1, None, {"s": 1}), "did you mean 'S'?"),
            ((1, None, {"S": "high"}), "S must be a finite number"),
            ((1, None, {"plant.parameters.nu": 1}), "plant.parameters.nu: unknown"),
            ((1, "slow", {"kq": 1}), "kq"),
            ((1, None, {"inputs.D.max": -1}), "inputs.D"),
            ((1, None, {}, 1), "draws must be 0, or"),
        ]:
            with pytest.raises(
                (fermloop.ForecastError, fermloop.ScenarioError), match=re.escape(words)
            ):
                forecast(run, *arguments)


@pytest.mark.long
def test_the_command_forecasts_a_live_run_and_leaves_no_trace(start, tmp_path):
    run = start(scenarios.write(tmp_path, BUSY))
    run.wait_ticks(12)
    run.request("pause")
    assert run.request("set", values={"S": 1.6})["pending"]
    events = run.events()
    done = processes.fermloop("forecast", run.folder, "--for", "3 h", "--draws", "2", "--json")
    found = json.loads(done.stdout)
    assert run.events() == events
    assert found["cases"]["present"]["outcome"] == "clear"
    assert "with only 2 drawn plants, the truth leaves a band about 2 times in 3" in found["notes"]
    run.request("resume")
    run.wait_for(lambda status: status["tick"] > found["tick"] + 31)
    run.stop()
    rows = slice(found["tick"], found["tick"] + 31)
    signals, result = found["cases"]["present"]["signals"], fermloop.load(run.folder)
    assert signals["S.setpoint"]["value"][1] == 1.6
    for name in ("S", "D"):
        assert signals[name]["value"] == pytest.approx(result[name][rows], abs=1e-5)
    shown = processes.fermloop(
        "forecast", run.folder, "--for", "1", "--draws=0", "--set", "alarms.S.max=0"
    )
    assert "Candidate: alarms.S.max = 0" in shown.stdout
    assert "alarm: S is above 0 (expected at" in shown.stdout
    assert shown.stdout.splitlines()[-1].startswith("Candidate: A LIMIT WOULD BE MET by")
    assert "the run has ended" in shown.stderr


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="it has no nice values")
def test_it_works_at_low_priority_and_outlives_a_crash_of_the_users_code(tmp_path):
    code = """
        import os

        class Crashing:
            def step(self, sample):
                return os._exit(3) if sample.active else {"D": 0.1}
    """
    more = '[controllers.bad]\ntype = "bad.py:Crashing"\n' + scenarios.PATIENT
    file, seen = scenarios.write(tmp_path, more, bad=code), set()
    fermloop.run(file, overrides={"run.duration": 1}, out=tmp_path / "run")

    def look(_):
        children = psutil.Process().children()
        for child in (c for c in children if "fermloop.studies.forecast" in c.cmdline()):
            seen.add(child.nice())
            if (session := Path(f"/proc/{child.pid}/autogroup")).exists():
                assert session.read_text().split()[-2:] == ["nice", "10"]

    with pytest.raises(fermloop.ForecastError, match=r"crashed|exited with status 3"):
        request_forecast(tmp_path / "run", 1, "bad", {}, 2, look)
    assert seen == {19}


@pytest.mark.long
@pytest.mark.parametrize("armed", [True, False])
def test_a_run_on_a_device_is_forecast_on_its_model(start, tmp_path, armed):
    with closing(ModbusMock()) as device:
        port = device.listen().port
        device.holding.update({1: 20, 2: 20})
        (tmp_path / "tank.py").write_text(TANK)
        rig = scenarios.RIG.format(port=port).replace('time_unit = "s"\n', "")
        rig = rig.replace('"modbus"\n', '"modbus"\nmodel = "tank.py:Tank"\n', 1)
        (tmp_path / "rig.toml").write_text(rig)
        run = start(tmp_path / "rig.toml", *["--arm"] * armed)
        run.wait_ticks(3)
        found = fermloop.forecast(run.folder, "10 s", settings={"pump": 60}, draws=0)
        assert device.holding[2] == 20
        run.stop()
    present, changed = (case.signals["level"].value for case in found.cases.values())
    assert (present[-1], changed[-1]) == pytest.approx((20, 60), rel=1e-3)
    assert any("not armed" in note for note in found.notes) != armed
