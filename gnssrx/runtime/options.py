"""A dataclass whose fields are the user's options. Keywords, flags and stored settings follow from it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from gnssrx.errors import UsageError


@dataclass(frozen=True, slots=True, kw_only=True)
class Option:
    keyword: str  # in Python; on the command line, `max_doppler` is --max-doppler
    help: str
    metavar: str | None = None
    flag_type: Any = str  # what the command line reads: str, int, float, bool, list, "switch" or "hertz"
    parse: Callable[[Any], Any]  # checks the user's value, and gives the field's
    stored_as: str | None = None  # the key in the `settings` of summary.json


def option(keyword: str, help: str, parse: Callable[[Any], Any], default: Any = None, **details: Any) -> Any:
    """Declare a field of an `OptionRecord`. The `default` may be a function that gives it."""
    about = Option(keyword=keyword, help=help, parse=parse, **details)
    return field(
        default_factory=default if callable(default) else lambda: default, metadata={"option": about}
    )


def one_of(kind: str, names: Collection[str]) -> Callable[[Any], str]:
    """A parser for an option that takes one of a few names, in any case."""

    def parse(value: Any) -> str:
        if str(value).lower() not in names:
            raise UsageError(f"There is no {kind} called {value!r}. Choose from {', '.join(names)}.")
        return str(value).lower()

    return parse


@dataclass(frozen=True, kw_only=True)
class OptionRecord:
    @classmethod
    def declared(cls) -> dict[str, Option]:
        """The options, by the name of their field."""
        return {one.name: one.metadata["option"] for one in fields(cls)}

    @classmethod
    def keywords(cls) -> dict[str, Option]:
        return {about.keyword: about for about in cls.declared().values()}

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """Check the user's keywords. One that is None or left out takes its default."""
        names, options = {about.keyword: name for name, about in cls.declared().items()}, cls.keywords()
        return cls(**{names[key]: options[key].parse(v) for key, v in keywords.items() if v is not None})

    @classmethod
    def take(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """Remove this record's keywords from the arguments, and return them."""
        return {keyword: arguments.pop(keyword) for keyword in cls.keywords() if keyword in arguments}

    @classmethod
    def stored_keywords(cls, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The keywords that made a results folder, from its settings."""
        stored = {about.stored_as: keyword for keyword, about in cls.keywords().items() if about.stored_as}
        return {keyword: settings[key] for key, keyword in stored.items() if key in settings}

    @classmethod
    def settings(cls, record: Self) -> dict[str, Any]:
        """What summary.json keeps of the options that this class declares."""
        stored = {about.stored_as: name for name, about in cls.declared().items() if about.stored_as}
        return {key: _as_json(getattr(record, name)) for key, name in stored.items()}


def _as_json(value: Any) -> Any:
    """Signals and trackers are stored by name."""
    return [_as_json(item) for item in value] if isinstance(value, tuple) else getattr(value, "name", value)
