"""The commands that operate a live run. Each prints the tick at which it took effect."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fermloop.cli.numbers import read_number
from fermloop.cli.options import RunArgument
from fermloop.cli.output import FAILED, complain, fail, plain

if TYPE_CHECKING:
    from runtime.processes.operator_client import Operator

Name = Annotated[
    str,
    typer.Argument(metavar="NAME", help="The controller's name, as `fermloop status` shows it."),
]
ControllerSettings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change one of its settings, as in kp=0.2. May be repeated.",
    ),
]
Yes = Annotated[
    bool,
    typer.Option(
        "--yes", "-y", help="Do not ask for confirmation after a warning on armed equipment."
    ),
]


def reach(run: Path) -> Operator:
    """The run that has this folder, or had it."""
    from runtime.processes.operator_client import Operator

    operator = Operator.find(run)
    operator.via = "command line"
    if operator.folder.resolve() != run.resolve():
        complain(f"the run that was in {run} is now in {operator.folder}", "note")
    for other in operator.other_runs_in(run):
        complain(f"another run that was in {run} is still running, in {other.folder}", "warning")
    return operator


def send_request(run: Path, kind: str, **fields: Any) -> None:
    _send(reach(run), {"type": kind, **fields})


def _send(operator: Operator, request: dict[str, Any]) -> None:
    reply = operator.request(request)
    print(f"tick {reply['tick']}: {plain(reply['message'])}", flush=True)
    if "warning" in reply:
        complain(reply["warning"], "warning")


def by_hand(run: Path, kind: str, assignments: list[str], yes: bool) -> None:
    request = {"type": kind, "values": _values(assignments)}
    send_with_advice(reach(run), request, yes)


def send_with_advice(operator: Operator, request: dict[str, Any], yes: bool) -> None:
    from fermloop.scenario.advice.orders import order_advice

    armed = operator.spec.armed and not operator.spec.simulator
    asks = armed and not yes and all(s and s.isatty() for s in (sys.stdin, sys.stdout, sys.stderr))
    if not asks:
        _send(operator, request)  # first, as the advice takes a moment
    for warning in (warnings := order_advice(operator, request)):
        complain(warning, "warning")
    if asks:
        if warnings and not typer.confirm("This acts on armed equipment. Go on?"):
            fail("nothing was changed", FAILED)
        _send(operator, request)


def _values(assignments: list[str]) -> dict[str, float]:
    values = {}
    for assignment in assignments:
        name, _, text = assignment.partition("=")
        if (value := read_number(text)) is None:
            fail(f"{assignment}: write NAME=NUMBER, with a finite number and a decimal point")
        values[name.strip()] = value
    return values


def swap(run: RunArgument, name: Name) -> None:
    """Put a controller in charge, between two ticks."""
    send_request(run, "swap", controller=name)


def set_(
    run: RunArgument,
    values: Annotated[
        list[str],
        typer.Argument(metavar="SIGNAL=VALUE", help="A signal and its new setpoint, as in S=2.5."),
    ],
    yes: Yes = False,
) -> None:
    """Change setpoints."""
    by_hand(run, "set", values, yes)


def manual(
    run: RunArgument,
    values: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT=VALUE", help="An input and the value to hold it at, as in D=0.1."
        ),
    ],
    yes: Yes = False,
) -> None:
    """Set inputs by hand, until a swap. Limits and interlocks still apply."""
    by_hand(run, "manual", values, yes)


def assay(
    run: RunArgument,
    values: Annotated[
        list[str],
        typer.Argument(metavar="SIGNAL=VALUE", help="A signal and its result, as in S=2.3."),
    ],
    taken: Annotated[
        str | None,
        typer.Option(
            metavar="WHEN",
            help='When the sample was taken: "26.5 h", "30 min ago", 14:05 or ISO 8601. '
            "Default: now.",
        ),
    ] = None,
) -> None:
    """Enter results from the lab. A second one for the same time replaces the first."""
    from fermloop.results.when import read_when
    from runtime.recording.reader import Recording

    request: dict[str, Any] = {"type": "assay", "values": _values(values)}
    if len(request["values"]) < len(values):
        fail("a signal is named twice; give one result for each, such as their mean")
    operator = reach(run)
    if taken is not None:
        with Recording.open(operator.folder) as recording:
            try:
                request |= read_when(taken, recording)
            except ValueError as error:
                fail(f"--taken: {error}")
    _send(operator, request)


def add(
    run: RunArgument,
    fragment: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A TOML file with a [controllers.NAME] table for each."
        ),
    ],
) -> None:
    """Start new controllers in shadow: they propose inputs, but are not in charge."""
    from fermloop.scenario.fragments import additions

    operator = reach(run)
    for request in additions(operator.folder, fragment):
        _send(operator, {"type": "add", **request})


def reload(
    run: RunArgument,
    name: Name,
    fragment: Annotated[
        Path | None,
        typer.Argument(metavar="FILE", help="A TOML file with its new [controllers.NAME] table."),
    ] = None,
    settings: ControllerSettings = None,
) -> None:
    """Restart a controller with its edited code and settings. If that fails, the old one stays."""
    from fermloop.scenario.fragments import reloading
    from fermloop.scenario.source import parse_overrides

    operator = reach(run)
    request = reloading(operator.folder, name, fragment, parse_overrides(settings))
    _send(operator, {"type": "reload", **request})


def remove(run: RunArgument, name: Name) -> None:
    """End a controller that is not in charge."""
    send_request(run, "remove", controller=name)


def reset(
    run: RunArgument,
    name: Annotated[
        str | None,
        typer.Argument(metavar="INTERLOCK", help="The name of the one to release. Default: all."),
    ] = None,
) -> None:
    """Release latched interlocks whose conditions have cleared."""
    send_request(run, "reset", interlock=name)


def ack(
    run: RunArgument,
    name: Annotated[
        str | None,
        typer.Argument(metavar="ALARM", help="Its name, as `status` shows it. Default: all."),
    ] = None,
    shelve: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help='Also keep it quiet for this much plant time, as in "2 h". 0 ends that.',
        ),
    ] = None,
) -> None:
    """Acknowledge alarms. One leaves the list once it has also cleared."""
    from runtime.durations import parse_time

    operator, time = reach(run), None
    if shelve is not None and (time := read_number(shelve)) is None:
        try:
            time = parse_time(shelve, operator.spec.time_unit)
        except ValueError as error:
            fail(f"--shelve: {error}")
    _send(operator, {"type": "ack", "alarm": name, "shelve": time})


def note(
    run: RunArgument,
    words: Annotated[
        list[str], typer.Argument(metavar="TEXT", help="The note. Several words need no quotes.")
    ],
) -> None:
    """Add a time-stamped note to the record."""
    send_request(run, "note", text=" ".join(words).encode(errors="replace").decode())


def pause(run: RunArgument) -> None:
    """Stop the clock of a simulated plant."""
    send_request(run, "pause")


def resume(run: RunArgument) -> None:
    """Start the clock again after a pause."""
    send_request(run, "resume")


def _leave_stopped(operator: Operator) -> None:
    """A run that has crashed: nothing is to continue it by itself, or to list it any more."""
    from runtime.processes.stop_mark import mark_stopped

    state, device = operator.status()["state"], not operator.spec.simulator
    cut_short = state == "failed" or (state == "stopped" and device)
    if cut_short and not mark_stopped(operator.folder, end_seen=True) and device:
        complain("its folder cannot be written, so a service may yet continue it", "warning")


def stop(run: RunArgument) -> None:
    """End a run cleanly, and wait until its plant is safe."""
    from runtime.processes.operator_client import ENDED
    from runtime.supervisor.stages import UNSAFE

    operator = reach(run)
    spec, folder = operator.spec, operator.folder
    if live := not operator.ended:
        operator.stop()
    else:
        _leave_stopped(operator)
    status = operator.wait_for_end(spec.ending_seconds)
    state, reason = status["state"], status["reason"]
    if operator.folder != folder:
        complain(f"the run is now in {operator.folder}", "note")
    if state not in ENDED:
        fail(f"the run has not stopped: {reason or state}", FAILED)
    safe = "; the plant is safe" if status["safe"] else ""
    if not live:
        print(f"the run has already ended ({state})")
    elif safe or state != "failed":
        print(f"tick {status['tick']}: {state.replace('failed', 'stopped')}{safe}", flush=True)
    if not live and operator.other_runs_in(run):
        fail("nothing was stopped; to stop the other run, name its folder", FAILED)
    if state != "failed":
        return
    if status["armed"] and not safe:
        more = "" if UNSAFE in reason else ". Its safe values were not confirmed"
        fail(f"the run is not cleanly stopped: {reason}{more}", FAILED)
    if live:
        fail(f"the run is not cleanly stopped: {reason}", FAILED)
    complain(reason, "note")
