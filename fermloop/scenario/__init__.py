"""Internal: from a scenario file to a checked blueprint of a run."""

from fermloop.scenario.blueprint import Blueprint
from fermloop.scenario.problems import ScenarioError
from fermloop.scenario.resolve import load_blueprint

__all__ = ["Blueprint", "ScenarioError", "load_blueprint"]
