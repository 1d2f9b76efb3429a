"""Times single steps for `release`, in whichever fermloop is on the path: today's or the release's.

Each line on stdin names a step, and is answered with its CPU seconds.
"""

import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import fermloop
import fermloop.cli
from fermloop.__main__ import main as command
from fermloop.scenario import load_blueprint
from runtime.contracts import Sample
from runtime.recording.reader import Recording

if find_spec("fermloop.assembly"):  # the release
    from fermloop.assembly import build_controller, initial_state
    from plant_sim.integrate import advance
else:
    from fermloop.launch.build import build_controller, initial_state
    from plant_sim.numerics.integration import advance

Timer = Callable[[], float]
FEW, MANY = 100, 2100


def _mean_time(work: Callable[[Any], object], items: Sequence[Any]) -> float:
    began = time.process_time()
    for item in items:
        work(item)
    return (time.process_time() - began) / len(items)


def in_process() -> Timer:
    """What more ticks add to the whole command, recording and report included."""

    def run(ticks: int) -> None:
        settings = (f"run.duration={ticks / 10}", "sensors.S.noise=0.01", "events=[]")
        with tempfile.TemporaryDirectory() as scratch:
            sys.argv[1:] = ["run", "chemostat-pi", "--in-process", "--out", f"{scratch}/run"]
            sys.argv += [f"--set={setting}" for setting in settings]
            fermloop.cli.app.registered_commands.clear()  # the release adds them at each call
            with contextlib.suppress(SystemExit):
                command()
            with Recording.open(f"{scratch}/run") as recording:
                assert recording.meta("status")["tick"] == ticks

    return lambda: (_mean_time(run, [MANY]) - _mean_time(run, [FEW])) / (MANY - FEW)


def yeast_step() -> Timer:
    blueprint, u = load_blueprint("yeast-mpc"), np.array([0.25, 20.0])
    step, states = partial(advance, blueprint.system, u=u, duration=0.1), [initial_state(blueprint)]
    for _ in range(19):  # one cycle of the oscillation
        states.append(step(states[-1]))
    return partial(_mean_time, step, 10 * states)


def _controller(scenario: str, name: str, overrides: dict[str, Any]) -> Timer:
    """A new controller each time, on the samples of its own closed loop."""
    blueprint = load_blueprint(scenario, overrides)
    with tempfile.TemporaryDirectory() as scratch:
        fermloop.run(scenario, overrides=overrides, out=Path(scratch) / "run")
        with Recording.open(Path(scratch) / "run") as recording:
            spec, sent = recording.spec, [row.sample for row in recording.ticks()]
    limits = {name: channel.limits for name, channel in spec.channels.items()}
    shared = ("tick", "time", "measurements", "valid", "age", "setpoints", "applied")
    rest = {"dt": spec.period, "limits": limits, "owned": frozenset(spec.inputs)}
    samples = [Sample(**{key: message[key] for key in shared}, **rest) for message in sent]
    new = partial(build_controller, blueprint, blueprint.spec.controllers[name])
    return lambda: _mean_time(new().step, samples)


def linear_mpc() -> Timer:
    return _controller("yeast-mpc", "mpc", {})


def nonlinear_mpc() -> Timer:
    return _controller("perfusion-nmpc", "nmpc", {"controllers.nmpc.mode": "real_time"})


@cache
def _timer(name: str) -> Timer:
    timer = globals()[name]()
    timer()  # whatever is imported or compiled on first use
    return timer


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "w") as answers, open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)  # the command prints its summary
        for line in sys.stdin:
            print(_timer(line.strip())(), file=answers, flush=True)
