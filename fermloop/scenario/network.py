"""The `[network]` table: who may join a run from another host."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from fermloop.scenario.problems import Problems
from fermloop.scenario.table import Table

if TYPE_CHECKING:
    from fermloop.scenario.blueprint import Blueprint


class Network(Table):
    remote: list[str] = []


def remote_names(network: Network | None) -> list[str]:
    return network.remote if network else []


def check_network(blueprint: Blueprint, folder: Path, problems: Problems) -> None:
    pass
