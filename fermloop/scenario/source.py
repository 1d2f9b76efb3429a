"""A scenario as plain data: read from its file, with the user's overrides."""

from __future__ import annotations

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fermloop.catalogue import bundled_scenarios
from fermloop.scenario.problems import ScenarioError
from fermloop.text_files import read_text
from runtime.contracts import unknown

MAX_SCENARIO_BYTES = 2**20
MAX_NESTING = 16


@dataclass
class Source:
    name: str
    """As the user gave it, for messages."""
    data: dict[str, Any]
    folder: Path
    """What relative paths start from."""
    files: dict[str, str] = field(default_factory=dict)
    """The text that `data` came from, by absolute path."""

    def with_overrides(self, overrides: Mapping[str, Any]) -> Source:
        data = copy.deepcopy(self.data)
        for key, value in overrides.items():
            try:
                put(data, key, copy.deepcopy(value))
            except ValueError as error:
                raise ScenarioError(self.name, [(key, str(error))]) from None
        if _too_deep(data):
            raise ScenarioError(self.name, [("", f"is nested more than {MAX_NESTING} deep")])
        return Source(self.name, data, self.folder, dict(self.files))


def read_scenario(scenario: str | Path) -> Source:
    """A bundled scenario by its name, or a file."""
    bundled = bundled_scenarios()
    if isinstance(scenario, str) and scenario in bundled:
        return read_toml(bundled[scenario], scenario)
    path = Path(scenario)
    if path.is_dir() and (path / "scenario.toml").is_file():
        return read_toml(path / "scenario.toml")
    if not (path.suffix or path.exists() or len(path.parts) > 1):
        raise ScenarioError("", [("", unknown("scenario", str(scenario), bundled))])
    return read_toml(path)


def read_toml(path: Path, name: str | None = None) -> Source:
    name = name or str(path)
    try:
        text = read_text(path, MAX_SCENARIO_BYTES)
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ScenarioError(name, [("", f"is not valid TOML: {error}")]) from None
    except ValueError as error:
        raise ScenarioError(name, [("", str(error))]) from None
    except RecursionError:
        data = None
    if data is None or _too_deep(data):
        raise ScenarioError(name, [("", f"is nested more than {MAX_NESTING} deep")])
    return Source(name, data, path.resolve().parent, {str(path.resolve()): text})


def _too_deep(data: object, depth: int = 0) -> bool:
    items = data.values() if isinstance(data, dict) else data if isinstance(data, list) else ()
    return depth > MAX_NESTING or any(_too_deep(item, depth + 1) for item in items)


def parse_overrides(settings: Iterable[str] | None) -> dict[str, Any]:
    """From `--set KEY=VALUE`. A bare word stands for itself, since shells strip quotes."""
    overrides = {}
    for setting in settings or ():
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not (key and equals and value):
            raise ScenarioError("--set", [(setting, "write KEY=VALUE, as in run.duration=48")])
        try:
            overrides[key] = tomllib.loads(f"value = {value}")["value"]
        except (ValueError, RecursionError) as error:
            if value.startswith(("[", "{", '"', "'")):
                raise ScenarioError("--set", [(key, f"is not a TOML value: {error}")]) from None
            overrides[key] = value
    return overrides


def put(data: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, such as `events[0].at` or `events.0.at`. None removes it."""
    parts = [quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^."\[\]]+)', key)]
    if not 0 < len(parts) <= MAX_NESTING:
        raise ValueError("is not a dotted key")
    table: Any = data
    for depth, part in enumerate(parts):
        where = ".".join(parts[:depth])
        index: Any = part
        if isinstance(table, list):
            if not (part.isdecimal() and int(part) < len(table)):
                raise ValueError(f"{where} is a list of {len(table)}, counted from 0")
            index = int(part)
        elif not isinstance(table, dict):
            raise ValueError(f"{where} is not a table")
        if depth < len(parts) - 1:
            table = table[index] if isinstance(table, list) else table.setdefault(index, {})
        elif value is not None:
            table[index] = value
        elif isinstance(table, list) or index in table:
            table.pop(index)
