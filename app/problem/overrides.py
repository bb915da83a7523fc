"""Reads and sets the values of a case by dotted keys such as `solver.tolerance`, for --set and --vary."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from app.errors import InputError, suggestion


def parse_value(text: str) -> Any:
    """The value of a command-line text read as TOML, or the stripped text itself if it is not TOML."""
    try:
        table = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip()
    return table["value"] if len(table) == 1 else text.strip()


def split_assignment(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip() and value.strip()):
        raise InputError(f"{text!r} is not KEY=VALUE; write, for instance, solver.tolerance=1e-6")
    return key.strip(), value


def with_overrides(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the tables with the dotted keys set. Lists count from 1, as in `boundary[2].value`."""
    result = _copied(tables)
    for key, value in overrides.items():
        *path, last = _parts(key)
        names = result.get("species") or {}
        if path[:1] == ["species"] and path[1:] and isinstance(names, dict) and path[1] not in names:
            raise InputError(f"{key}: the case has no such species; {suggestion(path[1], list(names))}")
        table = result
        for part in path:
            if isinstance(table, dict):
                is_list = table is result and part in ("boundary", "points")
                table = table.setdefault(part, [] if is_list else {})
            else:
                table = table[_index(key, table, part)]
        table[last if isinstance(table, dict) else _index(key, table, last)] = _copied(value)
    return result


def looked_up(tables: Any, key: str) -> Any:
    """The value of a dotted key; None if the tables do not give it."""
    for part in _parts(key):
        if isinstance(tables, list):
            tables = tables[_index(key, tables, part)]
        else:
            tables = tables.get(part) if isinstance(tables, dict) else None
    return tables


def table_named(tables: Mapping[str, Any], name: str) -> dict[str, Any]:
    """One table of an unchecked case; empty if it is missing or is no table."""
    return table if isinstance(table := tables.get(name), dict) else {}


def dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """Flattens nested tables into dotted keys, undoing how TOML reads a dotted key without quotes."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = dotted(value) if isinstance(value, dict) and "." not in key else None
        flat |= {key: value} if inner is None else {f"{key}.{name}": item for name, item in inner.items()}
    return flat


def _parts(key: str) -> list[str]:
    if key.startswith("fit.vary."):  # whose own keys may be dotted
        return key.split(".", 2)
    return re.sub(r"\[(\d+)\]", r".\1", key).split(".")


def _index(key: str, entries: Any, part: str) -> int:
    if not isinstance(entries, list):
        raise InputError(f"{key}: what comes before {part!r} is a value, not a table; set it as a whole")
    if not entries:
        example = ', as in boundary=[{on="left", value=1}]' if key.startswith("boundary") else ""
        raise InputError(f"{key}: the case has no entries in that list; set it as a whole{example}")
    if not (part.isdecimal() and 1 <= int(part) <= len(entries)):
        raise InputError(f"{key}: {part!r} is no entry of that list; number them from 1 to {len(entries)}")
    return int(part) - 1


def _copied(value: Any, depth: int = 0) -> Any:
    """A deep copy in plain lists and dictionaries. Meshes and callables stay the user's own objects."""
    if depth > 20:
        raise InputError("the case is nested too deeply; check its brackets")
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _copied(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_copied(item, depth + 1) for item in value]
    return value
