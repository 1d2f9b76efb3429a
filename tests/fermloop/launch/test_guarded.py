"""Whole runs with a guard, and what a scenario's checks say of one."""

import sys
import time
import warnings
from contextlib import ExitStack
from itertools import groupby

import numpy as np
import psutil
import pytest
from pymodbus.client import ModbusTcpClient

import fermloop
from fermloop.launch.replay import confirm
from fermloop.scenario import ScenarioError, load_blueprint
from fermloop.scenario.advice.guard import guard_advice
from fermloop.scenario.advice.orders import order_advice
from fermloop.scenario.checks.amendment import amend_request, amendment, with_amendment
from runtime.recording.reader import Recording
from runtime.spec import GuardLimit, GuardSpec
from tests.devices import free_port
from tests.fermloop.launch.test_remote import EXAMPLE
from tests.peers import free_address, spawn
from tests.processes import fermloop as command
from tests.processes import sets, until

SCENARIO = "guarded-swap"
FLOOD = {
    "run.duration": 1.2,
    "events": [],
    "controllers.wrong.values.D": 0.5,
    "supervisor.active": ["wrong"],
}
LATE = {"guard.limits.S.max": 1.3, "sensors.S.delay": 0.3}
ENDLESS = {"run.duration": 1000, "events": [], "supervisor.max_misses": 1000}


def spells(result):
    return [owner for owner, _ in groupby(result["D.owner"])]


def replayed(folder):
    with Recording.open(folder) as recording:
        verdicts = list(confirm(recording))
    assert [v for v in verdicts if v.differs_at is not None or v.remark] == []
    return {verdict.peer: verdict.identical for verdict in verdicts}


@pytest.mark.long
def test_the_bundled_swap_is_caught_and_would_not_be_without_the_guard():
    result = fermloop.run(SCENARIO)
    assert (spells(result), result.ok) == (["pi", "wrong", "guard", "pi"], True)
    assert 2.5 < result["S.true"].max() <= 3
    assert abs(result["D"][70] - result["D"][69]) < 0.02
    assert fermloop.run(SCENARIO, overrides={"guard": None})["S.true"].max() > 4


@pytest.mark.long
def test_a_run_that_ends_under_the_guard_says_why_and_replays(tmp_path):
    result = fermloop.run(SCENARIO, overrides=FLOOD, out=tmp_path / "run", raise_on_failure=False)
    assert (spells(result), result.ok) == (["wrong", "guard"], False)
    assert result.reason == "reached its end, with D under the guard"
    assert 2.5 < result["S.true"].max() <= 3
    alarm = next(event.message for event in result.events if event.level == "alarm")
    assert alarm.startswith("S would pass its max of 3 g/L in 0.0")
    assert alarm.endswith("; the guard holds D = 0 until a swap")
    assert (result.diagnostics["guard"]["S.max"] > 3).sum() == 1
    assert replayed(result.folder)["guard"] == 13
    assert {"guard", "guard's limit"} <= {trace.name for trace in result.figure().data}


@pytest.mark.long
def test_the_three_modes_agree(start):
    results = []
    for mode in (["--in-process"], ["--speed", "max"], ["--speed", "360"]):
        run = start(SCENARIO, *mode, *sets(FLOOD | {"run.duration": 0.9}))
        run.process.wait(120)
        assert run.process.returncode == 1, run.output
        result = fermloop.load(run.folder)
        assert (spells(result), replayed(run.folder)["guard"]) == (["wrong", "guard"], 10)
        results.append((result["D"].tolist(), result.diagnostics["guard"]["S.max"].tolist()))
    assert results[0] == results[1] == results[2]


@pytest.mark.long
def test_a_plant_goes_to_the_recovery_by_itself_while_the_supervisor_stalls(start):
    slow = {"run.duration": 100, "events": [], "supervisor.watchdog": 60, "run.speed": 720}
    run = start(SCENARIO, *sets(slow | {"guard.latch": False}))
    status = run.wait_for(lambda s: s["tick"] > 2 and s["inputs"]["D"]["owner"] == "pi")
    supervisor, began = psutil.Process(status["processes"]["supervisor"]), time.monotonic()
    supervisor.suspend()
    until(lambda: time.monotonic() > began + 2.5)  # five periods
    supervisor.resume()
    run.wait_for(lambda s: s["overruns"] and s["inputs"]["D"]["value"] > 0.05)
    run.request("stop")
    run.process.wait(60)
    result = fermloop.load(run.folder)
    held = result["D"][result["D.owner"] == "hold"]
    assert (held.size >= 3, set(held.tolist())) == (True, {0.0})


def caught(run, controller):
    """Its command is rejected for a breach, in time. Returns once the run has ended."""
    run.wait_for(lambda status: status["guard"]["latched"], "the guard stepped in")
    assert run.status()["guard"]["reason"].startswith("S would pass its max of 3 g/L")
    run.stop(expect=1)
    result = fermloop.load(run.folder)
    assert spells(result)[-2:] == [controller, "guard"]
    assert 2 < result["S.true"].max() <= 3
    assert replayed_verdicts(run.folder) > 3


def replayed_verdicts(folder):
    with Recording.open(folder) as recording:
        (verdicts,) = (each for each in confirm(recording) if each.peer == "guard")
    assert verdicts.differs_at is None
    return verdicts.identical


@pytest.mark.long
def test_a_remote_controller_is_caught(start, tmp_path):
    address = free_address()
    command("keys", tmp_path / "keys", "far")
    changes = {
        "controllers.far.type": "remote",
        "controllers.far.inputs": ["D"],
        "controllers.far.measures": ["S"],
        "network.listen": address,
        "network.keys": str(tmp_path / "keys"),
        "supervisor.active": ["far"],
        "setpoints.S": 5,
    }
    run = start(SCENARIO, *sets(ENDLESS | changes))
    with ExitStack() as stack:
        spawn(stack, sys.executable, EXAMPLE, address, tmp_path / "keys" / "far.key")
        caught(run, "far")


@pytest.mark.long
def test_the_client_of_a_served_plant_is_caught(start):
    port = free_port()
    run = start(SCENARIO, f"--modbus={port}", "--watchdog=0", *sets(ENDLESS), command="serve")
    run.wait_ticks(2)
    with ModbusTcpClient("127.0.0.1", port=port) as client:
        flood = client.convert_to_registers(0.4, client.DATATYPE.FLOAT32)
        assert not client.write_registers(6, flood).isError()
    caught(run, "outside")


@pytest.mark.parametrize("peer", ["guard", "estimator"])
def test_a_crash_brings_the_recovery_at_once_and_a_restart_ends_it(peer):
    crash = {"at": 0.3, "fault": {"controller": peer, "kind": "crash"}}
    result = fermloop.run(
        SCENARIO, overrides={"run.duration": 1, "run.speed": 900, "events": [crash]}
    )
    assert spells(result) == ["pi", "guard", "pi"]
    assert (result["D.owner"][3], result["D"][3]) == ("guard", 0)
    assert result["D"][-1] > 0.08


def test_with_no_latch_it_tells_when_even_the_recovery_cannot_keep_the_limit():
    def warned(recovery):
        changes = FLOOD | {"guard.latch": False, "guard.recovery.D": recovery}
        result = fermloop.run(SCENARIO, overrides=changes, raise_on_failure=False)
        assert "guard" in spells(result)
        return any("with the recovery in force" in event.message for event in result.events)

    with pytest.warns(match="cannot keep the limits"):
        assert warned(0.45)
    assert not warned(0)


def test_an_event_amends_the_guard():
    amend = {"at": 0.1, "amend": {"guard.limits.S.max": 2, "guard.horizon": "30 min"}}
    result = fermloop.run(SCENARIO, overrides=FLOOD | {"events": [amend]}, raise_on_failure=False)
    assert 1.5 < result["S.true"].max() <= 2


def test_a_table_in_an_amendment_replaces_the_old():
    blueprint = load_blueprint(SCENARIO, {})
    settings = {"guard.limits": {"X": {"min": 2}}, "guard.horizon": "2 h", "guard.latch": False}
    amended = with_amendment(blueprint, amendment(blueprint, settings))
    assert amended.spec.guard == GuardSpec({"X": GuardLimit(min=2)}, 2.0, {"D": 0.0}, False)


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({"guard": "none"}, "neither added to a live run nor removed"),
        ({"guard.horizn": 1}, "did you mean 'horizon'"),
        ({"guard.limits.S": "none"}, "guard.limits"),
        ({"guard.limits.X": "none"}, "unknown name 'X'"),
        ({"guard.horizon": "none"}, "guard.horizon"),
        ({"guard.recovery.D": 1}, "1 is outside 0 to 0.5"),
        ({"inputs.D.min": 0.05, "inputs.D.safe": 0.05}, "guard.recovery.D"),
    ],
)
def test_an_amendment_that_would_break_the_guard_is_refused(settings, why):
    with pytest.raises(ScenarioError, match=why):
        amendment(load_blueprint(SCENARIO, {}), settings)


@pytest.mark.parametrize(
    ("changes", "key", "why"),
    [
        ({"estimator": None}, "guard", "needs [estimator]"),
        ({"guard.horizon": None}, "guard.horizon", "missing"),
        ({"guard.horizon": 1e9}, "guard.horizon", "periods"),
        ({"guard.limits": {"s": {"max": 1}}}, "guard.limits.s", "did you mean 'S'"),
        ({"guard.limits": {"mu_max": {"max": 1}}}, "guard.limits.mu_max", "unknown state"),
        ({"guard.limits.S": {}}, "guard.limits.S", "needs a min, a max or both"),
        ({"guard.limits.S.min": 3}, "guard.limits.S.min", "is not below max"),
        ({"guard.limits.S.min": 0}, "guard.limits.S.min", "at or beyond the model's min"),
        ({"guard.recovery": {"F": 0}}, "guard.recovery.F", "unknown input"),
        ({"guard.recovery.D": -1}, "guard.recovery.D", "widen inputs.D.range"),
        ({"controllers.guard": {"type": "constant", "values": {"D": 0}}}, "controllers.guard", ""),
    ],
)
def test_a_guard_that_could_not_work_is_refused(changes, key, why):
    with pytest.raises(ScenarioError) as caught:
        load_blueprint(SCENARIO, changes)
    assert [(found, why in words) for found, words in caught.value.problems] == [(key, True)]


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({}, None),
        ({"guard.recovery.D": 0.5}, "cannot keep the limits from the start: S would pass its max"),
        ({"guard.limits.S.max": 0.5}, "S may be past its max of 0.5 g/L now"),
        ({"guard.recovery.D": 0.2, "guard.horizon": 0.3}, "0.3 h, is too short to tell"),
        ({"controllers": {}, "supervisor": {}, "events": []}, "no controller drives D"),
        ({"setpoints.S": 3}, "S = 3 is not inside the guard's max, 3"),
        ({"events": [{"at": 1, "setpoints": {"S": 4}}]}, "S = 4 is not inside"),
        ({"events": [{"at": 1, "setpoints": {"S": 4}, "amend": {"guard.limits.S.max": 5}}]}, None),
        ({"guard.limits.S.max": 1.3}, None),
        ({"guard.limits.S.max": 1.3, "sensors.S.lag": 0.2}, None),
        (LATE, "take over at the first tick"),
        (LATE | {"plant.uncertain.S": "5%"}, None),
    ],
)
def test_what_check_warns_of(changes, warning):
    found = list(guard_advice(load_blueprint(SCENARIO, changes)))
    assert [warning in each for each in found] == [True] * bool(warning)


@pytest.mark.parametrize(("known", "owner"), [({}, "guard"), ({"plant.uncertain.S": "5%"}, "pi")])
@pytest.mark.filterwarnings("ignore:guard")
def test_the_first_tick_goes_as_check_says(known, owner):
    changes = LATE | known | {"run.duration": 0.4, "events": []}
    result = fermloop.run(SCENARIO, overrides=changes, raise_on_failure=False)
    assert result["D.owner"][-1] == owner


def test_a_short_horizon_is_found_where_the_boldest_command_fails_within_it():
    class Lagging(fermloop.Model):
        states = {"held": fermloop.Variable(0.0), "y": fermloop.Variable(0.0)}
        inputs = {"u": fermloop.Variable(0.0)}

        def rhs(self, x, u, p):
            return {"held": -u.u - x.held / 5, "y": x.held / 5 - x.y / 5}

    def advice(horizon):
        scenario = {
            "run": {"period": 1, "duration": 10},
            "plant": {"model": Lagging},
            "inputs": {"u": {"min": 0, "max": 100, "safe": 0}},
            "estimator": {},
            "guard": {"limits": {"y": {"min": -1}}, "horizon": horizon, "recovery": {"u": 0}},
            "controllers": {"c": {"type": "constant", "values": {"u": 0}}},
        }
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fermloop.run(scenario, overrides={"run.duration": 1}, raise_on_failure=False)
        return ["too short" in str(w.message) for w in caught if "guard" in str(w.message)]

    assert (advice(1), advice(6)) == ([True], [])


@pytest.mark.long
def test_an_amendment_gets_the_warnings_of_check_from_where_the_run_is(start):
    run = start(SCENARIO, *sets(ENDLESS | {"setpoints.S": 2}))
    run.wait_for(lambda status: (status["outputs"].get("S") or 0) > 1.8)

    def advice(settings):
        return order_advice(run.operator, amend_request(run.folder, settings))

    assert advice({"guard.horizon": 2}) == []
    (warning,) = advice({"guard.limits.S.max": 1.5})  # the run started at 1
    assert "from now on: S may be past its max of 1.5 g/L now" in warning
    (warning,) = advice({"guard.recovery.D": 0.18, "guard.horizon": 0.3})
    assert "too short to tell" in warning
    (warning,) = order_advice(run.operator, {"type": "set", "values": {"S": 3.5}})
    assert "not inside the guard's max" in warning


def test_a_run_with_no_guard_has_no_covariance_in_its_samples(tmp_path):
    changes = {"guard": None, "run.duration": 0.1, "events": []}
    result = fermloop.run(SCENARIO, overrides=changes, out=tmp_path / "run")
    with Recording.open(result.folder) as recording:
        sample = recording.sample(1)
    assert ("check" in sample, "P" in sample["state"]) == (False, False)
    assert np.isfinite(sample["state"]["x"]).all()
