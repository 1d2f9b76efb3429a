"""Internal: pictures of runs. Figures are plain dicts, which plotly's script draws in a browser."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from runtime.recording.reader import Recording

FILE_NAME = "report.html"


def figure(recording: Recording) -> Any:
    """The run's timeline, as a plotly Figure."""
    from plotly.graph_objects import Figure

    from fermloop.report.history import read_runs
    from fermloop.report.timeline import timeline

    return Figure(timeline(read_runs([recording]))).update_layout(template="none")


def write_report(runs: Sequence[Path], file: Path | None = None) -> Path:
    """Of one run, or of several overlaid. Raises RecordingError and ExportError."""
    from fermloop.report.history import read_runs
    from fermloop.report.runs import write_runs
    from runtime.recording.reader import Recording

    if not runs:
        raise ValueError("a report needs at least one run")
    with ExitStack() as opened:
        recordings = [opened.enter_context(Recording.open(run)) for run in runs]
        for recording in recordings:
            opened.enter_context(recording.snapshot())
        file = file or (recordings[0].folder or Path()) / FILE_NAME
        write_runs(file, read_runs(recordings))
    return file
