"""One armed run on a served plant of its own, and the person who looks after it."""

from __future__ import annotations

import os
import random
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from benchmarks.loops import FERMLOOP
from benchmarks.soak.audit import DOSE, DOSE_TICKS, Diary, Kill, doses_due, pump_log
from runtime.processes.operator_client import ENDED, Operator
from runtime.recording.reader import Recording, RecordingError
from runtime.transport.wire import Message
from tests.inboxes import Webhook

HERE = Path(__file__).parent
DAY = 1440  # ticks
PATIENCE = 120.0  # seconds, for anything
LOOK_SECONDS = 0.5
ROUND_SECONDS = 3.0  # between looks at a run while nothing is awaited
CALM_SECONDS = 25.0  # before the end, so that the last dose and the last outage can be over
KILLS = ("controller", "estimator", "supervisor", "launcher", "all")


class Stuck(Exception):
    """The run cannot be taken further."""


class Letters(list[tuple[float, str]]):
    """For a webhook's messages: it notes when each came."""

    def append(self, text: Any) -> None:
        super().append((time.time(), text))


class Vessel:
    def __init__(self, folder: Path, days: float, speed: float, seed: int) -> None:
        folder.mkdir()
        self.folder, self.run, self.plant = folder, folder / "run", folder / "plant"
        self.days, self.speed, self.seed = days, speed, seed
        self.random, self.diary = random.Random(seed), Diary()
        self.webhook = Webhook()
        self.webhook.messages = self.diary.letters = Letters()
        self.abandoned = threading.Event()
        self.operator: Operator | None = None
        self._started: list[subprocess.Popen[bytes]] = []
        self._known: set[psutil.Process] = set()
        """Every process that came of ours. A killed launcher's children have no parent to ask."""

    # Commands and processes

    def command(self, *words: object) -> subprocess.Popen[bytes]:
        with (self.folder / "commands.log").open("a") as log:
            print("$ fermloop", *words, file=log, flush=True)
            process = subprocess.Popen(
                [FERMLOOP, *map(str, words)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=os.environ | {"SOAK_URLS": self.webhook.url},
                start_new_session=True,
            )
        self._started.append(process)
        self._known.add(psutil.Process(process.pid))
        return process

    def order(self, verb: str, *words: object) -> bool:
        """Whether the run acknowledged it."""
        if refused := self.command(verb, self.run, *words).wait(PATIENCE):
            self.diary.troubles.append(f"`{verb} {' '.join(map(str, words))}` exited {refused}")
        return not refused

    def family(self, launcher: subprocess.Popen[bytes]) -> list[psutil.Process]:
        with suppress(psutil.Error):
            if launcher.poll() is None:
                found = [parent := psutil.Process(launcher.pid), *parent.children(recursive=True)]
                self._known.update(found)
                return found
        return []

    def close(self) -> None:
        for process in self._started:
            for member in self.family(process)[:1]:
                with suppress(psutil.Error):
                    member.suspend()  # so that it starts no more
            self.family(process)
        for member in self._known:
            with suppress(psutil.Error):  # psutil never signals an id that has been used again
                member.kill()
        for process in self._started:
            process.wait()
        self.webhook.close()

    def wait(self, condition: Callable[[], object], what: str) -> None:
        end = time.monotonic() + PATIENCE
        while not condition():
            if time.monotonic() > end:
                raise Stuck(f"waited in vain for {what}")
            self.pause(LOOK_SECONDS)

    def pause(self, seconds: float) -> None:
        if self.abandoned.wait(seconds):
            raise Stuck("abandoned")

    # Starting

    def serve(self) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        # It ends by itself even if the soak is killed.
        hours = 24 * self.days + 5 * PATIENCE * self.speed / 3600
        flags = f"--modbus={self.port}", f"--set=run.duration={hours}"
        self.server = self._launch("serve", "plant.toml", self.plant, *flags)
        self._await_ticks(self.server, self.plant)

    def arm(self) -> None:
        flags = f"--set=plant.modbus.port={self.port}", f"--set=run.duration={24 * self.days}"
        self.launcher = self._launch("run", "run.toml", self.run, "--arm", *flags)
        self.operator = self._await_ticks(self.launcher, self.run)

    def _launch(self, verb: str, file: str, out: Path, *flags: str) -> subprocess.Popen[bytes]:
        common = f"--out={out}", f"--speed={self.speed}", f"--set=run.seed={self.seed}"
        return self.command(verb, HERE / file, *common, *flags)

    def _await_ticks(self, launcher: subprocess.Popen[bytes], folder: Path) -> Operator:
        def ticks() -> bool:
            gone = launcher.poll() is not None
            with suppress(RecordingError):
                if Operator(folder).status()["state"] in ("running", "finished"):
                    return True
            if gone:
                raise Stuck(f"{folder.name} did not start: exit {launcher.returncode}")
            return False

        self.wait(ticks, f"{folder.name} to start")
        self.family(launcher)
        return Operator(folder)

    # The person

    def play(self, kills: tuple[str, ...]) -> None:
        """An assay a day, a dose every other day, and each of these kills once."""
        chance, last = self.random, self.days * DAY
        acts = [(chance.uniform(0, DAY) + day, self.assay) for day in range(0, int(last), DAY)]
        acts += [(chance.uniform(0, DAY) + day, self.dose) for day in range(0, int(last), 2 * DAY)]
        for index, kind in enumerate(chance.sample(kills, len(kills))):
            share = (index + chance.uniform(0.1, 0.9)) / len(kills)
            acts.append((share * last, partial(self.strike, kind)))
        calm = 2 * DOSE_TICKS + CALM_SECONDS * self.speed / 60
        for tick, act in sorted(acts, key=lambda each: each[0]):
            due = min(tick / last, 1) * (last - 2 * calm)
            while (status := self.tend())["tick"] < due:
                self.pause(min((due - status["tick"]) * 60 / self.speed, ROUND_SECONDS))
            if status["tick"] < last - calm:
                act()
        while self.tend()["state"] != "finished":
            self.pause(LOOK_SECONDS)
        self.wait(lambda: self.launcher.poll() is not None, "the run to exit")

    def tend(self) -> Message:
        """Decides on each dose that waits for a person."""
        assert self.operator
        status = self.operator.status()
        if status["state"] in ENDED:
            if status["state"] != "finished":
                raise Stuck(f"the run {status['state']} unprovoked: {status['reason']}")
            return status
        states = {(dose["input"], dose["state"]) for dose in status["doses"]}
        for pump, state in sorted(states):
            if state == "unknown":
                self.settle(pump)
            elif state == "overdue" and (pump, "unknown") not in states:
                self.order("dose", pump, "--resume")
        return status

    def settle(self, pump: str) -> None:
        """Looks up in the plant's record what the latest dose has given, once its pump is off."""
        with Recording.open(self.run) as run:
            due, asked = doses_due(run, self.diary)[pump][-1], time.time()
        with Recording.open(self.plant) as plant:
            start = (plant.tick_by(due) or (0,))[0]

            def at_rest() -> bool:
                last = pump_log(plant, pump, plant.last_tick() or 0)[-1]
                return last.utc > asked and not last.amount

            self.wait(at_rest, f"the pump {pump} to stop")
            given = sum(row.amount for row in pump_log(plant, pump, start) if row.utc >= due)
        if self.order("dose", pump, "--delivered", f"{given:.9f}"):
            self.diary.settled[pump, due] = given

    def assay(self) -> None:
        assert self.operator
        status = Operator(self.plant).status()
        hours = self.random.uniform(0, min(1.0, self.operator.status()["time"] / 2))
        value = round(status["outputs"]["X"] * self.random.gauss(1, 0.02), 9)
        if self.order("assay", f"X={value}", f"--taken={hours:.3f} h ago"):
            self.diary.assays.append(value)

    def dose(self) -> None:
        """One at a time, so that the plant's record shows which is which."""
        self.wait(
            lambda: all(dose["input"] != "ordered" for dose in self.tend()["doses"]),
            "the last dose to end",
        )
        self.pause(10 * 60 / self.speed)
        if self.tend()["state"] == "running":
            self.diary.ordered.append(time.time())
            if not self.order("dose", f"ordered={DOSE}"):
                self.diary.ordered.pop()

    def strike(self, kind: str) -> None:
        """A kill at the worst time: just after an assay and a dose."""
        for act in self.random.sample([self.assay, self.dose], 2):
            act()
        self.pause(self.random.choice((0, self.random.uniform(0, 45))) * 60 / self.speed)
        assert self.operator
        if (status := self.operator.status())["state"] != "running":
            return
        name = {"controller": "pi"}.get(kind, kind)
        pid = self.launcher.pid if kind == "launcher" else status["processes"].get(name)
        victims = [p for p in self.family(self.launcher) if kind == "all" or p.pid == pid]
        if not victims:
            raise Stuck(f"there is no {kind} to kill")
        self.diary.kills.append(kill := Kill(kind, time.time()))
        for act in (psutil.Process.suspend, psutil.Process.kill):  # none sees another die
            for victim in victims:
                with suppress(psutil.NoSuchProcess):
                    act(victim)
        if kill.fatal:
            self.wait(lambda: self.launcher.poll() is not None, "the launcher to exit")
            self.launcher = self.command("run", "--continue", self.run, "--arm")
            self.operator = self._await_ticks(self.launcher, self.run)
        self.wait(lambda: self._recovered(name, pid), f"the run to recover from a kill of {kind}")
        kill.over = time.time()

    def _recovered(self, name: str, pid: int | None) -> bool:
        status = self.tend()
        replaced = pid is None or status["processes"].get(name) != pid
        healthy = all(each["health"] == "ok" for each in status["controllers"].values())
        in_charge = status["inputs"]["D"]["owner"] == "pi"
        return status["state"] == "finished" or (replaced and healthy and in_charge)
