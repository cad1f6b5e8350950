"""Commands that are printed for the user to paste into a shell."""

import re
import shlex
import sys
from collections.abc import Iterable

_PLAIN_ON_WINDOWS = re.compile(r"[\w.:/\\+-]+")


def command_line(words: Iterable[str]) -> str:
    """Quoted for this system's shell."""
    return " ".join(map(_windows_word, words)) if sys.platform == "win32" else shlex.join(words)


def _windows_word(word: str) -> str:
    """Double quotes suit both cmd and PowerShell, and no file's name can hold one.

    PowerShell expands $ and ` inside them, so those words are quoted its way, which cmd does not share.
    """
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    if re.search('[$`"]', word):
        return "'" + word.replace("'", "''") + "'"
    return '"' + re.sub(r"(\\+)$", r"\1\1", word) + '"'
