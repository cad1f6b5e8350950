"""The radio's filter delays each modulation by its own amount: BOC by metres against C/A.

Two signals of one satellite share everything else, so their difference measures that directly. What is left,
between the first signals of two systems, is an unknown of the fix.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.estimation.robust import weighted_median
from gnssrx.signals import SIGNALS

_LARGEST_DELAY_M = 60.0  # a difference beyond this is a side peak or a wrong count of code periods
_UNCOMPARED_M = 5.0
_SATELLITES_OWN_M = 0.3  # by which one satellite's signals differ from the next one's


class SignalDelays(NamedTuple):
    """Against the first signal of the same system."""

    of_channel_m: Floats
    variance_m2: Floats  # of each channel's: zero, unless no satellite let the two be compared
    first_signals: dict[str, str]  # by system


def compare_signals(
    channels: Sequence[tuple[str, str]], channel: Ints, epoch: Ints, range_m: Floats, noise_m2: Floats
) -> SignalDelays:
    """From the rows' ranges, which are NaN where they must not count. A signal is tied to any earlier one."""
    rows_of = {key: np.flatnonzero((channel == n) & np.isfinite(range_m)) for n, key in enumerate(channels)}
    delays_m: dict[tuple[str, str], float] = {}
    uncompared, first_signals = set(), dict[str, str]()
    for system, signal in _groups([key for key, rows in rows_of.items() if len(rows)]):
        first_signals.setdefault(system, signal)
        earlier = {name: delay_m for (other, name), delay_m in delays_m.items() if other == system}
        differences_m, weights = [np.empty(0)], [np.empty(0)]
        for sat in (sat for sat, name in channels if (_system(sat), name) == (system, signal)):
            for name, delay_m in earlier.items():
                own, other = rows_of[sat, signal], rows_of.get((sat, name), np.empty(0, np.int64))
                _, in_own, in_other = np.intersect1d(epoch[own], epoch[other], return_indices=True)
                own, other = own[in_own], other[in_other]
                differences_m.append(range_m[own] - range_m[other] + delay_m)
                weights.append(1 / (noise_m2[own] + noise_m2[other] + _SATELLITES_OWN_M**2))
        delay_m = _centre(np.concatenate(differences_m), np.concatenate(weights))
        delays_m[system, signal] = 0.0 if np.isnan(delay_m) else delay_m
        if earlier and np.isnan(delay_m):
            uncompared.add((system, signal))
    keys = [(_system(sat), signal) for sat, signal in channels]
    return SignalDelays(
        np.array([delays_m.get(key, 0.0) for key in keys]),
        np.array([_UNCOMPARED_M**2 * (key in uncompared) for key in keys]),
        first_signals,
    )


def delays_against_first(
    channels: Sequence[tuple[str, str]], used: Ints, delays: SignalDelays, offsets_m: Mapping[str, float]
) -> dict[str, float]:
    """The whole delay of each signal that has a `used` channel, given the offset of each system."""
    known_m: dict[str, float] = {}
    for number in used[delays.variance_m2[used] == 0]:
        sat, signal = channels[number]  # in order, so GPS speaks for the signals that it shares with QZSS
        known_m.setdefault(signal, delays.of_channel_m[number] + offsets_m[sat[0]])
    names = [name for name in SIGNALS if name in known_m]
    return {name: round(float(known_m[name] - known_m[names[0]]), 3) for name in names}


def _system(sat: str) -> str:
    """QZSS sends GPS's signals."""
    return "G" if sat[0] == "J" else sat[0]


def _groups(channels: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    """The pairs of system and signal in RINEX's order, which puts C/A, that nearly all send, before L1C."""
    keys = {(_system(sat), signal) for sat, signal in channels}
    return sorted(keys, key=lambda key: (SIGNALS[key[1]].rinex_code, key))


def _centre(differences_m: Floats, weights: Floats) -> float:
    """The mean of those near the median; NaN without any."""
    weights = weights * (np.abs(differences_m) < _LARGEST_DELAY_M)
    if not weights.any():
        return np.nan
    near = (differences_m - weighted_median(differences_m, weights)) ** 2 * weights < 3**2
    return float(np.average(differences_m, weights=weights * near))
