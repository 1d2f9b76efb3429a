"""The commands that operate a live run. Each prints the tick at which it took effect."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from fermloop.cli.options import RunArgument
from fermloop.cli.output import FAILED, fail, plain

Name = Annotated[str, typer.Argument(metavar="NAME", help="A controller's name.")]
ControllerSettings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one of its settings, as in kp=0.2."),
]


def _request(run: Path, kind: str, **fields: Any) -> None:
    from runtime.operator_client import Operator

    reply = Operator(run).request({"type": kind, **fields})
    print(f"tick {reply['tick']}: {plain(reply['message'])}")


def _values(assignments: list[str]) -> dict[str, float]:
    values = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            fail(f"{assignment}: write NAME=NUMBER, with a finite number and a decimal point")
        values[name.strip()] = value
    return values


def swap(run: RunArgument, name: Name) -> None:
    """Put a controller in charge, between two ticks."""
    _request(run, "swap", controller=name)


def set_(
    run: RunArgument, values: Annotated[list[str], typer.Argument(metavar="SIGNAL=VALUE...")]
) -> None:
    """Change setpoints."""
    _request(run, "set", values=_values(values))


def manual(
    run: RunArgument, values: Annotated[list[str], typer.Argument(metavar="INPUT=VALUE...")]
) -> None:
    """Take inputs by hand, until a swap. Limits and interlocks still apply."""
    _request(run, "manual", values=_values(values))


def add(
    run: RunArgument,
    fragment: Annotated[
        Path, typer.Argument(metavar="FILE", help="A TOML file with controllers' tables.")
    ],
) -> None:
    """Start new controllers, in shadow."""
    from fermloop.scenario.fragments import additions

    for request in additions(run, fragment):
        _request(run, "add", **request)


def reload(
    run: RunArgument,
    name: Name,
    fragment: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A TOML file with its new table.")
    ] = None,
    settings: ControllerSettings = None,
) -> None:
    """Restart a controller with its edited code and settings. If that fails, the old one stays."""
    from fermloop.scenario.fragments import reloading
    from fermloop.scenario.source import parse_overrides

    _request(run, "reload", **reloading(run, name, fragment, parse_overrides(settings)))


def remove(run: RunArgument, name: Name) -> None:
    """End a controller that is in shadow."""
    _request(run, "remove", controller=name)


def reset(
    run: RunArgument,
    name: Annotated[str | None, typer.Argument(metavar="[INTERLOCK]", help="Default: all.")] = None,
) -> None:
    """Release latched interlocks whose conditions have cleared."""
    _request(run, "reset", interlock=name)


def note(run: RunArgument, words: Annotated[list[str], typer.Argument(metavar="TEXT")]) -> None:
    """Add a time-stamped note to the record."""
    _request(run, "note", text=" ".join(words).encode(errors="replace").decode())


def pause(run: RunArgument) -> None:
    """Stop the clock of a simulated plant."""
    _request(run, "pause")


def resume(run: RunArgument) -> None:
    """Go on after a pause."""
    _request(run, "resume")


def stop(run: RunArgument) -> None:
    """End a run cleanly, and wait until its plant is safe."""
    from runtime.operator_client import ENDED, Operator

    operator = Operator(run)
    if operator.ended:
        print(f"the run has already ended ({operator.status()['state']})")
        return
    operator.stop()
    status = operator.wait_for_end(operator.spec.timeout + 10)
    if status["state"] not in ENDED or status["state"] == "failed":
        fail(f"the run is not cleanly stopped: {status['reason'] or status['state']}", FAILED)
    print(
        f"tick {status['tick']}: {status['state']}"
        + ("; the plant is safe" if status["safe"] else "")
    )
