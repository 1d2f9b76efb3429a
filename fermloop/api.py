"""The Python API."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fermloop.result import Result
from fermloop.run_folder import claim_folder
from fermloop.running import run_in_process, run_processes
from fermloop.scenario import load_blueprint
from runtime.operator_client import Operator
from runtime.recording.reader import Recording


def run(
    scenario: str | Path,
    *,
    overrides: Mapping[str, Any] | None = None,
    in_process: bool = True,
    out: str | Path | None = None,
) -> Result:
    """Run a scenario to its end. Raises ScenarioError if it cannot be run."""
    blueprint = load_blueprint(scenario, overrides, in_process=in_process)
    if in_process:
        folder = None if out is None else claim_folder(Path(out), blueprint.name)
        status, recording = run_in_process(blueprint, folder)
    else:
        folder = claim_folder(None if out is None else Path(out), blueprint.name)
        status, recording = run_processes(blueprint, folder), Recording.open(folder)
    with recording:
        return Result(recording, status)


def load(run: str | Path) -> Result:
    """A recorded run, finished or not. Raises RecordingError."""
    status = Operator(run).status()
    with Recording.open(run) as recording:
        return Result(recording, status)
