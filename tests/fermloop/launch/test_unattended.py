"""The list of runs, the log, and a service that continues a run."""

import codecs
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing

import pytest

import fermloop as api
from fermloop import notify
from fermloop.launch import resume, systemd
from fermloop.launch.folder import create_recording
from fermloop.scenario import load_blueprint
from runtime.processes.overview import CONDITIONS, judge, worst_first
from runtime.processes.stop_mark import mark_stopped
from runtime.recording.append import append_events
from runtime.recording.reader import Recording
from runtime.records import Event
from tests import scenarios
from tests.devices import ModbusMock
from tests.fermloop.cli.in_place import command
from tests.fermloop.launch.test_owning import PUMP, crash
from tests.inboxes import TOKEN, Webhook
from tests.processes import FERMLOOP, fermloop, until

NOTIFY = '[notify]\nurls_env = "LAB_URLS"\nrepeat = 1\n'
ODD = "a b%n$HOME${x}\"'\\;#é\n\udcff "


@pytest.fixture(autouse=True)
def own_list(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "con fig%"))


def plc(port=0):
    mock = ModbusMock()
    mock.holding |= {1: 42, PUMP: 0}
    return mock.listen(port)


@pytest.fixture
def device():
    with closing(plc()) as mock:
        yield mock


@pytest.fixture
def armed(start, device, tmp_path):
    def armed(more="", *flags):
        (tmp_path / "rig.toml").write_text(scenarios.RIG.format(port=device.port) + more)
        run = start(tmp_path / "rig.toml", "--arm", *flags)
        run.wait_ticks(0)
        run.request("manual", values={"pump": 30})
        until(lambda: device.holding[PUMP] == 30, "its first command")
        return run

    return armed


@pytest.fixture
def boot(start):
    """Starts what the run's unit would."""

    def boot(run):
        line = re.search("^ExecStart=(.*)", fermloop("service", run.folder).stdout, re.MULTILINE)
        python, *words = shlex.split(line[1])
        assert [python, *words[:4]] == [sys.executable, "-P", "-m", "fermloop", "run"]
        return start(*words[4:], folder=run.folder)

    return boot


def listed():
    return [(r["folder"], r["condition"]) for r in json.loads(fermloop("runs", "--json").stdout)]


def test_each_condition_has_its_cause_and_its_rank():
    def alarm(active=True, acknowledged=False, shelved_until=None):
        return {"alarm_list": [locals() | {"message": "hot"}]}

    usual = {"state": "running", "reason": "", "responding": True, "armed": False, "safe": None}
    usual |= {"alarm_list": []}
    cases = [
        ({"state": "failed", "reason": "x", "armed": True}, "unsafe", "were not confirmed"),
        ({"state": "failed", "reason": "x", "armed": True, "safe": {"D": 0}}, "crashed", "x"),
        ({"responding": False}, "silent", "does not answer"),
        ({"state": "stopped", "reason": "by a signal"}, "interrupted", "by a signal"),
        (alarm() | {"armed": True}, "alarm", "hot"),
        (alarm(), "alarm", "hot"),
        (alarm(acknowledged=True), "attention", "acknowledged: hot"),
        (alarm(active=False), "attention", "cleared: hot"),
        (alarm(shelved_until=0.0), "attention", "shelved: hot"),
        ({"state": "starting", "responding": False}, "waiting", ""),
        ({}, "ok", ""),
    ]
    runs = []
    for changes, condition, cause in cases:
        found, summary = judge(usual | changes)
        assert (found, summary.endswith(cause)) == (condition, True)
        runs.append(usual | changes | {"condition": found, "folder": chr(100 + len(runs))})
    assert {run["condition"] for run in runs} == set(CONDITIONS)
    assert worst_first(runs[::-1]) == runs


@pytest.mark.long
def test_runs_lists_the_worst_first_and_stop_takes_a_crashed_run_off(start, tmp_path):
    assert fermloop("runs").stdout == "no run is live, and none has crashed\n"
    well, dead = (start(scenarios.write(tmp_path)) for _ in "12")
    well.wait_ticks(1)
    os.kill(dead.wait_ticks(1)["processes"]["supervisor"], signal.SIGKILL)
    dead.finish(1)
    assert listed() == [(str(dead.folder), "crashed"), (str(well.folder), "ok")]
    _, first, cause, second = fermloop("runs").stdout.splitlines()
    assert (first.split()[-1], second.split()[-1]) == (str(dead.folder), str(well.folder))
    assert "the supervisor was killed" in cause

    follower = subprocess.Popen([FERMLOOP, "log", well.folder, "-f"], stdout=subprocess.PIPE)
    assert b"pi is ready" in follower.stdout.readline()
    well.request("note", text="foam")
    well.stop()
    rest = follower.communicate(timeout=60)[0]
    assert (follower.returncode, rest.count(b"note: foam")) == (0, 1)
    assert b"stopped: stopped by an operator" in rest
    fermloop("stop", dead.folder)
    assert listed() == []


def test_the_log_has_the_clock_time_and_who_acted(tmp_path, monkeypatch, capsys):
    folder = tmp_path / "run"
    api.run(scenarios.write(tmp_path), overrides={"run.duration": 1}, out=folder)
    noon = time.mktime((2031, 3, 9, 12, 0, 5, 0, 0, -1))
    note = Event(10, 1 / 75, "note", "info", "foam\x1b[2J", {"who": "lab@bench"}, noon)
    assert not append_events(folder, "another launch", [note])
    with Recording.open(folder) as recording:
        assert append_events(folder, recording.meta("launch"), [note])
    code, out, _ = command(monkeypatch, capsys, "log")(folder, "--follow")
    assert (code, out.count("foam")) == (0, 1)
    assert "the run starts" in out
    line = r"2031-03-09 12:00:05 \S+ 0.013333 h  note: foam\\x1b\[2J  \[lab@bench\]"
    assert re.fullmatch(line, out.splitlines()[-1])


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize("user", [None, "daemon"])
@pytest.mark.parametrize("name", ["run", ODD], ids=["plain", "odd"])
def test_systemd_reads_the_unit_as_it_was_meant(tmp_path, monkeypatch, name, user):
    monkeypatch.setenv("LAB_URLS", f"json://127.0.0.1/{TOKEN}")
    (python := tmp_path / f"{name}python").symlink_to(sys.executable)
    monkeypatch.setattr(sys, "executable", str(python))
    (tmp_path / "rig.toml").write_text(scenarios.RIG.format(port=1) + NOTIFY)
    folder = tmp_path / name
    text = systemd.unit(load_blueprint(tmp_path / "rig.toml", arm=True), folder, user)
    assert TOKEN not in text
    (file := tmp_path / systemd.unit_name(folder)).write_text(text)

    def verify(level):
        settings = os.environ | {"XDG_RUNTIME_DIR": str(tmp_path), "SYSTEMD_LOG_LEVEL": level}
        words = ["systemd-analyze", "verify", "--system" if user else "--user", file]
        return subprocess.run(words, capture_output=True, env=settings, timeout=60)

    done = verify("info")
    assert done.returncode == 0, done.stderr
    assert file.name.encode() not in done.stderr
    understood = os.fsdecode(verify("debug").stdout)
    assert f"EnvironmentFile: -{tmp_path}/con fig%/fermloop/environment\n" in understood
    line = re.search("Command Line: (.*)", understood)[1]
    # It shows the words as C strings, and takes $$ for $ only as it starts them.
    shown = re.findall(r'"((?:\\.|[^"])*)"|(\S+)', line.replace("\\$\\$", "$"))
    words = [os.fsdecode(codecs.escape_decode("".join(word).encode())[0]) for word in shown]
    flags = ["--arm", "--unattended", "--wait-for-device"]
    assert words[-10:] == [
        str(python),
        "-P",
        "-m",
        "fermloop",
        "run",
        "--continue",
        str(folder),
        *flags,
    ]


def test_service_says_what_its_unit_lacks_and_refuses_a_simulation(tmp_path, monkeypatch, capsys):
    service = command(monkeypatch, capsys, "service")
    (tmp_path / "rig.toml").write_text(scenarios.RIG.format(port=1) + NOTIFY)
    for name, file in (("rig", tmp_path / "rig.toml"), ("sim", scenarios.write(tmp_path))):
        (tmp_path / name).mkdir()
        create_recording(load_blueprint(file), tmp_path / name).close()
    code, out, err = service(tmp_path / "rig")
    assert (code, "--arm" in out, "the unit needs LAB_URLS" in err) == (0, False, True)
    assert not systemd.secrets_file().parent.exists()
    systemd.secrets_file().parent.mkdir(parents=True)
    systemd.secrets_file().write_text(f"LAB_URLS='{TOKEN}'\n")
    assert service(tmp_path / "rig") == (0, out, "")
    code, out, err = service(tmp_path / "sim")
    assert (code, out, "its plant is simulated" in err) == (2, "", True)


@pytest.mark.long
@pytest.mark.parametrize("how", ["stop", "request", "Ctrl-C", "stop after a crash", "finish"])
def test_a_run_that_ended_on_purpose_stays_stopped_under_its_unit(armed, boot, how):
    run = armed("", *["--set=run.duration=3"] * (how == "finish"))
    if how == "stop after a crash":
        crash(run)
        assert listed() == [(str(run.folder), "unsafe")]
        fermloop("stop", run.folder, expect=1)
    else:
        {
            "stop": run.operator.stop,
            "request": lambda: run.request("stop"),
            "Ctrl-C": lambda: run.process.send_signal(signal.SIGINT),
            "finish": lambda: None,
        }[how]()
        run.finish()
    unit = boot(run)
    unit.finish()
    assert ("reached its end" if how == "finish" else "stays stopped") in unit.output
    assert (run.events("continue"), listed()) == ([], [])


@pytest.mark.long
def test_the_unit_stands_by_and_continues_after_a_crash_and_a_shutdown(armed, boot, start, device):
    run = armed()
    fermloop("stop", run.folder)
    run.finish()
    by_hand = start("--continue", run.folder, "--arm", folder=run.folder)
    until(lambda: device.holding[PUMP] == 30, "a person's --continue")
    unit = boot(run)
    until(lambda: "standing by" in unit.output)
    crash(by_hand)
    until(lambda: len(run.events("start")) == 3, "the unit to continue it")
    unit.process.terminate()
    unit.finish()
    assert (device.holding[PUMP], listed()) == (0, [(str(run.folder), "interrupted")])
    unit = boot(run)
    until(lambda: device.holding[PUMP] == 30, "the unit to continue it after the shutdown")
    unit.stop()


@pytest.mark.long
def test_continue_waits_for_a_late_device_and_says_so(armed, boot, start, device, monkeypatch):
    with closing(Webhook()) as hook:
        monkeypatch.setenv("LAB_URLS", hook.url)
        run = armed(NOTIFY)
        crash(run)
        device.close()
        with monkeypatch.context() as bare:
            bare.delenv("LAB_URLS")
            waiter = start(
                "--continue", run.folder, "--arm", "--wait-for-device", folder=run.folder
            )
        until(lambda: "waiting for the device: no link" in waiter.output)
        waiter.process.send_signal(signal.SIGINT)
        waiter.finish(1)
        assert "NOBODY IS TOLD through notify.urls_env" in waiter.output
        assert run.events("continue") == []

        unit = boot(run)
        hook.wait_for("the run waits for its device")
        back = time.time()
        with closing(plc(device.port)) as rebooted:
            until(lambda: rebooted.holding[PUMP] == 30, "the manual value")
            hook.wait_for("the run is being continued")
            unit.stop()
    with Recording.open(run.folder) as recording:
        began = next(recording.ticks()).clock
    assert run.events("continue")[0].time >= back - began - 0.25


@pytest.mark.long
def test_a_stop_ends_the_wait_for_the_device(armed, boot, device):
    run = armed()
    run.process.terminate()
    run.finish()
    device.close()
    unit = boot(run)
    until(lambda: "waiting for the device" in unit.output)
    fermloop("stop", run.folder)
    with closing(plc(device.port)) as rebooted:
        unit.finish()
        assert not rebooted.writes
    assert "stopped while it waited" in unit.output


@pytest.mark.long
@pytest.mark.parametrize("flags", [[], ["--wait-for-device"]])
def test_a_stop_while_the_unit_gets_ready_keeps_the_run_stopped(armed, monkeypatch, capsys, flags):
    run = armed()
    crash(run)
    monkeypatch.setattr(notify, "problems", lambda _: mark_stopped(run.folder) and [])
    monkeypatch.setattr(resume, "continued", lambda *_: pytest.fail("it was continued"))
    unit = command(monkeypatch, capsys, "run")
    code, out, _ = unit("--continue", run.folder, "--arm", "--unattended", *flags)
    assert (code, "the run was stopped while it waited" in out) == (0, True)


@pytest.mark.long
def test_a_stop_that_leaves_the_plant_unsafe_stays_on_the_list_until_the_next(armed, device):
    run = armed("", "--set=run.timeout=16", "--set=plant.modbus.timeout=4")
    device.close()
    fermloop("stop", run.folder, expect=1)
    run.finish(1)
    assert listed() == [(str(run.folder), "unsafe")]
    fermloop("stop", run.folder, expect=1)
    assert listed() == []


@pytest.mark.long
def test_a_unit_that_is_refused_tells_of_it_once(armed, monkeypatch):
    def refusals():
        return [text for text in hook.messages if "NOTHING IS BEING CONTROLLED" in text]

    with closing(Webhook()) as hook:
        monkeypatch.setenv("LAB_URLS", hook.url)
        run = armed('[notify]\nurls_env = "LAB_URLS"\n')
        crash(run)
        fermloop("run", "--continue", run.folder, expect=2)  # a person reads the error
        assert refusals() == []
        for _ in range(2):
            fermloop("run", "--continue", run.folder, "--unattended", expect=2)
            assert ["cannot be continued: it was armed" in each for each in refusals()] == [True]
