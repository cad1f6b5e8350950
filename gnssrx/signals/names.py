"""Signals by the names that people give them."""

import re
from collections.abc import Iterable

from gnssrx.errors import UsageError
from gnssrx.signals.catalog import SIGNALS
from gnssrx.signals.model import Channel, Satellite, Signal
from gnssrx.signals.systems import SYSTEMS


def find_signal(name: str) -> Signal | None:
    """The signal of the catalogue with that name, in any case and punctuation. Its system's name may lead."""
    systems = "|".join(f"{system.name}|{system.abbreviation}" for system in SYSTEMS.values()).upper()
    plain = re.sub(r"[\s/_-]", "", name.upper())
    known = {other: signal for signal in reversed(SIGNALS.values()) for other in signal.other_names}
    known |= {re.sub(r"[\s/_-]", "", own.upper()): signal for own, signal in SIGNALS.items()}
    return known.get(plain) or known.get(re.sub(f"^({systems})", "", plain))


def channel_named(satellite: str, signal: str) -> Channel:
    """The channel for the `sat` and `signal` columns of a table."""
    return Channel(Satellite.parse(satellite), SIGNALS[signal])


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
