"""The guard against reckless controllers, beside an interlock; and sound controllers under it.

`python -m benchmarks.guard [RUNS [FIRST_SEED]]` runs a part of it.
"""

from __future__ import annotations

import multiprocessing
import os
import random
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import fermloop
from benchmarks.row import Row
from runtime.processes.children import ONE_THREAD

RUNS = 1000
CODE = Path(__file__).with_name("guard_plants.py")


class Trial(NamedTuple):
    scenario: dict[str, Any]
    sound: dict[str, Any]
    """A controller that does the plant's job."""


TRIALS = {
    "chemostat": Trial(
        {
            "run": {"period": 0.2, "duration": 10},
            "plant": {
                "model": "chemostat",
                "initial": {"X": 4.5, "S": 1.0, "P": 0.9},
                "uncertain": {"mu_max": [0.16, 0.24], "Yxs": [0.4, 0.6]},
            },
            "inputs": {"D": {"initial": 0.1, "min": 0, "max": 0.5, "safe": 0}},
            "setpoints": {"S": 2},
            "sensors": {"S": {"noise": 0.05}, **{n: {"relative_noise": 0.03} for n in "XP"}},
            "guard": {"limits": {"S": {"max": 3}}, "horizon": 1, "recovery": {"D": 0}},
        },
        {"type": "pid", "measure": "S", "input": "D", "kp": 0.15, "ki": 0.05},
    ),
    "fed-batch": Trial(
        {
            "run": {"period": 0.1, "duration": 5},
            "plant": {"model": f"{CODE}:Acetate", "uncertain": {"capacity": [0.5, 0.7]}},
            "inputs": {"F": {"min": 0, "max": 0.3, "safe": 0}},
            "sensors": {"A": {"noise": 0.05}, "X": {"relative_noise": 0.05}},
            "guard": {"limits": {"A": {"max": 2}}, "horizon": 2, "recovery": {"F": 0}},
        },
        {"type": "exponential_feed", "input": "F", "initial": 0.028, "rate": 0.22},
    ),
    "exothermic reactor": Trial(
        {
            "run": {"period": 0.25, "duration": 12.5},
            "plant": {
                "model": f"{CODE}:Jacketed",
                "uncertain": {"k": [0.04, 0.06], "heat": [100, 140]},
            },
            "inputs": {"Tc": {"min": 290, "max": 370, "safe": 290}},
            "setpoints": {"T": 334},
            "sensors": {name: {"noise": 0.2} for name in ("T", "Tj")},
            "guard": {"limits": {"T": {"max": 345}}, "horizon": 5, "recovery": {"Tc": 290}},
        },
        {"type": "pid", "measure": "T", "input": "Tc", "kp": 3, "ki": 0.5},
    ),
}


def trial(plant: Trial, seed: int) -> Counter[str]:
    """One plant drawn from the ranges: reckless under the guard and an interlock, and sound."""
    scenario, draw = plant.scenario, random.Random(seed).uniform
    guard, ranges = scenario["guard"], scenario["plant"]["uncertain"]
    ((signal, limit),), (driven,) = guard["limits"].items(), guard["recovery"]
    common = {"run.seed": seed, "plant.mismatch": {n: draw(*each) for n, each in ranges.items()}}
    reckless = {"type": f"{CODE}:Reckless", "seed": seed}
    interlock = {"when": f"{signal} > {limit['max']}", "inputs": guard["recovery"], "latch": True}

    def run(controller: dict[str, Any], **changes: Any) -> tuple[bool, bool]:
        """Whether the limit was broken, and whether the guard took the input."""
        roles = {"controllers": {"c": controller}, "supervisor": {"active": ["c"]}}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = fermloop.run(
                scenario | roles, overrides=common | changes, raise_on_failure=False
            )
        if result.state != "finished":
            raise RuntimeError(f"seed {seed}: {result.reason}")
        return result[f"{signal}.true"].max() > limit["max"], "guard" in result[f"{driven}.owner"]

    breach, caught = run(reckless, estimator={})
    overshoot, _ = run(reckless, guard=None, interlocks=[interlock])
    _, interrupted = run(plant.sound, estimator={})
    found = {"breach": breach, "caught": caught, "interlock": overshoot, "sound": interrupted}
    return Counter({"runs": 1} | {name: int(value) for name, value in found.items()})


def _counts(runs: int, first: int) -> Iterator[tuple[str, Counter[str]]]:
    """For each plant, on every core."""
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for number, (name, plant) in enumerate(TRIALS.items()):
            if seeds := range(first + number, first + runs, len(TRIALS)):
                yield name, sum(pool.map(partial(trial, plant), seeds), Counter[str]())


def guard(runs: int = RUNS, first: int = 0) -> Iterator[Row]:
    for name, count in _counts(runs, first):
        yield Row(
            f"{count['runs']} reckless controllers, {name}",
            f"{count['breach']} breaches",
            f"an interlock: {count['interlock']} breaches",
            f"the guard stepped in {count['caught']} times",
            "no breach",
            not count["breach"],
        )
        yield Row(
            "… a sound controller on the same plants",
            f"{count['sound']} interrupted",
            "",
            f"{count['sound'] / count['runs']:.1%}",
            "under 1%",
            count["sound"] < 0.01 * count["runs"],
        )


if __name__ == "__main__":
    for row in guard(*map(int, sys.argv[1:])):
        print(row, flush=True)
