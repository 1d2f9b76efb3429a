"""Setpoints, inputs and disturbances from CSV files."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from fermloop.scenario.problems import Problems
from fermloop.scenario.table import Table
from runtime.spec import ProfileSpec

if TYPE_CHECKING:
    from fermloop.scenario.blueprint import Blueprint


class Profile(Table):
    pass


def profile_specs(
    blueprint: Blueprint, folder: Path, problems: Problems
) -> tuple[ProfileSpec, ...]:
    return ()
