"""A process that runs members one after another, which `worker_client` starts and watches.

Its first line of input is the snapshot, and each later one a member's values. It answers each
with a line to say that it has begun, and a line with the outcome.
"""

from __future__ import annotations

import gc
import itertools
import os
import queue
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import fermloop
from fermloop import _packages

if TYPE_CHECKING:
    from runtime.processes.nodes.parent import Parent

IDLE_SECONDS = 5.0  # on a cluster, nobody says when a sweep is over
MAX_REASON = 2000


def _serve(parent: Parent) -> None:
    from fermloop.studies.sweep.member import run_member
    from fermloop.studies.sweep.snapshot import Snapshot
    from runtime.processes.nodes.memory import settle_memory

    if (wanted := parent.orders["version"]) != fermloop.__version__:
        raise RuntimeError(f"it has fermloop {fermloop.__version__}, and the sweep has {wanted}")
    snapshot, root = Snapshot(**parent.orders["snapshot"]), Path(parent.orders["root"]).resolve()
    snapshot.unpack(root)
    for output in (1, 2):  # drop the members' prints; a rerun shows them
        os.dup2(os.open(os.devnull, os.O_WRONLY), output)
    for number in itertools.count():
        if number == 1:  # the first member has loaded all that they need
            gc.collect()
            settle_memory()
        try:
            values = parent.requests.get(timeout=IDLE_SECONDS)
        except queue.Empty:
            return
        parent.send(begun=True)
        outcome = run_member(snapshot.source(values, root))
        if reason := outcome.get("reason"):
            if f"No such file or directory: '{root}" in reason:
                reason += "; give the sweep that file with --include"
            outcome["reason"] = reason.replace(f"{root}{os.sep}", "")[:MAX_REASON]
        parent.send(outcome=outcome)


def main() -> NoReturn:
    gc.set_threshold(100_000)  # imports make no garbage; `settle_memory` ends this
    _packages.pin()
    from runtime.errors import describe
    from runtime.processes.nodes.parent import Parent

    parent = Parent()
    parent.signal_on_death("SIGKILL")
    parent.watch(on_stop=lambda: os._exit(0), on_death=lambda: os._exit(0))
    try:
        _serve(parent)
    except BaseException as error:
        parent.exit(1, error=describe(error))
    parent.exit(0)


if __name__ == "__main__":
    main()
