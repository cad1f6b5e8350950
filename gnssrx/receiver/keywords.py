"""Turns a misspelt keyword into an error that names the right one."""

import difflib
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from gnssrx.errors import UsageError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class KeywordError(UsageError, TypeError):
    """It is Python's TypeError too, which callers may already catch."""


def keywords_of(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [one.name for one in parameters if one.kind is not one.VAR_KEYWORD]


def checks_keywords(
    *passed_on_to: Callable[..., Any],
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """For a function that takes its own keywords, and those of the functions named."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        known = sorted({name for taker in (function, *passed_on_to) for name in keywords_of(taker)})

        @wraps(function)
        def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
            for name in sorted(keywords.keys() - known):
                nearest = difflib.get_close_matches(name, known, 1)
                advice = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(known)}."
                raise KeywordError(f"gnssrx.{function.__name__} has no keyword {name!r}. {advice}")
            return function(*arguments, **keywords)

        return checked

    return decorate
