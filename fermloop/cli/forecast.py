"""`fermloop forecast`."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from fermloop.cli.options import JsonOption, RunArgument
from fermloop.cli.output import complain, console, fail, grid, number, plain, print_json
from fermloop.results.forecast import DRAWS, ForecastError, request_forecast

if TYPE_CHECKING:
    from rich.table import Table

    from fermloop.results.forecast import Case, Forecast

EVENTS_SHOWN = 8
STYLES = {"clear": "bold green", "limit": "bold red"}


def forecast(
    run: RunArgument,
    duration: Annotated[
        str, typer.Option("--for", metavar="TIME", help='How far ahead, as in 3 or "90 min".')
    ],
    swap: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Compare with this controller in charge."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Compare with this change: a setpoint, an input, a controller's setting "
            "or an amendment. May be repeated.",
        ),
    ] = None,
    draws: Annotated[
        int, typer.Option(metavar="N", help="How many plants to draw for the bands. 0 for none.")
    ] = DRAWS,
    as_json: JsonOption = False,
) -> None:
    """Simulate the coming hours from the present estimate. The run is not touched."""
    from fermloop.scenario.source import parse_overrides

    changes = parse_overrides(settings)
    try:
        with console(stderr=True).status("Forecasting") as status:
            found = request_forecast(
                run, duration, swap, changes, draws, lambda x: status.update(f"Forecasting {x:.0%}")
            )
    except ForecastError as error:
        fail(error)
    if as_json:
        print_json(asdict(found))
    else:
        _show(found)


def _show(found: Forecast) -> None:
    out, unit = console(), found.time_unit
    out.print(plain(f"{found.name}, from {found.time:g} to {found.until:g} {unit}"), style="bold")
    for name, case in found.cases.items():
        out.print()
        out.print(plain(f"{name.capitalize()}: {case.label}"), style="bold")
        out.print(_signals(case, found))
        events = [e for e in case.events if e["level"] != "alarm"]  # those are among the limits
        for event in events[:EVENTS_SHOWN]:
            out.print(plain(f"at {event['time']:g} {unit}: {event['message']}"))
        if (more := len(events) - EVENTS_SHOWN) > 0:
            out.print(f"and {more} more events, which --json has")
        for sentence in found.verdict(name):
            out.print(plain(sentence), style="yellow")
        for doubt in case.doubts:
            out.print(plain(f"do not rely on this: {doubt}"), style="yellow")
    out.print()
    for note in found.notes:
        complain(note, "note")
    for name, case in found.cases.items():
        out.print(
            plain(f"{name.capitalize()}: {case.summary}"),
            style=STYLES.get(case.outcome, "bold yellow"),
        )


def _signals(case: Case, found: Forecast) -> Table:
    """The estimate's run may end before the others do."""
    bands = ["band then", "band throughout"] if found.draws else ["throughout"]
    known = [[not math.isnan(v) for v in band.value] for band in case.signals.values()]
    last = max((k for flags in known for k, flag in enumerate(flags) if flag), default=0)
    then = case.time[last] if case.time else found.time
    table = grid("", "unit", "now", f"at {then:g} {found.time_unit}", *bands)
    for name, band in case.signals.items():
        low, high = ([v for v in side if not math.isnan(v)] for side in (band.low, band.high))
        spans = [(band.low[last], band.high[last])] * bool(found.draws) + [(min(low), max(high))]
        table.add_row(
            name,
            plain(band.unit),
            *(number(None if math.isnan(v) else v) for v in (band.value[0], band.value[last])),
            *(f"{a:.4g} to {b:.4g}" for a, b in spans),
        )
    return table
