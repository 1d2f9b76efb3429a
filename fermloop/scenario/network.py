"""The `[network]` table: who may join a run from another host."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

from controllers.settings import Context, Settings, Wiring
from fermloop.scenario.problems import Problems
from fermloop.scenario.table import Table
from runtime.contracts import Sample, SettingError, StepFailed, unknown
from runtime.spec import PLANT, SUPERVISOR

if TYPE_CHECKING:
    from fermloop.scenario.blueprint import Blueprint


class Network(Table):
    listen: str = Field(description='"address:port" on this host. The next port is used too.')
    keys: str = Field(description="The folder that `fermloop keys` made, relative to this file.")
    remote: list[str] = Field([], description='Controllers, or "plant", that run elsewhere.')


class RemoteSettings(Settings):
    inputs: list[str] = Field(min_length=1, description="What it drives.")
    measures: list[str] = Field([], description="The outputs that it cannot do without.")

    def wiring(self, context: Context) -> Wiring:
        context.require_drivable("inputs", self.inputs)
        for name in self.measures:
            if name not in context.outputs:
                raise SettingError("measures", unknown("output", name, context.outputs))
        return Wiring(tuple(dict.fromkeys(self.inputs)), tuple(self.measures))


class Remote:
    """A place for a controller whose code is on another host."""

    Settings = RemoteSettings
    replayable = False

    def __init__(self, settings: RemoteSettings, context: Context) -> None:
        pass

    def step(self, sample: Sample) -> dict[str, float]:
        raise StepFailed("its law is on another host")


def remote_names(network: Network | None) -> list[str]:
    return network.remote if network else []


def check_network(blueprint: Blueprint, folder: Path, problems: Problems) -> None:
    """Also makes the path of the keys absolute."""
    scenario, spec, network = blueprint.scenario, blueprint.spec, blueprint.scenario.network
    remote = [name for name, controller in spec.controllers.items() if controller.remote]
    remote += [PLANT] if spec.remote_plant else []
    if network is None:
        for name in remote:
            problems.add(f"controllers.{name}.type", "a remote controller needs a [network] table")
        return
    from runtime.bus import Endpoints
    from runtime.keys import KeyFileError, key_file, read_allowed, read_key

    for name in set(network.remote) - {PLANT, *scenario.controllers}:
        problems.add("network.remote", unknown("controller", name, [*scenario.controllers, PLANT]))
    if not remote and not network.remote:
        problems.add("network.remote", "name who joins from elsewhere, or remove [network]")
    if spec.mode == "in-process":
        problems.add("network", "nobody can join an in-process run")
    try:
        Endpoints.on_network(network.listen)
    except ValueError as error:
        problems.add("network.listen", str(error))
    keys = (folder / Path(network.keys).expanduser()).resolve()
    try:
        read_key(key_file(keys, SUPERVISOR))
        if missing := " ".join(name for name in remote if name not in read_allowed(keys).values()):
            problems.add(
                "network.keys", f"no key for {missing}; run: fermloop keys {keys} {missing}"
            )
    except KeyFileError as error:
        problems.add("network.keys", str(error))
    network = network.model_copy(update={"keys": str(keys)})
    blueprint.scenario = scenario.model_copy(update={"network": network})
