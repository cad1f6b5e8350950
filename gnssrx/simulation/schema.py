"""Checks a scenario's values against the annotations of its dataclasses, and words the refusals."""

import difflib
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from datetime import datetime
from pathlib import Path
from types import UnionType
from typing import Any, Literal, NoReturn, Union, get_args, get_origin

import msgspec
import numpy as np

from gnssrx.errors import ScenarioError

_MAX_LIST_LENGTH = 1000
_WANTED: dict[type, str] = {
    msgspec.inspect.FloatType: "a number",
    msgspec.inspect.IntType: "a whole number",
    msgspec.inspect.BoolType: "true or false",
    msgspec.inspect.StrType: "text in quotes",
    msgspec.inspect.CustomType: "a path in quotes",
    msgspec.inspect.DateTimeType: "a date and time without quotes, such as 2025-06-04T10:00:00Z",
}


def refuse(key: str, cause_and_fix: str) -> NoReturn:
    raise ScenarioError(f"{key} {cause_and_fix}.")


def checked_fields(kind: Any, table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values for a dataclass, each converted to its field's type. `prefix` names the table in errors."""
    known = {field.name: field for field in fields(kind)}
    for name in (str(name)[:60] for name in table if name not in known):
        close = difflib.get_close_matches(name, known, n=1)
        fix = f"Write {close[0]}, or remove it" if close else f"The keys here are {', '.join(known)}"
        refuse(repr(prefix + name), f"is not a key. {fix}")
    for name, field in known.items():
        if field.default is MISSING and name not in table:
            refuse(prefix + name, "is missing. Add it")
    return {
        name: value if value is known[name].default else _converted(known[name].type, value, prefix + name)
        for name, value in table.items()
    }


def _converted(kind: Any, value: Any, key: str) -> Any:
    """Tables and lists are opened here, since msgspec lets unknown keys of a dataclass pass."""
    kind = get_args(kind)[0] if get_origin(kind) in (Union, UnionType) else kind  # None is only a default
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if get_origin(kind) is Callable:
        if not callable(value):
            refuse(key, "must be a function, which no file can give. Pass it to Scenario in Python")
        return value
    if get_origin(kind) is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        if len(items) > _MAX_LIST_LENGTH:
            refuse(key, f"must be a list of at most {_MAX_LIST_LENGTH} entries")
        return tuple(_converted(get_args(kind)[0], item, f"{key}[{n}]") for n, item in enumerate(items, 1))
    if isinstance(kind, type) and is_dataclass(kind):
        table = vars(value) if isinstance(value, kind) else value
        if not isinstance(table, dict):
            refuse(key, f"must be a table with keys from {', '.join(field.name for field in fields(kind))}")
        return kind(**checked_fields(kind, table, f"{key}."))
    try:
        return msgspec.convert(value, kind, builtin_types=[datetime], dec_hook=lambda _, text: Path(text))
    except msgspec.ValidationError:
        refuse(key, f"is {_shown(value)}. {_fix(kind)}")


def _fix(kind: Any) -> str:
    if get_origin(kind) is Literal:
        return f"Use one of {', '.join(map(repr, get_args(kind)))}"
    wanted = msgspec.inspect.type_info(kind)
    limits = ((word, getattr(wanted, name, None)) for word, name in (("from", "ge"), ("to", "le")))
    return f"It must be {_WANTED[type(wanted)]}" + "".join(f" {w} {n:g}" for w, n in limits if n is not None)


def _shown(value: object) -> str:
    if isinstance(value, dict | list | tuple):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and value.bit_length() > 128:
        return "huge"
    return repr(value[:40]) if isinstance(value, str) else str(value)
