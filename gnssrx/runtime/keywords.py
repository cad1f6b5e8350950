"""Gives a public function its keywords, and turns a misspelt one into an error that names the right one."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from gnssrx.errors import UsageError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class KeywordError(UsageError, TypeError):
    """Python raises TypeError for an unknown keyword, so callers may catch either."""


def keywords_of(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]


def also_takes(
    *keywords: Iterable[str],
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """For a function whose `**` parameter takes exactly these keywords. `help` then lists them."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        known = {name: one for name, one in signature.parameters.items() if one.kind is not one.VAR_KEYWORD}
        for name in (name for group in keywords for name in group):
            known.setdefault(name, inspect.Parameter(name, kind, default=None))

        @wraps(function)
        def checked(*arguments: _Arguments.args, **given: _Arguments.kwargs) -> _Result:
            for name in sorted(given.keys() - known):
                nearest = difflib.get_close_matches(name, known, 1)
                advice = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(known)}."
                raise KeywordError(f"gnssrx.{function.__name__} has no keyword {name!r}. {advice}")
            passed: Any = {name: value for name, value in given.items() if value is not None}
            return function(*arguments, **passed)

        vars(checked)["__signature__"] = signature.replace(parameters=list(known.values()))
        return checked

    return decorate
