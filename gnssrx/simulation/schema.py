"""Reads and checks dataclasses by their annotations, so a key's type and limits stand in one place."""

import difflib
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from datetime import datetime
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, NoReturn, TypeVar, Union, get_args, get_origin

from gnssrx.errors import ScenarioError

MAX_LIST_LENGTH = 1000
_KINDS: dict[type, tuple[type | tuple[type, ...], str]] = {
    float: (Real, "a number"),
    int: (Integral, "a whole number"),
    bool: (bool, "true or false"),
    str: (str, "text in quotes"),
    Path: ((str, PathLike), "a path in quotes"),
    datetime: (datetime, "a date and time without quotes, such as 2025-06-04T10:00:00Z"),
}

Record = TypeVar("Record")


@dataclass(frozen=True, slots=True)
class Between:
    low: float
    high: float


def refuse(key: str, cause_and_fix: str) -> NoReturn:
    raise ScenarioError(f"{key} {cause_and_fix}.")


def from_table(kind: type[Record], table: Mapping[str, object], folder: Path, prefix: str = "") -> Record:
    """Build a dataclass from a TOML table. Paths count from `folder`. Values are left for `check`."""
    known = {field.name: field for field in fields(kind)}  # type: ignore[arg-type]
    for name in table:
        if name not in known:
            close = difflib.get_close_matches(name[:60], known, n=1)
            fix = f"Write {close[0]}, or remove it" if close else f"The keys here are {', '.join(known)}"
            refuse(repr(prefix + name[:60]), f"is not a key. {fix}")
    for name, field in known.items():
        if field.default is MISSING and name not in table:
            refuse(prefix + name, "is missing. Add it")
    return kind(**{name: _convert(known[name].type, table[name], folder, prefix + name) for name in table})


def _convert(kind: Any, value: object, folder: Path, key: str) -> object:
    kind = _without_none(kind)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        return from_table(kind, value, folder, f"{key}.")
    if get_origin(kind) is tuple:
        items = value if isinstance(value, list) else [value]
        item_kind = get_args(kind)[0]
        return tuple(_convert(item_kind, item, folder, f"{key}[{n}]") for n, item in enumerate(items, 1))
    return folder / value if kind is Path and isinstance(value, str) else value


def _without_none(kind: Any) -> Any:
    return get_args(kind)[0] if get_origin(kind) in (Union, UnionType) else kind


def check(record: Any, prefix: str = "") -> None:
    """Refuse any field, however deep, whose value is not of its type or not within its limits."""
    for field in fields(record):
        value = getattr(record, field.name)
        if value is not None or field.default is not None:
            _check_value(_without_none(field.type), value, prefix + field.name)


def _check_value(kind: Any, value: Any, key: str) -> None:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        _check_value(arguments[0], value, key)
        low, high = arguments[1].low, arguments[1].high
        if not low <= value <= high:
            refuse(key, f"is {_shown(value)}. Use a value from {low:g} to {high:g}")
    elif origin is Literal:
        if value not in arguments:
            refuse(key, f"is {_shown(value)}. Use one of {', '.join(map(repr, arguments))}")
    elif origin is tuple:
        if not isinstance(value, tuple | list) or len(value) > MAX_LIST_LENGTH:
            refuse(key, f"must be a list of at most {MAX_LIST_LENGTH} entries")
        for number, item in enumerate(value, 1):
            _check_value(arguments[0], item, f"{key}[{number}]")
    elif kind in _KINDS:
        accepted, description = _KINDS[kind]
        if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
            refuse(key, f"is {_shown(value)}. It must be {description}")
    elif isinstance(value, kind):
        check(value, f"{key}.")
    else:
        refuse(key, f"must be a table with keys from {', '.join(field.name for field in fields(kind))}")


def _shown(value: object) -> str:
    if isinstance(value, dict | list | tuple):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and value.bit_length() > 128:
        return "huge"
    return repr(value[:40]) if isinstance(value, str) else str(value)
