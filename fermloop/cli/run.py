"""`fermloop run`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fermloop.cli.launching import launch, run_attached, run_detached
from fermloop.cli.options import DashboardOption, DetachOption, OutOption, SetOption
from fermloop.cli.output import FAILED, complain, fail, plain

if TYPE_CHECKING:
    from fermloop.scenario import Blueprint


def run(
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from `fermloop list`."),
    ] = None,
    speed: Annotated[
        str | None,
        typer.Option(
            metavar="N|max",
            help="How many times faster than real time. With max, each tick starts as soon as "
            "the last is done (lockstep). Default: the scenario's.",
        ),
    ] = None,
    in_process: Annotated[
        bool,
        typer.Option("--in-process", help="Run at full speed in one process, as for a debugger."),
    ] = False,
    settings: SetOption = None,
    out: OutOption = None,
    dashboard: DashboardOption = False,
    detach: DetachOption = False,
    arm: Annotated[
        bool,
        typer.Option("--arm", help="Write to the device. Without it, a run only reads."),
    ] = False,
    earlier: Annotated[
        Path | None,
        typer.Option(
            "--continue",
            metavar="RUN",
            help="Continue an interrupted run on a device. Give no SCENARIO.",
        ),
    ] = None,
    wait: Annotated[
        bool,
        typer.Option(
            "--wait-for-device", help="With --continue: first wait until the device answers."
        ),
    ] = False,
    unattended: Annotated[
        bool,
        typer.Option(
            "--unattended",
            help="With --continue, for a service: stand by while the run is live, and exit 0 "
            "if it has finished or was stopped on purpose.",
        ),
    ] = False,
) -> None:
    """Run a scenario: plant, supervisor and controllers, each in its own process."""
    if in_process and detach:
        fail("--in-process cannot be operated from outside: leave out --detach")
    if earlier is not None:
        if scenario or speed or in_process or settings or out:
            fail("--continue takes the scenario, its settings and the folder from the run itself")
        _continue(earlier, arm, dashboard, detach, wait, unattended)
    elif wait or unattended:
        fail(f"{'--wait-for-device' if wait else '--unattended'} goes with --continue RUN")
    elif scenario is None:
        fail("name a scenario, as in: fermloop run yeast-mpc (`fermloop list` shows them all)")
    else:
        from fermloop.launch.folder import claim_folder

        blueprint = _load(scenario, settings, speed, in_process, arm)
        launch(blueprint, claim_folder(out, blueprint.name), dashboard, detach)


def _continue(
    folder: Path, arm: bool, dashboard: bool, detach: bool, wait: bool, unattended: bool
) -> None:
    from fermloop import notify
    from fermloop.launch.resume import continued
    from fermloop.launch.standby import await_crash, await_device, heed_stop, telling_of_refusal
    from fermloop.scenario import Blueprint
    from runtime.processes.stop_mark import marked_at
    from runtime.recording.reader import Recording

    mark = None if unattended else marked_at(folder)  # only a person overrules an earlier stop
    if unattended:
        with _waiting():
            folder = await_crash(folder, _say)
    with Recording.open(folder) as recording:
        assert recording.folder
        folder, recorded = recording.folder, Blueprint.from_recording(recording)
    for key, why in notify.problems(recorded):  # no reason to leave a culture without control
        complain(f"NOBODY IS TOLD through {key}: {why}", "warning")
    with telling_of_refusal(recorded, folder) if unattended else nullcontext():
        with _waiting():
            if wait:
                await_device(folder, arm, mark, _say)
            elif unattended:
                heed_stop(folder, mark)
        if detach:
            run_detached(None, folder, dashboard, arm)
        else:
            blueprint, lock = continued(folder, arm)
            run_attached(blueprint, folder, dashboard, lock)


def _say(news: str) -> None:
    print(plain(news), flush=True)


@contextmanager
def _waiting() -> Iterator[None]:
    from fermloop.launch.standby import StaysStopped

    try:
        yield
    except StaysStopped as why:
        _say(str(why))
        raise typer.Exit from None
    except KeyboardInterrupt:
        fail("the wait was interrupted, and the run was not continued", FAILED)


def _load(
    scenario: str, settings: list[str] | None, speed: str | None, in_process: bool, arm: bool
) -> Blueprint:
    from fermloop.notify import require_addresses
    from fermloop.scenario import load_blueprint
    from fermloop.scenario.source import parse_overrides

    overrides = parse_overrides(settings)
    if speed is not None:
        overrides["run.speed"] = _parse_speed(speed)
    if in_process and speed not in (None, "max"):
        fail("--in-process runs as fast as it can: leave out --speed")
    blueprint = load_blueprint(scenario, overrides, in_process=in_process, arm=arm)
    require_addresses(blueprint)
    _advise(blueprint)
    return blueprint


def _parse_speed(speed: str) -> float | str:
    try:
        if speed == "max" or 0 < float(speed) < float("inf"):
            return speed if speed == "max" else float(speed)
    except ValueError:
        pass
    fail(f"--speed: must be a positive number or max, not {speed!r}")


def _advise(blueprint: Blueprint) -> None:
    from fermloop.scenario.advice.before_run import advice

    for warning in advice(blueprint):
        complain(f"{blueprint.name}: {warning}", "warning")
