"""Internal: from a scenario file to a checked blueprint of a run."""

from importlib import import_module
from typing import TYPE_CHECKING

from fermloop.scenario.blueprint import Blueprint
from fermloop.scenario.problems import ScenarioError

if TYPE_CHECKING:
    from fermloop.scenario.load import load_blueprint
else:  # a run's children get their blueprint ready made, and need none of the checks

    def __getattr__(name: str) -> object:
        if name != "load_blueprint":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return import_module(f"{__name__}.load").load_blueprint


__all__ = ["Blueprint", "ScenarioError", "load_blueprint"]
