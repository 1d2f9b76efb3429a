"""Internal: the command line. Commands import what they need when they run, so help is instant."""

from __future__ import annotations

import sys
from pkgutil import resolve_name
from typing import Annotated

import typer

import fermloop
from fermloop.cli.help import HelpGroup
from fermloop.cli.numbers import Command
from fermloop.cli.output import BAD_INPUT, FAILED, complain

# Each command is the function of its name, in the module given. A trailing _ is dropped.
COMMANDS = {
    "Run": (
        "catalogue:list_",
        "run:run",
        "serve:serve",
        "remote:join",
        "remote:keys",
        "service:service",
    ),
    "Operate a live run": (
        "runs:runs",
        "status:status",
        "status:watch",
        "runs:log",
        "dashboard:dashboard",
        "forecast:forecast",
        "operate:swap",
        "operate:set_",
        "operate:manual",
        "recipe:dose",
        "recipe:phase",
        "operate:assay",
        "amend:amend",
        "operate:add",
        "operate:reload",
        "operate:remove",
        "operate:reset",
        "operate:ack",
        "operate:note",
        "operate:pause",
        "operate:resume",
        "operate:stop",
    ),
    "Use a recording": ("export:export", "report:report", "replay:replay"),
    "Write and study scenarios": (
        "new:new",
        "check:check",
        "check:schema",
        "analyze:analyze",
        "tune:tune",
        "fit:fit",
        "plan:plan",
        "sweep:sweep",
        "verify:verify",
    ),
}

# Errors that the user can correct: they get a message and no traceback.
EXPECTED = {
    "fermloop.scenario.problems:ScenarioError": BAD_INPUT,
    "fermloop.results.export:ExportError": BAD_INPUT,
    "fermloop.plugins.extras:MissingExtra": BAD_INPUT,
    "runtime.contracts:SettingError": BAD_INPUT,
    "runtime.recording.reader:RecordingError": BAD_INPUT,
    "runtime.transport.keys:KeyFileError": BAD_INPUT,
    "runtime.transport.bus:PeerRefused": FAILED,
    "sqlite3:DatabaseError": BAD_INPUT,
    "runtime.processes.operator_client:InvalidRequest": BAD_INPUT,
    "runtime.processes.operator_client:OperatorError": FAILED,
    "runtime.contracts:PlantError": FAILED,
}

app = typer.Typer(
    cls=HelpGroup,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fermloop {fermloop.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """A soft-real-time control runtime for bioreactors. Try: fermloop run yeast-mpc

    For a command's arguments and options: fermloop COMMAND --help
    """


def _add_commands(arguments: list[str]) -> None:
    """Only the one that is named, if any is: typer takes a while over each."""
    every = {
        command.partition(":")[2].rstrip("_"): (panel, command)
        for panel, commands in COMMANDS.items()
        for command in commands
    }
    app.registered_commands.clear()
    for name in every.keys() & arguments[:1] or every:
        panel, command = every[name]
        app.command(name, cls=Command, rich_help_panel=panel)(resolve_name(f"{__name__}.{command}"))


def main() -> None:
    _add_commands(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        app(prog_name="fermloop")
    except Exception as error:
        for name, code in EXPECTED.items():
            if isinstance(error, resolve_name(name)):
                complain(error)
                sys.exit(code)
        raise
