"""Explains a scenario's keys in comments, in the words of its schema."""

from __future__ import annotations

import re
import tomllib
from typing import Any

_TABLE = re.compile(r"\[\[?([\w.]+)\]\]?")
_KEY = re.compile(r"(\w+) *= *[^#]*")
COLUMN = 24


def commented(text: str, schema: dict[str, Any]) -> str:
    """Each key is explained once, unless it has a comment already."""
    data, lines = tomllib.loads(text), []
    table: dict[str, Any] = {}
    explained = set()
    for line in text.split("\n"):
        if found := _TABLE.match(line):
            table = _table(found[1].split("."), schema, data)
        elif found := _KEY.fullmatch(line):
            about = table.get("properties", {}).get(found[1], {}).get("description")
            if about and about not in explained:
                explained.add(about)
                line = f"{line:{COLUMN - 2}}  # {about}"
        lines.append(line)
    result = "\n".join(lines)
    # A line within a long string can look like a key.
    return result if tomllib.loads(result) == data else text


def _table(path: list[str], schema: dict[str, Any], data: dict[str, Any]) -> dict[str, Any]:
    def follow(node: Any) -> dict[str, Any]:
        if not isinstance(node, dict):
            return {}
        if "$ref" in node:
            return follow(schema["$defs"][node["$ref"].rpartition("/")[2]])
        inner = node.get("items") or node.get("anyOf", [None])[-1]
        return follow(inner) if inner else node

    node = schema
    for depth, key in enumerate(path):
        node = follow(node.get("properties", {}).get(key, node.get("additionalProperties")))
        if path[0] == "controllers" and depth == 1:
            kind = data.get("controllers", {}).get(key, {}).get("type")
            cases = (c for c in node["allOf"] if c["if"]["properties"]["type"]["const"] == kind)
            node = follow(next((case["then"] for case in cases), None))
    return node
