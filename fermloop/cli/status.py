"""`fermloop status` and `fermloop watch`."""

import time
from contextlib import suppress

from fermloop.cli.options import JsonOption, RunArgument
from fermloop.cli.output import console, plain, print_json

RECENT_EVENTS = 10


def status(run: RunArgument, as_json: JsonOption = False) -> None:
    """Show how a run is, or how it ended."""
    from runtime.operator_client import Operator

    operator = Operator(run)
    now = operator.status()
    if as_json:
        print_json(now)
        return
    from fermloop.cli.panel import panel

    out = console()
    out.print(panel(plain(run), operator.spec, now, {}))
    for name, controller in now["controllers"].items():
        if controller["error"]:
            out.print(f"{name}: {plain(controller['error'])}", style="yellow", soft_wrap=True)


def watch(run: RunArgument) -> None:
    """Show the live view of a run under way. Ctrl-C leaves the run going."""
    from fermloop.cli.summary import print_summary
    from fermloop.cli.view import follow
    from runtime.operator_client import Operator
    from runtime.recording.reader import Recording

    operator = Operator(run)
    with Recording.open(run) as recording:
        (events,) = recording.db.execute("SELECT count(*) FROM events").fetchone()

    def wait(seconds: float) -> bool:
        time.sleep(seconds)
        return operator.ended

    with suppress(KeyboardInterrupt):
        follow(run, wait, skip=max(events - RECENT_EVENTS, 0))
        print_summary(run, operator.status())
