"""Nearly all of a launch is imports, so a process loads only what its scenario uses."""

import os
import re
import subprocess
import sys

import pytest

UNUSED = ("controllers.guard", "controllers.estimation.kalman", "fermloop.scenario.data_file")
NOT_FOR_PEERS = ("runtime.supervisor", "runtime.recording", "fermloop.scenario.load")


@pytest.mark.long
def test_a_plain_run_loads_no_feature_that_it_does_not_use(tmp_path):
    command = [sys.executable, "-m", "fermloop", "run", "chemostat-pi", "--speed=max"]
    command += ["--set=run.duration=0.1", "--set=events=[]", f"--out={tmp_path / 'run'}"]
    env = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    launcher = subprocess.run(command, env=env, capture_output=True, text=True, check=True).stderr
    peers = [(tmp_path / "run" / "logs" / f"{name}.log").read_text() for name in ("plant", "pi")]
    for log, unwanted in ((launcher, UNUSED), *((each, UNUSED + NOT_FOR_PEERS) for each in peers)):
        loaded = re.findall(r"^import time:.*\| +(\S+)$", log, re.MULTILINE)
        assert "runtime.spec" in loaded
        assert [name for name in loaded if name.startswith(unwanted)] == []
