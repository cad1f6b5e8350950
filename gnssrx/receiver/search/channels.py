"""Which signals are worth searching for blindly. The others are found from them, at a known Doppler."""

from collections.abc import Iterable

from gnssrx.signals import Channel, Satellite, Signal


def by_cost(signals: Iterable[Signal]) -> list[Signal]:
    """The cheapest to search first. Last come those that another signal of the same satellites leads to."""
    return sorted(signals, key=lambda s: (bool(s.sidebands or s.sent_in_place_of), s.code_chips))


def channels_of(signals: Iterable[Signal]) -> list[Channel]:
    return [Channel(satellite, signal) for signal in by_cost(signals) for satellite in signal.satellites]


def largest_doppler_hz(signal: Signal) -> float:
    """That any of its satellites can have."""
    return max(map(signal.max_doppler_hz, signal.satellites))


def leading_channels(signals: Iterable[Signal]) -> list[Channel]:
    """Each satellite on the cheapest signal that it is sure to send, and on any cheaper one that it may."""
    leading, covered = [], set[Satellite]()
    for channel in channels_of(signals):
        if channel.satellite not in covered:
            leading.append(channel)
            covered |= {channel.satellite} - set(channel.signal.optional_for)
    return leading
