"""Every child process starts here. Its argument is its address, and its orders come on stdin."""

from __future__ import annotations

import gc
import os
import signal
import threading
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from fermloop import _packages

if TYPE_CHECKING:
    from runtime.processes.nodes.parent import Parent
    from runtime.recording.reader import Recording
    from runtime.spec import RunSpec
    from runtime.transport.bus import Endpoints

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_until_exit = ExitStack()


def _hold_lock(parent: Parent, spec: RunSpec) -> None:
    """So that a device's run is not continued while this process lives."""
    if not spec.simulator:
        from runtime.processes.locks import lock_of

        lock = lock_of(Path(parent.orders["recording"]).parent, parent.orders["peer"])
        _until_exit.enter_context(lock.acquire(timeout=spec.start_timeout))


def _supervisor(parent: Parent, endpoints: Endpoints) -> NoReturn:
    from runtime.processes.nodes.supervisor import SupervisorNode
    from runtime.recording import writer
    from runtime.records import BY_SIGNAL
    from runtime.spec import RunSpec, from_plain
    from runtime.transport.bus import Endpoints
    from runtime.transport.hub import Hub

    blueprint = parent.orders["blueprint"]
    spec = from_plain(RunSpec, blueprint["spec"])
    _hold_lock(parent, spec)
    recording = writer.open_to_write(Path(parent.orders["recording"]))
    network = None
    if table := blueprint["scenario"].get("network"):
        network = Hub(Endpoints.on_network(table["listen"]), Path(table["keys"]))
    node = SupervisorNode(spec, recording, Hub(endpoints), network, blueprint)
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: node.end("stopped", BY_SIGNAL))
    parent.signal_on_death("SIGCONT")
    parent.watch(
        on_stop=lambda: node.end("stopped", BY_SIGNAL),
        on_death=lambda: node.end("failed", "the launcher died"),
    )
    try:
        status = node.run()
    finally:
        endpoints.remove()
    parent.exit(0, status=status, recorded=node.recorder.failure is None)


def _plant(parent: Parent, endpoints: Endpoints) -> NoReturn:
    from fermloop.launch.build import build_plant
    from fermloop.scenario import Blueprint
    from runtime.processes.nodes.plant import PlantNode

    blueprint = Blueprint.from_plain(parent.orders["blueprint"])
    spec = blueprint.spec
    node, serving = PlantNode(spec, endpoints), threading.Event()

    def leave(grace: float = 0.0) -> None:
        if not serving.is_set():
            os._exit(0)  # it has written nothing, so it has nothing to make safe
        node.leave(grace)

    def orphaned() -> None:
        leave(grace=2.0)  # the supervisor has noticed too, and closes the run in order
        threading.Event().wait(3.0 if spec.simulator else 2.0 + spec.leaving_seconds)
        endpoints.remove()
        os._exit(1)  # stuck, and nobody is left to kill it

    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: leave())
    parent.signal_on_death("SIGCONT")
    parent.watch(on_stop=leave, on_death=orphaned)
    _hold_lock(parent, spec)
    plant = build_plant(blueprint)
    serving.set()
    closed = node.serve(plant)
    if parent.dead:
        endpoints.remove()
    parent.exit(0, inputs=closed["inputs"])


def _controller(parent: Parent, endpoints: Endpoints) -> NoReturn:
    parent.signal_on_death("SIGKILL")
    parent.watch(on_stop=lambda: os._exit(0), on_death=lambda: os._exit(1))
    from fermloop.launch.recovery import build_peer
    from fermloop.scenario import Blueprint
    from runtime.processes.nodes.controller import serve
    from runtime.spec import ControllerSpec, from_plain

    def recorded() -> Recording:
        from runtime.recording.reader import Recording

        return Recording.open(parent.orders["folder"])

    blueprint = Blueprint.from_plain(parent.orders["blueprint"])
    spec = from_plain(ControllerSpec, parent.orders["controller"])
    peer = parent.orders["peer"]
    serve(build_peer(blueprint, peer, spec, recorded), endpoints, peer)


def _detached_launcher(parent: Parent) -> NoReturn:
    """It calls `continued` itself, so that the lock never changes hands."""
    from fermloop import dashboard
    from fermloop.launch.resume import continued
    from fermloop.launch.start import run_processes
    from fermloop.scenario import Blueprint, ScenarioError

    orders, lock = parent.orders, None
    folder = Path(orders["folder"])
    if orders["blueprint"]:
        blueprint = Blueprint.from_plain(orders["blueprint"])
    else:
        try:
            blueprint, lock = continued(folder, orders["arm"])
        except ScenarioError as refusal:
            parent.exit(2, refusal=str(refusal))
    with dashboard.start(folder) if orders["dashboard"] else nullcontext("") as url:
        parent.send(url=url)
        run_processes(blueprint, folder, lock)
    parent.exit(0)


def main() -> NoReturn:
    gc.set_threshold(100_000)  # imports make no garbage; `settle_memory` ends this
    _packages.pin()
    from runtime.processes.nodes.parent import Parent
    from runtime.spec import LAUNCHER, PLANT, SUPERVISOR
    from runtime.transport.bus import Endpoints

    parent = Parent()
    try:
        if parent.orders["peer"] == LAUNCHER:
            _detached_launcher(parent)
        role = {SUPERVISOR: _supervisor, PLANT: _plant}.get(parent.orders["peer"], _controller)
        role(parent, Endpoints(**parent.orders["endpoints"]))
    except BaseException as error:
        parent.crash(error)


if __name__ == "__main__":
    main()
