"""Signals by the names that people give them."""

import re
from collections.abc import Iterable

from gnssrx.errors import UsageError
from gnssrx.signals.catalog import SIGNALS
from gnssrx.signals.model import Signal

_SYSTEM = re.compile(r"^(GPS|GALILEO|GAL|BEIDOU|BDS|QZSS)")
# A component stands for its signal, since pilot and data are always tracked together.
_OTHER_NAMES = {
    "E1": ("E1B", "E1C", "E1BC", "E1OS"),
    "L1C": ("L1CP", "L1CD"),
    "B1C": ("B1CP", "B1CD"),
    "L1CA": ("CA",),
    "L1CB": ("CB",),
    "E5a": ("E5AI", "E5AQ"),
    "L5": ("L5I", "L5Q"),
    "B2a": ("B2AD", "B2AP"),
    "E5b": ("E5BI", "E5BQ"),
    "E5": ("ALTBOC", "E5ALTBOC", "E5AB"),
}
_BY_SPELLING = {
    spelling: signal for name, signal in SIGNALS.items() for spelling in (name.upper(), *_OTHER_NAMES[name])
}


def find_signal(name: str) -> Signal | None:
    """The signal of the catalogue with that name, whatever its case and punctuation, or its system's name."""
    return _BY_SPELLING.get(_SYSTEM.sub("", re.sub(r"[\s/_-]", "", name.upper())))


def parse_signals(names: str | Iterable[str | Signal] | None) -> tuple[Signal, ...]:
    """The signals named in a list or a comma-separated string; all of them for None or `all`."""
    if names is None:
        return tuple(SIGNALS.values())
    listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    text = ",".join(name.name if isinstance(name, Signal) else str(name) for name in listed)
    wanted = {signal for name in re.split("[,;]", text) for signal in _meant_by(name.strip())}
    if not wanted:
        raise _refusal("No signal was named")
    return tuple(signal for signal in SIGNALS.values() if signal in wanted)


def _meant_by(name: str) -> list[Signal]:
    if name.lower() == "all":
        return list(SIGNALS.values())
    if signal := find_signal(name):
        return [signal]
    words = name.split()
    if not all(map(find_signal, words)):
        raise _refusal(f"There is no signal called {name[:40]!r}")
    return [signal for word in words for signal in _meant_by(word)]


def _refusal(cause: str) -> UsageError:
    return UsageError(f"{cause}. Choose from {', '.join(SIGNALS)} or all, for example --signals E1,B1C.")
